"""``prob.solve(method="cgp")``."""

from __future__ import annotations

import time
import warnings
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from cvx_mimo._api.hints import PerUser
from cvx_mimo._api.result import result_of
from cvx_mimo._core.solution import Settings, worst
from cvx_mimo._inputs.problem import read_settings
from cvx_mimo._plugin import compat
from cvx_mimo._plugin.conic import require_room_for_log_dets
from cvx_mimo._plugin.embed.rounds import Outcome, Rounds
from cvx_mimo._plugin.errors import NotConvexError, StructureError
from cvx_mimo._plugin.recognise.constraints import clear_dual
from cvx_mimo._plugin.recognise.model import Model
from cvx_mimo._plugin.recognise.terms import TermSolution
from cvx_mimo._plugin.sum_power_mac import SumPowerMAC, fixed_formulation
from cvx_mimo._solvers.router import solve_problem

STATUS = {
    "optimal": cp.OPTIMAL,
    "stalled": cp.OPTIMAL_INACCURATE,
    "iteration_limit": cp.USER_LIMIT,
    "time_limit": cp.USER_LIMIT,
}


def cgp(
    problem: cp.Problem,
    *,
    algorithm: str = "cgp",
    tol: float = 1e-8,
    max_iters: int | None = None,
    time_limit: float | None = None,
    start: PerUser | None = None,
    history: bool = False,
    verbose: bool = False,
    options: Mapping[str, Any] | None = None,
    warm_start: bool = False,
    solver: str | None = None,
    fallback: str | None = None,
) -> float:
    """What ``problem.solve(method="cgp", ...)`` runs. It sets the variables, the duals and the status.

    ``problem.solver_stats.extra_stats`` is then the `Result` of the model's capacity term, or a tuple of them if there
    are several. A status other than ``optimal``, ``infeasible`` or ``unbounded`` comes with a warning.

    Args:
        problem: A `SumPowerMAC`, a hand-written capacity model, or a larger model that holds capacity terms.
        algorithm: ``"cgp"``, or one of the published methods.
        tol: The relative gap that ``optimal`` proves.
        max_iters: A limit on iterations; for a larger model, on rounds.
        time_limit: A limit on seconds, checked between iterations.
        start: Covariances for a model with one capacity term, projected if they are not feasible.
        history: Record the value and the bound at each iteration.
        verbose: Print them.
        options: The algorithm's own constants.
        warm_start: Start from the variables' current values.
        solver: The solver for the rest of a larger model. The default is Clarabel, or HiGHS if there are integers.
        fallback: A conic solver for a model that would otherwise be refused. Its answer has no proof.

    Returns:
        The objective's value. As in CVXPY, it is infinite if the model is infeasible or unbounded.

    Raises:
        StructureError: If the method does not cover the model. The message names the term, and says what to write.
        cvxpy.error.ParameterError: If a Parameter has no value.
        cvxpy.error.SolverError: If the solver for the rest of a larger model fails.
        ValueError: If an option or the model's data is bad.
    """
    began = time.perf_counter()
    solver, fallback = installed(solver, "solver"), installed(fallback, "fallback")
    choices = (algorithm, tol, max_iters, time_limit, start, history, verbose, options)
    if formulation := fixed_formulation(problem):
        data = formulation.problem()
        settings = read_settings(data.channels, *choices)
        if warm_start and start is None:
            settings = settings._replace(start=formulation.covariances())
        ready = time.perf_counter()
        solution = solve_problem(data, settings)
        formulation.hold(solution)
        outcome = Outcome(STATUS[solution.status], solution.iterations, (solution,))
        value, variables = solution.value, None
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
        rates = [solution.value for solution in outcome.solutions]
        value = model.value(rates) if rates else _no_answer(problem, outcome)
        variables = model.structure.layout.variables.values() if model.is_all_covariances else problem.variables()

    results = tuple(map(result_of, outcome.solutions))
    extra_stats = results[0] if len(results) == 1 else results or None
    stats = compat.SolverStats("CGP", time.perf_counter() - ready, ready - began, outcome.rounds, extra_stats)
    compat.record(problem, outcome.status, value, stats, variables)
    if outcome.remark or outcome.status in (cp.USER_LIMIT, cp.OPTIMAL_INACCURATE):
        remark = outcome.remark or f"it stopped short of tol after {outcome.rounds} iterations"
        caller = 4 if isinstance(problem, SumPowerMAC) else 3  # its own `solve` adds a frame
        warnings.warn(f"cgp ended as {outcome.status}: {remark}", stacklevel=caller)
    return value


def solve_model(model: Model, settings: Settings, solver: str | None = None, warm_start: bool = False) -> Outcome:
    """Solves `model`, and sets its variables and duals if there is an answer."""
    coefficients = model.rate_coefficients()
    if any(term.is_infeasible for term in model.terms):
        return Outcome(cp.INFEASIBLE, 0)
    starts = model.covariances() if warm_start and settings.start is None else [settings.start] * len(model.terms)
    if coefficients is None:
        return Rounds(model, settings, solver, starts).run()

    answers, deadline = [], time.perf_counter() + settings.time_limit
    for term, start, coefficient in zip(model.terms, starts, coefficients, strict=True):
        time_left = max(deadline - time.perf_counter(), 0)
        solution = solve_problem(term.problem(term.power or 0.0), settings._replace(start=start, time_limit=time_left))
        answers.append(TermSolution(solution, coefficient, coefficient * solution.marginal))
    model.write(answers)
    solutions = tuple(answer.solution for answer in answers)
    status = STATUS[worst(solution.status for solution in solutions)]
    bound = model.value([solution.upper_bound for solution in solutions])
    return Outcome(status, max(solution.iterations for solution in solutions), solutions, bound=bound)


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
