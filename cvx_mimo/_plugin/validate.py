"""Solves a problem both ways, and scores every answer in plain NumPy."""

from __future__ import annotations

import time
from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo._core.certificate import audit
from cvx_mimo._core.solutions import Settings
from cvx_mimo._inputs.numbers import scalar
from cvx_mimo._inputs.problems import read_settings
from cvx_mimo._plugin import compat
from cvx_mimo._plugin.conic import FIRST_ORDER_SOLVERS, require_room_for_log_dets
from cvx_mimo._plugin.constraints import breach
from cvx_mimo._plugin.embed.parts import Parts
from cvx_mimo._plugin.evaluation import Evaluation
from cvx_mimo._plugin.formulation import Formulation
from cvx_mimo._plugin.models import STATUS, Model
from cvx_mimo._plugin.nodes import dense
from cvx_mimo._plugin.recognise.shortcut import Shortcut
from cvx_mimo._plugin.report import Judge, Report, Row, Scored
from cvx_mimo._plugin.state import values_kept
from cvx_mimo._plugin.sum_power_mac import at_current_power, fixed_formulation, formulation_of
from cvx_mimo._solvers.compiled import prepare
from cvx_mimo._solvers.router import solve_problem

PROVEN_GAP = 1e-6


def validate(
    prob: cp.Problem,
    *,
    solvers: Sequence[str] | None = None,
    rtol: float | None = None,
    tol: float = 1e-8,
    max_iters: int | None = None,
    time_limit: float | None = None,
    verbose: bool = False,
) -> Report:
    """Solves `prob` with ``method="cgp"`` and with conic solvers, and scores every answer from its variables.

    Args:
        prob: Any model that follows the DCP rules. It is left as it was.
        solvers: The names of the conic solvers. The default is SCS and Clarabel.
        rtol: How far a conic answer may lie from the certified interval and from feasible, relatively.
            The default is 1e-3 for SCS and 1e-5 for interior-point solvers.
        tol: For ``"cgp"``: the relative gap to prove. The conic solvers run at their own defaults.
        max_iters: For ``"cgp"``: a limit on iterations.
        time_limit: For ``"cgp"``: a limit on seconds.
        verbose: Let every solver print its progress.

    Returns:
        A report that prints as a table, with `agrees`, `interval` and `rows`. A conic solver that fails gets a row.

    Raises:
        StructureError: If ``"cgp"`` refuses the model.
        ValueError: If an argument is bad.
        TypeError: If `prob` is not a ``cp.Problem``.

    Example:
        >>> cm.validate(cm.SumPowerMAC(cm.rayleigh(5, 2, 3, rng=0), 10.0)).agrees
        True
    """
    if not isinstance(prob, cp.Problem):
        raise TypeError(f"prob must be a cp.Problem, got a {type(prob).__name__}")
    names = [cp.SCS, cp.CLARABEL] if solvers is None else [solvers] if isinstance(solvers, str) else list(solvers)
    if not names:
        raise ValueError("solvers must name at least one solver")
    rtol = None if rtol is None else scalar(rtol, "rtol", positive=True)
    settings = read_settings(None, tol=tol, max_iters=max_iters, time_limit=time_limit, verbose=verbose)
    formulation = fixed_formulation(prob)
    leaves = [] if formulation else [*prob.variables(), *(v for c in prob.constraints for v in c.dual_variables)]
    with values_kept(leaves):
        subject = _Plain(formulation, settings) if formulation else _General(prob, settings)
        ours, claimed_bound = subject.solve_by_cgp()
        judge, answers, rows = Judge(ours, subject.scale(ours), subject.sign), [], []
        for name in map(str.upper, names):
            try:
                answers.append(subject.solve_by(name))
            except (KeyboardInterrupt, SystemExit):
                raise
            except BaseException as error:  # whatever went wrong, even a panic in Rust, the row says so
                rows.append(Row(name, False, f"no answer: {error}"))
            else:
                rows.append(judge.their_row(name, answers[-1], rtol or (1e-3 if name in FIRST_ORDER_SOLVERS else 1e-5)))
    # The answer to a larger model cannot be projected, and one that is barely infeasible may rightly pass a bound.
    witnesses = [a for a in answers if subject.is_direct or (not ours.has_point and a.infeasibility <= 1e-9)]
    our_row = judge.our_row(claimed_bound, witnesses, max(PROVEN_GAP, settings.tol), subject.rounding)
    return Report(judge.interval, (our_row, *rows))


class _Plain:
    """A `SumPowerMAC` at a constant power. Each solver gets a copy."""

    sign, rounding, is_direct = 1.0, 1e-9, True

    def __init__(self, formulation: Formulation, settings: Settings) -> None:
        self.formulation, self.settings = formulation, settings
        prepare(is_plain=formulation.data.is_plain)

    def scale(self, ours: Scored) -> float:
        return ours.attained

    def solve_by_cgp(self) -> tuple[Scored, float]:
        began = time.perf_counter()
        solution = solve_problem(self.formulation.problem(), self.settings)
        seconds = time.perf_counter() - began
        return self._score(STATUS[solution.status], solution.value, solution.Q, seconds), solution.upper_bound

    def solve_by(self, solver: str) -> Scored:
        twin = at_current_power(self.formulation)
        seconds = _seconds(twin, solver, self.settings)
        Q = formulation_of(twin).covariances()
        if Q is None:
            raise cp.error.SolverError(f"its status is {twin.status}")
        return self._score(twin.status, twin.value, Q, seconds)

    def _score(self, status: str, claimed: float, Q: Array, seconds: float) -> Scored:
        proof, infeasibility = audit(self.formulation.problem(), Q)
        return Scored(status, claimed, proof.value, proof.upper_bound, infeasibility, seconds)


class _General:
    """Any other model. The solvers take turns at its variables."""

    def __init__(self, prob: cp.Problem, settings: Settings) -> None:
        self.prob, self.settings, self.began = prob, settings, time.perf_counter()
        self.model = Model(cp.Problem(prob.objective, prob.constraints))
        self.sign, shortcut = self.model.inventory.sign, self.model.shortcut
        # Only the engine's problems have a nearest feasible point, and a bound that needs no duals.
        self.is_direct = bool(shortcut and self.model.is_direct and not any(term.own_rows for term in shortcut.terms))
        self.rounding = 1e-9 if self.is_direct else PROVEN_GAP
        self.least_sizes: dict[int, float] = {}
        self.objective_terms = 0.0

    def scale(self, ours: Scored) -> float:
        """The objective's size without its constants, so that an offset can neither hide an error nor inflate it."""
        value, shortcut = self.sign * ours.attained, self.model.shortcut
        if shortcut is not None and self.model.is_direct:
            return abs(value - shortcut.value([0.0] * len(shortcut.terms)))
        return max(abs(value - self.model.inventory.objective.offset.real.item()), 1e-2 * self.objective_terms)

    def solve_by_cgp(self) -> tuple[Scored, float]:
        seconds = time.perf_counter() - self.began
        for term in Parts(self.model.inventory, self.model.shortcut).terms:
            prepare(is_plain=term.problem(0.0).is_plain)
        began = time.perf_counter()
        outcome = self.model.solve(self.settings)
        seconds += time.perf_counter() - began
        if not outcome.has_point:
            return Scored.without_point(outcome.status, seconds), np.nan
        self.least_sizes = self._least_sizes()
        self.objective_terms = Evaluation(outcome.given).size(self.prob.objective.expr).item()
        answer = self._score(outcome.status, outcome.value, seconds)
        if not self.is_direct:  # only multipliers bound such a model
            answer = answer._replace(bound=max(self.sign * outcome.bound, answer.attained))
        return answer, self.sign * outcome.bound

    def solve_by(self, solver: str) -> Scored:
        require_room_for_log_dets(self.prob, solver)
        twin = cp.Problem(self.prob.objective, self.prob.constraints)
        seconds = _seconds(twin, solver, self.settings)
        if twin.status not in cp.settings.SOLUTION_PRESENT:
            return Scored.without_point(twin.status, seconds)
        return self._score(twin.status, twin.value, seconds)

    def _least_sizes(self) -> dict[int, float]:
        """A conic solver's zero is noise, so each entry counts as no smaller than the largest like it in our answer."""
        variables = self.model.inventory.leaves.variables
        peaks = {key: np.abs(dense(compat.value_of_variable(each))).max(initial=0) for key, each in variables.items()}
        largest: dict[tuple[int, ...], float] = {}
        for key, variable in variables.items():
            largest[variable.shape] = max(largest.get(variable.shape, 0), peaks[key])
        return {key: (largest[each.shape] if each.ndim == 2 else peaks[key]) or 1.0 for key, each in variables.items()}

    def _score(self, status: str, claimed: float, seconds: float) -> Scored:
        self.model.inventory.leaves.update_copies()
        shortcut = self.model.shortcut
        attained, bound, violation = _audited(shortcut) if shortcut and self.is_direct else self._evaluated()
        return Scored(status, self.sign * claimed, self.sign * attained, self.sign * bound, violation, seconds)

    def _evaluated(self) -> tuple[float, float, float]:
        """The objective, no bound, and the worst breach."""
        inventory = self.model.inventory
        near = {key: atom.region.least_power_near(atom.args[0].value) for key, atom in inventory.regions.items()}
        evaluation = Evaluation({key: np.array(power) for key, (power, _) in near.items()}, self.least_sizes)
        domains = [each for variable in inventory.leaves.variables.values() for each in variable.domain]
        breaches = [breach(constraint, evaluation) for constraint in (*self.prob.constraints, *domains)]
        violation = max([0.0, *breaches, *(shrink for _, shrink in near.values())])
        return evaluation.value(self.prob.objective.expr).real.item(), self.sign * np.inf, violation


def _audited(shortcut: Shortcut) -> tuple[float, float, float]:
    """The objective at the nearest feasible covariances, the bound that they prove, and the worst breach."""
    pairs = zip(shortcut.terms, shortcut.covariances(), strict=True)
    proofs, breaches = zip(*(audit(term.problem(term.power or 0.0), np.asarray(Q)) for term, Q in pairs), strict=True)
    values, bounds, _ = zip(*proofs, strict=True)
    return shortcut.value(values), shortcut.value(bounds), max(breaches)


def _seconds(prob: cp.Problem, solver: str, settings: Settings) -> float:
    began = time.perf_counter()
    found = compat.solve_quietly(prob, solver, settings.verbose, {})
    if prob.status is None:
        raise cp.error.SolverError(f"its status is {found.status}")
    return time.perf_counter() - began
