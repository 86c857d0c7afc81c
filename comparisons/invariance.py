"""Solves random capacity models under changes that must not alter an answer. Writes docs/validation.md.

A drawn model is shuffled, and most are rescaled. It is solved after a solve at other values of its Parameters, if it
has any. Then a fresh problem is solved, with the rows reversed and a redundant one. Both must give the twin's answer.
"""

from runner import OUTCOMES, Attempt, judge, main, solve_by_cgp  # isort: skip

from dataclasses import replace
from functools import partial

import cvxpy as cp
from larger_models import draw_from
from matrix_models.capacity import FAMILIES
from matrix_models.model import MatrixModel
from matrix_models.truth import build


def draw(seed):
    return draw_from(FAMILIES, partial(MatrixModel, mixed_units=0.7, parameters=0.5), build, seed)


def solve_again(case, solve, problem):
    """Solves at other values of some Parameters, and then at the true ones."""
    model, parameters = case.model, problem.parameters()
    changed = [parameter for parameter in parameters if model.chance(0.4)] or parameters[:1]
    values = [parameter.value for parameter in changed]
    for parameter in changed:
        parameter.value = parameter.value * model.rng.uniform(0.5, 1.5)
    if changed:
        try:
            solve(problem)
        finally:
            for parameter, value in zip(changed, values, strict=True):
                parameter.value = value
    solve(problem)


def restated(case):
    """The case as a fresh problem, with no trace of an earlier answer."""
    rows = case.problem.constraints[::-1]
    rows.insert(case.model.rng.integers(len(rows) + 1), case.model.redundant_row())
    for variable in [*case.problem.variables(), *(dual for row in rows for dual in row.dual_variables)]:
        variable.value = None
    return replace(case, problem=cp.Problem(case.problem.objective, rows))


def attempt(seed, solve=solve_by_cgp):
    """The worse of the two outcomes counts."""
    case = draw(seed)
    verdicts = {"as drawn": judge(case, partial(solve_again, case, solve)), "restated": judge(restated(case), solve)}
    worst = max((outcome for outcome, _ in verdicts.values()), key=OUTCOMES.index)
    reasons = [f"{name}: {reason}" for name, (_, reason) in verdicts.items() if reason]
    return Attempt.of(seed, case, worst, "; ".join(reasons))


if __name__ == "__main__":
    main("invariance", FAMILIES, attempt, __doc__)
