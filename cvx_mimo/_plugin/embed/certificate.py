"""Tests of a point, of duals and of a ray that no choice of units can fool.

Each equation is held to a share of *its own terms*: row i of ``A x + b`` to ``|b_i| + Σ |A_ij x_j|``, and column j of
``Aᵀ z − cost`` to ``|cost_j| + Σ |A_ij z_i|``. Scaling a row or a column scales both sides alike. What passes is exact
for a model whose coefficients differ from the user's by that share (Oettli and Prager, Numer. Math., 1964).

An entry that should be zero comes from a solver as noise, and fails such a test. So small entries may be set to zero
first. Units decide which are small, but the test is made afterwards, on whatever vector results.

A column that hardly matters, such as one with a tiny regulariser, has terms too small for any solver to resolve. If
the rows confine it to a range, the bound is charged with the worst that its residual can do there.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse.linalg

from cvx_mimo._conic.cones.log_det import LogDet
from cvx_mimo._conic.product import Sparse
from cvx_mimo._conic.program import Program
from cvx_mimo._conic.ranges import implied_ranges
from cvx_mimo._conic.units import row_maxima, row_of_entries
from cvx_mimo._core.arrays import Array
from cvx_mimo._plugin.embed.subproblem import Subproblem

NOISE = 1e-9
"""In the master's units: a little over what its solver aims for. Such entries are tried at zero first."""

SMALL = 1e-4
"""Where an entry and its dual both vanish, each is only as small as the root of the solver's gap."""

CONE_SHARE = 1e-9
"""Duals may lie outside their cones by this share, since setting noise to zero moves them."""

RAY_ACCURACY = 1e-12
"""A ray speaks of points at any distance, so rows that differ by little more must count as two."""

CONTRADICTION_ACCURACY = 1e-14
"""So does a contradiction. Near an asymptote it can also be wrong about a limit by the root of this share."""

POLISH = 1e-5
"""A contradiction whose equations hold to this share is worth mending, and is moved so far into its cones for that."""

MOST_SPREAD = 1e2
"""A term this many times another of its row earns slack that is still only 1e-5 of the smaller one."""

RESIDUE = 1e-13
"""A coefficient and its term under this share of their row are a rounded zero, such as the cosine of a right angle."""

ROUNDING = 4 * np.finfo(float).eps
IDLE_ROUNDING = 1e-13


class Bound(NamedTuple):
    """A lower bound on the whole model, from duals z of the rest and the terms' own proofs.

    Attributes:
        term_duals: What a unit of each of the terms' rates and powers costs in the Lagrangian.
        residual: What is left of ``cost − Aᵀ z`` besides.
    """

    value: float
    z: Array
    term_duals: Array
    residual: Array


class Certifier:
    """Tests vectors of `program` to this `accuracy`."""

    def __init__(self, program: Program, subproblem: Subproblem, term_columns: Array, accuracy: float) -> None:
        self.program, self._subproblem, self._term_columns = program, subproblem, term_columns
        self.accuracy = accuracy
        self._sizes, self._off_diagonal = abs(program.A), program.off_diagonal_columns()
        self._transpose, self._transposed_sizes = program.A.T, self._sizes.T
        self._is_always_met = (np.diff(program.A.indptr) == 0) & (program.b > 0)
        self._is_always_met[: program.cones.end] = False

    def feasible(self, x: Array, scaled_sizes: Array) -> Array | None:
        """x without its noise, if that meets every row."""
        return _cleaned(x, scaled_sizes <= NOISE, scaled_sizes <= SMALL, lambda x: self._faults(x, self.program.b))

    def is_feasible_only_by_its_size(self, x: Array, ordinary: Array) -> bool:
        """Whether x breaks a row once its entries earn no slack past their `ordinary` sizes."""
        program, sizes = self.program, self._in_matrices(np.abs(x))
        if np.all(sizes <= ordinary):
            return False
        allowance = self.accuracy * (self._sizes @ np.minimum(sizes, ordinary) + np.abs(program.b))
        # Still further out, rounding alone could put x in a cone.
        rounding, equalities = ROUNDING * (self._sizes @ sizes), slice(program.cones.equalities)
        margins = rounding * program.cones.inward(len(program.b))
        margins[equalities] = 0
        allowance[equalities] += rounding[equalities]
        return bool(program.cones.outside(program.A @ x + program.b - margins, allowance).any())

    def may_hide_small_terms(self, x: Array, ordinary: Array) -> bool:
        """Whether x breaks a row once all slack is too small to hide the least term of any row.

        One row's error passes on to others through helper variables, so the widest row sets the slack of all.
        """
        sizes = np.minimum(self._in_matrices(np.abs(x)), ordinary)
        spread = _widest_spread(self._sizes, self.program.b, sizes, ordinary)
        return spread > MOST_SPREAD and self.is_feasible_only_by_its_size(x, sizes * MOST_SPREAD / spread)

    def recession(self, direction: Array, is_small: Array) -> Array | None:
        """`direction` without its small entries, if no step along that leaves the rest or raises the cost."""
        no_offset = np.zeros(len(self.program.b))
        found = _cleaned(direction, is_small, is_small, lambda direction: self._faults(direction, no_offset))
        return found if found is not None and found.any() and self.slope(found) <= self.accuracy else None

    def slope(self, direction: Array) -> float:
        """The change in the cost along `direction`, as a share of its terms."""
        return float(self.program.cost @ direction / (np.abs(self.program.cost) @ np.abs(direction) or 1))

    def bound(self, z: Array, scaled_sizes: Array, x: Array, negligible: float) -> tuple[Bound | None, Array]:
        """The bound that z proves without its noise, if it proves one; and a mask of the columns that were in doubt.

        A column's range is used only where that weakens the bound at x by a `negligible` amount.
        """
        z, doubtful = np.where(self._is_always_met, 0, z), np.zeros(len(self.program.cost), bool)

        def faults(mend: Callable[[Array], Array], z: Array) -> Array | None:
            z = mend(z)
            _, failing = self._lagrangian(z, x, negligible)
            doubtful[failing] = True
            outside = self.program.cones.outside_dual(z, min(CONE_SHARE, self.accuracy))
            return outside | (self._sizes @ failing > 0) if failing.any() or outside.any() else None

        mends = [self.program.cones.with_valid_offsets] + [self._with_gradients] * bool(self._off_diagonal.size)
        mends += [self._polished] * (not self.program.cost.any())
        for mend in mends:
            found = _cleaned(z, scaled_sizes <= NOISE, scaled_sizes <= SMALL, partial(faults, mend))
            if found is not None:
                return self._lagrangian(mend(found), x, negligible)[0], doubtful
        return None, doubtful

    def dual_sizes(self, z: Array) -> Array:
        """For each column, the sum of the sizes of the terms in its dual equation."""
        return self._in_matrices(np.abs(self.program.cost) + self._transposed_sizes @ self.program.cones.dual_sizes(z))

    def term_duals(self, z: Array) -> Array:
        return np.asarray((self.program.cost - self._transpose @ z)[self._term_columns])

    def uncertainty(self, bound: Bound, x: Array, attained: Array) -> float:
        """To first order, what the errors that the tests allow in `bound` and in x are worth in the objective.

        The terms attain only `attained` of what x counts on.
        """
        program = self.program
        violations = -program.cones.sums(bound.z * (program.A @ x + program.b))
        shortfalls = bound.term_duals * (attained - x[self._term_columns])
        rounding = ROUNDING * np.abs(bound.z) @ (np.abs(program.b) + self._sizes @ np.abs(x) / 4)
        return float(np.abs(bound.residual) @ np.abs(x) + np.append(violations, shortfalls).clip(0).sum() + rounding)

    def rounding_of_idle_logarithms(self, bound: Bound, x: Array) -> float:
        """A rate that gets no power is exactly zero, but its share of the bound is a difference that rounding blurs."""
        program, total = self.program, 0.0
        is_moved = program.A @ x != 0
        for _, rows in program.cones.of_kind(LogDet):
            idle = rows[~is_moved[rows[:, 2:]].any(axis=1)]
            total += float(np.abs(bound.z[idle] * program.b[idle]).sum() + np.abs(bound.z[idle[:, 0]]).sum())
        return IDLE_ROUNDING * total

    def _with_gradients(self, z: Array) -> Array:
        """With the dual of each ``Q ⪰ 0`` made just what the other duals leave. A solver gets a singular one wrong."""
        z, A = self.program.cones.with_valid_offsets(z), self.program.A
        residual = self.program.cost - self._transpose @ z
        for _, rows, columns in self.program.semidefinite_variables():
            z[rows] += residual[columns] / A.data[A.indptr[rows]]
        return z

    def _polished(self, z: Array) -> Array:
        """With the least relative change that makes ``Aᵀ z`` zero. A solver seldom gets a contradiction so exact."""
        cones, sizes = self.program.cones, self.dual_sizes(z)
        scales = 1 / np.where(sizes > 0, sizes, np.inf)
        scales[self._term_columns] = 0
        if not np.all(np.abs(scales * (self._transpose @ z)) <= POLISH):
            return z
        z = (1 + POLISH) * z
        z[cones.tied] /= 1 + POLISH
        weights = cones.dual_sizes(z)
        equations = scipy.sparse.diags_array(scales) @ self._transpose @ scipy.sparse.diags_array(weights)
        change = scipy.sparse.linalg.lsqr(equations, scales * (self._transpose @ z), atol=ROUNDING, btol=ROUNDING)[0]
        return cones.with_valid_offsets(z - weights * change)

    def _in_matrices(self, sizes: Array) -> Array:
        """An entry of a matrix counts as no smaller than it would be if the diagonal were scaled to 1."""
        entries, first, second = self._off_diagonal
        sizes[entries] = np.maximum(sizes[entries], np.sqrt(sizes[first] * sizes[second]))
        return sizes

    def _faults(self, x: Array, b: Array) -> Array | None:
        """A mask of the entries of x that are in a row which it breaks; None if it breaks none."""
        allowance = self.accuracy * (self._sizes @ self._in_matrices(np.abs(x)) + np.abs(b))
        outside = self.program.cones.outside(self.program.A @ x + b, allowance)
        return self._transposed_sizes @ outside > 0 if outside.any() else None

    @cached_property
    def ranges(self) -> tuple[Array, Array]:
        return implied_ranges(self.program, self._term_columns, self._subproblem.floor)

    def _lagrangian(self, z: Array, x: Array, negligible: float) -> tuple[Bound, Array]:
        """The least value of the Lagrangian at z, and a mask of the columns in which it is in fact unbounded."""
        program, terms = self.program, self._term_columns
        residual = program.cost - self._transpose @ z
        failing = ~(np.abs(residual) <= self.accuracy * self.dual_sizes(z))
        # A power that costs nothing may seem to cost a little less.
        term_duals = np.where(failing[terms], residual[terms], residual[terms].clip(0))
        residual[terms] -= term_duals
        least_cost, failing[terms] = self._subproblem.least_cost(term_duals)
        if failing.any():
            ends = np.where(residual > 0, *self.ranges)
            with np.errstate(over="ignore", invalid="ignore"):
                is_confined = failing & (residual != 0) & (np.abs(residual * (ends - x)) <= negligible)
            is_confined[terms] = False
            least_cost += residual[is_confined] @ ends[is_confined]
            residual[is_confined], failing[is_confined] = 0, False
        return Bound(float(program.offset - program.b @ z + least_cost), z, term_duals, residual), failing


def _widest_spread(A: Sparse, b: Array, sizes: Array, ordinary: Array) -> float:
    """The most that a row's largest term, at these `sizes`, outweighs its constant or a term of `ordinary` size."""
    rows, terms = row_of_entries(A), A.data * ordinary[A.indices]
    is_residue = terms <= RESIDUE * row_maxima(A, ordinary)[rows]
    is_residue &= A.data <= RESIDUE * row_maxima(A, np.ones(len(sizes)))[rows]
    least = np.where(b != 0, np.abs(b), np.inf)
    np.minimum.at(least, rows[~is_residue], terms[~is_residue])
    return float(np.max(row_maxima(A, sizes) / least, initial=1))


def _cleaned(vector: Array, is_noise: Array, is_small: Array, faults: Callable[[Array], Array | None]) -> Array | None:
    """`vector` with some entries at zero, so that it has no `faults`; None if that fails.

    First all noise is set to zero, and failing that, none. Small entries follow only if they take part in a fault.
    """
    for start in (np.where(is_noise, 0, vector), vector):
        trial = start.copy()
        while (involved := faults(trial)) is not None:
            removable = involved & is_small & (trial != 0)
            if not removable.any():
                break
            trial[removable] = 0
        else:
            return trial
    return None
