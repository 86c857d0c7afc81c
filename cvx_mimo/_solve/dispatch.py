"""From a checked problem to the algorithm that solves it."""

import dataclasses
from typing import Any

from cvx_mimo._algorithms.catalogue import PUBLISHED, read_options
from cvx_mimo._algorithms.driver import Iterate, drive
from cvx_mimo._algorithms.general import cgp_numpy
from cvx_mimo._inputs.problem import Problem, Settings
from cvx_mimo._result import Result
from cvx_mimo._solve.engine import MAX_ITERS, engine, solve_on_engine
from cvx_mimo._solve.large_users import are_large, solve_large_users
from cvx_mimo._solve.tones import share_among_tones

ALGORITHMS = ("cgp", "cgp-numpy", *PUBLISHED)
PUBLISHED_MAX_ITERS = 10_000


def check_algorithm(settings: Settings, *, is_plain: bool) -> dict[str, Any]:
    """Refuses what the algorithm cannot honour; returns its options."""
    name = settings.algorithm
    if name not in ALGORITHMS:
        raise ValueError(f"algorithm must be one of {', '.join(map(repr, ALGORITHMS))}; got {name!r}")
    if name in PUBLISHED and not is_plain:
        raise ValueError(f'algorithm {name!r} cannot honour weights, user_power or tones; use "cgp"')
    return read_options(name, settings.options) if settings.options else {}


def solve_problem(problem: Problem, settings: Settings) -> Result:
    name, weights, watched = settings.algorithm, problem.weights, settings.history or settings.verbose
    options = check_algorithm(settings, is_plain=problem.plain and len(problem.H) == 1)
    if problem.is_futile:
        return drive(problem, settings, iter([Iterate(problem.zeros())]), 0)
    if name in PUBLISHED:
        iterates = PUBLISHED[name](problem, settings.start, **options)
    elif name == "cgp" and weights is not None and weights.min() == weights.max() and not watched:
        plain, weight = solve_problem(problem._replace(weights=None), settings), float(weights[0])
        scaled = {field: weight * getattr(plain, field) for field in ("value", "upper_bound", "marginal")}
        return dataclasses.replace(plain, _problem=problem, **scaled)
    elif name == "cgp-numpy" or not problem.plain or engine() is None:
        iterates = cgp_numpy(problem, settings.start)
    elif len(problem.H) > 1:
        iterates = share_among_tones(problem, settings)
    elif are_large(*problem.H.shape[1:]):
        iterates = solve_large_users(problem, settings)
    else:
        return solve_on_engine(problem, settings)
    default = PUBLISHED_MAX_ITERS if name in PUBLISHED else MAX_ITERS
    return drive(problem, settings, iterates, default if settings.max_iters is None else settings.max_iters)
