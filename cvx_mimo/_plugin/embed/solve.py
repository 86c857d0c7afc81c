"""One solve of a model as a cone program, from its parts to its variables, its duals and the proof on the model."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from cvx_mimo._conic.program import Program
from cvx_mimo._core.arrays import Array
from cvx_mimo._core.certificate import FINEST_TOL
from cvx_mimo._core.monitor import Clock
from cvx_mimo._core.solutions import Settings
from cvx_mimo._plugin.embed.capacities import Capacities
from cvx_mimo._plugin.embed.certificate import Bound
from cvx_mimo._plugin.embed.decomposition import Decomposition, Verdict
from cvx_mimo._plugin.embed.evidence import TOO_LARGE
from cvx_mimo._plugin.embed.integers import Search
from cvx_mimo._plugin.embed.parts import Parts
from cvx_mimo._plugin.embed.region import Region
from cvx_mimo._plugin.embed.rest import Rest
from cvx_mimo._plugin.embed.solvers import Solver
from cvx_mimo._plugin.embed.starts import solve_continuous
from cvx_mimo._plugin.embed.subproblem import Subproblem
from cvx_mimo._plugin.embed.together import Together
from cvx_mimo._plugin.errors import refusing_large_programs
from cvx_mimo._plugin.outcome import Outcome
from cvx_mimo._plugin.proof import Claim, Tangent, Written, rates_are_optimal, slacks_are_worth_at_most
from cvx_mimo._plugin.recognise.shortcut import Shortcut
from cvx_mimo._plugin.recognise.terms import TermSolution

TERM_TOL_FACTOR = 100  # terms are solved this much more tightly than the model, whose objective may magnify their gaps
MOST_TILT = 1e-2  # a price this near a term's own marginal differs from it only by the master's last step
SLACK_FACTOR = 10  # the user's duals prove a looser bound than the program's, which has the terms' curvature too

MISREAD = "its answer does not hold on the model's own expressions"


def solve_program(
    parts: Parts, settings: Settings, solver: Solver | None, clock: Clock, starts: Sequence[Array | None]
) -> Outcome | None:
    """Sets the model's variables and duals, if there is an answer. `solver` is the one that the user named.

    With a shortcut it returns only an optimum that holds on the user's model, or a limit; and otherwise None.
    """
    if not all(term.has_a_point for term in parts.terms):  # a `cm.sum_capacity` at a negative constant
        return Outcome(cp.INFEASIBLE, 0)
    rest, subproblem = Rest(parts), _subproblem(parts, settings, clock, starts)
    has_integers = bool(len(rest.whole_columns))
    if solver is not None and not solver.is_for(rest.program.cones, integer=has_integers):
        solver = None
    whole = Decomposition(rest, subproblem, None if has_integers else solver, settings, clock)

    def run(program: Program) -> Verdict:
        if not has_integers:
            return solve_continuous(whole, program, np.zeros(0))
        by_default = None if Solver(cp.HIGHS).lacks(program.cones, integer=True) else Solver(cp.HIGHS)
        return Search(whole, program, solver or by_default).run()

    with refusing_large_programs():
        verdict = run(rest.program)
        if verdict.status == cp.UNBOUNDED:
            verdict = _unbounded_if_feasible(verdict, run(rest.program.without_objective()))
    if parts.shortcut is not None and verdict.status not in (cp.OPTIMAL, cp.USER_LIMIT):
        return None
    outcome, holds = _written(parts, whole, verdict)
    sizes = (
        verdict.units.columns if verdict.point is None else np.maximum(verdict.units.columns, np.abs(verdict.point.x))
    )
    if verdict.is_proven and not (holds and rest.is_the_model(sizes)):
        return None if parts.shortcut else outcome._replace(status=f"{verdict.status}_inaccurate", remark=MISREAD)
    return outcome


def _subproblem(parts: Parts, settings: Settings, clock: Clock, starts: Sequence[Array | None]) -> Subproblem:
    term_tol = max(settings.tol / TERM_TOL_FACTOR, FINEST_TOL)
    own = settings._replace(tol=term_tol, max_iters=None, time_limit=np.inf, verbose=False, start=None)
    starts = [*starts, *[None] * (len(parts.terms) - len(starts))]
    pieces: list[Subproblem] = [Capacities(parts.terms, own, starts)] if parts.terms else []
    pieces += [Region(atom.region.problem, own, clock) for atom in parts.inventory.regions.values()]
    return pieces[0] if len(pieces) == 1 else Together(pieces)


def _unbounded_if_feasible(unbounded: Verdict, feasibility: Verdict) -> Verdict:
    if feasibility.status == cp.OPTIMAL:
        return unbounded
    if feasibility.status == cp.OPTIMAL_INACCURATE:
        remark = "the objective has no bound if the model has a point, but none was found"
        return unbounded._replace(status=cp.UNBOUNDED_INACCURATE, remark=remark)
    return feasibility._replace(point=None)


def _written(parts: Parts, whole: Decomposition, verdict: Verdict) -> tuple[Outcome, bool]:
    """Writes the answer into the model. Also returns whether the user's own duals prove an optimum."""
    rest, outcome = whole.rest, Outcome(verdict.status, whole.rounds, remark=verdict.remark, algorithm=whole.algorithm)
    # A point that is feasible only by its size may be far outside the model.
    has_only_drifted = verdict.remark == TOO_LARGE and verdict.value == np.inf
    if verdict.point is None or has_only_drifted:
        if verdict.status == cp.OPTIMAL_INACCURATE:  # CVXPY has no status for neither a point nor a reason
            outcome = outcome._replace(status=cp.INFEASIBLE_INACCURATE, remark=f"no point was found: {verdict.remark}")
        return outcome, True
    x, (_, _, answers), fixed = verdict.point
    score, holds = rest.score(x, answers, fixed), True
    if verdict.bound is not None:
        rest.write_duals(verdict.bound.z)
        term_solutions, sharings = parts.split(whole.subproblem.write(answers, verdict.bound.term_duals))
        answers = [*answers[: len(parts.terms)], *sharings.values()]
        allowance = SLACK_FACTOR * verdict.allowance
        if parts.shortcut is None:
            written = Written.each(parts.constraints, score.evaluation)
            holds = slacks_are_worth_at_most(allowance, written, score.evaluation)
        else:
            claim = Claim(-rest.sign * score.value, allowance, whole.accuracy, score.given)
            holds = _write_and_prove_terms(parts.shortcut, rest, verdict.bound, term_solutions, claim)
    for key, sharing in parts.split(answers)[1].items():
        atom = parts.inventory.regions[key]
        atom.region.held = atom.args[0].value, sharing
    has_integers = bool(len(rest.whole_columns))
    is_bounded = verdict.bound is not None and (verdict.status == cp.OPTIMAL or not has_integers)
    outcome = outcome._replace(
        value=-rest.sign * score.value,
        bound=-rest.sign * (min(verdict.bound.value, score.value) if verdict.bound and is_bounded else -np.inf),
        solutions=tuple(answers),
        has_duals=verdict.bound is not None and not has_integers,
        given=score.given,
    )
    return outcome, holds


def _write_and_prove_terms(
    shortcut: Shortcut, rest: Rest, bound: Bound, answers: Sequence[TermSolution], claim: Claim
) -> bool:
    """Each term's tangent is tilted until its marginal meets the master's price, which makes its duals exact."""
    ratios = np.ones(len(answers))
    for index, (solution, worth, price) in enumerate(answers):
        own_price = worth * solution.marginal
        if solution.problem.power and abs(price - own_price) < MOST_TILT * own_price:
            ratios[index] = price / own_price
    shortcut.write_duals(
        [each._replace(rate_dual=each.rate_dual * ratio) for each, ratio in zip(answers, ratios, strict=True)]
    )
    worths = rest.worth_of_rates(bound.z)
    tangents = {
        key: Tangent(node, ratios[terms].reshape(node.shape), worths[key])
        for key, (node, terms, _, _) in shortcut.outputs.items()
    }
    inventory, probe = shortcut.inventory, shortcut.probe([answer.solution for answer in answers])
    return rates_are_optimal(inventory.objective.root, inventory.sign, shortcut.constraints, tangents, probe, claim)
