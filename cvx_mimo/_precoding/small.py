"""Stacks of small matrices. Users mostly have one or two antennas, for which LAPACK costs far more than a formula.

The formulas return Fortran's order, in which NumPy's inner loops run along the stack and not along two entries.
"""

import numpy as np

from cvx_mimo._core.arrays import Array, herm, squared

RANK_TOL = 1e-13
"""A singular value under this share of the largest is rounding error."""

MODE_TOL = 3e-7
"""The same for a user's own channel, which may once have been stored in single precision."""


def product(A: Array, B: Array) -> Array:
    if A.shape[-1] > 2:
        return A @ B
    total = np.multiply(A[..., :1], B[..., :1, :], order="F")
    if A.shape[-1] == 2:
        total += np.multiply(A[..., 1:], B[..., 1:, :], order="F")
    return total


def gram(rows: Array) -> Array:
    """``rows · rowsᴴ``"""
    if rows.shape[-2] > 2:
        return rows @ herm(rows)
    return np.einsum("...at,...bt->...ab", rows, rows.conj(), order="F")


def inverse(A: Array) -> Array:
    """Of Hermitian matrices."""
    if A.shape[-1] == 1:
        return 1 / A
    if A.shape[-1] != 2:
        return np.linalg.inv(A)
    determinant = A[..., 0, 0].real * A[..., 1, 1].real - squared(A[..., 1, 0])
    inverses = np.multiply(A, -1 / determinant[..., None, None], order="F")
    inverses[..., 0, 0], inverses[..., 1, 1] = -inverses[..., 1, 1], -inverses[..., 0, 0]
    return inverses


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
        norms = np.sqrt(squared(A).sum(axis=-1))
        return norms, A * (1 / np.where(norms > 0, norms, 1))[..., None]
    singular, axes = _of_two_rows(A) if A.shape[-2] == 2 <= A.shape[-1] else np.linalg.svd(A, full_matrices=False)[1:]
    is_kept = singular > tol * singular[..., :1]
    return singular * is_kept, axes * is_kept[..., None]


def _of_two_rows(A: Array) -> tuple[Array, Array]:
    """One of Jacobi's rotations makes them orthogonal, and a projection removes its rounding errors."""
    A = np.asfortranarray(A)
    first, second, overlaps = A[..., :1, :], A[..., 1:, :], gram(A)
    overlap, excess = overlaps[..., :1, 1:], (overlaps[..., :1, :1] - overlaps[..., 1:, 1:]).real
    angle, phase = np.arctan2(2 * np.abs(overlap), excess) / 2, np.where(overlap == 0, 1, np.sign(overlap))
    cosine, sine, second = np.cos(angle), np.sin(angle), second * phase
    larger, top = row_spaces(cosine * first + sine * second)
    rest = cosine * second - sine * first
    smaller, bottom = row_spaces(rest - (rest * top.conj()).sum(axis=-1, keepdims=True) * top)
    return np.concatenate([larger, smaller], axis=-1), np.concatenate([top, bottom], axis=-2)


def spending(W: Array, power: Array) -> Array:
    """Each draw's precoders, scaled once to spend its power. Those that are zero stay so."""
    spent = squared(W).sum(axis=tuple(range(1, W.ndim)))
    return W * np.sqrt(power / np.where(spent > 0, spent, 1)).reshape(-1, *[1] * (W.ndim - 1))


def by_tone(flat: Array, H: Array) -> Array:
    """With the draws and the tones of H in place of its first axis."""
    return flat.reshape(H.shape[:2] + flat.shape[1:])
