"""The fairest rates under the limits of only some sets of users, by the interior-point method."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cvx_mimo._conic.scaled_pair import ScaledPair
from cvx_mimo._core.arrays import Array
from cvx_mimo._core.fairness import Mean
from cvx_mimo._core.merge import Merge
from cvx_mimo._core.problems import Problem
from cvx_mimo._solvers.interior_point.method import TO_BOUNDARY, Reading, points
from cvx_mimo._solvers.interior_point.part import Part, for_all_users
from cvx_mimo._solvers.interior_point.program import Demands, Point, Program

FULL_STEP = 1 - TO_BOUNDARY  # what a step leaves of the imbalance, which is known only at the point before


class Relaxed(NamedTuple):
    """A point on the way to the optimum under the limits of `sets`. The method has the users in `order`."""

    problem: Problem
    sets: Array
    order: Array
    rates: Array
    point: Point
    reading: Reading
    part: Part

    @property
    def error(self) -> float:
        """Roughly how far the mean of `rates` is from that optimum, relatively."""
        return max(self.point.gap, FULL_STEP * self.reading.imbalance)

    @property
    def rate_on_a_tone(self) -> float:
        """Of all users together, on average."""
        return float(self.rates.sum() / len(self.problem.H))

    @property
    def merge(self) -> Merge | None:
        """Of any limits on the base station."""
        linear = self.part.linear
        return None if linear is None else Merge.of(linear, self.point.multipliers[1 : 1 + len(linear.starts)])

    def covariances(self, merged: Problem) -> Array:
        """For the problem under the `merge`."""
        return for_all_users(merged, self.order, self.point.pair.S)

    @property
    def prices(self) -> Array:
        """Each user's is the sum of the multipliers of the sets that hold it."""
        return np.asarray(self.point.multipliers[-len(self.sets) :] @ self.sets)

    @property
    def power_prices(self) -> Array:
        """What a unit of each user's power costs in the budget and its cap, up to a common factor."""
        return np.asarray(self.point.multipliers[: len(self.part.rows)] @ self.part.rows)[np.argsort(self.order)]

    def in_order(self, order: Array) -> Point:
        """The point, for a relaxation with the users in another order. The n-th set takes over from the n-th."""
        pair, slacks, multipliers = self.point[:3]
        places = np.argsort(self.order)[order]
        rows = np.arange(len(slacks))
        rows[: len(self.part.capped)] = np.argsort(np.argsort(places)[self.part.capped])
        pair = ScaledPair(*(part[:, places] for part in pair))
        return self.point._replace(pair=pair, slacks=slacks[rows], multipliers=multipliers[rows])

    def curvature(self) -> Array:
        """For max-min: the Hessian, in the rates and the power, of the share by which they are out of reach."""
        count, users = self.sets.shape
        rises = np.zeros((len(self.point.slacks), users + 1))
        rises[-count:, :users] = -1.0 * self.sets
        linear, multipliers, budget = self.part.linear, self.point.multipliers, len(self.part.bounds) - 1
        has_total = linear is not None and linear.places[0] == 0
        if linear is None or has_total:
            rises[budget, users] = (multipliers[1] if has_total else self.part.has_budget) / self.problem.spendable
        normal = multipliers @ rises  # the method maximises a logarithm, whose own curvature is along this
        if has_total:  # more power also gives its own row more room
            rises[1, users] = multipliers[0] / self.problem.spendable
        return np.asarray(rises.T @ self.reading.solve_rows(rises) - np.outer(normal, normal))


def nested_sets(order: Array) -> Array:
    """``(users, users)``: the first user, the first two, and so on."""
    return np.tri(len(order), dtype=bool)[:, np.argsort(order)]


def relaxations(problem: Problem, mean: Mean, sets: Array, order: Array, near: Relaxed | None) -> Iterator[Relaxed]:
    """One for each Newton step, from `near` if that has as many sets. Every user must be able to get a rate."""
    part, loads = Part.of(problem, order), 1.0 * sets
    is_max_min = mean.alpha == np.inf
    # For max-min the only unknown is the common level.
    demands = Demands(loads @ mean.weights[:, None], Mean(1.0, np.ones(1))) if is_max_min else Demands(loads, mean)
    program = Program(part.H, sets[:, order], np.zeros(len(sets)), part.rows, part.bounds, part.linear, demands)
    is_warm = near is not None and len(near.sets) == len(sets)
    for point, reading in points(program, near.in_order(order) if near and is_warm else part.powers):
        rates = point.y * mean.weights if is_max_min else point.y
        yield Relaxed(problem, sets, order, rates, point, reading, part)
