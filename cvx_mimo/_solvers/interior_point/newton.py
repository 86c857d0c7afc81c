"""The inverse of the log_dets' Newton matrix ``I + Hessian`` in scaled coordinates.

A Hermitian X is stored as the real matrix ``Re X + Im X``, which has the same norm. Tones do not interact, so the
matrix has a block for each.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from cvx_mimo._core.arrays import Array, herm, inverse_of_triangle, squared
from cvx_mimo._core.hermitian import pack

Inverse: TypeAlias = Callable[[Array], Array]
"""Applies the inverse to real coordinates ``(tones, columns, unknowns)``."""

LEAST_ROWS, CACHED_ENTRIES = 12, 2**15  # of each product that makes the Hessian: enough for BLAS, and few for the cache
BLOCK_OVERHEAD = 1e5  # what the calls of LAPACK on a small block cost, in operations for each of its rows
RIDGE = 1e-15  # keeps a factorisation from failing on its own rounding errors


def coordinates(X: Array) -> Array:
    """``(..., users, rx, rx)`` to real ``(..., users · rx²)``."""
    return pack(X, is_complex=True).reshape(*X.shape[:-3], -1)


def matrices(x: Array, like: Array) -> Array:
    """The reverse, for blocks of the size and the type of those in `like`."""
    x = x.reshape(*x.shape[:-1], -1, *like.shape[-2:])
    symmetric = (x + x.mT) / 2
    return symmetric + 0.5j * (x - x.mT) if np.iscomplexobj(like) else symmetric


def work_for_step(shape: tuple[int, ...], sets: int, rows: int) -> tuple[float, float]:
    """Roughly the floating-point operations and the bytes of one step, on channels of this shape."""
    tones, users, rx, tx = shape
    unknowns = users * rx * rx
    if _is_low_rank(shape, sets):
        side, forming = tx * tx, 8 * users * tx**4 + 16 * rows * users * rx * tx * tx
    else:
        side, forming = unknowns, 3 * sets * (unknowns**2 + (users * rx) ** 2 * tx)
    operations = (
        BLOCK_OVERHEAD * users * (rx + rows / 8) + forming + side**3 / 3 + 2 * rows * (side**2 + rows * unknowns)
    )
    kept, passing = 8 * side**2 + 64 * rows * unknowns, 40 * side**2 + 48 * sets * (users * rx + tx) * (tx + rx)
    return tones * float(operations), tones * float(kept + 16 * users * rx * tx) + passing


def newton_inverse(B: Array, sets: Array, heights: Array) -> Inverse:
    """For the Hessian of ``−Σ height · log_det``. B is ``(tones, sets, users, rx, tx)``, whitened by each set."""
    tones, _, users, rx, tx = B.shape
    if _is_low_rank((tones, users, rx, tx), len(sets)):
        return _low_rank_inverse(B[:, 0] * heights**0.25)
    return _inverse_of_identity_plus(_lower_hessian(B, sets, heights))


def joined(parts: Sequence[tuple[slice, Inverse]]) -> Inverse:
    """From the inverse on each run of tones."""
    return lambda x: np.concatenate([inverse(x[tones]) for tones, inverse in parts])


def _lower_hessian(B: Array, sets: Array, heights: Array) -> Array:
    """Its block for users j and k is ``X → Σ height · M X Mᴴ``, with ``M = B_j B_kᴴ``. Only k ≤ j is formed."""
    tones, _, users, rx, tx = B.shape
    rows = B.reshape(tones, len(sets), users * rx, tx)
    roots = np.sqrt(heights)[:, None, None]
    hessian = np.zeros((tones, users, rx * rx, users, rx * rx))
    step = max(LEAST_ROWS // rx, CACHED_ENTRIES // (tones * len(sets) * users * rx * rx), 1)
    for first in range(0, users, step):
        last = min(first + step, users)
        holding = slice(sets[:, first:last].any(axis=1).argmax(), None)
        own = rows[:, holding, first * rx : last * rx].conj() * roots[holding]
        M = own @ rows[:, holding, : last * rx].mT  # conjugated
        if rx == 1:  # a product of matrices for each pair of users would be mostly overhead
            hessian[:, first:last, 0, :last, 0] = squared(M).sum(axis=1)
            continue
        M = M.reshape(tones, -1, last - first, rx, last, rx).transpose(0, 2, 4, 3, 5, 1)
        M = M.reshape(tones, last - first, last, rx * rx, -1)
        hessian[:, first:last, :, :last] = _in_coordinates(M.conj() @ M.mT, rx).swapaxes(2, 3)
    return hessian.reshape(tones, users * rx * rx, -1)


def _is_low_rank(shape: tuple[int, ...], sets: int) -> bool:
    """One log_det sees the covariances only through tx² numbers."""
    _, users, rx, tx = shape
    return sets == 1 and 2 * tx * tx < users * rx * rx


def _in_coordinates(products: Array, side: int) -> Array:
    """The real matrix of ``X → Σ M X Mᴴ``, from ``products[..., ab, cd] = Σ M_ab conj(M_cd)``."""
    T = products.reshape(*products.shape[:-2], side, side, side, side)
    return (np.einsum("...abcd->...acbd", T.real) + np.einsum("...adcb->...acbd", T.imag)).reshape(products.shape)


def _inverse_of_identity_plus(matrix: Array) -> Inverse:
    """It reads only the lower triangles, and may overwrite them."""
    diagonal = np.einsum("nii->ni", matrix)
    diagonal += 1 + RIDGE * matrix.shape[-1] ** 0.5 * diagonal
    if len(matrix) > matrix.shape[-1]:  # many small blocks, for which a call each would cost more than the work
        inverses = inverse_of_triangle(np.linalg.cholesky(matrix).mT)
        return lambda x: x @ inverses @ inverses.mT
    factors, failures = zip(*(dpotrf(block.T, overwrite_a=True, clean=False) for block in matrix), strict=True)
    if any(failures):
        raise np.linalg.LinAlgError("the Newton matrix is not definite")
    return lambda x: np.array([dpotrs(factor, part.T)[0].T for factor, part in zip(factors, x, strict=True)])


def _low_rank_inverse(B: Array) -> Inverse:
    """The Hessian is JᵀJ with ``J X = Σ B_kᴴ X_k B_k``, so the inverse is ``I − Jᵀ (I + J Jᵀ)⁻¹ J``."""
    tones, users, rx, tx = B.shape
    grams = (herm(B) @ B).reshape(tones, users, tx * tx)
    inner_inverse = _inverse_of_identity_plus(_in_coordinates(grams.mT @ grams.conj(), tx))
    rows, square = B.reshape(tones, 1, users * rx, tx), np.empty((tx, tx), B.dtype)

    def inverse(x: Array) -> Array:
        X = matrices(x, np.empty((rx, rx), B.dtype))
        E = herm(rows) @ (X @ B[:, None]).reshape(tones, -1, users * rx, tx)
        E = matrices(inner_inverse(coordinates(E[:, :, None])), square)[:, :, 0]
        return x - coordinates((rows @ E).reshape(tones, -1, users, rx, tx) @ herm(B)[:, None])

    return inverse
