"""``prob.solve(method="cgp")``."""

import time
import warnings
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
from cvxpy.problems.problem import SolverStats

from cvx_mimo._inputs.problem import read_settings
from cvx_mimo._plugin import compat
from cvx_mimo._plugin.errors import StructureError
from cvx_mimo._plugin.problem import SumPowerMAC
from cvx_mimo._solve.dispatch import solve_problem

STATUS = {
    "optimal": cp.OPTIMAL,
    "iteration_limit": cp.USER_LIMIT,
    "time_limit": cp.USER_LIMIT,
    "stalled": cp.OPTIMAL_INACCURATE,
}


def solve(
    problem: cp.Problem,
    *,
    algorithm: str = "cgp",
    tol: float = 1e-8,
    max_iters: int | None = None,
    time_limit: float | None = None,
    start: Any = None,
    history: bool = False,
    verbose: bool = False,
    options: Mapping[str, Any] | None = None,
    warm_start: bool = False,
) -> float:
    if not isinstance(problem, SumPowerMAC) or not problem._pieces.has_fixed_power:
        raise StructureError('method="cgp" needs a cm.SumPowerMAC with a fixed power')
    began = time.perf_counter()
    pieces = problem._pieces
    data = pieces.problem()
    settings = read_settings(data.channels, algorithm, tol, max_iters, time_limit, start, history, verbose, options)
    if warm_start and start is None:
        settings = settings._replace(start=pieces.covariances())
    ready = time.perf_counter()
    result = solve_problem(data, settings)
    pieces.hold(result)
    stats = SolverStats("CGP", time.perf_counter() - ready, ready - began, result.iterations, result)
    compat.record(problem, STATUS[result.status], result.value, stats)
    if result.status != "optimal":
        warnings.warn(f"cgp stopped short of tol: {result}", stacklevel=4)
    return result.value
