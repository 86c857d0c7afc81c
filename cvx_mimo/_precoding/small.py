"""Stacks of small matrices. Users mostly have one or two antennas, for which LAPACK costs far more than a formula."""

import numpy as np

from cvx_mimo._core.arrays import Array, herm, squared

RANK_TOL = 1e-13
"""A singular value under this share of the largest is rounding error."""

MODE_TOL = 3e-7
"""The same for a user's own channel, which may once have been stored in single precision."""


def product(A: Array, B: Array) -> Array:
    return A * B if A.shape[-1] == 1 else A @ B


def gram(rows: Array) -> Array:
    """``rows · rowsᴴ``"""
    return squared(rows).sum(axis=-1, keepdims=True) if rows.shape[-2] == 1 else rows @ herm(rows)


def inverse(A: Array) -> Array:
    if A.shape[-1] == 1:
        return 1 / A
    if A.shape[-1] != 2:
        return np.linalg.inv(A)
    determinant = A[..., 0, 0] * A[..., 1, 1] - A[..., 0, 1] * A[..., 1, 0]
    adjugate = A[..., ::-1, ::-1].mT * np.array([[1, -1], [-1, 1]])
    return adjugate / determinant[..., None, None]


def eigenvalues(A: Array) -> Array:
    """Of Hermitian matrices, in rising order."""
    if A.shape[-1] == 1:
        return A[..., 0].real
    if A.shape[-1] != 2:
        return np.linalg.eigvalsh(A)
    first, last = A[..., 0, 0].real, A[..., 1, 1].real
    centre, radius = (first + last) / 2, np.hypot((first - last) / 2, np.abs(A[..., 1, 0]))
    return np.stack([centre - radius, centre + radius], axis=-1)


def row_spaces(A: Array, tol: float = RANK_TOL) -> tuple[Array, Array]:
    """The singular values, and orthonormal rows that span those of A. Both are zero past the rank."""
    if A.shape[-2] == 1:
        norms = np.linalg.norm(A, axis=-1)
        return norms, A / np.where(norms > 0, norms, 1)[..., None]
    _, singular, axes = np.linalg.svd(A, full_matrices=False)
    is_kept = singular > tol * singular[..., :1]
    return singular * is_kept, axes * is_kept[..., None]


def spending(W: Array, power: Array) -> Array:
    """Each draw's precoders, scaled once to spend its power. Those that are zero stay so."""
    spent = squared(W).sum(axis=tuple(range(1, W.ndim)))
    return W * np.sqrt(power / np.where(spent > 0, spent, 1)).reshape(-1, *[1] * (W.ndim - 1))


def by_tone(flat: Array, H: Array) -> Array:
    """With the draws and the tones of H in place of its first axis."""
    return flat.reshape(H.shape[:2] + flat.shape[1:])
