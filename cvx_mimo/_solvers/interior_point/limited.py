"""``"interior-point"`` for the weighted sum rate under limits on the base station: Q and the prices at once."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from cvx_mimo._core.arrays import Array, herm
from cvx_mimo._core.certificate import certify
from cvx_mimo._core.merge import Merge, precoders_through
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.rate import root
from cvx_mimo._core.solutions import Sent, Settings
from cvx_mimo._solvers import floors
from cvx_mimo._solvers.driver import Glimpse, Iterate
from cvx_mimo._solvers.interior_point.method import first_point, points
from cvx_mimo._solvers.interior_point.part import for_all_users, require_room
from cvx_mimo._solvers.interior_point.program import Point
from cvx_mimo._solvers.interior_point.weighted import weighted_program
from cvx_mimo._solvers.limited_downlink import scored


def iterates(problem: Problem, settings: Settings) -> Iterator[Iterate | Glimpse]:
    linear, order = problem.limits.all_linear, problem.default_order
    with_room = floors.beams_with_room(linear) if linear.has_floors else None
    users = order[problem.useful[order]]
    program, powers = weighted_program(problem, users)
    require_room(program.H.shape, len(program.sets), linear, "floors")
    start = first_point(program, powers)
    yield Glimpse(0, partial(_scored, problem, users, start, with_room, 0))
    best = None
    for step, (point, reading) in enumerate(points(program, start), 1):
        if point.gap > settings.tol * reading.value and best is None:  # it cannot prove enough
            yield Glimpse(step, partial(_scored, problem, users, point, with_room, step))
        else:
            found = _scored(problem, users, point, with_room, step)
            best = min(found, best or found, key=_gap)._replace(iteration=step)
            yield best


def nothing(problem: Problem, settings: Settings) -> Iterator[Iterate]:
    """Where no power can earn anything, only the floors get any. Any positive prices prove that."""
    linear, probe = problem.limits.all_linear, None
    if problem.limits.linear is not None and problem.limits.linear.has_floors:
        if not linear.has_floors:
            raise ValueError("floors are out of reach, since the power is zero")
        beams = floors.beams_with_room(linear)
        probe = beams @ herm(beams) / linear.uses(beams)[linear.signs < 0].min()
    prices = linear.prices(1.0 * (linear.signs > 0))
    yield scored(problem, problem.zeros(), Sent(np.zeros_like(problem.H.mT), probe), 0.0, prices, 0)


def _gap(iterate: Iterate) -> float:
    assert iterate.proof is not None
    return iterate.proof.upper_bound - iterate.proof.value


def _scored(problem: Problem, users: Array, point: Point, with_room: Array | None, step: int) -> Iterate:
    linear = problem.limits.all_linear
    merge = Merge.of(linear, point.multipliers[-len(linear.starts) :])
    merged = merge.merged(problem)
    Q = for_all_users(merged, users, point.pair.S)
    _, upper_bound, marginal = certify(merged, Q)
    W = precoders_through(merge.to_antennas, problem, Q, problem.default_order)
    if with_room is None or point.probe is None:
        sent = Sent(linear.scaled_to_fit(W))
    else:
        probe = linear.basis @ herm(root(point.probe.S[None] / abs(point.level))[0])
        sent = floors.within_all_limits(linear, W, probe, with_room)
    return scored(problem, Q, sent, upper_bound, marginal * merge.prices, step)
