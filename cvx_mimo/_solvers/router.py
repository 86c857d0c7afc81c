"""The one table that decides which methods get a problem. Only the problem and `algorithm` count."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo._core.merge import Merge
from cvx_mimo._core.monitor import Clock
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.solutions import Settings, Solution
from cvx_mimo._engine import BuildError
from cvx_mimo._solvers import (
    closed_form,
    compiled,
    few_users,
    limited_downlink,
    limited_link,
    numpy_loop,
    tones,
    water_filling,
)
from cvx_mimo._solvers.driver import Method, drive
from cvx_mimo._solvers.interior_point import limited, weighted
from cvx_mimo._solvers.published import catalogue

Route: TypeAlias = tuple[Method, ...]

ALGORITHMS = ("cgp", "cgp-numpy", *catalogue.PUBLISHED)

# These are where the methods were measured to cross. The engine gives each user a lane, so a few leave most empty.
FEW_USERS, SMALL_LINK_ANTENNAS = 3, 8
LARGE_USER = 8000  # entries of a user's channel
# All tones at once must stay in the cache, and share one working set.
JOINT_ENTRIES, JOINT_USERS = 50_000, 32


def route(problem: Problem, settings: Settings, *, among_many: bool = False) -> Route:
    """Each method takes over if the one before it stalls. Many problems get the route of those that are not special."""
    channels, (power, caps, is_uplink, linear, masks), weights = problem
    if linear is not None:
        if is_uplink:
            return LIMITED_LINK
        if not problem.shape and not (power and problem.useful.any()):
            return NOTHING_TO_SEND
        return FLOORS if linear.has_floors else PRICE_SEARCH
    if masks is not None:
        return WATER_FILLING
    count, users, rx, tx = channels.H.shape[-4:]
    is_single = isinstance(power, float)  # many problems have an array
    is_one_sum_rate = count == 1 and weights is None and caps is None
    is_asked_for = settings.algorithm != "cgp" or settings.options
    if is_asked_for:
        check_algorithm(settings, is_plain=is_one_sum_rate)
    if is_single and problem.is_futile:
        return FUTILE
    if is_asked_for:
        return NUMPY_LOOP if settings.algorithm == "cgp-numpy" else (catalogue.method(settings.algorithm),)
    if compiled.engine() is None:
        return NUMPY_LOOP
    if count > 1:
        is_crowded = users > JOINT_USERS or count * max(users, 8) * rx * (rx + tx) > JOINT_ENTRIES
        return TONE_BY_TONE if is_crowded and caps is None else ENGINE
    if users > FEW_USERS or not is_one_sum_rate:
        return ENGINE
    if users == 1:
        if rx > SMALL_LINK_ANTENNAS:
            return LARGE_LINK
        return ENGINE if is_single and not among_many else SMALL_LINKS
    is_large = rx <= 2 * tx and rx * min(tx, users * rx) >= LARGE_USER
    return LARGE_USERS if is_large and (not is_single or few_users.has_moderate_snr(problem)) else ENGINE


def check_algorithm(settings: Settings, *, is_plain: bool) -> None:
    """Refuses what the algorithm cannot honour."""
    name = settings.algorithm
    if name not in ALGORITHMS:
        raise ValueError(f"algorithm must be one of {', '.join(map(repr, ALGORITHMS))}; got {name!r}")
    if name in catalogue.PUBLISHED and not is_plain:
        raise ValueError(f'algorithm {name!r} cannot honour weights, user_power, tones or other limits; use "cgp"')
    if settings.options:
        catalogue.read_options(name, settings.options)


def solve_problem(problem: Problem, settings: Settings, *, among_many: bool = False) -> Solution:
    try:
        return drive(problem, settings, route(problem, settings, among_many=among_many))
    except BuildError as error:
        compiled.give_up(error)
        return solve_problem(problem, settings)


def solve_many(problems: Problem, settings: Settings, keep_Q: bool, shared: Clock | None = None) -> Solution:
    """Problems along one axis. One that is not finished with the others is solved alone.

    Each has the whole time limit, unless they have a `shared` clock.
    """
    problems, (count,) = problems.whitened(), problems.shape
    at_once = route(problems, settings)[0].solve_many
    if at_once is None:
        solutions = Solution.blank(problems, keep_Q)
    else:
        clock = shared or Clock(settings._replace(time_limit=count * settings.time_limit))
        try:
            solutions = at_once(problems, settings, clock, keep_Q)
        except BuildError as error:
            compiled.give_up(error)
            return solve_many(problems, settings, keep_Q, shared)
    for row in np.flatnonzero(solutions.status != "optimal").tolist():
        settings.raise_if_cancelled()
        own = settings._replace(start=None if settings.start is None else settings.start[row])
        solutions.put(row, solve_problem(problems.take(row), shared.left_of(own) if shared else own, among_many=True))
    return solutions


def solve_each(
    problems: Sequence[Problem], settings: Settings, starts: Sequence[Array | None] | None = None
) -> list[Solution]:
    """Any problems, under one time limit. Those of one kind and size go together, unless each must keep a record."""
    clock, starts = Clock(settings, math.inf), starts or [None] * len(problems)
    kinds: dict[Any, list[int]] = {}
    for index, (problem, start) in enumerate(zip(problems, starts, strict=True)):
        kind = problem.H.shape, problem.H.dtype, problem.weights is None, problem.caps is None, start is None
        has_own_limits = problem.limits.masks is not None or problem.limits.linear is not None
        kinds.setdefault(index if has_own_limits else kind, []).append(index)

    solutions: dict[int, Solution] = {}
    for indices in kinds.values():
        if len(indices) == 1 or settings.history or settings.verbose:
            for index in indices:
                own = clock.left_of(settings._replace(start=starts[index]))
                solutions[index] = solve_problem(problems[index], own, among_many=len(indices) > 1)
        else:
            start = None if starts[indices[0]] is None else np.array([starts[index] for index in indices])
            together = Problem.of_each([problems[index] for index in indices])
            found = solve_many(together, settings._replace(start=start), keep_Q=True, shared=clock)
            solutions |= {index: found.get(row, problems[index]) for row, index in enumerate(indices)}
    return [solutions[index] for index in range(len(problems))]


def solve_under(merge: Merge | None, problems: Sequence[Problem], settings: Settings) -> list[Solution]:
    """With a `merge` of their linear limits, the solves under that one limit. Their bounds hold for the problems."""
    if merge is None:
        return solve_each(problems, settings, [settings.start] * len(problems))
    restated = []
    for problem, found in zip(problems, solve_under(None, list(map(merge.merged, problems)), settings), strict=True):
        prices = merge.prices * (found.marginal or 1.0)
        marginal = float(found.marginal * merge.prices[0])
        restated.append(found._replace(problem=problem, marginal=marginal, prices=prices[1:], merge=merge))
    return restated


INTERIOR_POINT = Method(weighted.NAME, weighted.iterates)

FUTILE = (Method(closed_form.NAME, closed_form.nothing),)
NUMPY_LOOP = Method(numpy_loop.NAME, numpy_loop.iterates), INTERIOR_POINT
ENGINE = Method(compiled.NAME, compiled.iterates, compiled.solve_many), INTERIOR_POINT
SMALL_LINKS = Method(closed_form.NAME, closed_form.water_filled, compiled.solve_links), *ENGINE
LARGE_LINK = Method(closed_form.NAME, closed_form.water_filled), *ENGINE
LARGE_USERS = Method(few_users.NAME, few_users.iterates), *ENGINE
TONE_BY_TONE = Method(compiled.NAME, tones.rounds), *ENGINE
WATER_FILLING = (Method(closed_form.NAME, water_filling.filled),)
NOTHING_TO_SEND = (Method(closed_form.NAME, limited.nothing),)
FLOORS = (Method(weighted.NAME, limited.iterates),)
_search = partial(limited_downlink.iterates, solve_problem)
PRICE_SEARCH = Method(limited_downlink.NAME, _search, max_iters=limited_downlink.MAX_SOLVES), *FLOORS
LIMITED_LINK = tuple(map(limited_link.adapted, PRICE_SEARCH))
