"""The best point and the latest bound that have passed their tests, and the status that they prove together."""

import time
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvx_mimo._conic.faint import errors_in_faint_directions
from cvx_mimo._conic.program import Program
from cvx_mimo._conic.ranges import worst_loss
from cvx_mimo._conic.units import Units
from cvx_mimo._core.arrays import Array
from cvx_mimo._core.solution import Settings
from cvx_mimo._plugin.embed.certificate import NOISE, ROUNDING, SMALL, Bound, Certifier
from cvx_mimo._plugin.embed.rest import Rest, Score
from cvx_mimo._plugin.embed.solvers import Solver
from cvx_mimo._plugin.embed.subproblem import Subproblem, Visit
from cvx_mimo._plugin.errors import quote
from cvx_mimo._plugin.proof import ACCURACY

CANCELLATION = 1e-2
"""The objective counts as no smaller than this share of the terms that cancel in it, or in a constraint that binds."""

REAL_DUAL = 30.0
"""Where duals are not unique, a solver returns some of about one unit. Only larger ones show a real sensitivity."""

MOST_WIDENING = 10.0
NEGLIGIBLE = 1e-8  # of the objective: what one column may take from the bound, and ten still leave the gap closed
UNSEEN = 1e-3  # of the objective: what the duals' errors may be worth in columns that the point leaves unused
NULL_ROUNDING = 1e-13  # of a column's terms: what rounding may leave of a null, and large duals then exploit
DRIFT = 1e3  # terms this many times their first guess may have grown only because no optimum is attained
NO_WORSE = 1e-4  # of the objective's terms: a later point is the more accurate, unless it has lost this much

NEARLY_PARALLEL = "some channels are too nearly parallel to tell apart, and no limit on the power makes that harmless"


class Point(NamedTuple):
    """A point of the rest, with the terms solved there, and the integers that it was `fixed` at."""

    x: Array
    visit: Visit
    fixed: Array


class Verdict(NamedTuple):
    """How the solve of a program ended.

    Attributes:
        status: One of CVXPY's.
        remark: The text of a warning, if there is more to say than the status.
        value: The objective at `point`, if that has been shown to be feasible.
        bound: The last that was proven.
        allowance: The gap that counts as closed.
        direction: In which the points kept growing at no cost, if they did.
    """

    status: str
    units: Units
    remark: str = ""
    point: Point | None = None
    value: float = np.inf
    bound: Bound | None = None
    allowance: float = 0.0
    direction: Array | None = None

    @property
    def is_proven(self) -> bool:
        return self.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED)


class Decomposition:
    """What all the rounds of one solve share, and their limits.

    Attributes:
        solver: The one that the user named for continuous programs, if any.
        rounds: How many masters have been solved, and how many steps have been taken on a whole program.
        algorithm: The last solver that ran.
        first_units: Guessed from the model alone. Later ones follow a solver's point, and so share its errors.
    """

    def __init__(
        self, rest: Rest, subproblem: Subproblem, solver: Solver | None, settings: Settings, deadline: float
    ) -> None:
        self.rest, self.subproblem, self.solver, self.settings = rest, subproblem, solver, settings
        self.deadline, self.accuracy = deadline, max(settings.tol, ACCURACY)
        self.rounds, self.algorithm = 0, ""
        self.first_units: Units | None = None

    @property
    def time_left(self) -> float:
        return max(self.deadline - time.perf_counter(), 0.0)

    @property
    def is_out_of_limits(self) -> bool:
        """Even ``max_iters=0`` gets a round, since there is no point to return before one."""
        too_many = self.settings.max_iters is not None and self.rounds >= self.settings.max_iters
        return self.rounds > 0 and (too_many or not self.time_left)

    def units_around(self, program: Program, term_sizes: Array) -> Units:
        known = np.zeros(len(program.cost))
        known[self.rest.term_columns], known[self.rest.whole_columns] = term_sizes, 1
        return Units.guess(program, known)

    def certifier(self, program: Program, accuracy: float) -> Certifier:
        return Certifier(program, self.subproblem, self.rest.term_columns, accuracy)


class Evidence:
    """About one continuous program. The point and the bound that prove an optimum may come from different rounds.

    Attributes:
        doubt: Why nothing is proven yet.
    """

    def __init__(self, whole: Decomposition, program: Program, units: Units) -> None:
        self._whole, self._program = whole, program
        # An unbounded model is solved again without its objective, for a point. A null may also have erased the cost.
        self._has_objective = bool(program.cost.any() or not whole.rest.program.cost.any())
        self._first_units = whole.first_units = whole.first_units or units
        self.certifier = whole.certifier(program, whole.accuracy)
        self._feasible: tuple[Point, Score] | None = None
        self._bound: tuple[Bound, float] | None = None  # with the objective's unit in its solve
        self._gap = np.inf
        self.doubt: str | Score = "no solver made any progress"

    def take_point(self, point: Point) -> bool:
        """Keeps `point` if it is feasible in the user's own model; returns whether it is."""
        score = self._whole.rest.score(point.x, point.visit.answer, point.fixed)
        if not self._program.cost.any():
            score = score._replace(value=self._program.offset)
        if score.violation <= self._whole.accuracy and np.isfinite(score.value):
            if self._feasible is None or score.value <= self._feasible[1].value + NO_WORSE * score.terms:
                self._feasible = point, score
            return True
        self.doubt = score if np.isfinite(score.value) else "the objective is not finite at the solver's point"
        return False

    def take_bound(self, bound: Bound, objective_unit: float) -> None:
        self._bound = bound, objective_unit

    def optimum(self, units: Units) -> Verdict | None:
        """The verdict, if the gap is within `tol`; or within what double precision allows, and has stopped closing."""
        if self._feasible is None or self._bound is None:
            return None
        (point, score), (bound, objective_unit) = self._feasible, self._bound
        if self._has_unseen_errors(bound, point.x, UNSEEN * max(self._first_units.objective, score.terms)):
            self.doubt = "its duals are too large to prove anything, as they are where the limits leave no interior"
            return None
        gap = abs(score.value - bound.value) + self.certifier.uncertainty(bound, point.x, point.visit.attained)
        gap = max(gap - ROUNDING * abs(score.value), 0)
        size, tol = self._size_of_objective(score), self._whole.settings.tol
        if gap > tol * size:
            of_terms = largest_product(bound.term_duals, point.visit.attained)
            sensitivity = max(self._whole.rest.sensitivity(score, bound.z), of_terms)
            if sensitivity > REAL_DUAL * objective_unit:
                # A matrix inequality with no interior has no finite dual, and then any gap would pass.
                most = MOST_WIDENING * size if any(self._program.cones.matrices()) else np.inf
                size = np.clip(CANCELLATION * sensitivity, size, most)
        gap_before, self._gap = self._gap, gap
        allowance = self._whole.accuracy * size + self.certifier.rounding_of_idle_logarithms(bound, point.x)
        if not (gap <= tol * size or gap_before / 2 <= gap <= allowance):
            self.doubt = f"its value and the bound that the duals prove are still {gap:.1e} apart"
            return None
        if self._loss_in_faint_directions(bound, with_objective=self._has_objective) > allowance:
            self.doubt = NEARLY_PARALLEL
            return None
        return Verdict(cp.OPTIMAL, units, "", point, score.value, bound, allowance)

    def _loss_in_faint_directions(self, bound: Bound, *, with_objective: bool) -> float:
        program = self._program if with_objective else self._program.without_objective()
        errors = errors_in_faint_directions(program, bound.z, self._whole.accuracy)
        beside_nulls = self._whole.rest.loss_beside_nulls(bound.z, with_objective=with_objective)
        return worst_loss(errors, lambda: self.certifier.ranges) + beside_nulls

    def _size_of_objective(self, score: Score) -> float:
        size, guess = max(score.size, CANCELLATION * score.terms), self._first_units.objective
        if score.terms <= DRIFT * guess:
            return size
        is_zero = score.size <= MOST_WIDENING * self._whole.accuracy * score.terms
        return min(size, MOST_WIDENING * (guess if is_zero else score.size))

    def _has_unseen_errors(self, bound: Bound, x: Array, allowance: float) -> bool:
        """The gap weighs each column's error by x. But huge duals can hold a column at zero by their errors alone.

        That takes a semidefinite null, which rounding closes. A scalar that is held at zero is held there exactly.
        """
        if not any(self._program.cones.matrices()):
            return False
        errors = np.abs(bound.residual) + NULL_ROUNDING * self.certifier.dual_sizes(bound.z)
        units = self._first_units.columns
        is_doubtful = (errors * units > allowance) & (np.abs(x) <= SMALL * units)
        if not is_doubtful.any():
            return False
        lowest, highest = self.certifier.ranges  # such as those of a cell that is switched off
        return bool(np.any(errors[is_doubtful] * (highest - lowest)[is_doubtful] > allowance))

    def proves_infeasible(self, farkas: Bound, sizes: Array) -> bool:
        """With no objective the optimum is 0, so a positive bound is a contradiction. Columns have these `sizes`."""
        rounding = NOISE * np.abs(farkas.z) @ np.abs(self._program.b)
        rounding += NULL_ROUNDING * np.abs(farkas.z) @ (abs(self._program.A) @ self._first_units.columns)
        margin = farkas.value - np.abs(farkas.residual) @ sizes - rounding
        if margin > 0 and self._loss_in_faint_directions(farkas, with_objective=False) >= margin:
            self.doubt = NEARLY_PARALLEL
            return False
        return bool(margin > 0)

    def unproven(self, status: str, units: Units, latest: Point | None) -> Verdict:
        """With the best feasible point, or else the `latest`; and the reason why it proves nothing."""
        bound = None if self._bound is None else self._bound[0]
        remark = "" if status == cp.USER_LIMIT else _in_words(self.doubt)
        if self._feasible is None:
            return Verdict(status, units, remark, latest, np.inf, bound)
        point, score = self._feasible
        if bound is not None and self._gap < np.inf:
            bound = bound._replace(value=min(bound.value, score.value - self._gap))
        return Verdict(status, units, remark, point, score.value, bound)


def largest_product(costs: Array, amounts: Array) -> float:
    return float(np.max(np.abs(costs * amounts), initial=0))


def _in_words(doubt: str | Score) -> str:
    if isinstance(doubt, str):
        return doubt
    return f"the solver's point breaks a constraint, {quote(doubt.broken)}, by {doubt.violation:.0e} of its terms"
