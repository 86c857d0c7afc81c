"""The log_dets at a point, and the inverse of their Newton matrix ``I + Hessian`` in scaled coordinates.

A Hermitian X is stored as the real matrix ``Re X + Im X``, which has the same norm. Tones do not interact, so the
matrix has a block for each.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
import scipy.linalg

from cvx_mimo._core.arrays import Array, herm, squared
from cvx_mimo._core.hermitian import pack
from cvx_mimo._core.rate import factor_identity_plus, stacked

Inverse: TypeAlias = Callable[[Array], Array]
"""Applies the inverse to real coordinates ``(tones, columns, unknowns)``."""

SETS_AT_ONCE = 16  # nested sets in one product leave out the users that none of them holds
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
    memory = 48 * side**2 + 64 * rows * unknowns + 48 * sets * users * rx * (tx + rx)
    return tones * float(operations), tones * float(memory)


class LogDets:
    """``Σ_tones log det(I + Σ_(k in A) H_kᴴ Q_k H_k)`` for each set A of users, at ``Q = R Λ Rᴴ``.

    Attributes:
        by_tone: ``(tones, sets)``
        values: One for each set.
    """

    def __init__(self, H: Array, sets: Array, R: Array, levels: Array) -> None:
        tones, users, rx, tx = H.shape
        self._sets, self._shape = sets, H.shape
        rows = (herm(R) @ H).reshape(tones, 1, users * rx, tx) * np.repeat(sets, rx, axis=1)[..., None]
        factors, log_pivots = factor_identity_plus(rows * np.sqrt(levels).reshape(tones, 1, -1, 1))
        self.by_tone: Array = log_pivots.sum(axis=2)
        self.values: Array = self.by_tone.sum(axis=0)
        self._inverses = np.linalg.inv(factors)
        self._whitened = (rows @ self._inverses).reshape(tones, len(sets), users, rx, tx)

    def gradients(self) -> Array:
        """In X, as coordinates ``(tones, sets, unknowns)``."""
        return coordinates(self._whitened @ herm(self._whitened))

    def through_inverse(self, index: int, columns: Array) -> Array:
        """``Rᴴ H S⁻¹ columns`` for one set, with zeros for the users outside it."""
        return stacked(self._whitened[:, index]) @ (herm(self._inverses[:, index]) @ columns)

    def newton_inverse(self, heights: Array) -> Inverse:
        """For the Hessian of ``−Σ height · log_det``, with heights ``(tones or 1, sets)``."""
        if _is_low_rank(self._shape, len(self._sets)):
            return _low_rank_inverse(self._whitened[:, 0] * heights[..., None, None] ** 0.25)
        return _inverse_of_identity_plus(self._hessian(heights))

    def _hessian(self, heights: Array) -> Array:
        """Its block for users j and k is ``X → Σ height · M X Mᴴ``, with ``M = B_j B_kᴴ``."""
        tones, users, rx, tx = self._shape
        products = np.zeros((tones, users, users, rx * rx, rx * rx), self._whitened.dtype)
        for first in range(0, len(self._sets), SETS_AT_ONCE):
            part = slice(first, first + SETS_AT_ONCE)
            count = np.flatnonzero(self._sets[part].any(axis=0))[-1] + 1
            B = self._whitened[:, part, :count] * heights[:, part, None, None, None] ** 0.25
            B = B.reshape(tones, -1, count * rx, tx)
            M = (B @ herm(B)).reshape(tones, -1, count, rx, count, rx)
            if rx == 1:  # a product of matrices for each pair of users would be mostly overhead
                products[:, :count, :count] += squared(M).sum(axis=1).swapaxes(2, 3)
                continue
            M = M.transpose(0, 2, 4, 3, 5, 1).reshape(tones, count, count, rx * rx, -1)
            products[:, :count, :count] += M @ herm(M)
        blocks = _in_coordinates(products, rx)
        return blocks.swapaxes(2, 3).reshape(tones, users * rx * rx, -1)


def _is_low_rank(shape: tuple[int, ...], sets: int) -> bool:
    """One log_det sees the covariances only through tx² numbers."""
    _, users, rx, tx = shape
    return sets == 1 and 2 * tx * tx < users * rx * rx


def _in_coordinates(products: Array, side: int) -> Array:
    """The real matrix of ``X → Σ M X Mᴴ``, from ``products[..., ab, cd] = Σ M_ab conj(M_cd)``."""
    T = products.reshape(*products.shape[:-2], side, side, side, side)
    return (np.einsum("...abcd->...acbd", T.real) + np.einsum("...adcb->...acbd", T.imag)).reshape(products.shape)


def _inverse_of_identity_plus(matrix: Array) -> Inverse:
    diagonal = np.einsum("nii->ni", matrix)
    diagonal += 1 + RIDGE * matrix.shape[-1] ** 0.5 * diagonal
    factors = np.linalg.cholesky(matrix)
    if len(factors) > factors.shape[-1]:  # many small blocks, for which a call each would cost more than the work
        inverses = np.linalg.inv(factors)
        return lambda x: x @ inverses.mT @ inverses
    solve = partial(scipy.linalg.cho_solve, check_finite=False)
    return lambda x: np.array([solve((L.T, False), part.T).T for L, part in zip(factors, x, strict=True)])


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
