"""``prob.solve(method="cgp")``."""

import time
import warnings
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from cvx_mimo._inputs.problem import Settings, read_settings
from cvx_mimo._plugin import compat
from cvx_mimo._plugin.conic import require_room_for_log_dets
from cvx_mimo._plugin.embed.rounds import Outcome, Rounds
from cvx_mimo._plugin.errors import NotConvexError, StructureError
from cvx_mimo._plugin.problem import SumPowerMAC
from cvx_mimo._plugin.recognise.model import Model, clear_dual
from cvx_mimo._plugin.recognise.terms import Solved
from cvx_mimo._solve.dispatch import solve_problem

STATUS = {  # from best to worst
    "optimal": cp.OPTIMAL,
    "stalled": cp.OPTIMAL_INACCURATE,
    "iteration_limit": cp.USER_LIMIT,
    "time_limit": cp.USER_LIMIT,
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
    solver: str | None = None,
    fallback: str | None = None,
) -> float:
    began = time.perf_counter()
    if solver is not None or fallback is not None:
        solver, fallback = installed(solver, "solver"), installed(fallback, "fallback")
    choices = (algorithm, tol, max_iters, time_limit, start, history, verbose, options)
    if isinstance(problem, SumPowerMAC) and problem._pieces.has_fixed_power:
        pieces = problem._pieces
        data = pieces.problem()
        settings = read_settings(data.channels, *choices)
        if warm_start and start is None:
            settings = settings._replace(start=pieces.covariances())
        ready = time.perf_counter()
        result = solve_problem(data, settings)
        pieces.hold(result)
        outcome, value = Outcome(STATUS[result.status], result.iterations, (result,)), result.value
        variables = None
    else:
        try:
            model = Model(problem)
            if start is not None and len(model.terms) > 1:
                raise ValueError("start is for a model with one capacity term; set the variables and use warm_start")
            settings = read_settings(model.terms[0].channels, *choices)
            ready = time.perf_counter()
            outcome = solve_model(model, settings, solver, warm_start)
        except StructureError as error:
            if fallback is None or isinstance(error, NotConvexError):
                raise
            require_room_for_log_dets(problem, fallback)
            warnings.warn(f"handing the model to {fallback}, whose answer has no proof: {error}", stacklevel=3)
            return problem.solve(solver=fallback, verbose=verbose, warm_start=warm_start)
        value = model.value([r.value for r in outcome.results]) if outcome.results else _no_answer(problem, outcome)
        variables = model.outline.layout.variables.values() if model.is_all_covariances else problem.variables()

    results = outcome.results[0] if len(outcome.results) == 1 else outcome.results or None
    stats = compat.SolverStats("CGP", time.perf_counter() - ready, ready - began, outcome.rounds, results)
    compat.record(problem, outcome.status, value, stats, variables)
    if outcome.remark or outcome.status in (cp.USER_LIMIT, cp.OPTIMAL_INACCURATE):
        remark = outcome.remark or f"it stopped short of tol after {outcome.rounds} iterations"
        warnings.warn(f"cgp ended as {outcome.status}: {remark}", stacklevel=3 + isinstance(problem, SumPowerMAC))
    return value


def solve_model(model: Model, settings: Settings, solver: str | None = None, warm_start: bool = False) -> Outcome:
    """Solves `model`, and sets its variables and duals if there is an answer."""
    prices = model.rate_prices()
    if any(term.is_infeasible for term in model.terms):
        return Outcome(cp.INFEASIBLE, 0)
    starts = model.covariances() if warm_start and settings.start is None else [settings.start] * len(model.terms)
    if prices is None:
        return Rounds(model, settings, solver, starts).run()

    answers, deadline = [], time.perf_counter() + settings.time_limit
    for term, start, price in zip(model.terms, starts, prices, strict=True):
        time_left = max(deadline - time.perf_counter(), 0)
        result = solve_problem(term.problem(term.power or 0.0), settings._replace(start=start, time_limit=time_left))
        answers.append(Solved(result, price, price * result.marginal))
    model.write(answers)
    results = tuple(answer.result for answer in answers)
    worst = max((result.status for result in results), key=list(STATUS).index)
    bound = model.value([result.upper_bound for result in results])
    return Outcome(STATUS[worst], max(result.iterations for result in results), results, bound=bound)


def installed(solver: str | None, argument: str) -> str | None:
    if solver is not None and (not isinstance(solver, str) or solver.upper() not in compat.INSTALLED_SOLVERS):
        raise ValueError(f"{argument} must be one of the installed solvers {compat.INSTALLED_SOLVERS}, got {solver!r}")
    return solver and solver.upper()


def _no_answer(problem: cp.Problem, outcome: Outcome) -> float:
    for variable in problem.variables():
        variable.save_value(None)
    for constraint in problem.constraints:
        clear_dual(constraint)
    return np.inf if (outcome.status == cp.UNBOUNDED) == isinstance(problem.objective, cp.Maximize) else -np.inf
