"""Where the rounds of a continuous solve start, and start again."""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo._plugin.embed.program import Program
from cvx_mimo._plugin.embed.ranges import implied_ranges
from cvx_mimo._plugin.embed.rounds import Decomposition, Rounds, Verdict
from cvx_mimo._plugin.embed.scaling import Units

LOOSE_BUDGET = 1e9  # times an ordinary power: a limit of over 90 dB is seldom meant to be reached


def solve_continuous(whole: Decomposition, program: Program, is_relaxed: bool = False) -> Verdict:
    """One continuous solve. Rounds that prove nothing start again in other units."""
    verdicts: list[Verdict] = []
    for units in _starts(whole, program, verdicts):
        solver = whole.solver.careful() if verdicts else whole.solver
        verdicts.append(Rounds(whole, program, units, solver, is_relaxed).run())
        if verdicts[-1].status not in cp.settings.INACCURATE or whole.is_out_of_limits:
            break
    is_proven = verdicts[-1].status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED)
    return verdicts[-1] if is_proven else min(verdicts, key=lambda each: (each.value, each.point is None))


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
        yield around(best.point.visit.attained)
