"""Solves the master, solves each term where the master has put it, and repeats until something is proven."""

import cvxpy as cp
import numpy as np

from cvx_mimo._conic.program import Program
from cvx_mimo._conic.units import Units
from cvx_mimo._core.arrays import Array
from cvx_mimo._plugin.embed.certificate import NOISE, RAY_ACCURACY
from cvx_mimo._plugin.embed.evidence import (
    CANCELLATION,
    NEGLIGIBLE,
    Decomposition,
    Evidence,
    Point,
    Verdict,
    largest_product,
)
from cvx_mimo._plugin.embed.growth import STRIDE, Growth
from cvx_mimo._plugin.embed.master import Master, Proposal
from cvx_mimo._plugin.embed.solvers import Solver

MAX_ROUNDS = 200  # of one continuous solve; a few are usual, and a hundred decades of growth take about 70
SETBACKS = 4  # rounds without progress that Newton's method may need to recover from a long step
PATIENCE = 12  # rounds without progress: enough to try finer and coarser units a few times each

PROXIMAL = 1e-3
"""The proximal weight for each unit of the last round's progress, so that a step is at most about 1,000 units."""

LEAST_PROXIMAL = 1e-10  # about the solver's last barrier weight: it keeps a free variable from drifting

BRISK = 5.0  # Newton's method shrinks the rates' shortfall by more than this in a round
NEARLY_ATTAINED = 1e-4  # in units; the user's model is evaluated only when the rates are this close


class Rounds:
    """One continuous solve, with any integers `fixed` or else relaxed."""

    def __init__(self, whole: Decomposition, program: Program, units: Units, solver: Solver, fixed: Array) -> None:
        self._whole, self._program, self._fixed = whole, program, fixed
        self._subproblem, self._terms = whole.subproblem, whole.rest.term_columns
        self._units, self._solver = units, solver
        self._evidence = Evidence(whole, program, units)
        self._optimality = self._evidence.certifier
        self._farkas = whole.certifier(program.without_objective(), RAY_ACCURACY)
        self._growth = Growth(whole.certifier(program, RAY_ACCURACY), self._subproblem, self._terms, units.columns)

        self._proximal = PROXIMAL
        self._newton_duals: Array | None = None
        self._violation: float | None = None  # the last master's
        self._least_change, self._stalls = np.inf, 0
        self._shortfall = np.inf
        self._is_slow, self._farthest = False, np.zeros(len(program.cost))

        self._latest: Point | None = None

    def run(self) -> Verdict:
        """`unbounded` says only that the objective has no bound if there is a point at all."""
        self._whole.algorithm = self._solver.name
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
        proposal = master.solve(solver, self._proximal, self._whole.time_left)
        if proposal is None:
            master = self._master(None if had_point else self._newton_duals)
            proposal = master.solve_nearest(solver, self._proximal, self._whole.time_left)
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
        proposal = Master(self._program, hull, self._terms, self._units).solve(
            self._solver, LEAST_PROXIMAL, self._whole.time_left
        )
        x = proposal and self._optimality.feasible(proposal.x, np.abs(proposal.x) / self._units.columns)
        if proposal is None or x is None:
            return None
        term_duals = self._optimality.term_duals(proposal.z)
        self._evidence.take_point(Point(x, self._subproblem.visit(x[self._terms], term_duals), self._fixed))
        self._recentre(proposal, self._optimality.dual_sizes(proposal.z), term_duals)
        return self._evidence.optimum(self._units)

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
        point = Point(x, self._subproblem.visit(x[self._terms], term_duals), self._fixed)
        z = proposal.z if certifier.program.cost.any() or has_no_point else np.zeros_like(proposal.z)
        negligible = NEGLIGIBLE * (self._units.objective if proposal.violation is None else proposal.violation)
        bound, doubtful = certifier.bound(z, proposal.scaled_duals, x, negligible)

        shortfall = float(np.max((x[self._terms] - point.visit.attained) / self._units.columns[self._terms], initial=0))
        is_slow = shortfall > max(self._shortfall / BRISK, self._whole.accuracy)
        self._is_slow, self._shortfall = is_slow and not has_no_point, shortfall
        progress = self._progress(proposal)
        is_growing = np.abs(proposal.step).max() > STRIDE
        has_stalled = self._has_stalled(max(progress, shortfall), is_growing and self._is_new_ground(proposal))
        is_feasible = cleaned is not None
        is_last_in_range = point.visit.at_ceiling and not self._growth.unlimited.any()
        if is_feasible and (shortfall <= max(NEARLY_ATTAINED, self._whole.accuracy) or has_stalled or is_last_in_range):
            is_feasible = self._evidence.take_point(point)
        elif not has_no_point:
            self._evidence.doubt = "the master's point breaks a constraint"
        if self._whole.settings.verbose:
            self._print(proposal, shortfall)

        if has_no_point:
            if point.visit.at_ceiling:
                self._evidence.doubt = "no point was found up to an SNR of 160 dB"
            if bound is not None and self._evidence.proves_infeasible(
                bound, np.maximum(np.abs(proposal.x), self._units.columns)
            ):
                return Verdict(cp.INFEASIBLE, self._units)
        else:
            if not self._growth.unlimited.any():
                self._latest = point
            if self._growth.shows_no_bound(proposal, self._units.columns, point.visit.at_ceiling):
                return Verdict(cp.UNBOUNDED, self._units)
            if bound is not None:
                self._evidence.take_bound(bound, self._units.objective)
            elif is_feasible:
                self._evidence.doubt = "the master's duals do not prove a bound"
        verdict = self._evidence.optimum(self._units)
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

    def _is_new_ground(self, proposal: Proposal) -> bool:
        """Whether some column has never been so large. Long steps to and fro are no growth."""
        before, self._farthest = self._farthest, np.maximum(self._farthest, np.abs(proposal.x))
        return bool(np.any(self._farthest > 2 * before))

    def _has_stalled(self, change: float, is_growing: bool) -> bool:
        """Whether more rounds in these units would show nothing new."""
        if is_growing and change > NEARLY_ATTAINED:
            self._least_change, self._stalls = np.inf, 0
        elif NOISE < change < self._least_change / 2:
            self._least_change, self._stalls = change, 0
        else:
            self._stalls += 1
        return change <= NOISE or self._stalls >= SETBACKS

    def _recentre(self, proposal: Proposal, dual_sizes: Array, term_duals: Array) -> None:
        x = np.where(np.abs(proposal.x) <= NOISE * self._units.columns, 0, proposal.x)
        if proposal.violation is None and self._program.cost.any():
            objective = max(
                largest_product(self._program.cost, x), CANCELLATION * largest_product(term_duals, x[self._terms])
            )
            self._units = self._units.at(x, dual_sizes, objective)
        else:
            units = self._units.at(x, np.zeros(len(x)), self._units.objective)
            self._units = units._replace(objective=largest_product(self._program.cost, units.columns) or 1.0)

    def _unproven(self, status: str) -> Verdict:
        """With the best point that there is, and the reason why it proves nothing."""
        verdict = self._evidence.unproven(status, self._units, self._latest)
        if status == cp.USER_LIMIT:
            return verdict
        verdict = verdict._replace(remark=self._growth.remark or verdict.remark, direction=self._growth.free_direction)
        if verdict.value == np.inf and (self._violation or 0) > NEARLY_ATTAINED:
            return Verdict(cp.INFEASIBLE_INACCURATE, self._units, "no point was found, and no proof that there is none")
        return verdict

    def _print(self, proposal: Proposal, shortfall: float) -> None:
        if proposal.violation is None:
            value = self._whole.rest.sign * -(self._program.cost @ proposal.x + self._program.offset)
            found = f"objective {value:.10g}"
        else:
            found = f"no point, constraints missed by {proposal.violation:.1e}"
        print(f"round {self._whole.rounds:3d}: {found}, rates short by {max(shortfall, 0):.1e}")
