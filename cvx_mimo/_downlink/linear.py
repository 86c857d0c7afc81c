"""Zero forcing, and the rates of anyone's precoders."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvx_mimo._downlink.duality import Beams, received_rates
from cvx_mimo._downlink.link import Link
from cvx_mimo._inputs.channels import read_channels
from cvx_mimo._inputs.numbers import Array, double, herm, numeric, scalar
from cvx_mimo._inputs.problem import read_order, read_problem
from cvx_mimo._model.projection import water_fill

SEPARABLE = 1e-10
"""Less than this share of a user's channel outside the span of the others' is rounding error."""


def zero_forcing(
    H: ArrayLike | Sequence[ArrayLike],
    power: float,
    *,
    noise: ArrayLike = 1.0,
    noise_cov: ArrayLike | Sequence[ArrayLike] | None = None,
) -> Link:
    r"""Block diagonalisation with water-filling: linear precoders with :math:`H_j W_k = 0` for all :math:`j \ne k`.

    No users are selected. One that cannot be separated from the others gets rate 0; if none can, that is a
    `ValueError`.

    Args:
        H: Downlink channels, ``(users, rx, tx)`` or a sequence of ``(rx_k, tx)`` matrices.
        power: The total power, in the unit of `noise`.
        noise: The noise power: a scalar, or one value for each user.
        noise_cov: One noise covariance for each user, instead of `noise`.

    Example:
        >>> cm.zero_forcing([[[1.0, 0]], [[0, 1.0]]], 2.0).bits
        2.0
    """
    problem = read_problem(read_channels(H, noise, noise_cov), scalar(power, "power"))
    modes = private_modes(problem.H[0])
    if not problem.channels.energy:
        raise ValueError("zero forcing can separate no user of H: every channel is zero")
    if not modes:
        raise ValueError(inseparable(sum(problem.channels.rx), problem.H.shape[3]))
    powers = water_fill(np.concatenate([gains for gains, _ in modes.values()]), problem.power)
    shares = np.split(powers, np.cumsum([len(gains) for gains, _ in modes.values()])[:-1])
    beams = {user: (axes * np.sqrt(p))[None] for (user, (_, axes)), p in zip(modes.items(), shares, strict=True)}
    return Link.of(problem, beams, None)


def downlink_rates(
    H: ArrayLike | Sequence[ArrayLike],
    precoders: ArrayLike | Sequence[ArrayLike],
    *,
    noise: ArrayLike = 1.0,
    noise_cov: ArrayLike | Sequence[ArrayLike] | None = None,
    order: Sequence[int] | None = None,
) -> Array:
    r"""Each user's rate in nats under the given precoders, with :math:`\Gamma_k = W_k W_k^H`.

    .. math:: R_k = \log\det\big(N_k + H_k \Gamma_k H_k^H\big) - \log\det N_k, \quad
        N_k = \sigma_k^2 I + \sum_{j \text{ heard}} H_k \Gamma_j H_k^H

    Args:
        H: Downlink channels, ``(users, rx, tx)`` or a sequence of ``(rx_k, tx)`` matrices.
        precoders: ``(users, tx, streams)`` or a sequence of ``(tx, streams_k)`` matrices. They carry the power.
        noise: The noise power: a scalar, or one value for each user.
        noise_cov: One noise covariance for each user, instead of `noise`.
        order: A dirty-paper encoding order, in which a user hears only those after it. With None the precoding is
            linear, and a user hears all others.

    Example:
        >>> np.exp(cm.downlink_rates([[[1.0]], [[1.0]]], [[[1.0]], [[2.0]]], order=[0, 1])).round(9)
        array([1.2, 5. ])
    """
    problem = read_problem(read_channels(H, noise, noise_cov), 0.0)
    beams = _read_precoders(precoders, problem.H.shape[1], problem.H.shape[3])
    return received_rates(problem.H, beams, None if order is None else read_order(order, problem))


def private_modes(H: Array) -> dict[int, tuple[Array, Array]]:
    """For each user that has any: the power gains and the beams that no other user hears."""
    users, rx, tx = H.shape
    norms = np.linalg.norm(H, axis=(1, 2))
    alike = H / np.where(norms > 0, norms, 1)[:, None, None]  # a weak user is nulled as exactly as a strong one
    left, _ = _spanned(alike.reshape(-1, tx))
    modes = {}
    # A user can be separated only if its rows alone hold some direction of the stacked channels. At most tx do.
    for user in np.flatnonzero((np.abs(left.reshape(users, rx, -1)) ** 2).sum(axis=(1, 2)) > 1 - 1e-6).tolist():
        _, others = _spanned(np.delete(alike, user, axis=0).reshape(-1, tx))
        _, gains, axes = np.linalg.svd(alike[user] - alike[user] @ herm(others) @ others, full_matrices=False)
        if (kept := gains > SEPARABLE).any():
            beams = herm(axes[kept])
            modes[user] = (gains[kept] * norms[user]) ** 2, beams - herm(others) @ (others @ beams)
    return modes


def zero_forcing_gains(H: Array) -> Array:
    """The gains of `private_modes` for each of many draws, ``(draws, users · rx)``, padded with zeros."""
    draws, users, rx, tx = H.shape
    norms = np.linalg.norm(H, axis=(2, 3), keepdims=True)
    left, spread, _ = np.linalg.svd((H / np.where(norms > 0, norms, 1)).reshape(draws, -1, tx), full_matrices=False)
    gains, left = np.zeros((draws, users * rx)), left.reshape(draws, users, rx, -1)
    # With independent rows, a user's gains come from its columns of the pseudo-inverse.
    easy = (users * rx <= tx) & (spread[:, -1] > 1e-5 * spread[:, 0])
    if easy.any():
        inverses = np.linalg.svd(left[easy] / spread[easy, None, None], compute_uv=False)
        gains[easy] = ((norms[easy, ..., 0] / inverses) ** 2).reshape(-1, users * rx)
    for draw in np.flatnonzero(~easy & ((np.abs(left) ** 2).sum(axis=(2, 3)).max(axis=1) > 1 - 1e-6)):
        for user, (own, _) in private_modes(H[draw]).items():
            gains[draw, user * rx : user * rx + len(own)] = own
    return gains


def inseparable(receive_antennas: int, tx: int) -> str:
    return (
        f"zero forcing can separate no user of H: each channel lies in the span of the others "
        f"({receive_antennas} receive antennas in all, tx = {tx}); choose fewer users"
    )


def _spanned(rows: Array) -> tuple[Array, Array]:
    """Orthonormal bases of the columns and of the rows."""
    left, gains, right = np.linalg.svd(rows, full_matrices=False)
    rank = np.count_nonzero(gains > 1e-13 * gains.max(initial=0))
    return left[:, :rank], right[:rank]


def _read_precoders(precoders: Any, users: int, tx: int) -> Beams:
    if getattr(precoders, "ndim", 0) == 2:
        raise ValueError(
            "precoders must be (users, tx, streams); pass W.T[:, :, None] for a matrix with a column for each user"
        )
    if not hasattr(precoders, "__len__") or len(precoders) != users:
        raise ValueError(f"precoders must hold one (tx, streams) matrix for each of the {users} users")
    beams = {}
    for user, given in enumerate(precoders):
        W = double(numeric(given, f"precoders of user {user}"))
        if W.ndim != 2 or len(W) != tx:
            raise ValueError(f"precoders of user {user} must have shape (tx, streams) with tx = {tx}, got {W.shape}")
        if not np.isfinite(W).all():
            raise ValueError(f"precoders of user {user} must be finite")
        if W.any():
            beams[user] = W[None]
    return beams
