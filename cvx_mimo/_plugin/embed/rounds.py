"""Solves the master, solves each term where the master has put it, and repeats until something is proven."""

import time
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo._core.solution import Settings
from cvx_mimo._plugin.embed.certificate import NOISE, ROUNDING, Bound, Certifier
from cvx_mimo._plugin.embed.growth import STRIDE, Growth
from cvx_mimo._plugin.embed.master import Master, Proposal
from cvx_mimo._plugin.embed.program import Program
from cvx_mimo._plugin.embed.rest import Rest, Score
from cvx_mimo._plugin.embed.scaling import Units
from cvx_mimo._plugin.embed.solvers import Solver
from cvx_mimo._plugin.embed.subproblem import Subproblem, Visit
from cvx_mimo._plugin.errors import quote

CONIC_ACCURACY = 1e-7
"""What a conic solver can be held to, however small `tol` is."""

MAX_ROUNDS = 200  # of one continuous solve; a few are usual, and a hundred decades of growth take about 70
SETBACKS = 4  # rounds without progress that Newton's method may need to recover from a long step
PATIENCE = 12  # rounds without progress: enough to try finer and coarser units a few times each

PROXIMAL = 1e-3
"""The proximal weight for each unit of the last round's progress, so that a step is at most about 1,000 units."""

LEAST_PROXIMAL = 1e-10  # about the solver's last barrier weight: it keeps a free variable from drifting

CANCELLATION = 1e-2
"""The objective counts as no smaller than this share of the terms that cancel in it, or in a constraint that binds."""

REAL_DUAL = 30.0
"""Where duals are not unique, a solver returns some of about one unit. Only larger ones show a real sensitivity."""

NEGLIGIBLE = 1e-8  # of the objective: what one column may take from the bound, and ten still leave the gap closed

BRISK = 5.0  # Newton's method shrinks the rates' shortfall by more than this in a round
NEARLY_ATTAINED = 1e-4  # in units; the user's model is evaluated only when the rates are this close


class Point(NamedTuple):
    """A point of the rest, with the terms solved there."""

    x: Array
    visit: Visit


class Verdict(NamedTuple):
    """How the solve of a program ended.

    Attributes:
        status: One of CVXPY's.
        remark: The text of a warning, if there is more to say than the status.
        value: The objective at `point`, if that has been shown to be feasible.
        bound: The last that was proven.
        allowance: The gap that counts as closed.
    """

    status: str
    units: Units
    remark: str = ""
    point: Point | None = None
    value: float = np.inf
    bound: Bound | None = None
    allowance: float = 0.0


class Decomposition:
    """What all the rounds of one solve share, and their limits.

    Attributes:
        rounds: How many masters have been solved.
    """

    def __init__(self, rest: Rest, subproblem: Subproblem, solver: Solver, settings: Settings, deadline: float) -> None:
        self.rest, self.subproblem, self.solver, self.settings = rest, subproblem, solver, settings
        self._deadline = deadline
        self.accuracy = max(settings.tol, CONIC_ACCURACY)
        self.rounds = 0

    @property
    def is_out_of_limits(self) -> bool:
        """Even ``max_iters=0`` gets a round, since there is no point to return before one."""
        too_many = self.settings.max_iters is not None and self.rounds >= self.settings.max_iters
        return self.rounds > 0 and (too_many or time.perf_counter() >= self._deadline)

    def units_around(self, program: Program, term_sizes: Array) -> Units:
        known = np.zeros(len(program.cost))
        known[self.rest.term_columns], known[self.rest.whole_columns] = term_sizes, 1
        return Units.guess(program, known)


class Rounds:
    """One continuous solve. The point and the bound that prove an optimum may come from different rounds."""

    def __init__(self, whole: Decomposition, program: Program, units: Units, solver: Solver, is_relaxed: bool) -> None:
        self._whole, self._program, self._is_relaxed = whole, program, is_relaxed
        self._subproblem, self._terms = whole.subproblem, whole.rest.term_columns
        self._units, self._solver = units, solver
        self._optimality = Certifier(program, self._subproblem, self._terms, whole.accuracy)
        self._strict = Certifier(program, self._subproblem, self._terms, CONIC_ACCURACY)
        self._farkas = Certifier(program.without_objective(), self._subproblem, self._terms, CONIC_ACCURACY)
        self._growth = Growth(self._strict, self._subproblem, self._terms, self._units.columns)

        self._proximal = PROXIMAL
        self._newton_duals: Array | None = None
        self._violation: float | None = None  # the last master's
        self._least_change, self._stalls = np.inf, 0
        self._gap = self._shortfall = np.inf
        self._is_slow = False

        self._latest: Point | None = None
        self._feasible: tuple[Point, Score] | None = None
        self._bound: tuple[Bound, float] | None = None  # with the objective's unit in its master
        self._doubt: str | Score = f"{solver.name} could not solve the master problem"

    def run(self) -> Verdict:
        """`unbounded` says only that the objective has no bound if there is a point at all."""
        for _ in range(MAX_ROUNDS):
            if self._whole.is_out_of_limits:
                return self._unproven(cp.USER_LIMIT)
            self._whole.rounds += 1
            proposal = self._propose()
            if proposal is None:
                self._recover()
            elif verdict := self._examine(proposal) or self._try_hull():
                return verdict
            if self._stalls >= PATIENCE or self._growth.has_run_away:
                break
        return self._unproven(cp.OPTIMAL_INACCURATE)

    def _propose(self) -> Proposal | None:
        """The master's answer; or if it has none, its nearest point."""
        solver, had_point = self._solver, self._violation is None
        master = self._master(self._newton_duals if had_point else None)
        proposal = master.solve(solver, self._proximal)
        if proposal is None:
            master = self._master(None if had_point else self._newton_duals)
            proposal = master.solve_nearest(solver, self._proximal)
        return proposal

    def _master(self, duals: Array | None) -> Master:
        cuts = self._subproblem.approximate(self._units.columns[self._terms], self._growth.unlimited, duals)
        return Master(self._program, cuts, self._terms, self._units)

    def _try_hull(self) -> Verdict | None:
        """Solves the master over mixtures of attained points. On a flat face of the cuts, that closes in far sooner."""
        if not self._is_slow or self._growth.is_free:
            return None
        hull = self._subproblem.hull(self._units.columns[self._terms])
        if hull is None:
            return None
        proposal = Master(self._program, hull, self._terms, self._units).solve(self._solver, LEAST_PROXIMAL)
        x = proposal and self._optimality.feasible(proposal.x, np.abs(proposal.x) / self._units.columns)
        if proposal is None or x is None:
            return None
        term_duals = self._optimality.term_duals(proposal.z)
        self._take_point(Point(x, self._subproblem.visit(x[self._terms], term_duals)))
        self._recentre(proposal, self._optimality.dual_sizes(proposal.z), term_duals)
        return self._optimum()

    def _recover(self) -> None:
        """After a master that the solver failed on, the next one is plainer."""
        self._stalls += 1 if self._proximal < PROXIMAL or self._newton_duals is not None else PATIENCE
        self._proximal, self._newton_duals = PROXIMAL, None

    def _examine(self, proposal: Proposal) -> Verdict | None:
        has_no_point = proposal.violation is not None
        certifier = self._farkas if has_no_point else self._optimality
        cleaned = self._optimality.feasible(proposal.x, np.abs(proposal.x) / self._units.columns)
        x = proposal.x if cleaned is None else cleaned
        term_duals = certifier.term_duals(proposal.z)
        point = Point(x, self._subproblem.visit(x[self._terms], term_duals))
        z = proposal.z if certifier.program.cost.any() or has_no_point else np.zeros_like(proposal.z)
        negligible = NEGLIGIBLE * (self._units.objective if proposal.violation is None else proposal.violation)
        bound, doubtful = certifier.bound(z, proposal.scaled_duals, x, negligible)

        shortfall = float(np.max((x[self._terms] - point.visit.attained) / self._units.columns[self._terms]))
        is_slow = shortfall > max(self._shortfall / BRISK, self._whole.accuracy)
        self._is_slow, self._shortfall = is_slow and not has_no_point, shortfall
        progress = self._progress(proposal)
        is_growing = np.abs(proposal.step).max() > STRIDE
        has_stalled = self._has_stalled(max(progress, shortfall), is_growing)
        is_feasible = cleaned is not None
        if is_feasible and (shortfall <= max(NEARLY_ATTAINED, self._whole.accuracy) or has_stalled):
            is_feasible = self._take_point(point)
        elif not has_no_point:
            self._doubt = "the master's point breaks a constraint"
        if self._whole.settings.verbose:
            self._print(proposal, shortfall)

        if has_no_point:
            if point.visit.at_ceiling:
                self._doubt = "no point was found up to an SNR of 160 dB"
            if bound is not None and self._proves_infeasible(bound, proposal.x):
                return Verdict(cp.INFEASIBLE, self._units)
        else:
            if not self._growth.unlimited.any():
                self._latest = point
            if self._growth.shows_no_bound(proposal, self._units.columns, point.visit.at_ceiling):
                return Verdict(cp.UNBOUNDED, self._units, self._growth.remark)
            if bound is not None:
                self._bound = bound, self._units.objective
            elif is_feasible:
                self._doubt = "the master's duals do not prove a bound"
        verdict = self._optimum()
        if verdict is not None:
            return verdict

        self._proximal = float(np.clip(PROXIMAL * progress, LEAST_PROXIMAL, PROXIMAL))
        self._newton_duals = None if is_growing or self._stalls % SETBACKS == SETBACKS - 1 else term_duals
        dual_sizes = certifier.dual_sizes(proposal.z)
        self._recentre(proposal, dual_sizes, term_duals)
        if has_stalled and bound is None and (is_feasible or has_no_point):
            self._units = self._units.coarser(doubtful, dual_sizes, 1.0 if has_no_point else self._units.objective)
            self._proximal = PROXIMAL
        elif has_stalled:
            self._units = self._units.finer()
        return None

    def _progress(self, proposal: Proposal) -> float:
        """The change in the master's objective, in its units."""
        before, self._violation = self._violation, proposal.violation
        if proposal.violation is not None:
            return 1.0 if before is None else abs(proposal.violation - before)
        return float(abs(self._program.cost @ (proposal.x - self._units.centre)) / self._units.objective)

    def _has_stalled(self, change: float, is_growing: bool) -> bool:
        """Whether more rounds in these units would show nothing new."""
        if is_growing and change > NEARLY_ATTAINED:
            self._least_change, self._stalls = np.inf, 0
        elif NOISE < change < self._least_change / 2:
            self._least_change, self._stalls = change, 0
        else:
            self._stalls += 1
        return change <= NOISE or self._stalls >= SETBACKS

    def _take_point(self, point: Point) -> bool:
        """Keeps `point` if it is feasible in the user's own model; returns whether it is."""
        score = self._whole.rest.score(point.x, point.visit.answer, self._is_relaxed)
        if not self._program.cost.any():
            score = score._replace(value=self._program.offset)
        if score.violation <= self._whole.accuracy and np.isfinite(score.value):
            if self._feasible is None or score.value <= self._feasible[1].value + NEARLY_ATTAINED * score.terms:
                self._feasible = point, score
            return True
        if np.isfinite(score.value):
            self._doubt = score
        else:
            self._doubt = "the objective is not finite at the master's point"
        return False

    def _proves_infeasible(self, bound: Bound, x: Array) -> bool:
        """With no objective the optimum is 0, so a positive bound is a contradiction (Farkas)."""
        sizes = np.maximum(np.abs(x), self._units.columns)
        return bool(bound.value > np.abs(bound.residual) @ sizes + NOISE * np.abs(bound.z) @ np.abs(self._program.b))

    def _optimum(self) -> Verdict | None:
        """The verdict, if the gap is within `tol`; or within what the solver can do, and has stopped closing."""
        if self._feasible is None or self._bound is None:
            return None
        (point, score), (bound, objective_unit) = self._feasible, self._bound
        gap = abs(score.value - bound.value) + self._optimality.uncertainty(bound, point.x, point.visit.attained)
        gap = max(gap - ROUNDING * abs(score.value), 0)
        size = max(score.variable_part, CANCELLATION * score.terms)
        if gap > self._whole.settings.tol * size:
            sensitivity = max(
                self._whole.rest.sensitivity(score, bound.z), _largest(bound.term_duals, point.visit.attained)
            )
            if sensitivity > REAL_DUAL * objective_unit:
                size = max(size, CANCELLATION * sensitivity)
        gap_before, self._gap = self._gap, gap
        allowance = self._whole.accuracy * size
        if gap <= self._whole.settings.tol * size or gap_before / 2 <= gap <= allowance:
            return Verdict(cp.OPTIMAL, self._units, "", point, score.value, bound, allowance)
        self._doubt = f"its value and the bound that the duals prove are still {gap:.1e} apart"
        return None

    def _recentre(self, proposal: Proposal, dual_sizes: Array, term_duals: Array) -> None:
        x = np.where(np.abs(proposal.x) <= NOISE * self._units.columns, 0, proposal.x)
        if proposal.violation is None and self._program.cost.any():
            objective = max(_largest(self._program.cost, x), CANCELLATION * _largest(term_duals, x[self._terms]))
            self._units = self._units.at(x, dual_sizes, objective)
        else:
            units = self._units.at(x, np.zeros(len(x)), self._units.objective)
            self._units = units._replace(objective=_largest(self._program.cost, units.columns) or 1.0)

    def _unproven(self, status: str) -> Verdict:
        """With the best point that there is, and the reason why it proves nothing."""
        bound = None if self._bound is None else self._bound[0]
        remark = "" if status == cp.USER_LIMIT else self._growth.remark or _in_words(self._doubt)
        if self._feasible is not None and not self._growth.remark:
            point, score = self._feasible
            return Verdict(status, self._units, remark, point, score.value, bound)
        if status != cp.USER_LIMIT and (self._violation or 0) > NEARLY_ATTAINED:
            return Verdict(cp.INFEASIBLE_INACCURATE, self._units, "no point was found, and no proof that there is none")
        return Verdict(status, self._units, remark, self._latest, np.inf, bound)

    def _print(self, proposal: Proposal, shortfall: float) -> None:
        if proposal.violation is None:
            value = self._whole.rest.sign * -(self._program.cost @ proposal.x + self._program.offset)
            found = f"objective {value:.10g}"
        else:
            found = f"no point, constraints missed by {proposal.violation:.1e}"
        print(f"round {self._whole.rounds:3d}: {found}, rates short by {max(shortfall, 0):.1e}")


def _in_words(doubt: str | Score) -> str:
    if isinstance(doubt, str):
        return doubt
    return f"the master's point breaks a constraint, {quote(doubt.broken)}, by {doubt.violation:.0e} of its terms"


def _largest(costs: Array, amounts: Array) -> float:
    return float(np.max(np.abs(costs * amounts)))
