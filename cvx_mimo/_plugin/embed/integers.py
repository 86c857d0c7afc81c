"""Finds the best assignment of the integers, by outer approximation inside branch and bound.

Each assignment that is tried, and each relaxation, is solved and proven like any continuous model. An integer solver
proposes assignments from the master, and its bound ends the search. Where it cannot, the search branches.
"""

import cvxpy as cp
import numpy as np

from cvx_mimo._conic.product import Sparse
from cvx_mimo._conic.program import Program
from cvx_mimo._conic.units import Units
from cvx_mimo._core.arrays import Array
from cvx_mimo._plugin.embed.decomposition import Decomposition, Verdict
from cvx_mimo._plugin.embed.master import Master
from cvx_mimo._plugin.embed.solvers import Solver
from cvx_mimo._plugin.embed.starts import solve_continuous
from cvx_mimo._plugin.solver_options import has_gap

MAX_ROUNDS = 20_000  # of a whole search, unless `max_iters` says otherwise

SOLVER_SHARE = 0.8  # of the time that is left, so that its best assignment can still be solved

BRACKET = 1e-3
"""Cuts this far to each side of an optimum make the master's bound there as tight as the optimum's own proof."""

ROW_RANGE = 1e-8
"""An integer solver drops coefficients much under this share of their row. Leaving the row out only weakens a bound."""

Bounds = tuple[Array, Array]


class Search:
    """One solve of a program with integers.

    Args:
        solver: For the master with its integers; None if there is none that takes its cones.
    """

    def __init__(self, whole: Decomposition, program: Program, solver: Solver | None) -> None:
        self._whole, self._program, self._solver = whole, program, solver
        self._columns, self._terms = whole.rest.whole_columns, whole.rest.term_columns
        self._term_sizes = whole.subproblem.guess()
        self._tried: set[bytes] = set()
        self._best: Verdict | None = None
        self._doubt: Verdict | None = None  # a solve that proved nothing, and so may hide a better point

    def run(self) -> Verdict:
        is_boolean = self._whole.rest.is_boolean
        pending = [(np.where(is_boolean, 0, -np.inf), np.where(is_boolean, 1, np.inf))]
        while pending and not self._is_out_of_limits:
            bounds = pending.pop()
            if np.array_equal(*bounds):
                self._try(bounds[0])
                continue
            relaxed = self._solve(bounds)
            if relaxed.status == cp.UNBOUNDED:
                return relaxed
            if relaxed.status != cp.INFEASIBLE:
                pending += self._explore(bounds, relaxed)
        was_cut_short = pending or (self._doubt is not None and self._doubt.status == cp.USER_LIMIT)
        return self._verdict(cp.USER_LIMIT if was_cut_short else cp.OPTIMAL)

    @property
    def _is_out_of_limits(self) -> bool:
        is_endless = self._whole.settings.max_iters is None and self._whole.rounds >= MAX_ROUNDS
        return is_endless or self._whole.is_out_of_limits

    def _explore(self, bounds: Bounds, relaxed: Verdict) -> list[Bounds]:
        """Tries assignments within `bounds`. Returns the parts that may still hold a better one."""
        if relaxed.point is None:
            self._doubt = relaxed
            return []
        fractional = relaxed.point.x[self._columns].clip(*bounds)
        assignment = np.round(fractional).clip(*bounds)
        least = relaxed.bound.value if relaxed.bound is not None and relaxed.status == cp.OPTIMAL else -np.inf
        if self._whole.settings.time_limit < np.inf:  # the integer solver may find no point in that time
            self._try(assignment)
        while not self._is_beaten(least):
            if self._is_out_of_limits:
                return [bounds]
            if self._solver is not None:
                proposed, master_bound = self._propose(self._solver, bounds, relaxed.units)
                least, assignment = max(least, master_bound), assignment if proposed is None else proposed
            if self._is_beaten(least) or self._try(assignment):
                continue
            if self._solver is None or not has_gap(self._solver.options):
                return _branches(bounds, assignment, fractional)
            # Branching would close the gap, but it is there to save that time.
            self._doubt = relaxed._replace(
                status=cp.OPTIMAL_INACCURATE, remark="the solver's gap may hide a better point"
            )
            break
        return []

    def _is_beaten(self, bound: float) -> bool:
        return bound == np.inf or (self._best is not None and bound >= self._best.value - self._best.allowance)

    def _solve(self, bounds: Bounds) -> Verdict:
        fixed = np.where(np.equal(*bounds), bounds[0] + 0.0, np.nan)  # adding zero turns −0.0 into 0.0
        verdict = solve_continuous(self._whole, self._program.within(self._columns, *bounds), fixed)
        if verdict.status == cp.OPTIMAL and verdict.point is not None:
            found = verdict.point.visit.attained
            self._term_sizes = np.where(found > 0, found, self._term_sizes)
        return verdict

    def _try(self, assignment: Array) -> bool:
        """Solves the model at `assignment`; returns False if that has been done before."""
        key = (assignment + 0.0).tobytes()  # adding zero turns −0.0 into 0.0
        if key in self._tried:
            return False
        self._tried.add(key)
        verdict = self._solve((assignment, assignment))
        if verdict.status not in (cp.OPTIMAL, cp.INFEASIBLE):
            self._doubt = verdict
        if verdict.point is not None and verdict.value < (np.inf if self._best is None else self._best.value):
            self._best = verdict
            for factor in (1 - BRACKET, 1 + BRACKET):
                self._whole.subproblem.visit(factor * verdict.point.visit.attained)
        return True

    def _propose(self, solver: Solver, bounds: Bounds, relaxed: Units) -> tuple[Array | None, float]:
        """The master's best assignment and its solver's bound: +∞ if it has no point, and −∞ if there is none."""
        self._whole.rounds += 1
        program = self._program.bounded(self._columns, *bounds)
        found = [relaxed.centre] + ([self._best.point.x] if self._best and self._best.point else [])
        columns = np.max([self._whole.units_around(program, self._term_sizes).columns, *np.abs(found)], axis=0)
        columns[self._columns] = 1
        objective = (self._best.units if self._best else relaxed).objective
        units = Units(np.zeros(len(columns)), columns, objective)

        cuts = self._whole.subproblem.approximate(columns[self._terms], np.zeros(len(self._terms), bool))
        scaled = _without_wide_rows(Master(program, cuts, self._terms, units).scaled)
        step, bound = solver.solve_in_integers(scaled, self._columns, SOLVER_SHARE * self._whole.time_left)
        bound = objective * bound + program.offset
        if step is None:
            return None, bound
        x = columns * step
        self._whole.subproblem.visit(x[self._terms])
        return np.round(x[self._columns]).clip(*bounds), bound

    def _verdict(self, status: str) -> Verdict:
        remark = ""
        if self._doubt is not None and status == cp.OPTIMAL:
            status, remark = cp.OPTIMAL_INACCURATE, f"at some values of the integers, {self._doubt.remark}"
        if self._best is not None:
            return self._best._replace(status=status, remark=remark)
        without_point = {cp.OPTIMAL: cp.INFEASIBLE, cp.OPTIMAL_INACCURATE: cp.INFEASIBLE_INACCURATE}
        units = self._whole.units_around(self._program, self._term_sizes)
        return Verdict(without_point.get(status, status), units, remark)


def _branches(bounds: Bounds, assignment: Array, fractional: Array) -> list[Bounds]:
    """Splits on the entry that the relaxation has furthest from `assignment`: below it, above it, and last, at it."""
    lower, upper = bounds
    entry = np.where(lower < upper, np.abs(fractional - assignment), -1).argmax()
    value, parts = assignment[entry], []
    for low, high in ((lower[entry], value - 1), (value + 1, upper[entry]), (value, value)):
        if low <= high:
            parts.append((lower.copy(), upper.copy()))
            parts[-1][0][entry], parts[-1][1][entry] = low, high
    return parts


def _without_wide_rows(program: Program) -> Program:
    """Empties the linear rows in which a coefficient is negligible. The largest term of each row is 1."""
    A, rows = program.A, np.arange(len(program.b))
    is_negligible = (A.data != 0) & (np.abs(A.data) < ROW_RANGE)
    is_wide = Sparse((is_negligible, A.indices, A.indptr), A.shape).sum(axis=1) > 0
    is_kept = ~(is_wide & ((rows < program.cones.equalities) | (rows >= program.cones.end)))
    return program._replace(A=Sparse(A * is_kept[:, None]), b=program.b * is_kept)
