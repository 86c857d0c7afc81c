"""The best point and the latest bound that have passed their tests, and the status that they prove together."""

from functools import cached_property

import cvxpy as cp
import numpy as np

from cvx_mimo._conic.faint import errors_in_faint_directions
from cvx_mimo._conic.program import Program
from cvx_mimo._conic.ranges import worst_loss
from cvx_mimo._conic.units import Units
from cvx_mimo._core.arrays import Array
from cvx_mimo._plugin.embed.certificate import (
    CONTRADICTION_ACCURACY,
    NOISE,
    RAY_ACCURACY,
    ROUNDING,
    SMALL,
    Bound,
    Certifier,
)
from cvx_mimo._plugin.embed.decomposition import Decomposition, Point, Verdict
from cvx_mimo._plugin.embed.rest import Score
from cvx_mimo._plugin.errors import quote

CANCELLATION = 1e-2
"""The objective counts as no smaller than this share of the terms that cancel in it, or in a constraint that binds."""

REAL_DUAL = 30.0
"""Where duals are not unique, a solver returns some of about one unit. Only larger ones show a real sensitivity."""

MOST_WIDENING = 10.0
NEGLIGIBLE = 1e-8  # of the objective: what one column may take from the bound, and ten still leave the gap closed
UNSEEN = 1e-3  # of the objective: what the duals' errors may be worth in columns that the point leaves unused
NULL_ROUNDING = 1e-13  # of a column's terms: what rounding may leave of a null, and large duals then exploit
DRIFT = 1e3  # terms this many times their first guess may have grown only because no optimum is attained
LEAST_SLOPE = 1e3 * RAY_ACCURACY  # of the cost's terms: more than a ray can gain from the slack in its rows
NO_WORSE = 1e-4  # of the objective's terms: a later point is the more accurate, unless it has lost this much

TOO_LARGE = "the solver's point has grown so large that its errors hide a constraint"
NEARLY_PARALLEL = "some channels are too nearly parallel to tell apart, and no limit on the power makes that harmless"


class Evidence:
    """About one continuous program. The point and the bound that prove an optimum may come from different rounds.

    Attributes:
        of_optima: Tests its points and its duals.
        doubt: Why nothing is proven yet.
    """

    def __init__(self, whole: Decomposition, program: Program, units: Units) -> None:
        self._whole, self._program = whole, program
        # An unbounded model is solved again without its objective, for a point. A null may also have erased the cost.
        self._has_objective = bool(program.cost.any() or not whole.rest.program.cost.any())
        self._first_units = whole.first_units = whole.first_units or units
        self._ordinary = MOST_WIDENING * self._first_units.columns
        self.of_optima = whole.certifier(program, whole.accuracy)
        self._feasible: tuple[Point, Score] | None = None
        self._bound: tuple[Bound, float] | None = None  # with the objective's unit in its solve
        self._gap = np.inf
        self.doubt: str | Score = "no solver made any progress"

    @cached_property
    def of_contradictions(self) -> Certifier:
        return self._whole.certifier(self._program.without_objective(), CONTRADICTION_ACCURACY)

    @cached_property
    def of_rays(self) -> Certifier:
        return self._whole.certifier(self._program, RAY_ACCURACY)

    def take_point(self, point: Point) -> bool:
        """Keeps `point` if it is feasible in the user's own model; returns whether it is."""
        has_drifted = self.of_optima.is_feasible_only_by_its_size(point.x, self._ordinary)
        needs_no_slack = not self._program.cost.any()
        if has_drifted or (needs_no_slack and self.of_optima.may_hide_small_terms(point.x, self._ordinary)):
            self.doubt = TOO_LARGE
            return False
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
        gap = abs(score.value - bound.value) + self.of_optima.uncertainty(bound, point.x, point.visit.attained)
        gap = max(gap - ROUNDING * abs(score.value), 0)
        size, tol = self._size_of_objective(score), self._whole.settings.tol
        if gap > tol * size:
            size = self._widened_by_binding_terms(size, point, score, bound, objective_unit)
        gap_before, self._gap = self._gap, gap
        allowance = self._whole.accuracy * size + self.of_optima.rounding_of_idle_logarithms(bound, point.x)
        if not (gap <= tol * size or gap_before / 2 <= gap <= allowance):
            self.doubt = f"its value and the bound that the duals prove are still {gap:.1e} apart"
            return None
        if self._loss_in_faint_directions(bound, with_objective=self._has_objective) > allowance:
            self.doubt = NEARLY_PARALLEL
            return None
        return self._with_need_of_inner_point(Verdict(cp.OPTIMAL, units, "", point, score.value, bound, allowance))

    def _with_need_of_inner_point(self, verdict: Verdict) -> Verdict:
        if verdict.point is None or verdict.status == cp.USER_LIMIT:
            return verdict
        return verdict._replace(needs_inner_point=self.of_optima.may_hide_small_terms(verdict.point.x, self._ordinary))

    def _loss_in_faint_directions(self, bound: Bound, *, with_objective: bool) -> float:
        program = self._program if with_objective else self._program.without_objective()
        errors = errors_in_faint_directions(program, bound.z, self._whole.accuracy)
        beside_nulls = self._whole.rest.loss_beside_nulls(bound.z, with_objective=with_objective)
        return worst_loss(errors, lambda: self.of_optima.ranges) + beside_nulls

    def _size_of_objective(self, score: Score) -> float:
        size, guess = max(score.size, CANCELLATION * score.terms), self._first_units.objective
        if score.terms <= DRIFT * guess:
            return size
        is_zero = score.size <= MOST_WIDENING * self._whole.accuracy * score.terms
        return min(size, MOST_WIDENING * (guess if is_zero else score.size))

    def _widened_by_binding_terms(self, size: float, point: Point, score: Score, bound: Bound, unit: float) -> float:
        """Large terms that cancel in a binding constraint blur the objective as its own would."""
        of_terms = largest_product(bound.term_duals, point.visit.attained)
        sensitivity = max(self._whole.rest.sensitivity(score, bound.z), of_terms)
        if sensitivity <= REAL_DUAL * unit:
            return size
        # A matrix inequality with no interior has no finite dual, and then any gap would pass.
        # So would any gap if the point drifts off, since it can make its terms as large as it likes.
        is_limited = self._program.cones.has_matrices or np.any(np.abs(point.x) > DRIFT * self._first_units.columns)
        most = MOST_WIDENING * size if is_limited else np.inf
        return float(np.clip(CANCELLATION * sensitivity, size, most))

    def _has_unseen_errors(self, bound: Bound, x: Array, allowance: float) -> bool:
        """The gap weighs each column's error by x. But huge duals can hold a column at zero by their errors alone.

        That takes a semidefinite null, which rounding closes. A scalar that is held at zero is held there exactly.
        """
        if not self._program.cones.has_matrices:
            return False
        errors = np.abs(bound.residual) + NULL_ROUNDING * self.of_optima.dual_sizes(bound.z)
        units = self._first_units.columns
        is_doubtful = (errors * units > allowance) & (np.abs(x) <= SMALL * units)
        if not is_doubtful.any():
            return False
        lowest, highest = self.of_optima.ranges  # such as those of a cell that is switched off
        return bool(np.any(errors[is_doubtful] * (highest - lowest)[is_doubtful] > allowance))

    def is_ray(self, direction: Array) -> bool:
        """Whether the cost falls along a `direction` that nothing stops, and not just in its smallest entries.

        Those can live on the slack that the test of a row allows to the largest, as they do near an asymptote.
        """
        lengths = np.abs(direction) / self._first_units.columns
        resolved = np.where(lengths > SMALL * lengths.max(), direction, 0)
        return max(self.of_rays.slope(direction), self.of_rays.slope(resolved)) < -LEAST_SLOPE

    def contradiction(self, farkas: Bound | None, units: Units, x: Array | float = 0.0) -> Verdict | None:
        """With no objective the optimum is 0, so a positive bound proves that there is no point. x is the nearest."""
        if farkas is None:
            return None
        rounding = NOISE * np.abs(farkas.z) @ np.abs(self._program.b)
        rounding += NULL_ROUNDING * np.abs(farkas.z) @ (abs(self._program.A) @ self._first_units.columns)
        margin = farkas.value - np.abs(farkas.residual) @ np.maximum(np.abs(x), units.columns) - rounding
        if not margin > 0:
            return None
        if self._loss_in_faint_directions(farkas, with_objective=False) >= margin:
            self.doubt = NEARLY_PARALLEL
            return None
        return Verdict(cp.INFEASIBLE, units)

    def unproven(self, status: str, units: Units, latest: Point | None) -> Verdict:
        """With the best feasible point, or else the `latest`; and the reason why it proves nothing."""
        bound = None if self._bound is None else self._bound[0]
        remark = "" if status == cp.USER_LIMIT else _in_words(self.doubt)
        if self._feasible is None:
            return self._with_need_of_inner_point(Verdict(status, units, remark, latest, np.inf, bound))
        point, score = self._feasible
        if bound is not None and self._gap < np.inf:
            bound = bound._replace(value=min(bound.value, score.value - self._gap))
        return self._with_need_of_inner_point(Verdict(status, units, remark, point, score.value, bound))


def largest_product(costs: Array, amounts: Array) -> float:
    return float(np.max(np.abs(costs * amounts), initial=0))


def _in_words(doubt: str | Score) -> str:
    if isinstance(doubt, str):
        return doubt
    return f"the solver's point breaks a constraint, {quote(doubt.broken)}, by {doubt.violation:.0e} of its terms"
