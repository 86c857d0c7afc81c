"""Hermitian matrices as real data."""

from functools import cache

import numpy as np

from cvx_mimo._core.arrays import Array


@cache
def hermitian_basis(size: int, is_complex: bool) -> Array:
    """Orthonormal Hermitian matrices, or symmetric ones; the diagonal units come first."""
    units = np.eye(size * size).reshape(size, size, size, size)
    upper = units[np.triu_indices(size, 1)] / np.sqrt(2)
    parts = [units[np.diag_indices(size)], upper + upper.swapaxes(1, 2)]
    return np.concatenate([*parts, 1j * (upper - upper.swapaxes(1, 2))] if is_complex else parts)


def embedded(A: Array) -> Array:
    """The real matrices ``[[Re, −Im], [Im, Re]]``, which have each eigenvalue of A twice. Real ones stay."""
    return np.block([[A.real, -A.imag], [A.imag, A.real]]) if np.iscomplexobj(A) else A


@cache
def places(side: int, is_complex: bool) -> tuple[Array, Array]:
    """The row and the column of each of the coordinates that `pack` gives."""
    rows, columns = np.divmod(np.arange(side * side), side) if is_complex else np.tril_indices(side)
    return rows, columns


@cache
def triangle_layout(side: int) -> tuple[Array, Array]:
    """For each entry of a real symmetric matrix: its coordinate, and the factor from that to the entry."""
    low, high = np.sort(np.indices((side, side)), axis=0)
    return high * (high + 1) // 2 + low, np.where(low == high, 1, np.sqrt(0.5))


def pack(X: Array, is_complex: bool) -> Array:
    """Real coordinates with the norm of X: ``Re X + Im X`` if complex, else a triangle with √2 off the diagonal."""
    if is_complex:
        return (X.real + X.imag).reshape(*X.shape[:-2], X.shape[-1] ** 2)
    rows, columns = places(X.shape[-1], False)
    return X.real[..., rows, columns] / triangle_layout(X.shape[-1])[1][rows, columns]


def pack_product(P: Array, F: Array, is_complex: bool) -> Array:
    """``pack(P Fᴴ)``, without a complex matrix on the way."""
    if not is_complex:
        return pack(P @ F.mT, False)
    left, right = np.concatenate([P.real + P.imag, P.imag - P.real], -1), np.concatenate([F.real, F.imag], -1)
    return (left @ right.mT).reshape(*P.shape[:-2], P.shape[-2] ** 2)


def unpack(x: Array, side: int, is_complex: bool) -> Array:
    """The reverse of `pack`."""
    if not is_complex:
        coordinates, factors = triangle_layout(side)
        return x[..., coordinates] * factors
    x = x.reshape(*x.shape[:-1], side, side)
    return (0.5 + 0.5j) * x + (0.5 - 0.5j) * x.mT


def deficit(S: Array, sizes: Array) -> Array:
    """For each Hermitian S, the least t that makes ``S + t · diag(sizes)`` semidefinite; infinite if none does.

    Each row counts in its own size, so a weak direction cannot hide under a strong one.
    """
    roots = np.sqrt(sizes)
    units = roots[..., :, None] * roots[..., None, :]
    with np.errstate(all="ignore"):
        scaled = np.where(S == 0, 0, S / units)
    is_finite = np.asarray(np.isfinite(scaled).all(axis=(-2, -1)))
    least = np.linalg.eigvalsh(np.where(is_finite[..., None, None], scaled, 0))[..., 0]
    return np.where(is_finite, -least, np.inf)
