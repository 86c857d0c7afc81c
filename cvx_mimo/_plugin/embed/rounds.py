"""Solves the master, solves each term where the master has put it, and repeats until something is proven."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvx_mimo._conic.program import Program
from cvx_mimo._conic.units import Units
from cvx_mimo._core.arrays import Array
from cvx_mimo._plugin.embed.certificate import Bound, Certifier
from cvx_mimo._plugin.embed.decomposition import Decomposition, Point, Verdict
from cvx_mimo._plugin.embed.evidence import NEGLIGIBLE, Evidence
from cvx_mimo._plugin.embed.growth import Growth
from cvx_mimo._plugin.embed.master import Master, Proposal
from cvx_mimo._plugin.embed.pace import LEAST_PROXIMAL, NEARLY_ATTAINED, PATIENCE, Progress, Setup
from cvx_mimo._plugin.embed.solvers import Solver

MAX_ROUNDS = 200  # of one continuous solve; a few are usual, and a hundred decades of growth take about 70


class Trial(NamedTuple):
    """A master's proposal, with the terms solved there and its duals tested.

    Attributes:
        meets_rest: Whether the point meets the program's rows.
        shortfall: How much more the master counts on than the terms attain, in units.
        doubtful: A mask of the columns whose dual equations failed.
    """

    proposal: Proposal
    point: Point
    meets_rest: bool
    shortfall: float
    term_duals: Array
    bound: Bound | None
    doubtful: Array


class Rounds:
    """One continuous solve, with any integers `fixed` or else relaxed."""

    def __init__(self, whole: Decomposition, program: Program, units: Units, solver: Solver, fixed: Array) -> None:
        self._whole, self._program, self._solver, self._fixed = whole, program, solver, fixed
        self._subproblem, self._terms = whole.subproblem, whole.rest.term_columns
        self._evidence = Evidence(whole, program, units)
        self._growth = Growth(self._evidence, self._subproblem, self._terms, units.columns)
        self._setup = Setup(program, self._terms, units)
        self._progress = Progress(program.cost, whole.accuracy)
        self._latest: Point | None = None

    @property
    def _units(self) -> Units:
        return self._setup.units

    def run(self) -> Verdict:
        """`unbounded` says only that the objective has no bound if there is a point at all."""
        self._whole.algorithm = self._solver.name
        for _ in range(MAX_ROUNDS):
            if self._whole.is_out_of_limits:
                return self._evidence.unproven(cp.USER_LIMIT, self._units, self._latest)
            self._whole.rounds += 1
            verdict = self._round()
            if verdict is not None:
                return verdict
            if self._progress.stalls >= PATIENCE or self._growth.has_run_away:
                break
        return self._unproven()

    def _round(self) -> Verdict | None:
        proposal = self._propose()
        if proposal is None:  # the solver failed, so the next master is plainer, if it can be
            self._progress.stalls += PATIENCE if self._setup.is_plain else 1
            self._setup.make_plain()
            return None
        trial = self._try(proposal)
        self._progress.note(proposal, trial.shortfall, self._units)
        if self._whole.settings.verbose:
            self._print(trial)
        is_feasible = self._offer_point(trial)
        verdict = self._judge_point(trial, is_feasible) if proposal.has_point else self._judge_violation(trial)
        verdict = verdict or self._evidence.optimum(self._units)
        if verdict is not None:
            return verdict
        self._prepare_next(trial, is_feasible)
        return self._try_hull()

    def _propose(self) -> Proposal | None:
        """The master's answer; or if it has none, its nearest point. Duals weigh only the kind that they came from."""
        duals, had_point = self._setup.newton_duals, self._progress.violation is None
        master = self._master(duals if had_point else None)
        proposal = master.solve(self._solver, self._setup.proximal, self._whole.time_left)
        if proposal is None:
            master = self._master(None if had_point else duals)
            proposal = master.solve_nearest(self._solver, self._setup.proximal, self._whole.time_left)
        return proposal

    def _master(self, duals: Array | None) -> Master:
        cuts = self._subproblem.approximate(self._units.columns[self._terms], self._growth.unlimited, duals)
        return Master(self._program, cuts, self._terms, self._units)

    def _certifier(self, proposal: Proposal) -> Certifier:
        return self._evidence.of_optima if proposal.has_point else self._evidence.of_contradictions

    def _cleaned(self, proposal: Proposal) -> Array | None:
        return self._evidence.of_optima.feasible(proposal.x, np.abs(proposal.x) / self._units.columns)

    def _try(self, proposal: Proposal) -> Trial:
        certifier, cleaned = self._certifier(proposal), self._cleaned(proposal)
        x = proposal.x if cleaned is None else cleaned
        term_duals = certifier.term_duals(proposal.z)
        point = Point(x, self._subproblem.visit(x[self._terms], term_duals), self._fixed)
        shortfalls = (x[self._terms] - point.visit.attained) / self._units.columns[self._terms]

        needs_no_duals = proposal.has_point and not self._program.cost.any()
        z = np.zeros_like(proposal.z) if needs_no_duals else proposal.z
        negligible = NEGLIGIBLE * (self._units.objective if proposal.violation is None else proposal.violation)
        bound, doubtful = certifier.bound(z, proposal.scaled_duals, x, negligible)
        shortfall = float(shortfalls.max(initial=0))
        return Trial(proposal, point, cleaned is not None, shortfall, term_duals, bound, doubtful)

    def _offer_point(self, trial: Trial) -> bool:
        """To the evidence, if it is worth evaluating. Returns whether the point may be feasible."""
        is_attained = trial.shortfall <= max(NEARLY_ATTAINED, self._whole.accuracy)
        is_last_in_range = trial.point.visit.at_ceiling and not self._growth.unlimited.any()
        if trial.meets_rest and (is_attained or self._progress.has_stalled or is_last_in_range):
            return self._evidence.take_point(trial.point)
        if trial.proposal.has_point:
            self._evidence.doubt = "the master's point breaks a constraint"
        return trial.meets_rest

    def _judge_point(self, trial: Trial, is_feasible: bool) -> Verdict | None:
        if not self._growth.unlimited.any():
            self._latest = trial.point
        if self._growth.shows_no_bound(trial.proposal, self._units.columns, trial.point.visit.at_ceiling):
            return Verdict(cp.UNBOUNDED, self._units)
        if trial.bound is not None:
            self._evidence.take_bound(trial.bound, self._units.objective)
        elif is_feasible:
            self._evidence.doubt = "the master's duals do not prove a bound"
        return None

    def _judge_violation(self, trial: Trial) -> Verdict | None:
        if trial.point.visit.at_ceiling:
            self._evidence.doubt = "no point was found up to an SNR of 160 dB"
        return self._evidence.contradiction(trial.bound, self._units, trial.proposal.x)

    def _prepare_next(self, trial: Trial, is_feasible: bool) -> None:
        proposal, setup = trial.proposal, self._setup
        dual_sizes = self._certifier(proposal).dual_sizes(proposal.z)
        setup.follow(self._progress, trial.term_duals)
        setup.recentre(proposal, dual_sizes, trial.term_duals)
        if not self._progress.has_stalled:
            return
        if trial.bound is None and (is_feasible or not proposal.has_point):
            setup.resolve_duals(proposal, trial.doubtful, dual_sizes)
        else:
            setup.units = setup.units.finer()

    def _try_hull(self) -> Verdict | None:
        """Solves the master over mixtures of attained points. On a flat face of the cuts, that closes in far sooner."""
        if not self._progress.is_slow or self._growth.is_free:
            return None
        hull = self._subproblem.hull(self._units.columns[self._terms])
        if hull is None:
            return None
        master = Master(self._program, hull, self._terms, self._units)
        proposal = master.solve(self._solver, LEAST_PROXIMAL, self._whole.time_left)
        if proposal is None or (x := self._cleaned(proposal)) is None:
            return None
        certifier = self._evidence.of_optima
        term_duals = certifier.term_duals(proposal.z)
        self._evidence.take_point(Point(x, self._subproblem.visit(x[self._terms], term_duals), self._fixed))
        self._setup.recentre(proposal, certifier.dual_sizes(proposal.z), term_duals)
        return self._evidence.optimum(self._units)

    def _unproven(self) -> Verdict:
        """With the best point that there is, and the reason why it proves nothing."""
        verdict = self._evidence.unproven(cp.OPTIMAL_INACCURATE, self._units, self._latest)
        if verdict.value == np.inf and (self._progress.violation or 0) > NEARLY_ATTAINED:
            return Verdict(cp.INFEASIBLE_INACCURATE, self._units, "no point was found, and no proof that there is none")
        return verdict._replace(remark=self._growth.remark or verdict.remark, direction=self._growth.free_direction)

    def _print(self, trial: Trial) -> None:
        proposal = trial.proposal
        if proposal.has_point:
            value = self._whole.rest.sign * -(self._program.cost @ proposal.x + self._program.offset)
            found = f"objective {value:.10g}"
        else:
            found = f"no point, constraints missed by {proposal.violation:.1e}"
        print(f"round {self._whole.rounds:3d}: {found}, rates short by {trial.shortfall:.1e}")
