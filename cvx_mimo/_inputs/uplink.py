"""A real uplink's channels and noise, as the problem that the solvers take."""

from typing import Any

import numpy as np

from cvx_mimo._core.arrays import Array, double, herm
from cvx_mimo._core.channels import Channels, whitened
from cvx_mimo._core.duality import require_room_for_beams
from cvx_mimo._inputs.channels import count_axes, inverse_roots, is_sequence, padded, read_channels, require_finite
from cvx_mimo._inputs.numbers import numeric

AXES = "base-station antennas, user antennas"


def read_uplink(G: Any, noise: Any, noise_cov: Any, *, toned: bool) -> tuple[Channels, Array]:
    """The channels ``(N^(-1/2) G)ᴴ``; and ``N^(-1/2)``, as ``(tones, 1, side, side)`` with a side of 1 for a scalar."""
    antennas = None
    if is_sequence(G) and not toned and count_axes(G) <= 3:
        G, antennas = _of_sequence(G)
    G = numeric(G, "G")
    if G.ndim < 3 + toned or not G.size:
        raise ValueError(f"G must have shape (..., {'tones, ' * toned}users, {AXES}), got {G.shape}")
    tones = G.shape[-4] if toned else 1
    require_room_for_beams((tones, *G.mT.shape[-3:]))  # now, so that no solve is wasted
    require_finite(G, "G", "draw" if G.ndim > 3 + toned else "tone")
    G = double(G if toned else G[..., None, :, :, :], copy=False)
    if noise_cov is None:
        whitener = _read_noise(noise, tones) ** -0.5
    elif np.ndim(noise) or noise != 1:
        raise ValueError("give noise or noise_cov, not both")
    else:
        whitener = _read_noise_cov(noise_cov, tones, G.shape[-2])
    H = herm(whitened(G, whitener))
    channels = read_channels(H if toned else H[..., 0, :, :, :], toned=toned, many=True)
    return channels._replace(antennas=antennas), whitener


def refuse_noise_at_the_users(noise_cov: Any, user_power: Any) -> None:
    """For the public calls that take both. Together they would describe neither an uplink nor a downlink."""
    if noise_cov is not None and user_power is not None:
        raise ValueError(
            "user_power states a real uplink, but noise_cov is the noise at each user's antennas, as on a downlink; "
            "for the base station's noise covariance, use cm.solve_uplink"
        )


def _of_sequence(G: Any) -> tuple[Array, tuple[int, ...]]:
    matrices = [numeric(matrix, f"G of user {user}") for user, matrix in enumerate(G)]
    if not matrices:
        raise ValueError("G must hold at least one user")
    for user, matrix in enumerate(matrices):
        if matrix.ndim != 2 or not matrix.size:
            raise ValueError(f"G of user {user} must be a matrix ({AXES}), got shape {matrix.shape}")
        if len(matrix) != len(matrices[0]):
            raise ValueError(
                f"G of user {user} has {len(matrix)} rows, but user 0 has {len(matrices[0])}; "
                "there is one for each antenna of the base station"
            )
    antennas = tuple(matrix.shape[1] for matrix in matrices)
    return padded(matrices, len(matrices[0]), max(antennas)), antennas


def _read_noise(noise: Any, tones: int) -> Array:
    noise = numeric(noise, "noise", real=True).astype(float)
    if noise.shape not in ((), (tones,)):
        raise ValueError(f"noise is the base station's: a scalar, or one value for each tone; got shape {noise.shape}")
    if not np.all((noise > 0) & np.isfinite(noise)):
        raise ValueError(f"noise must be positive and finite, got {noise}")
    return noise.reshape(-1, 1, 1, 1)


def _read_noise_cov(noise_cov: Any, tones: int, side: int) -> Array:
    N = double(numeric(noise_cov, "noise_cov"))
    if N.shape not in ((side, side), (tones, side, side)):
        raise ValueError(
            f"noise_cov is the base station's: one matrix {(side, side)}, or one for each tone; got shape {N.shape}"
        )
    try:
        require_finite(N.reshape(-1, side, side), "noise_cov")
        return inverse_roots(N.reshape(-1, 1, side, side), [side], "tone")
    except ValueError:  # their messages name a user
        raise ValueError("noise_cov must be finite, Hermitian and positive definite") from None
