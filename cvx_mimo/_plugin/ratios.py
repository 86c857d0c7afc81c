"""Ratios such as bits per joule, under ``qcp=True``.

With g > 0, ``f / g ≥ θ`` says ``f − θ g ≥ 0``, which is convex. So a constraint on a ratio is multiplied out, and an
objective is found by Dinkelbach's method (Management Science, 1967): maximise ``f − θ g``, take the ratio there for θ,
and repeat. A bound of at most zero on that maximum proves that no ratio passes θ.
"""

import math
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo._core.monitor import Clock
from cvx_mimo._core.solutions import Settings
from cvx_mimo._plugin import compat
from cvx_mimo._plugin.constraints import breach, clear_dual
from cvx_mimo._plugin.embed.solvers import Solver
from cvx_mimo._plugin.errors import NotConvexError, quote
from cvx_mimo._plugin.evaluation import Evaluation
from cvx_mimo._plugin.models import Model
from cvx_mimo._plugin.outcome import Outcome
from cvx_mimo._plugin.proof import ACCURACY
from cvx_mimo._plugin.recognise.affine import Affine
from cvx_mimo._plugin.recognise.matching import same

MAX_STEPS = 60  # five are usual; a supremum at zero power is approached by halving
LEAP = 1e4  # of θ, while no point has shown its order of magnitude
MAX_LEAPS = 10


class Quotient(NamedTuple):
    """An expression ``numerator / denominator + offset``, entry by entry."""

    numerator: cp.Expression
    denominator: cp.Expression
    offset: Array


class Attempt(NamedTuple):
    """One maximisation of ``(f − θ g) / scale``, and the ratio and the denominator at its answer."""

    theta: float
    outcome: Outcome
    ratio: float
    denominator: Array


class Ratios:
    """A problem with a ratio in its objective or in a constraint.

    Attributes:
        first_problem: A convex problem with the same variables and terms.
    """

    def __init__(self, problem: cp.Problem, quotient: Quotient | None, constraints: list[cp.Constraint]) -> None:
        self._problem, self._quotient, self._constraints = problem, quotient, constraints
        self._sign = 1.0 if isinstance(problem.objective, cp.Maximize) else -1.0
        self._limits = [old for new, old in zip(constraints, problem.constraints, strict=True) if new is not old]
        # ``f − θ g`` is concave for a convex g if θ is positive, and for a concave one if it is negative.
        is_negative = quotient is not None and (quotient.numerator.is_nonpos() or not quotient.denominator.is_convex())
        self._first_theta = -1.0 if is_negative else 1.0
        self.first_problem = self.problem_at(self._first_theta, np.ones(()))

    @classmethod
    def find(cls, problem: cp.Problem) -> "Ratios | None":
        """None if it has none that can be multiplied out."""
        constraints = [_multiplied_out(constraint) for constraint in problem.constraints]
        quotient = _least_quotient(problem.objective.expr * (1 if isinstance(problem.objective, cp.Maximize) else -1))
        if quotient is None and all(new is old for new, old in zip(constraints, problem.constraints, strict=True)):
            return None
        return cls(problem, quotient, constraints)

    def solve(self, settings: Settings, solver: Solver | None, warm_start: bool) -> Outcome:
        """Sets the variables, and the duals of the constraints that hold no ratio."""
        for constraint in self._limits:
            clear_dual(constraint)
        solves = _Solves(settings, solver, warm_start)
        if self._quotient is None:
            outcome = solves.of(self.first_problem)
        else:
            outcome = _Dinkelbach(self, self._quotient, solves).run(self._first_theta, self._sign)
        if outcome.status == cp.UNBOUNDED and self._limits:
            return self._unbounded_as_written(solves)
        if outcome.status != cp.OPTIMAL or self._holds(outcome, solves.accuracy):
            return outcome
        if _is_never_positive(self._raise_denominators(solves)):
            return Outcome(cp.INFEASIBLE, solves.rounds)
        remark = "a ratio does not hold at the answer, where its denominator may be zero"
        return solves.of(self.first_problem)._replace(status=cp.OPTIMAL_INACCURATE, remark=remark)

    def problem_at(self, theta: float, scale: Array) -> cp.Problem:
        """Dividing by the denominator at the answer gives the duals of the ratio itself."""
        if self._quotient is None:
            return cp.Problem(self._problem.objective, self._constraints)
        surplus = (self._quotient.numerator - theta * self._quotient.denominator) / scale
        return cp.Problem(cp.Maximize(cp.min(surplus) if surplus.size > 1 else cp.sum(surplus)), self._constraints)

    def problem_of_reaching(self, theta: float) -> cp.Problem:
        """Any point whose ratio is at least θ."""
        return cp.Problem(cp.Maximize(0), [*self._constraints, self.problem_at(theta, np.ones(())).objective.expr >= 0])

    def problem_of_numerator(self, quotient: Quotient, most: Array) -> cp.Problem:
        """If this is unbounded, so is the ratio: its denominator stays under `most`."""
        return cp.Problem(cp.Maximize(cp.min(quotient.numerator)), [*self._constraints, quotient.denominator <= most])

    def _holds(self, outcome: Outcome, accuracy: float) -> bool:
        """Whether the ratios as they were written, and not multiplied out, agree with the answer."""
        evaluation, objective = Evaluation(outcome.given), self._problem.objective.expr
        error = abs(evaluation.value(objective).real.item() - outcome.value)
        is_attained = error <= accuracy * evaluation.terms(objective).item()
        return bool(is_attained) and self._meets_limits(evaluation, accuracy)

    def _meets_limits(self, evaluation: Evaluation, accuracy: float) -> bool:
        return all(breach(limit, evaluation) <= accuracy for limit in self._limits)

    def _unbounded_as_written(self, solves: "_Solves") -> Outcome:
        """If concave denominators are positive at one point, they are so halfway from there to any other."""
        raised = self._raise_denominators(solves)
        if _is_never_positive(raised):
            return Outcome(cp.INFEASIBLE, solves.rounds)
        are_concave = all(denominator.is_concave() for denominator in self._denominators)
        if are_concave and raised.has_point and self._meets_limits(Evaluation(raised.given), solves.accuracy):
            return Outcome(cp.UNBOUNDED, solves.rounds)
        remark = "the denominator of a limit may be zero where the objective grows"
        return Outcome(cp.UNBOUNDED_INACCURATE, solves.rounds, remark=remark)

    def _raise_denominators(self, solves: "_Solves") -> Outcome:
        """Maximises the least of the limits' concave denominators, up to 1."""
        least = [cp.min(denominator) for denominator in self._denominators if denominator.is_concave()]
        return solves.of(cp.Problem(cp.Maximize(cp.min(cp.hstack([1.0, *least]))), self._constraints))

    @property
    def _denominators(self) -> list[cp.Expression]:
        quotients = (_quotient(limit.expr) for limit in self._limits)
        return [quotient.denominator for quotient in quotients if quotient is not None]


def _is_never_positive(denominators: Outcome) -> bool:
    """``0 / 0`` meets every limit once it is multiplied out, but is no point of the model."""
    return denominators.status == cp.OPTIMAL and denominators.bound <= 0


class _Solves:
    """Solves one convex problem after another, within the limits that they all share."""

    def __init__(self, settings: Settings, solver: Solver | None, warm_start: bool) -> None:
        self._settings, self._solver, self._warm_start = settings, solver, warm_start
        self._clock = Clock(settings, math.inf)
        self.accuracy, self.rounds = max(settings.tol, ACCURACY), 0

    @property
    def is_out_of_limits(self) -> bool:
        return self._clock.limit_reached(self.rounds) is not None

    def of(self, problem: cp.Problem) -> Outcome:
        max_iters = self._settings.max_iters and max(self._settings.max_iters - self.rounds, 0)
        settings = self._clock.left_of(self._settings._replace(max_iters=max_iters))
        outcome = Model(problem).solve(settings, self._solver, self._warm_start and not self.rounds)
        self.rounds += outcome.rounds
        return outcome._replace(rounds=self.rounds)

    def lift_limits(self) -> None:
        self._settings = self._settings._replace(max_iters=None, time_limit=math.inf)
        self._clock = Clock(self._settings, math.inf)


class _Dinkelbach:
    """Raises θ until no point's ratio passes it."""

    def __init__(self, ratios: Ratios, quotient: Quotient, solves: _Solves) -> None:
        self._ratios, self._quotient, self._solves = ratios, quotient, solves
        self._best: Attempt | None = None
        self._unreached = np.inf  # the lowest θ that no ratio passes
        self._all_passed: list[float] = []  # each θ with no bound on ``f − θ g``, which some ratio therefore passes
        self._leaps = 0

    @property
    def _passed(self) -> float:
        return max(self._all_passed, default=-np.inf)

    def run(self, theta: float, sign: float) -> Outcome:
        """`sign` is −1 if the user's objective is the negative of the quotient."""
        status, accuracy = cp.OPTIMAL_INACCURATE, self._solves.accuracy
        for _ in range(MAX_STEPS):
            last = self._attempt(theta, np.ones(()) if self._best is None else self._best.denominator)
            if not (last.outcome.has_point or last.outcome.status == cp.UNBOUNDED) and self._best is None:
                return last.outcome
            if last.outcome.status == cp.UNBOUNDED and not self._all_passed and self._has_no_bound(theta):
                return Outcome(cp.UNBOUNDED, self._solves.rounds)
            self._note(last)
            if self._best is not None and self._unreached <= self._best.ratio + 2 * accuracy * abs(self._best.ratio):
                status = cp.OPTIMAL
                break
            if self._solves.is_out_of_limits:
                status = cp.USER_LIMIT
                break
            theta = self._next_theta(theta)
            if theta == last.theta:
                break
        if status == cp.OPTIMAL_INACCURATE:
            last = self._reach_what_is_passed() or last
        return self._outcome(last, status, sign)

    def _reach_what_is_passed(self) -> Attempt | None:
        """A limit that is approached and never attained leaves only unbounded attempts, which have no point."""
        last = None
        for theta in sorted(self._all_passed, reverse=True):
            if self._solves.is_out_of_limits or (self._best is not None and self._best.ratio >= theta):
                break
            last = self._scored(theta, self._solves.of(self._ratios.problem_of_reaching(theta)), np.ones(()))
            if last.outcome.status == cp.OPTIMAL and last.ratio > (self._best.ratio if self._best else -np.inf):
                self._best = last
                break
        return last

    def _note(self, attempt: Attempt) -> None:
        if attempt.outcome.status == cp.UNBOUNDED:
            self._all_passed.append(attempt.theta)
        if attempt.outcome.status == cp.OPTIMAL and attempt.outcome.bound <= 0:
            self._unreached = min(self._unreached, attempt.theta)
        if attempt.ratio > (-np.inf if self._best is None else self._best.ratio):
            self._best = attempt

    def _next_theta(self, theta: float) -> float:
        """Just over the best ratio, if that shows the order of magnitude; or `theta`, if nothing is left to try."""
        ratio = np.nan if self._best is None else self._best.ratio
        has_sign_of_theta = ratio * theta > 0 or (ratio < 0 and self._quotient.denominator.is_concave())
        if ratio > self._passed and (has_sign_of_theta or self._leaps >= MAX_LEAPS):
            return ratio + self._solves.accuracy * abs(ratio)
        low, high = self._passed, self._unreached
        if 0 < low * high < np.inf:
            return (
                theta if high - low <= self._solves.accuracy * abs(high) else float(np.sign(low) * np.sqrt(low * high))
            )
        # A θ that is far too high drives the numerator or the denominator to zero, which shows nothing.
        self._leaps += 1
        is_too_low = theta <= self._passed
        return theta if self._leaps > MAX_LEAPS else theta * LEAP ** (np.sign(theta) if is_too_low else -np.sign(theta))

    def _outcome(self, last: Attempt, status: str, sign: float) -> Outcome:
        best, remark = self._best, "no bound on the ratio was proven" if status == cp.OPTIMAL_INACCURATE else ""
        if best is None:
            if last.outcome.status != cp.UNBOUNDED:
                return last.outcome._replace(status=status, remark=remark)
            return Outcome(
                status if status == cp.USER_LIMIT else cp.UNBOUNDED_INACCURATE, last.outcome.rounds, remark=remark
            )
        if not last.ratio >= best.ratio - self._solves.accuracy * abs(best.ratio):
            self._solves.lift_limits()
            last = self._attempt(best.theta, best.denominator)
        offset = self._quotient.offset.item()
        value, bound = sign * (last.ratio + offset), sign * (self._unreached + offset)
        return last.outcome._replace(status=status, value=value, bound=bound, remark=remark)

    def _has_no_bound(self, passed: float) -> bool:
        """A concave numerator outgrows every multiple of a convex denominator only where that stays bounded."""
        if not self._quotient.denominator.is_convex():
            return False
        some = self._scored(passed, self._solves.of(self._ratios.problem_of_reaching(passed)), np.ones(()))
        if np.isnan(some.ratio):
            return False
        capped = self._ratios.problem_of_numerator(self._quotient, 2 * some.denominator)
        return self._solves.of(capped).status == cp.UNBOUNDED

    def _attempt(self, theta: float, scale: Array) -> Attempt:
        return self._scored(theta, self._solves.of(self._ratios.problem_at(theta, scale)), scale)

    def _scored(self, theta: float, outcome: Outcome, scale: Array) -> Attempt:
        if not outcome.has_point:
            return Attempt(theta, outcome, np.nan, scale)
        evaluation = Evaluation(outcome.given)
        numerator, denominator = (evaluation.value(part).real for part in self._quotient[:2])
        ratio = float(np.min(numerator / denominator)) if (denominator > 0).all() else np.nan
        return Attempt(theta, outcome, ratio, denominator)


def _multiplied_out(constraint: cp.Constraint) -> cp.Constraint:
    """The same constraint without its ratio, if it is a constant limit on one."""
    quotient = _quotient(constraint.expr) if type(constraint) is cp.constraints.Inequality else None
    if quotient is None:
        return constraint
    return quotient.numerator + cp.multiply(quotient.offset, quotient.denominator) <= 0


def _least_quotient(expression: cp.Expression) -> Quotient | None:
    """If a scalar `expression` is one ratio or the least of a vector of them, up to a factor and an offset."""
    found = _single_atom(expression)
    if found is None:
        return None
    node, factor, offset = found
    if type(node) is (cp.min if factor.item() > 0 else cp.max):
        quotient = _quotient(factor.item() * node.args[0])
        if quotient is None or quotient.offset.any():
            return None
        return quotient._replace(offset=offset)
    return _quotient(expression)


def _quotient(expression: cp.Expression) -> Quotient | None:
    found = _single_atom(expression)
    if found is None or type(found[0]) is not compat.AFFINE_ATOMS["DivExpression"]:
        return None
    node, factor, offset = found
    numerator, denominator = node.args
    if not denominator.is_nonneg():
        raise NotConvexError(
            f"the denominator of {quote(node)} may be negative, as far as CVXPY can tell; "
            "make its variables `nonneg=True`, or put `cp.pos` around a trace"
        )
    return Quotient(cp.multiply(factor, numerator), denominator, offset)


def _single_atom(expression: cp.Expression) -> tuple[cp.Expression, Array, Array] | None:
    """If `expression` is ``factor · atom + offset`` entry by entry, with a nonlinear atom: those three."""
    affine = Affine(expression)
    keys = list(affine.pull_back(np.ones((1, *expression.shape))))  # `inputs` also has what lies under a quotient
    if len(keys) != 1 or keys[0] not in affine.nonlinear:
        return None
    key, node = keys[0], affine.inputs[keys[0]]
    if node.size != expression.size:
        return None
    factor = affine.at({key: np.ones(node.shape)}, offset=False)
    numbered = 1 + np.arange(node.size).reshape(node.shape)
    if not same(affine.at({key: numbered}, offset=False), factor * numbered.reshape(factor.shape)):
        return None
    return node, factor.real.reshape(node.shape), affine.offset.real.reshape(node.shape)
