"""From a checked problem to the algorithm that solves it."""

from cvx_mimo._algorithms.catalogue import PUBLISHED, read_options
from cvx_mimo._algorithms.driver import Iterate, drive
from cvx_mimo._inputs.problem import Problem, Settings
from cvx_mimo._result import Result
from cvx_mimo._solve.engine import solve_on_engine

ALGORITHMS = ("cgp", *PUBLISHED)
PUBLISHED_MAX_ITERS = 10_000


def solve_problem(problem: Problem, settings: Settings) -> Result:
    name = settings.algorithm
    if name not in ALGORITHMS:
        raise ValueError(f"algorithm must be one of {', '.join(map(repr, ALGORITHMS))}; got {name!r}")
    options = read_options(name, settings.options) if settings.options else {}
    if name in PUBLISHED and not (problem.plain and len(problem.H) == 1):
        raise ValueError(f'algorithm {name!r} cannot honour weights, user_power or tones; use "cgp"')
    if problem.power == 0 or problem.channels.energy == 0:
        return drive(problem, settings, iter([Iterate(problem.zeros())]), 0)
    if name in PUBLISHED:
        max_iters = PUBLISHED_MAX_ITERS if settings.max_iters is None else settings.max_iters
        return drive(problem, settings, PUBLISHED[name](problem, settings.start, **options), max_iters)
    return solve_on_engine(problem, settings)
