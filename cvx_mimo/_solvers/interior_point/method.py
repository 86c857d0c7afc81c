"""Mehrotra's predictor and corrector, on nested log_dets under a budget and caps.

It maximises ``Σ height · log_det + log mean(y)`` under the rows ``A Q + s = b`` and ``C y + s = log_det``. With ν their
multipliers, it follows the points at which ``G + Z = Aᵀν``, ``Q Z = μ I``, ``s ν = μ`` and y is the best at the prices
``Cᵀν``, as μ falls to zero. G is the gradient of the log_dets under their heights and multipliers.
A row whose barrier has a weight has so many times μ.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from cvx_mimo._conic.scaled_pair import ScaledPair
from cvx_mimo._core.arrays import Array
from cvx_mimo._solvers.interior_point.log_dets import by_tones
from cvx_mimo._solvers.interior_point.newton import coordinates
from cvx_mimo._solvers.interior_point.program import Point, Program, Step
from cvx_mimo._solvers.interior_point.shares import Shares, barrier_weights, central_probe, first_shares
from cvx_mimo._solvers.interior_point.system import NewtonSystem

# These were tuned by trial, and change only the speed.
TO_BOUNDARY = 0.98
LEAST_CENTRING = 0.02
LEAST_PRODUCT = 0.01  # of the mean product of a slack and its multiplier
FIRST_GAP = 4.0  # against what the first powers earn
MAX_STEPS = 100
LEAST_GAP = 1e-15  # as a share of the objective, past which steps are only rounding error


class Reading(NamedTuple):
    """What a `NewtonSystem` has shown, without its large factors."""

    value: float
    imbalance: float
    solve_rows: Callable[[Array], Array]
    """From a rise of each row's bound to the fall of each multiplier: minus the Hessian of the optimum."""


def points(program: Program, start: Array | Point) -> Iterator[tuple[Point, Reading]]:
    """Follows the central path from a point, or from powers with ``Q = diag(powers)``, until rounding errors stop it.

    With each point comes the reading at the one before, whose value is a scale for its gap.
    """
    point = start if isinstance(start, Point) else first_point(program, start)
    for _ in range(MAX_STEPS):
        try:
            system = NewtonSystem(program, point)
            if point.gap < LEAST_GAP * system.value:
                return
            point = _predict_and_correct(system, point)
        except np.linalg.LinAlgError:
            return
        reading = Reading(system.value, system.imbalance, system.solve_rows)
        del system  # or two would be in memory at once
        yield point, reading


def first_point(program: Program, powers: Array) -> Point:
    """Central at ``Q = diag(powers)``."""
    linear, pair = program.linear, ScaledPair.central(powers, 1.0, program.H.dtype)
    shares = np.zeros(0) if linear is None else first_shares(linear)
    H = program.H if linear is None else Shares(linear, program.H, shares).H
    values, earned = np.zeros(len(program.sets)), coordinates(pair.diagonal)
    for tones, log_dets in by_tones(H, program.sets, pair):
        values += log_dets.values
        earned[tones] *= program.heights @ log_dets.gradients()
    # Shares can follow only short steps, so there the gap must start above the optimum, and not only above the mean.
    mu = FIRST_GAP * float(earned.sum() / powers.size if linear is None else earned.max())
    of_rows, of_sets, y = program.bounds - program.rows @ powers.sum(axis=(0, 2)), np.zeros(0), np.zeros(0)
    if program.demands is not None:
        loads = program.demands.loads
        y = np.where(loads.T > 0, values / loads.sum(axis=1), np.inf).min(axis=1) / 2
        of_sets = values - loads @ y
        # The log of a mean gains at most 1 from the whole budget.
        mu += 1 / (len(of_rows) + len(of_sets)) if linear is None else FIRST_GAP / min(powers.size, len(of_sets))
    mu = mu or 1.0  # with nothing to earn, only the rows count
    of_limits = barrier_weights(shares, streams=powers.size)
    barriers = np.concatenate([np.ones(len(of_rows)), of_limits, np.ones(len(of_sets))])
    slacks = np.concatenate([of_rows, mu * of_limits / shares, of_sets])
    point = Point(ScaledPair.central(powers, mu, pair.R.dtype), slacks, mu * barriers / slacks, y, barriers)
    if linear is None:
        return point
    probe = central_probe(linear, shares, mu) if linear.has_floors else None
    return point._replace(level=mu * (of_limits.sum() + powers.size), probe=probe)


def _predict_and_correct(system: NewtonSystem, point: Point) -> Point:
    predicted = system.step(0.0)
    reach = system.longest(predicted, 1.0)
    centring = max((1 - reach) ** 2, LEAST_CENTRING, min(0.1 * system.imbalance / point.gap, 1))
    step = system.step(centring * point.mu, Step(*(reach * part for part in predicted)))
    length = system.longest(step, TO_BOUNDARY)
    X, Y, slacks, multipliers, y, level, probe = (length * part for part in step)
    moved = Point(
        point.pair.moved(X, Y),
        point.slacks + slacks,
        point.multipliers + multipliers,
        point.y + y,
        point.barriers,
        point.level + float(level.sum()),
        None if point.probe is None else point.probe.moved(*probe),
    )
    # A limit whose share and slack both fall near zero would block every step. Its row makes up for the added slack.
    limits = system.limits
    central_slacks = moved.mu * moved.barriers[limits] / moved.multipliers[limits]
    moved.slacks[limits] = np.maximum(moved.slacks[limits], LEAST_PRODUCT * central_slacks)
    return moved
