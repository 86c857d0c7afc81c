"""Channels: checked, padded to one shape, and whitened so that the noise is 1."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from cvx_mimo._core.arrays import Array, double, first_false, from_fields, herm, hermitian_part
from cvx_mimo._core.channels import Channels, whitened
from cvx_mimo._inputs.numbers import is_hermitian, name_user, numeric
from cvx_mimo._memory import require_memory

LEAST_ENERGY, MOST_ENERGY = 1e-280, 1e280
COMPLEX = np.dtype(complex)
SMALL = 4000  # entries of H for which any machine has room, whatever its shape


def read_channels(
    H: Any, noise: Any = 1.0, noise_cov: Any = None, *, toned: bool = False, many: bool = False
) -> Channels:
    """For `many` problems H may have leading axes. It is then neither copied nor read; `require_in_range` reads it."""
    if type(H) is np.ndarray and H.ndim == 3 and not toned and H.dtype is COMPLEX and 0 < H.size < SMALL:
        given, antennas, H = H, None, H[None]  # the commonest input needs no more checks
    else:
        given, antennas = _read_array(H, toned, many)
        H = given if toned else given[..., None, :, :, :]
    if noise_cov is None and type(noise) is float and 0 < noise < math.inf:
        whitener: Any = noise**-0.5
    else:
        whitener = _read_whitener(Channels(H, 1.0, math.nan, antennas, toned), noise, noise_cov)
    if H.ndim > 4:
        return Channels(H, whitener, math.nan, None, toned, is_whitened=False)

    H = H.copy() if H.dtype is COMPLEX else double(H)
    if type(whitener) is not float or whitener != 1:
        with np.errstate(over="ignore", invalid="ignore"):
            H = whitened(H, whitener)
    energy = float(np.vdot(H, H).real)
    if not LEAST_ENERGY < energy < MOST_ENERGY:
        require_finite(given, "H")
        if given.any():
            raise ValueError("H squared over noise is beyond the range of double precision; change their units")
    return from_fields(Channels, (H, whitener, energy, antennas, toned, True))


def _read_array(H: Any, toned: bool, many: bool) -> tuple[Array, tuple[int, ...] | None]:
    """Also each user's antennas, if H is a sequence of them."""
    if not toned and is_sequence(H) and not (many and count_axes(H) > 3):
        H, antennas = _read_sequence(H)
        require_room_for(H.shape)
        return H, antennas
    H, own_axes = numeric(H, "H"), 3 + toned
    if H.ndim < own_axes or (H.ndim > own_axes and not many):
        if toned or (many and H.ndim != 2):
            raise ValueError(f"H must have shape ({'..., ' * many}{'tones, ' * toned}users, rx, tx), got {H.shape}")
        raise ValueError(_wrong_axes(H.shape))
    if 0 in H.shape[-own_axes:]:
        raise ValueError(f"H must have at least one user and one antenna at each end, got shape {H.shape}")
    require_room_for(H.shape[-own_axes:])
    return H, None


def _read_whitener(shaped: Channels, noise: Any, noise_cov: Any) -> Any:
    """For channels of this shape. Unless it is a number, it has an axis of tones."""
    *leading, tones, users, _, _ = shaped.H.shape
    axis = "draw" if leading else "tone"
    if noise_cov is None:
        whitener = read_noise(noise, (*leading, *[tones] * shaped.toned, users), axis) ** -0.5
    elif np.ndim(noise) or noise != 1:
        raise ValueError("give noise or noise_cov, not both")
    else:
        covariances = double(read_squares(shaped, noise_cov, "noise_cov"))
        whitener = inverse_roots(covariances if shaped.toned else covariances[..., 0, :, :, :], shaped.rx, axis)
    return whitener if shaped.toned or type(whitener) is float else whitener[..., None, :, :, :]


def read_squares(channels: Channels, value: Any, name: str, leading: tuple[int, ...] | None = None) -> Array:
    """One ``(rx, rx)`` matrix for each user, given as the channels were; padded, and with an axis of tones.

    The axes before the users may have a length of 1. They are those of the channels, or these `leading` ones.
    """
    *own_leading, tones, users, rx, _ = channels.H.shape
    if channels.antennas is None:
        before = (*(own_leading if leading is None else leading), *[tones] * channels.toned)
        blocks = numeric(value, name)
        fits = blocks.ndim == len(before) + 3 and all(n in (1, m) for n, m in zip(blocks.shape, before, strict=False))
        if not fits or blocks.shape[-3:] != (users, rx, rx):
            shape = (*before, users, rx, rx)
            choice = ", where leading axes may be 1" if before else ""
            raise ValueError(f"{name} must have shape {shape}, one matrix for each user{choice}; got {blocks.shape}")
    else:
        if not hasattr(value, "__len__") or len(value) != users:
            raise ValueError(f"{name} must hold one matrix for each of the {users} users")
        matrices = [numeric(matrix, f"{name} of user {k}") for k, matrix in enumerate(value)]
        for k, (matrix, n) in enumerate(zip(matrices, channels.antennas, strict=True)):
            if matrix.shape != (n, n):
                raise ValueError(f"{name} of user {k} must have shape {(n, n)}, got {matrix.shape}")
        blocks = padded(matrices, rx, rx)
    if not math.isfinite(np.vdot(blocks, blocks).real):
        require_finite(blocks, name, "draw" if blocks.ndim > 3 + channels.toned else "tone")
    return blocks if channels.toned else blocks[..., None, :, :, :]


def require_room_for(shape: tuple[int, ...]) -> None:
    """A solve holds a copy of H, the engine's copy, and Q."""
    *_, rx, tx = shape
    needed = 16 * math.prod(shape[:-1]) * (2 * tx + rx)
    require_memory(needed, f"solving H of shape {shape}", "use fewer users or antennas")


def read_noise(noise: Any, shape: tuple[int, ...], leading: str) -> Any:
    """A positive number, or an array that broadcasts against ``(*shape, rx, tx)``."""
    noise = numeric(noise, "noise", real=True).astype(float)
    if noise.ndim == 0:
        if not 0 < noise < math.inf:
            raise ValueError(f"noise must be positive and finite, got {noise}")
        return float(noise)
    if noise.ndim != len(shape) or any(n not in (1, m) for n, m in zip(noise.shape, shape, strict=True)):
        wanted = f"one value for each of {shape[0]} users"
        if len(shape) > 1:
            wanted = f"one axis for each of H's {shape}, such as {(*[1] * (len(shape) - 1), shape[-1])} for users"
        raise ValueError(f"noise must be a scalar or have {wanted}, got shape {noise.shape}")
    good = (noise > 0) & np.isfinite(noise)
    if not good.all():
        index = first_false(good)
        raise ValueError(f"noise must be positive and finite, but {name_user(index, leading)} has {noise[index]}")
    return noise[..., None, None]


def require_finite(blocks: Array, name: str, leading: str = "tone") -> None:
    good = np.isfinite(blocks).all(axis=(-2, -1))
    if not good.all():
        raise ValueError(f"{name} must be finite, but {name_user(first_false(good), leading)} has a NaN or an infinity")


def is_sequence(H: Any) -> bool:
    if isinstance(H, np.ndarray):
        return H.dtype.kind == "O" and H.ndim == 1
    return isinstance(H, Sequence) and not isinstance(H, str | bytes)


def count_axes(value: Any) -> int:
    """Of an array, or of nested sequences by their first entries, so that users may differ in their antennas."""
    if is_sequence(value):
        return 1 + count_axes(value[0]) if len(value) else 1
    return getattr(value, "ndim", 0)


def _read_sequence(H: Any) -> tuple[Array, tuple[int, ...]]:
    matrices = [numeric(h, f"H of user {k}") for k, h in enumerate(H)]
    if not matrices:
        raise ValueError("H must hold at least one user")
    if matrices[0].ndim != 2 and len({h.shape for h in matrices}) == 1:
        raise ValueError(_wrong_axes((len(matrices), *matrices[0].shape)))
    for k, h in enumerate(matrices):
        if h.ndim != 2 or h.size == 0:
            raise ValueError(f"H of user {k} must be a matrix (rx, tx) with entries, got shape {h.shape}")
        if h.shape[1] != matrices[0].shape[1]:
            raise ValueError(f"H of user {k} has tx = {h.shape[1]} columns, but user 0 has {matrices[0].shape[1]}")
    antennas = tuple(len(h) for h in matrices)
    return padded(matrices, max(antennas), matrices[0].shape[1]), antennas


def padded(matrices: Sequence[Array], rows: int, columns: int) -> Array:
    shape = (len(matrices), rows, columns)
    require_memory(16 * math.prod(shape), f"padding the users' matrices to {shape}", "use fewer users or antennas")
    any_complex = any(matrix.dtype.kind == "c" for matrix in matrices)
    blocks = np.zeros(shape, complex if any_complex else float)
    for block, matrix in zip(blocks, matrices, strict=True):
        block[: matrix.shape[0], : matrix.shape[1]] = matrix
    return blocks


def _wrong_axes(shape: tuple[int, ...]) -> str:
    message = f"H must have shape (users, rx, tx) or be a sequence of (rx, tx) matrices, got shape {shape}"
    if len(shape) == 2:
        return (
            f"{message}: pass H[None] for one user with {shape[0]} antennas, "
            f"or H[:, None] for {shape[0]} users with one antenna each"
        )
    return message


def inverse_roots(covariances: Array, antennas: Sequence[int], leading: str) -> Array:
    """noise_cov^(−1/2) for each user, from ``(..., users, rx, rx)``."""
    roots = np.zeros_like(covariances)
    for rx in np.unique(antennas):
        users = np.flatnonzero(np.equal(antennas, rx))
        N = covariances[..., users, :rx, :rx]
        values, vectors = np.linalg.eigh(hermitian_part(N))
        good = is_hermitian(N, (-2, -1)) & (values[..., 0] > 1e-15 * values[..., -1])
        if not good.all():
            *lead, user = first_false(good)
            who = name_user((*lead, int(users[user])), leading)
            raise ValueError(f"noise_cov of {who} must be Hermitian and positive definite")
        roots[..., users, :rx, :rx] = (vectors / np.sqrt(values)[..., None, :]) @ herm(vectors)
    return roots
