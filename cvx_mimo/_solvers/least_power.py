"""The least power whose capacity reaches a sum rate."""

import math

from cvx_mimo._core.problem import SNR_RANGE, Channels
from cvx_mimo._core.solution import Settings, Solution, Status
from cvx_mimo._inputs.problem import read_problem
from cvx_mimo._solvers.driver import Monitor
from cvx_mimo._solvers.router import solve_problem

MAX_STEPS = 500
OVERSHOOT = 0.01  # the share of tol by which the answer's rate may exceed the one asked for
LEAST_OVERSHOOT = 1e-14  # rates cannot be told apart more finely


def solve(channels: Channels, sum_rate: float, settings: Settings) -> Solution:
    """Raises the power from zero. A search that is cut short ends at too little power, never at too much."""
    monitor = Monitor(settings, "least power", MAX_STEPS, columns=("power", "nats"))
    overshoot = max(OVERSHOOT * settings.tol, LEAST_OVERSHOOT)
    power, start, steps = 0.0, None, 0
    status: Status | None
    while True:
        inner = Settings(tol=settings.tol, time_limit=monitor.time_left, start=start)
        solution = solve_problem(read_problem(channels, power), inner)
        monitor.show(steps, power, solution.value)
        is_settled = sum_rate <= solution.value <= sum_rate * (1 + overshoot)
        if status := solution.status if is_settled else monitor.limit_reached(steps):
            monitor.show_end(status, steps)
            return solution._replace(status=status, iterations=steps)
        power, steps = _next_power(solution, sum_rate * (1 + overshoot / 2)), steps + 1
        if power * channels.energy >= SNR_RANGE[1] or power == math.inf:
            raise ValueError(f"no power within the supported SNR of 180 dB reaches sum_rate = {sum_rate:g} nats on H")
        start = solution.Q * (power / solution.problem.power) if solution.problem.power else None


def _next_power(solution: Solution, rate: float) -> float:
    """The power at which the bound ``C(P) ≤ value + n·log(1 + λ(P − P₀)/n)`` reaches `rate`, for n streams."""
    if not solution.marginal:
        return math.inf
    streams = solution.problem.channels.most_streams
    missing = min((rate - solution.value) / streams, 100)  # e¹⁰⁰ is already far past any supported SNR
    return solution.problem.power + streams * math.expm1(missing) / solution.marginal
