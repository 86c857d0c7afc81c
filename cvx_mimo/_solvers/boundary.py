"""Traces the boundary of two users' capacity region by weighted solves."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo._core.monitor import Monitor
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.solutions import Settings, Solution
from cvx_mimo._core.streams import uplink_rates
from cvx_mimo._solvers.router import solve_problem


class Point(NamedTuple):
    """The best rates for the weights ``(1 − share, share)``."""

    share: float
    rates: Array
    solution: Solution


def trace(problem: Problem, count: int, settings: Settings) -> list[Point]:
    """`count` points, from user 0's axis to user 1's. `max_iters` limits each solve, and `time_limit` all together."""
    monitor = Monitor(settings, "one weighted solve a line")

    def point(share: float, first_user: int) -> Point:
        weighted = problem._replace(weights=np.array([1 - share, share]))
        solution = solve_problem(weighted, monitor.left_of(settings._replace(verbose=False)))
        monitor.show(solution.iterations, solution.value, solution.upper_bound)
        return Point(
            share, uplink_rates(problem.H, solution.Q, np.array([first_user, 1 - first_user])).sum(axis=0), solution
        )

    points = [point(0.0, 0), point(0.5, 0), point(0.5, 1), point(1.0, 1)]
    while len(points) < count:
        index = int(np.argmax([_bulge(*ends) for ends in pairwise(points)]))
        share = (points[index].share + points[index + 1].share) / 2
        points.insert(index + 1, point(share, int(share > 0.5)))
    return points


def _bulge(first: Point, second: Point) -> float:
    """The boundary can leave a chord by no more than its length times the turn between its ends."""
    length = float(np.linalg.norm(second.rates - first.rates)) + 1e-300  # at a corner, the wider turn comes first
    return (second.share - first.share) * length
