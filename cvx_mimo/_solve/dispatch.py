"""From a checked problem to the algorithm that solves it."""

from cvx_mimo._algorithms.driver import Iterate, drive
from cvx_mimo._inputs.problem import Problem, Settings
from cvx_mimo._result import Result
from cvx_mimo._solve.engine import solve_on_engine


def solve_problem(problem: Problem, settings: Settings) -> Result:
    if settings.algorithm != "cgp":
        raise ValueError(f"algorithm must be 'cgp', got {settings.algorithm!r}")
    if settings.options:
        raise ValueError(f"algorithm 'cgp' takes no options, got {list(settings.options)}")
    if problem.power == 0 or problem.channels.energy == 0:
        return drive(problem, settings, iter([Iterate(problem.zeros())]), 0)
    return solve_on_engine(problem, settings)
