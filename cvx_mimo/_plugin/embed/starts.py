"""Where a continuous solve starts, and starts again."""

from collections.abc import Callable, Iterator
from functools import partial

import cvxpy as cp
import numpy as np

from cvx_mimo._conic.program import Program
from cvx_mimo._conic.ranges import implied_ranges
from cvx_mimo._conic.slow_growth import without_outgrown_limits
from cvx_mimo._conic.units import Units
from cvx_mimo._core.arrays import Array
from cvx_mimo._plugin.embed.decomposition import Decomposition, Verdict
from cvx_mimo._plugin.embed.evidence import TOO_LARGE
from cvx_mimo._plugin.embed.rounds import Rounds
from cvx_mimo._plugin.embed.solvers import INTERIOR_POINT, Solver
from cvx_mimo._plugin.embed.whole_program import WholeProgram

LOOSE_BUDGET = 1e9  # times an ordinary power: a limit of over 90 dB is seldom meant to be reached
WHOLE_RUNS = 2  # the second has the units that the first has found


def solve_continuous(whole: Decomposition, program: Program, fixed: Array) -> Verdict:
    """One solve, with any integers `fixed` or else relaxed."""
    verdict = _first_proof(whole, program, fixed)
    if not verdict.needs_inner_point:
        return verdict
    # An optimum lies on the edge of its cones. Without the objective a solver ends inside them, and needs no slack.
    feasibility = _first_proof(whole, program.without_objective(), fixed)
    if feasibility.status == cp.OPTIMAL:
        return verdict
    if feasibility.status == cp.INFEASIBLE:
        return feasibility
    if feasibility.status == cp.USER_LIMIT:
        return verdict._replace(status=cp.USER_LIMIT)
    return Verdict(cp.OPTIMAL_INACCURATE, verdict.units, TOO_LARGE)


def _first_proof(whole: Decomposition, program: Program, fixed: Array) -> Verdict:
    """Attempts that prove nothing are followed by others."""
    verdicts: list[Verdict] = []
    for verdict in _attempts(whole, program, fixed, verdicts):
        if verdict.is_proven:
            return verdict
        verdicts.append(verdict)
        if whole.is_out_of_limits:
            return _best(verdicts)._replace(status=cp.USER_LIMIT, remark="")
    return _best(verdicts)


def _best(verdicts: list[Verdict]) -> Verdict:
    return min(
        reversed(verdicts), key=lambda each: (each.value, each.status != cp.INFEASIBLE_INACCURATE, not each.point)
    )


def _attempts(whole: Decomposition, program: Program, fixed: Array, verdicts: list[Verdict]) -> Iterator[Verdict]:
    """Clarabel is the quicker on a program without matrices. Rounds are slower than one run, but find their units."""
    has_matrices, has_terms = program.cones.has_matrices, bool(len(whole.rest.term_columns))
    solver = whole.solver or Solver(INTERIOR_POINT if has_matrices else cp.CLARABEL)
    if solver.name == INTERIOR_POINT and not has_terms:
        yield from _whole_runs(whole, program, fixed)
    for count, units in enumerate(_starts(whole, program, verdicts)):
        start = partial(Rounds, whole, units=units, solver=solver.careful() if count else solver, fixed=fixed)
        yield _following_growth(start, program)
    if solver.name == cp.CLARABEL and whole.solver is None and not has_terms:
        yield from _whole_runs(whole, program, fixed)


def _whole_runs(whole: Decomposition, program: Program, fixed: Array) -> Iterator[Verdict]:
    units = whole.units_around(program, np.zeros(0))
    for _ in range(WHOLE_RUNS):
        verdict = _following_growth(partial(WholeProgram, whole, units=units, fixed=fixed), program)
        yield verdict
        units = verdict.units


def _following_growth(start: Callable[[Program], Rounds | WholeProgram], program: Program) -> Verdict:
    """The verdict of a run; or ``unbounded``, if there is a ray once the limits that its points outgrow are gone."""
    first = last = start(program).run()
    feasible = first.point.x if first.point is not None and first.value < np.inf else None
    while last.direction is not None and (freed := without_outgrown_limits(program, last.direction, feasible)):
        program, last = freed, start(freed).run()
    return last if last.status == cp.UNBOUNDED else first


def _starts(whole: Decomposition, program: Program, verdicts: list[Verdict]) -> Iterator[Units]:
    """At the budgets, which may be loose; at an ordinary SNR; and at the best point of the `verdicts` so far."""
    terms, ordinary = whole.rest.term_columns, whole.subproblem.guess()
    most = implied_ranges(program, terms, whole.subproblem.floor)[1][terms]
    has_budget = (whole.subproblem.floor == 0) & (most > 0) & (most < LOOSE_BUDGET * ordinary)

    def around(sizes: Array) -> Units:
        return whole.units_around(program, np.where(sizes > 0, sizes, ordinary))

    if has_budget.any():
        yield around(whole.subproblem.visit(np.where(has_budget, most, ordinary)).attained)
    yield around(ordinary)
    best = min(verdicts, key=lambda verdict: verdict.value)
    if best.point is not None:
        yield around(best.point.visit.attained) if len(terms) else best.units
