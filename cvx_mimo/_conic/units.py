"""Guesses a unit for each column of a program and for its objective.

A conic solver resolves about eight decades around 1: with powers of 1e-12 W or rates of 1e9 bit/s it calls anything
optimal. So each column counts in the size that it last had. No answer rests on these guesses.
"""

from typing import NamedTuple

import numpy as np

from cvx_mimo._conic.product import Product, Sparse
from cvx_mimo._conic.program import Program
from cvx_mimo._core.arrays import Array

MAX_SHRINK = 1e-4
"""Of a unit in one round. An entry that is much smaller may be the solver's noise, which says nothing of its size."""

MAX_GROWTH = 1e8
"""Of a unit in one round, for the same reason in the duals."""

VISIBLE = 1e-2
"""A column whose unit is worth this share of the objective's still gets a dual that is accurate to 1e-8."""

LOOSE = 1e3
"""A constant this many times the other terms of its row may be a loose bound, so it says no more about them."""


class Units(NamedTuple):
    """The scaled columns are ``(x − centre) / columns``, and its objective is divided by `objective`."""

    centre: Array
    columns: Array
    objective: float

    @classmethod
    def guess(cls, program: Program, known: Array) -> "Units":
        """Any column is about as large as what it is compared with. `known` has some sizes, and zero for the others."""
        columns = known.copy()
        A, cost = abs(program.A), Sparse(np.abs(program.cost)[None])
        if not known.any():
            columns = _sizes_by_limits(program, A)
        while not columns.all():
            terms = row_maxima(A, columns)
            rows = np.maximum(terms, np.minimum(np.abs(program.b), LOOSE * terms))
            rows = np.where(np.diff(A.indptr) == 0, np.abs(program.b), rows)
            guesses = (
                _largest_within(A, _fill_cones(program.cones, rows, from_one_row=False)),
                _largest_within(A, _fill_cones(program.cones, rows, from_one_row=True)),
                _largest_within(cost, row_maxima(cost, columns)),
                # A constant alone may be a loose bound, so it can only lower the user's own unit.
                np.minimum(_largest_within(A, np.abs(program.b)), 1),
                np.ones(len(columns)),
            )
            guess = next(guess for guess in guesses if guess[columns == 0].any())
            columns = np.where(columns == 0, guess, columns)
        return cls(np.zeros(len(columns)), columns, float(np.max(np.abs(program.cost) * columns)) or 1.0)

    def at(self, x: Array, dual_sizes: Array, objective: float) -> "Units":
        """Centred at x. A column that is nearly zero keeps its unit, unless that would dwarf the objective.

        Args:
            x: The last point.
            dual_sizes: For each column, the sum of the sizes of the terms in its dual equation.
            objective: The size of the objective there.
        """
        objective = max(objective, MAX_SHRINK * self.objective)
        kept = _visible(dual_sizes, objective).clip(MAX_SHRINK * self.columns, self.columns)
        return Units(x, np.maximum(np.abs(x), kept), objective)

    def finer(self) -> "Units":
        """So that the next point resolves its small entries."""
        return self._replace(columns=np.maximum(np.abs(self.centre), MAX_SHRINK * self.columns))

    def coarser(self, columns: Array, dual_sizes: Array, objective: float) -> "Units":
        """So that the next duals resolve the equations of these masked `columns`."""
        raised = _visible(dual_sizes, objective).clip(self.columns, MAX_GROWTH * self.columns)
        return self._replace(columns=np.where(columns & (dual_sizes > 0), raised, self.columns))


class Scaled:
    """A program in its units. Every row is divided by its largest term, as far as its cone allows."""

    def __init__(self, program: Program, units: Units) -> None:
        self._units, A = units, program.A
        slack = A @ units.centre + program.b
        sizes = np.maximum(np.abs(slack), row_maxima(A, units.columns))
        if len(on_diagonals := program.off_diagonal_columns()[1:].ravel()):  # n antennas add up to n times the largest
            start = np.zeros(len(units.columns))
            start[on_diagonals] = units.columns[on_diagonals]
            sizes = np.maximum(sizes, np.abs(A @ start))
        self._scaling = program.cones.scaling(np.where(sizes > 0, sizes, 1))
        A = self._scaling @ Sparse((A.data * units.columns[A.indices], A.indices, A.indptr), A.shape)
        self.program = Program(
            program.cost * units.columns / units.objective, 0.0, A, self._scaling @ slack, program.cones
        )

    def point(self, x: Array) -> Array:
        return self._units.centre + self._units.columns * x

    def duals(self, z: Array) -> Array:
        return self._units.objective * (z @ self._scaling)

    def dual_sizes(self, z: Array) -> Array:
        """Of each of those duals, in the unit of its own row."""
        return np.abs(z @ self._scaling) / self._scaling.diagonal()


def row_maxima(A: Sparse, columns: Array) -> Array:
    """The largest ``|A_ij| · columns_j`` of each row."""
    maxima, has_any = np.zeros(A.shape[0]), np.diff(A.indptr) > 0
    maxima[has_any] = np.maximum.reduceat(np.abs(A.data) * columns[A.indices], A.indptr[:-1][has_any])
    return maxima


def _sizes_by_limits(program: Program, A: Sparse) -> Array:
    """Each column's share of the constants of its linear rows, as a geometric mean; zero if it is in no such row."""
    entries, first, second = program.off_diagonal_columns()
    counts = np.ones(A.shape[1])
    counts[entries] = 0
    is_limit = program.b != 0
    is_limit[program.cones.equalities : program.cones.end] = False
    limits = A[is_limit]
    rows, is_counted = row_of_entries(limits), counts[limits.indices] > 0
    rows, columns, sizes = rows[is_counted], limits.indices[is_counted], limits.data[is_counted]
    shares = np.abs(program.b[is_limit])[rows] / (sizes * np.bincount(rows)[rows])
    votes = np.bincount(columns, minlength=len(counts))
    sizes = np.exp(np.bincount(columns, np.log(shares), len(counts)) / np.maximum(votes, 1)) * (votes > 0)
    sizes[entries] = np.sqrt(sizes[first] * sizes[second])
    return sizes


def _visible(dual_sizes: Array, objective: float) -> Array:
    with np.errstate(divide="ignore", over="ignore"):
        return np.asarray(VISIBLE * objective / dual_sizes)


def _largest_within(A: Sparse, rows: Array) -> Array:
    """For each column, the largest size at which it outweighs no row of a known size; zero if it is in no such row."""
    sizes, is_known = np.full(A.shape[1], np.inf), rows[row_of_entries(A)] > 0
    np.minimum.at(sizes, A.indices[is_known], rows[row_of_entries(A)[is_known]] / A.data[is_known])
    return np.where(sizes < np.inf, sizes, 0)


def _fill_cones(cones: Product, rows: Array, from_one_row: bool) -> Array:
    """Sizes the rows that a cone ties to rows of a known size. Zero stands for unknown.

    Two of a tie's three rows fix the third. `from_one_row`, both free rows are taken to be as large as the tied one.
    """
    filled = rows.copy()
    tied, first, second, share = rows[cones.tied], rows[cones.first], rows[cones.second], cones.share
    filled[cones.tied] = np.where(tied > 0, tied, first**share * second ** (1 - share))
    for own_rows, other, own_share in ((cones.first, second, share), (cones.second, first, 1 - share)):
        with np.errstate(all="ignore"):
            implied = np.where(other > 0, other * (tied / other) ** (1 / own_share), tied * from_one_row)
        is_unknown = (rows[own_rows] == 0) & (own_share > 0)
        np.maximum.at(filled, own_rows[is_unknown], implied[is_unknown].clip(0, 1e100))
    return filled


def row_of_entries(A: Sparse) -> Array:
    return np.repeat(np.arange(A.shape[0]), np.diff(A.indptr))
