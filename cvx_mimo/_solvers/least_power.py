"""The least power at which the sum rate, weighted or not, reaches an aim."""

import math

from cvx_mimo._core.monitor import Clock, Monitor
from cvx_mimo._core.problems import SNR_RANGE, Problem
from cvx_mimo._core.solutions import Settings, Solution
from cvx_mimo._inputs.problems import at_power
from cvx_mimo._solvers.router import solve_problem, solve_under

MAX_STEPS = 500
WEIGHTED_SOLVES = 60  # for one set of prices; each takes a thousandth of the time of a schedule
OVERSHOOT = 0.01  # the share of tol by which the answer's rate may exceed the one asked for
LEAST_OVERSHOOT = 1e-14  # rates cannot be told apart more finely


class OutOfReach(ValueError):
    """No power that is allowed gives the rates."""


def solve(problem: Problem, sum_rate: float, settings: Settings) -> Solution:
    """Raises the power from zero. A search that is cut short ends at too little power, never at too much."""
    monitor = Monitor(settings, "least power", MAX_STEPS, columns=("power", "nats"))
    overshoot = max(OVERSHOOT * settings.tol, LEAST_OVERSHOOT)
    inner, aim = Settings(tol=settings.tol), sum_rate * (1 + overshoot / 2)
    solution, steps = solve_problem(problem.with_power(0.0), inner), 0
    while True:
        monitor.show(steps, solution.problem.power, solution.value)
        is_settled = sum_rate <= solution.value <= sum_rate * (1 + overshoot)
        status = solution.status if is_settled else monitor.limit_reached(steps)
        if status is not None:
            monitor.show_end(status, steps)
            return solution._replace(status=status, iterations=steps)
        power = reachable(problem, power_for(solution, aim - solution.value), "sum_rate")
        solution, steps = _solved_again(solution, power, monitor.left_of(inner)), steps + 1


def lower_bound(proof: Solution, worth: float, tol: float, settings: Settings) -> tuple[float, Solution]:
    """No less power gives the weighted rate `worth`, with the weights of `proof`. Then comes the solve to show it."""
    problem, clock = proof.problem, Clock(settings)
    power = reachable(problem, max(power_for(proof, worth - proof.upper_bound), 0), "rates")
    for _ in range(WEIGHTED_SOLVES):
        if power <= proof.problem.power * (1 + tol) or clock.is_out_of_time():
            break
        further = _solved_again(proof, power, settings._replace(time_limit=math.inf))
        further_power = power_for(further, worth - further.upper_bound)
        if further_power < power:  # its own gap is all that is left
            break
        power, proof = reachable(problem, further_power, "rates"), further
    return power, proof


def _solved_again(solution: Solution, power: float, settings: Settings) -> Solution:
    before = solution.problem.power
    start = solution.Q * (power / before) if before else None
    return solve_under(solution.merge, [at_power(solution.problem, power)], settings._replace(start=start))[0]


def reachable(problem: Problem, power: float, name: str) -> float:
    """`power`, which the argument `name` needs at least, unless that is out of reach."""
    if power * problem.channels.energy < SNR_RANGE[1] and power <= problem.limits.most_power:
        return power
    limits = "the supported SNR of 180 dB" if problem.caps is None else "user_power and an SNR of 180 dB"
    if problem.limits.linear is not None:
        limits = "antenna_power and limits"
    raise OutOfReach(f"no power within {limits} reaches the {name} asked for on H")


def power_for(solution: Solution, gain: float) -> float:
    """No less power adds `gain` to the optimum, which rises by at most ``n·log(1 + λ(P − P₀)/n)`` for n streams."""
    problem = solution.problem
    if not solution.marginal:
        return math.inf if gain > 0 else 0.0
    streams = problem.channels.most_weighted_streams(problem.weights)
    missing = min(gain / streams, 100)  # e¹⁰⁰ is already far past any supported SNR
    return float(problem.power + streams * math.expm1(missing) / solution.marginal)
