"""Solves a problem both ways, and scores every answer in plain NumPy."""

import time
import warnings
from collections.abc import Sequence

import cvxpy as cp

from cvx_mimo._inputs.numbers import scalar
from cvx_mimo._model.certificate import audit
from cvx_mimo._plugin.conic import FIRST_ORDER_SOLVERS
from cvx_mimo._plugin.problem import SumPowerMAC
from cvx_mimo._plugin.report import ROUNDING, Answer, Judge, Report, Row
from cvx_mimo._solve.engine import engine


def validate(prob: cp.Problem, *, solvers: Sequence[str] | None = None, rtol: float | None = None) -> Report:
    """Checks ``method="cgp"`` against conic solvers."""
    names = [cp.SCS, cp.CLARABEL] if solvers is None else [solvers] if isinstance(solvers, str) else list(solvers)
    if not names:
        raise ValueError("solvers must name at least one solver")
    rtol = None if rtol is None else scalar(rtol, "rtol", positive=True)
    engine()
    twin = prob._at_current_power()
    ours = _attempt(twin, method="cgp")
    judge = Judge(ours, ours.attained)
    answers, rows = [], []
    for name in map(str.upper, names):
        try:
            answers.append(_attempt(prob._at_current_power(), solver=name))
        except Exception as error:
            rows.append(Row(name, False, f"no answer: {error}"))
        else:
            rows.append(judge.their_row(name, answers[-1], rtol or (1e-3 if name in FIRST_ORDER_SOLVERS else 1e-5)))
    first = judge.our_row(ours, twin.solver_stats.extra_stats.upper_bound, answers, 1e-6, ROUNDING)
    return Report(judge.interval, (first, *rows))


def _attempt(prob: SumPowerMAC, **how: str) -> Answer:
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        prob.solve(**how)
    seconds = time.perf_counter() - began
    Q = prob._pieces.covariances()
    if Q is None:
        raise cp.error.SolverError(f"its status is {prob.status}")
    proof, infeasibility = audit(prob._pieces.problem(), Q)
    return Answer(prob.status, prob.value, proof.value, proof.upper_bound, infeasibility, seconds)
