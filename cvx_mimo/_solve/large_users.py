"""Users with so many antennas that LAPACK beats the engine."""

from cvx_mimo._algorithms import few_users
from cvx_mimo._algorithms.driver import Iterates
from cvx_mimo._algorithms.single_user import single_user
from cvx_mimo._inputs.problem import Problem, Settings
from cvx_mimo._solve.engine import engine_iterates


def are_large(users: int, rx: int, tx: int) -> bool:
    """Where the two were measured to cross."""
    return rx > 8 if users == 1 else users <= 6 and 24 <= rx <= 2 * tx and rx * min(tx, users * rx) >= 1800


def solve_large_users(problem: Problem, settings: Settings) -> Iterates:
    last = None
    if problem.H.shape[1] == 1:
        steps = single_user(problem, settings.tol)
    else:
        low, high = few_users.SNR_RANGE
        is_moderate = low < problem.power * problem.channels.energy < high
        steps = few_users.few_users(problem, settings.start, settings.tol) if is_moderate else iter(())
    for last in steps:
        yield last
    yield from engine_iterates(problem, settings if last is None else settings._replace(start=last.Q))
