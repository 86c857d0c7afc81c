"""A cone program."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from cvx_mimo._conic.cones.semidefinite import Semidefinite
from cvx_mimo._conic.product import Product, Sparse
from cvx_mimo._core.arrays import Array


class TooLarge(MemoryError):
    """The next piece of work on a program would not fit in memory, and has not been started."""


class Program(NamedTuple):
    """Minimise ``cost · x + offset`` with ``A x + b`` in the cones.

    Any z in the dual cones with ``Aᵀ z = cost`` bounds the minimum from below by ``offset − b · z``.
    """

    cost: Array
    offset: float
    A: Sparse
    b: Array
    cones: Product

    def with_inequalities(self, A: Sparse, b: Array) -> "Program":
        """Also ``A x + b ≥ 0``."""
        return self._replace(A=scipy.sparse.vstack([self.A, A], format="csr"), b=np.append(self.b, b))

    def with_columns(self, count: int) -> "Program":
        """With so many more, which are in no row and cost nothing."""
        A = Sparse((self.A.data, self.A.indices, self.A.indptr), (len(self.b), len(self.cost) + count))
        return self._replace(cost=np.append(self.cost, np.zeros(count)), A=A)

    def lone_columns(self) -> Array:
        """For each row, its column if it has just one, and otherwise −1."""
        starts = self.A.indptr
        return np.where(starts[1:] - starts[:-1] == 1, np.append(self.A.indices, 0)[starts[:-1]], -1)

    def semidefinite_variables(self) -> Iterator[tuple[Semidefinite, Array, Array]]:
        """The cones whose every row is a multiple of a column of its own, by batch, with those rows and columns."""
        lone = self.lone_columns()
        for cone, rows in self.cones.of_kind(Semidefinite):
            columns = np.sort(lone[rows], axis=1)
            are_distinct = np.diff(columns, axis=1).all(axis=1)
            rows = rows[(columns[:, 0] >= 0) & are_distinct & ~self.b[rows].any(axis=1)]
            if len(rows):
                yield cone, rows, lone[rows]

    def off_diagonal_columns(self) -> Array:
        """``(3, count)``: each entry off the diagonal of a semidefinite variable, and the two on it that confine it."""
        triples = [np.zeros((3, 0), int)]
        for cone, _, columns in self.semidefinite_variables():
            triples.append(columns[:, np.array(cone.ties()[:3])].swapaxes(0, 1).reshape(3, -1))
        return np.concatenate(triples, axis=1)

    def without_objective(self) -> "Program":
        return self._replace(cost=np.zeros_like(self.cost), offset=0.0)

    def bounded(self, columns: Array, lower: Array, upper: Array) -> "Program":
        """With these columns between bounds, which may be infinite."""
        picks, limits = selection(columns, len(self.cost)), np.append(-lower, upper)
        kept = np.flatnonzero(np.isfinite(limits))
        return self.with_inequalities(scipy.sparse.vstack([picks, -picks], format="csr")[kept], limits[kept])

    def within(self, columns: Array, lower: Array, upper: Array) -> "Program":
        """The same, but a column whose bounds meet becomes a constant: two inequalities would leave no interior."""
        is_fixed = lower == upper
        values, is_left = np.zeros(len(self.cost)), np.ones(len(self.cost))
        values[columns[is_fixed]], is_left[columns[is_fixed]] = lower[is_fixed], 0
        A = self.A @ scipy.sparse.diags_array(is_left)
        offset = self.offset + float(self.cost @ values)
        fixed = Program(self.cost * is_left, offset, A, self.b + self.A @ values, self.cones)
        return fixed.bounded(columns[~is_fixed], lower[~is_fixed], upper[~is_fixed])


def selection(columns: Array, count: int) -> Sparse:
    """The matrix that picks these entries of a vector."""
    return Sparse((np.ones(len(columns)), columns, np.arange(len(columns) + 1)), (len(columns), count))
