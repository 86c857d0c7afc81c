"""Newton's system, in the coordinates in which every cone's Hessian is the identity.

    −D dy + Bᵀ dz = f        D is 1 for an owner's slack, and 0 for a free column
     B dy + E dz  = w        E is 1 for a cone's row, and 0 for an equality

B is G with its rows and its columns scaled. If it is dense, the longer side is eliminated and the shorter one factored:
a few rows on a large covariance, or a small covariance under many draws. If it is sparse, as with many tones, the
whole system is factored.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.linalg.lapack import dgetrf, dgetrs, dpotrf, dpotrs

from cvx_mimo._conic.cones.base import OwningPair, Pair
from cvx_mimo._conic.product import Sparse
from cvx_mimo._conic.scaled_rows import DenseRows, scaled_sparse
from cvx_mimo._conic.standard_form import StandardForm
from cvx_mimo._core.arrays import Array

Solve: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]
"""From f and w to dy and dz. Each has a column for each right side."""

Way: TypeAlias = Callable[[Any, int, int], Solve]
"""Factors the system of B, given how many ones D and E have."""

RIDGE = 2e-15  # of the diagonal: rows may repeat one another, and a free column may be in none
RIDGE_WITHOUT_PIVOTS, RIDGE_WITH_PIVOTS = 1e-8, 1e-12  # of a sparse system
REFINEMENTS = 3
REFINED, USABLE = 1e-9, 1e-5  # of the right side: a residual that needs no more, and one that does no harm
UNSEEN, CLEARLY_SEEN = 1e-13, 1e-5  # singular values of columns whose length is 1
QUICK_STEP = 1e8  # dense operations, or a few milliseconds
SPARSE_COST = 3000  # of an entry of a sparse system, in dense operations


class Newton:
    """Chooses how to factor the systems of one program.

    Attributes:
        bytes: Roughly the memory that a step needs.
    """

    def __init__(self, form: StandardForm) -> None:
        rows, columns = form.G.shape
        self._owned, self._cone_rows = sum(pair.s.size for pair in form.owners), rows - form.equalities
        by_rows, by_columns = rows + columns - self._owned, columns + form.equalities
        self._is_by_rows = by_rows <= by_columns
        side = min(by_rows, by_columns)
        dense_work = float(rows) * columns * (side + 200) + float(side) ** 3
        entries = _sparse_entries(form) if dense_work > QUICK_STEP else np.inf
        self._is_sparse = SPARSE_COST * entries < dense_work
        self.bytes = 400.0 * entries if self._is_sparse else 100.0 * rows * columns + 32.0 * side**2
        self._form = form

    @cached_property
    def G(self) -> Array | Sparse:
        return self._form.G if self._is_sparse else self._form.G.toarray()

    @cached_property
    def _dense(self) -> DenseRows:
        return DenseRows(self.G, self._form.owners)

    def factor(self, owners: Sequence[OwningPair], others: Sequence[Pair]) -> Solve:
        solve, (of_columns, of_equalities) = self._solver(owners, others), self.idle_directions

        def without_drift(f: Array, w: Array) -> tuple[Array, Array]:
            dy, dz = solve(f, w)
            for step, idle in ((dy[self._owned :], of_columns), (dz[self._cone_rows :], of_equalities)):
                if idle.size:
                    step -= idle @ (idle.T @ step)
            return dy, dz

        return without_drift

    @cached_property
    def idle_directions(self) -> tuple[Array, Array]:
        """Of the free columns and of the equalities' duals. Nothing sees them, so rounding would drift along them."""
        if self._is_sparse:  # its larger ridge holds them
            return np.zeros((0, 0)), np.zeros((0, 0))
        return _unseen(self.G[:, self._owned :]), _unseen(self.G[self._cone_rows :].T)

    def _solver(self, owners: Sequence[OwningPair], others: Sequence[Pair]) -> Solve:
        owned, cone_rows = self._owned, self._cone_rows
        if self._is_sparse:
            ways: list[Way] = [_sparse_solver, partial(_sparse_solver, pivots=True)]
            return _Refined(scaled_sparse(self.G, owners, others), owned, cone_rows, ways)
        ways = [_by_normal_equations, _by_orthogonal_factors]
        B = self._dense.scaled(owners, others)
        return _Refined(B, owned, cone_rows, ways if self._is_by_rows else list(map(_transposed, ways)))


def _unseen(matrix: Array) -> Array:
    """An orthonormal basis of its null space."""
    if not matrix.size:
        return np.eye(matrix.shape[1])
    lengths = np.linalg.norm(matrix, axis=0)
    lengths[lengths == 0] = 1
    seen = matrix / lengths
    triangle, failure = dpotrf(seen.T @ seen)
    if not failure and triangle.diagonal().min() > CLEARLY_SEEN:
        return np.zeros((0, 0))
    _, gains, axes = np.linalg.svd(np.linalg.qr(seen, mode="r"))
    return np.asarray(np.linalg.qr(axes[np.count_nonzero(gains > UNSEEN) :].T / lengths[:, None])[0])


class _Refined:
    """Solves with iterative refinement. If that cannot win the digits back, it turns to the next of its `ways`."""

    def __init__(self, B: Any, owned: int, cone_rows: int, ways: Sequence[Way]) -> None:
        self._B, self._owned, self._cone_rows, self._ways = B, owned, cone_rows, ways[1:]
        self._solve = ways[0](B, owned, cone_rows)

    def __call__(self, f: Array, w: Array) -> tuple[Array, Array]:
        size = np.sqrt(np.vdot(f, f) + np.vdot(w, w))
        dy, dz = self._solve(f, w)
        least = np.inf
        for left in range(REFINEMENTS, -1, -1):
            f_left, w_left = f - self._B.T @ dz, w - self._B @ dy
            f_left[: self._owned] += dy[: self._owned]
            w_left[: self._cone_rows] -= dz[: self._cone_rows]
            error = np.sqrt(np.vdot(f_left, f_left) + np.vdot(w_left, w_left))
            if error <= REFINED * size or error > least / 2 or not left:
                break
            more_dy, more_dz = self._solve(f_left, w_left)
            dy, dz, least = dy + more_dy, dz + more_dz, error
        if error <= USABLE * size or not self._ways:
            return dy, dz
        self._solve, self._ways = self._ways[0](self._B, self._owned, self._cone_rows), self._ways[1:]
        return self(f, w)


def _transposed(way: Way) -> Way:
    """Eliminates the cones' rows in place of the owners' columns. The system is its own transpose, but for signs."""

    def factor(B: Array, owned: int, cone_rows: int) -> Solve:
        solve_transposed = way(B.T, cone_rows, owned)

        def solve(f: Array, w: Array) -> tuple[Array, Array]:
            dz, negated = solve_transposed(-w, f)
            return -negated, dz

        return solve

    return factor


def _sparse_entries(form: StandardForm) -> float:
    """Of B and of the scalings. Two cones that meet at all fill their whole block."""
    row_sizes, column_sizes = (
        np.concatenate([np.zeros(0, int), *(np.full(*pair.s.shape) for pair in pairs)])
        for pairs in (form.others, form.owners)
    )
    column_sizes = np.append(column_sizes, np.ones(form.G.shape[1] - column_sizes.sum(), int))
    row_cones, column_cones = (np.repeat(np.arange(len(sizes)), sizes) for sizes in (row_sizes, column_sizes))
    keys = np.repeat(row_cones, np.diff(form.G.indptr)) * len(column_sizes) + column_cones[form.G.indices]
    rows, columns = np.divmod(np.unique(keys[np.diff(keys, prepend=-1) != 0]), len(column_sizes))
    return float(row_sizes[rows] @ column_sizes[columns] + row_sizes @ row_sizes + column_sizes @ column_sizes)


def _by_normal_equations(B: Array, owned: int, cone_rows: int) -> Solve:
    """Eliminates the first `owned` columns, which leaves ``[[E + B₁ B₁ᵀ, B₂], [B₂ᵀ, 0]]``."""
    left, free, count = B[:, :owned], B[:, owned:], len(B)
    matrix = np.zeros((count + free.shape[1],) * 2)
    matrix[:count, :count] = left @ left.T
    diagonal = np.einsum("ii->i", matrix)
    diagonal[:cone_rows] += 1
    if free.size:
        matrix[:count, count:], matrix[count:, :count] = free, free.T
    row_scales = 1 / np.sqrt(np.where(diagonal[:count] > 0, diagonal[:count], 1))
    lengths = np.sqrt(row_scales**2 @ free**2)
    scales = np.append(row_scales, 1 / np.where(lengths > 0, lengths, 1))[:, None]
    matrix *= scales
    matrix *= scales.T
    diagonal[:count] += RIDGE
    diagonal[count:] -= RIDGE
    inverse = _factored(matrix, is_definite=not free.shape[1])

    def solve(f: Array, w: Array) -> tuple[Array, Array]:
        answer = scales * inverse(scales * np.concatenate([w + left @ f[:owned], f[owned:]]))
        dz = answer[:count]
        return np.concatenate([left.T @ dz - f[:owned], answer[count:]]), dz

    return solve


def _by_orthogonal_factors(B: Array, owned: int, cone_rows: int) -> Solve:
    """Dearer, but it does not square the condition number. With ``B₁ᵀ = Q R``, only R is left of those columns."""
    Q, R = np.linalg.qr(B[:, :owned].T)
    short, kept = np.hstack([R.T, B[:, owned:]]), len(R)
    columns = short.shape[1]
    D = np.append(np.ones(kept), _least_pivots((short[:, kept:] ** 2).sum(axis=0), RIDGE**1.5))
    E = np.append(np.ones(cone_rows), _least_pivots((short[cone_rows:] ** 2).sum(axis=1), RIDGE**1.5))
    inverse = _factored(np.block([[-np.diag(D), short.T], [short, np.diag(E)]]), is_definite=False)

    def solve(f: Array, w: Array) -> tuple[Array, Array]:
        turned = Q.T @ f[:owned]
        answer = inverse(np.concatenate([turned, f[owned:], w]))
        return np.concatenate([Q @ (answer[:kept] + turned) - f[:owned], answer[kept:columns]]), answer[columns:]

    return solve


def _least_pivots(squares: Array, share: float) -> Array:
    """For zeros of D or E: a `share` of what the elimination of the other side would put there."""
    return share * np.where(squares > 0, np.minimum(squares, 1), 1)


def _factored(matrix: Array, *, is_definite: bool) -> Callable[[Array], Array]:
    """Cholesky's method is the quicker, where rounding has left the matrix definite."""
    if not matrix.size:
        return lambda right: right
    if is_definite:
        triangle, failure = dpotrf(matrix.T, clean=False)
        if not failure:
            return lambda right: dpotrs(triangle, right)[0]
    triangles, pivots, _ = dgetrf(matrix.T, overwrite_a=True)
    return lambda right: dgetrs(triangles, pivots, right)[0]


def _sparse_solver(B: Sparse, owned: int, cone_rows: int, *, pivots: bool = False) -> Solve:
    """Pivots are the safer, but may fill the factors in."""
    columns, squares, ridge = B.shape[1], B.multiply(B), RIDGE_WITH_PIVOTS if pivots else RIDGE_WITHOUT_PIVOTS
    D = scipy.sparse.diags_array(np.append(np.ones(owned), _least_pivots(squares.sum(axis=0)[owned:], ridge)))
    E = scipy.sparse.diags_array(np.append(np.ones(cone_rows), _least_pivots(squares.sum(axis=1)[cone_rows:], ridge)))
    matrix = scipy.sparse.block_array([[-D, B.T], [B, E]], format="csc")
    try:
        factors = scipy.sparse.linalg.splu(
            matrix, "COLAMD", diag_pivot_thresh=0.01 * pivots, options={"SymmetricMode": True}
        )
    except RuntimeError as error:  # SuperLU's word for a singular matrix
        if not pivots:
            return _sparse_solver(B, owned, cone_rows, pivots=True)
        raise np.linalg.LinAlgError(error) from None

    def solve(f: Array, w: Array) -> tuple[Array, Array]:
        answer = factors.solve(np.concatenate([f, w]))
        return answer[:columns], answer[columns:]

    return solve
