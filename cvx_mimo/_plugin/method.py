"""``prob.solve(method="cgp")``."""

from __future__ import annotations

import time
import warnings
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from cvx_mimo._api.hints import PerUser
from cvx_mimo._api.model_result import ModelResult
from cvx_mimo._api.result import result_of
from cvx_mimo._api.schedule import schedule_of
from cvx_mimo._api.uncertified import Caller
from cvx_mimo._core.solutions import Sharing
from cvx_mimo._inputs.problems import read_settings
from cvx_mimo._plugin import compat
from cvx_mimo._plugin.conic import require_room_for_log_dets
from cvx_mimo._plugin.constraints import clear_dual
from cvx_mimo._plugin.embed.solvers import Solver
from cvx_mimo._plugin.errors import NotConvexError, StructureError
from cvx_mimo._plugin.formulation import Formulation
from cvx_mimo._plugin.keywords import NO_KEYWORDS, Keywords
from cvx_mimo._plugin.models import STATUS, Model
from cvx_mimo._plugin.outcome import Outcome
from cvx_mimo._plugin.ratios import Ratios
from cvx_mimo._plugin.solver_options import with_limits
from cvx_mimo._plugin.state import record
from cvx_mimo._plugin.sum_power_mac import fixed_formulation
from cvx_mimo._solvers.router import solve_problem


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
    **others: Any,
) -> float:
    """What ``problem.solve(method="cgp", ...)`` runs. It sets the variables, the duals and the status.

    ``problem.solver_stats.extra_stats`` is then the `Result` of the model's capacity term, or a tuple of them if there
    are several; a `RateRegion` has a `Schedule`. Tones that share a limit are one term. A model without such a term has
    one `ModelResult`. A status other than ``optimal``, ``infeasible`` or ``unbounded`` comes with a warning.

    Args:
        problem: A `SumPowerMAC`, or any model that follows the DCP rules.
        algorithm: ``"cgp"``, or one of the published methods.
        tol: The relative gap that ``optimal`` proves.
        max_iters: A limit on iterations; for a larger model, on rounds.
        time_limit: A limit on seconds, checked between iterations. It also reaches any other solver.
        start: Covariances for a model with one capacity term and only budgets, projected if they are not feasible.
        history: Record the value and the bound at each iteration.
        verbose: Print them.
        options: The algorithm's own constants.
        warm_start: Start from the variables' current values.
        solver: The solver for a cone program without log_dets, in place of ours, Clarabel, or HiGHS for integers.
        fallback: A conic solver for a model that is refused, as one that is too large is. Its answer has no proof.
        others: CVXPY's own keywords. With ``qcp=True`` the objective may be a ratio, such as bits per joule. Any other
            keyword is an option of the solver that `solver` or `fallback` names.

    Returns:
        The objective's value. As in CVXPY, it is infinite if the model is infeasible or unbounded.

    Raises:
        StructureError: If the model is too large, or breaks the DCP rules; it is then a ``cp.error.DCPError`` too.
        cvxpy.error.ParameterError: If a Parameter has no value.
        TypeError: If a keyword is unknown, and no solver is named.
        ValueError: If an option or the model's data is bad.
    """
    began = time.perf_counter()
    solver, fallback = installed(solver, "solver"), installed(fallback, "fallback")
    ours = (algorithm, tol, max_iters, time_limit, start, history, verbose, options)
    keywords = Keywords.read(others, has_solver=bool(solver or fallback)) if others else NO_KEYWORDS
    try:
        if others:
            keywords.require_supported(problem)
        if formulation := fixed_formulation(problem):
            outcome, ready = _solve_formulation(formulation, ours, warm_start)
            variables = None
        else:
            named = Solver(solver, keywords.solver_options, keywords.solver_verbose) if solver else None
            ratios = Ratios.find(problem) if keywords.qcp else None
            model = Model(problem if ratios is None else ratios.first_problem)
            settings, ready = model.settings(*ours), time.perf_counter()
            outcome = (model if ratios is None else ratios).solve(settings, named, warm_start)
            _clear_what_is_unset(problem, model, outcome)
            variables = model.inventory.leaves.variables.values()
    except StructureError as error:
        if isinstance(error, NotConvexError) and not keywords.follows_rules(problem):
            if not keywords.qcp and problem.is_dqcp():
                raise NotConvexError(f"{error}. For a ratio, pass qcp=True") from None
            raise
        if fallback is None:
            raise
        require_room_for_log_dets(problem, fallback)
        limits = read_settings(None, max_iters=max_iters, time_limit=time_limit)
        others = with_limits(fallback, others, limits.time_limit, limits.max_iters)
        warnings.warn(f"handing the model to {fallback}, whose answer has no proof: {error}", stacklevel=3)
        return problem.solve(solver=fallback, verbose=verbose, warm_start=warm_start, **others)

    value = outcome.value if outcome.has_point else _value_without_point(problem, outcome.status)
    extra_stats = _results(problem, outcome, value)
    stats = compat.SolverStats("CGP", time.perf_counter() - ready, ready - began, outcome.rounds, extra_stats)
    record(problem, outcome.status, value, stats, variables)
    if outcome.remark or outcome.status in (cp.USER_LIMIT, cp.OPTIMAL_INACCURATE):
        remark = outcome.remark or f"it stopped short of tol after {outcome.rounds} iterations"
        Caller.find().warn(f"cgp ended as {outcome.status}: {remark}")
    return value


def _results(problem: cp.Problem, outcome: Outcome, value: float) -> Any:
    """Those of the capacity terms; without any, that of the whole model."""
    results = [schedule_of(each) if isinstance(each, Sharing) else result_of(each) for each in outcome.solutions]
    if results:
        return results[0] if len(results) == 1 else tuple(results)
    is_maximised = isinstance(problem.objective, cp.Maximize)
    bound = value if outcome.status in (cp.INFEASIBLE, cp.UNBOUNDED) else outcome.bound
    bound = (np.inf if is_maximised else -np.inf) if np.isnan(bound) else float(bound)
    upper, lower = (bound, value) if is_maximised else (value, bound)
    return ModelResult(
        value=value,
        upper_bound=upper,
        lower_bound=lower,
        status=outcome.status,
        iterations=outcome.rounds,
        algorithm=outcome.algorithm,
    )


def _solve_formulation(formulation: Formulation, choices: tuple, warm_start: bool) -> tuple[Outcome, float]:
    """Returns the outcome, and the time at which the problem had been read."""
    data = formulation.problem()
    settings = read_settings(data, *choices)
    if warm_start and settings.start is None:
        settings = settings._replace(start=formulation.covariances())
    ready = time.perf_counter()
    solution = solve_problem(data, settings)
    formulation.hold(solution)
    status, value, bound = STATUS[solution.status], solution.value, solution.upper_bound
    return Outcome(status, solution.iterations, value, bound, (solution,), has_duals=True, given={}), ready


def _clear_what_is_unset(problem: cp.Problem, model: Model, outcome: Outcome) -> None:
    if not outcome.has_point:
        for variable in model.inventory.leaves.variables.values():
            variable.save_value(None)
        model.inventory.leaves.update_copies()
    if not outcome.has_duals:
        for constraint in problem.constraints:
            clear_dual(constraint)


def installed(solver: str | None, argument: str) -> str | None:
    if solver is not None and (not isinstance(solver, str) or solver.upper() not in compat.INSTALLED_SOLVERS):
        raise ValueError(f"{argument} must be one of the installed solvers {compat.INSTALLED_SOLVERS}, got {solver!r}")
    return solver and solver.upper()


def _value_without_point(problem: cp.Problem, status: str) -> float:
    best = np.inf if isinstance(problem.objective, cp.Maximize) else -np.inf
    return best if status.startswith(cp.UNBOUNDED) else -best
