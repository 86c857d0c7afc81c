"""The one place that decides which solver gets a problem, alone or in a batch."""

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from cvx_mimo._core.problem import Problem
from cvx_mimo._core.solution import Settings, Solution
from cvx_mimo._core.stack import Solutions, Stack
from cvx_mimo._solvers import closed_form, compiled, few_users, numpy_loop, tones
from cvx_mimo._solvers.driver import MAX_ITERS
from cvx_mimo._solvers.published import catalogue

ALGORITHMS = ("cgp", "cgp-numpy", *catalogue.PUBLISHED)


class Route(NamedTuple):
    """The solvers for one kind of problem."""

    solve: Callable[[Problem, Settings], Solution]
    finish: Callable[[Problem, Settings], Solution] | None = None
    """Takes over if `solve` stalls."""
    solve_many: Callable[[Stack, Settings, bool], Solutions] | None = None
    """Does the work of `solve` on a stack, with no Python work for each problem."""


ENGINE = Route(compiled.solve, solve_many=compiled.solve_many)
NUMPY_LOOP = Route(numpy_loop.solve)
TONE_BY_TONE = Route(tones.solve, finish=numpy_loop.solve)
CLOSED_FORM = Route(closed_form.solve, finish=compiled.solve)
FEW_USERS = Route(few_users.solve, finish=compiled.solve)


def route(shape: tuple[int, ...], settings: Settings, *, is_plain: bool) -> Route:
    """For channels ``(tones, users, rx, tx)``. `is_plain`: there are neither weights nor caps."""
    count, users, rx, tx = shape
    check_algorithm(settings, is_plain=is_plain and count == 1)
    if settings.algorithm in catalogue.PUBLISHED:
        return Route(catalogue.solve)
    if settings.algorithm == "cgp-numpy" or not is_plain or compiled.engine() is None:
        return NUMPY_LOOP
    if count > 1:
        return TONE_BY_TONE
    # The engine gives each user a vector lane. With a few large users, LAPACK was measured to beat it from here on.
    if users == 1 and rx > 8:
        return CLOSED_FORM
    if 1 < users <= 6 and 24 <= rx <= 2 * tx and rx * min(tx, users * rx) >= 1800:
        return FEW_USERS
    return ENGINE


def route_stack(stack: Stack, settings: Settings) -> Route:
    return route((1, *stack.H.shape[-3:]), settings, is_plain=stack.weights is None and stack.caps is None)


def check_algorithm(settings: Settings, *, is_plain: bool) -> None:
    """Refuses what the algorithm cannot honour."""
    name = settings.algorithm
    if name not in ALGORITHMS:
        raise ValueError(f"algorithm must be one of {', '.join(map(repr, ALGORITHMS))}; got {name!r}")
    if name in catalogue.PUBLISHED and not is_plain:
        raise ValueError(f'algorithm {name!r} cannot honour weights, user_power or tones; use "cgp"')
    if settings.options:
        catalogue.read_options(name, settings.options)


def solve_problem(problem: Problem, settings: Settings) -> Solution:
    chosen = route(problem.H.shape, settings, is_plain=problem.plain)
    if problem.is_futile:
        return closed_form.solve_futile(problem, settings)
    if _has_equal_weights(problem) and settings.algorithm == "cgp" and not (settings.history or settings.verbose):
        return _reweighted(solve_problem(problem._replace(weights=None), settings), problem)
    began = time.perf_counter()
    solution = chosen.solve(problem, settings)
    if solution.status != "stalled" or chosen.finish is None:
        return solution
    return _continued(solution, partial(chosen.finish, problem), settings, time.perf_counter() - began)


def solve_stack(stack: Stack, settings: Settings, keep_Q: bool) -> Solutions:
    """Solves a stack with one leading axis. Each problem gets the answer that it would get alone."""
    solve_many = route_stack(stack, settings).solve_many
    if solve_many is not None and settings.time_limit == np.inf:
        solutions = solve_many(stack, settings, keep_Q)
    else:
        solutions = Solutions.blank(len(stack.H), stack, keep_Q)
    for row in np.flatnonzero(~solutions.is_optimal).tolist():
        start = None if stack.start is None else stack.start[row, None]
        solutions.put(row, solve_problem(stack.problem(row), settings._replace(start=start)))
    return solutions


def _has_equal_weights(problem: Problem) -> bool:
    return problem.weights is not None and bool(problem.weights.min() == problem.weights.max())


def _reweighted(plain: Solution, problem: Problem) -> Solution:
    weight = float(np.asarray(problem.weights)[0])
    scaled = {field: weight * getattr(plain, field) for field in ("value", "upper_bound", "marginal")}
    return plain._replace(problem=problem, **scaled)


def _continued(first: Solution, finish: Callable[[Settings], Solution], settings: Settings, seconds: float) -> Solution:
    """Runs `finish` from where `first` stalled, within what is left of the limits, and joins their records."""
    iterations_left = settings.iteration_limit(MAX_ITERS) - first.iterations
    time_left = max(settings.time_limit - seconds, 0.0)
    second = finish(settings._replace(start=first.Q, max_iters=iterations_left, time_limit=time_left))
    history = None
    if first.history is not None and second.history is not None:
        second.history.seconds += first.history.seconds[-1]
        history = np.concatenate([first.history[:-1], second.history]).view(np.recarray)
    return second._replace(
        iterations=first.iterations + second.iterations,
        algorithm=f"{first.algorithm}+{second.algorithm}",
        history=history,
    )
