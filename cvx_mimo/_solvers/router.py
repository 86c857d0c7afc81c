"""The one place that decides which solver gets a problem, alone or in a batch."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo._core.monitor import MAX_ITERS
from cvx_mimo._core.problem import Problem
from cvx_mimo._core.solution import Settings, Solution
from cvx_mimo._core.stack import Solutions, Stack
from cvx_mimo._engine import BuildError
from cvx_mimo._solvers import closed_form, compiled, few_users, numpy_loop, tones
from cvx_mimo._solvers.driver import Solver
from cvx_mimo._solvers.interior_point import weighted as interior_point
from cvx_mimo._solvers.published import catalogue

ALGORITHMS = ("cgp", "cgp-numpy", *catalogue.PUBLISHED)

# These are where the solvers were measured to cross. The engine gives each user a lane, so a few leave most empty.
SMALL_LINK_ANTENNAS = 8
LARGE_USER = 8000  # entries of a user's channel
# All tones at once must stay in the cache, and share one working set.
JOINT_ENTRIES, JOINT_USERS = 50_000, 32


class Route(NamedTuple):
    """The solvers for one kind of problem."""

    solvers: tuple[Solver, ...]
    """Each takes over if the one before it stalls."""
    solve_many: Callable[[Stack, Settings, bool], Solutions] | None = None
    """Does the work of the first on a stack, with no Python work for each problem."""


PUBLISHED = Route((catalogue.solve,))
NUMPY_LOOP = Route((numpy_loop.solve, interior_point.solve))
ENGINE = Route((compiled.solve, interior_point.solve), compiled.solve_many)
SMALL_LINK = ENGINE._replace(solve_many=compiled.solve_links)
LARGE_LINK = Route((closed_form.solve, *ENGINE.solvers))
LARGE_USERS = Route((few_users.solve, *ENGINE.solvers))
TONE_BY_TONE = Route((tones.solve, *ENGINE.solvers))


def route(shape: tuple[int, ...], settings: Settings, *, has_weights: bool, has_caps: bool) -> Route:
    """For channels ``(tones, users, rx, tx)``."""
    count, users, rx, tx = shape
    is_plain = count == 1 and not (has_weights or has_caps)
    if settings.algorithm != "cgp" or settings.options:
        check_algorithm(settings, is_plain=is_plain)
        if settings.algorithm != "cgp":
            return NUMPY_LOOP if settings.algorithm == "cgp-numpy" else PUBLISHED
    if compiled.engine() is None:
        return NUMPY_LOOP
    if is_plain and users == 1:
        return SMALL_LINK if rx <= SMALL_LINK_ANTENNAS else LARGE_LINK
    if is_plain and users <= 3 and rx <= 2 * tx and rx * min(tx, users * rx) >= LARGE_USER:
        return LARGE_USERS
    if count > 1 and not has_caps and (users > JOINT_USERS or count * max(users, 8) * rx * (rx + tx) > JOINT_ENTRIES):
        return TONE_BY_TONE
    return ENGINE


def route_stack(stack: Stack, settings: Settings) -> Route:
    return route(stack.H.shape[-4:], settings, has_weights=stack.weights is not None, has_caps=stack.caps is not None)


def check_algorithm(settings: Settings, *, is_plain: bool) -> None:
    """Refuses what the algorithm cannot honour."""
    name = settings.algorithm
    if name not in ALGORITHMS:
        raise ValueError(f"algorithm must be one of {', '.join(map(repr, ALGORITHMS))}; got {name!r}")
    if name in catalogue.PUBLISHED and not is_plain:
        raise ValueError(f'algorithm {name!r} cannot honour weights, user_power, tones or other limits; use "cgp"')
    if settings.options:
        catalogue.read_options(name, settings.options)


def solve_problem(problem: Problem, settings: Settings) -> Solution:
    channels, _, weights, caps, _ = problem
    solvers, _ = route(channels.H.shape, settings, has_weights=weights is not None, has_caps=caps is not None)
    if problem.is_futile:
        return closed_form.solve_futile(problem, settings)
    began = time.perf_counter()
    try:
        solution = solvers[0](problem, settings)
        for solver in solvers[1:] if solution.status == "stalled" else ():
            solution = _continued(solution, solver, settings, time.perf_counter() - began)
            if solution.status != "stalled":
                break
    except BuildError as error:
        compiled.give_up(error)
        return solve_problem(problem, settings)
    return solution


def solve_stack(stack: Stack, settings: Settings, keep_Q: bool) -> Solutions:
    """Solves a stack with one leading axis. A problem that is not finished with the others is solved alone."""
    solve_many = route_stack(stack, settings).solve_many
    if solve_many is not None and settings.time_limit == np.inf:
        try:
            solutions = solve_many(stack, settings, keep_Q)
        except BuildError as error:
            compiled.give_up(error)
            return solve_stack(stack, settings, keep_Q)
    else:
        solutions = Solutions.blank(len(stack.H), stack, keep_Q)
    for row in np.flatnonzero(~solutions.is_optimal).tolist():
        settings.raise_if_cancelled()
        start = None if stack.start is None else stack.start[row]
        solutions.put(row, solve_problem(stack.problem(row), settings._replace(start=start)))
    return solutions


def solve_each(problems: Sequence[Problem], settings: Settings, starts: Sequence[Array | None]) -> list[Solution]:
    """Solves any problems under one time limit. Those of one kind and shape go together, as a stack."""
    deadline = time.perf_counter() + settings.time_limit
    is_watched = settings.history or settings.verbose or settings.time_limit < np.inf
    kinds: dict[Any, list[int]] = {}
    for index, (problem, start) in enumerate(zip(problems, starts, strict=True)):
        kind = problem.H.shape, problem.H.dtype, problem.weights is None, problem.caps is None, start is None
        kinds.setdefault(index if is_watched else kind, []).append(index)

    solutions: dict[int, Solution] = {}
    for indices in kinds.values():
        if len(indices) == 1:
            (index,) = indices
            own = settings._replace(start=starts[index], time_limit=max(deadline - time.perf_counter(), 0))
            solutions[index] = solve_problem(problems[index], own)
        else:
            stack = Stack.of([problems[index] for index in indices], [starts[index] for index in indices])
            together = solve_stack(stack, settings._replace(start=None), keep_Q=True)
            solutions |= {index: together.get(row, problems[index]) for row, index in enumerate(indices)}
    return [solutions[index] for index in range(len(problems))]


def _continued(first: Solution, solver: Solver, settings: Settings, seconds: float) -> Solution:
    """Runs `solver` from where `first` stalled, within what is left of the limits, and joins their records."""
    iterations_left = settings.iteration_limit(MAX_ITERS) - first.iterations
    time_left = max(settings.time_limit - seconds, 0.0)
    second = solver(first.problem, settings._replace(start=first.Q, max_iters=iterations_left, time_limit=time_left))
    if second.status == "stalled" and second.iterations == 0:
        return first
    history = None
    if first.history is not None and second.history is not None:
        second.history.seconds += first.history.seconds[-1]
        history = np.concatenate([first.history[:-1], second.history]).view(np.recarray)
    algorithm = first.algorithm if second.algorithm == first.algorithm else f"{first.algorithm}+{second.algorithm}"
    return second._replace(iterations=first.iterations + second.iterations, algorithm=algorithm, history=history)
