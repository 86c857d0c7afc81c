"""Mehrotra's predictor and corrector, from a start that need not meet the limits.

It maximises ``Σ height · log_det`` with ``A Q + s = b``. With ν the multipliers of those rows, it follows the points at
which ``G + Z = Aᵀν``, ``Q Z = μ I`` and ``s ν = μ``, as μ falls to zero.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cvx_mimo._core.arrays import Array, herm, inner
from cvx_mimo._solvers.interior_point.cone import ScaledPair
from cvx_mimo._solvers.interior_point.newton import LogDets, coordinates, matrices

# These were tuned by trial, and change only the speed.
TO_BOUNDARY = 0.98
LEAST_CENTRING = 0.02
FIRST_GAP = 4.0  # against what the first powers earn
MAX_STEPS = 100
LEAST_GAP = 1e-15  # as a share of the objective, past which steps are only rounding error


class Program(NamedTuple):
    """Maximise ``Σ_l heights_l · log_det(sets_l)``, with ``Σ tr(rows_i Q) ≤ bounds_i``."""

    H: Array
    sets: Array
    """``(sets, users)``, boolean. The work is least if the users of small sets come first."""
    heights: Array
    rows: Array
    """``(tones, rows, users, rx, rx)``; the axis of tones may have length 1."""
    bounds: Array


class Point(NamedTuple):
    """The primal and dual variables."""

    pair: ScaledPair
    slacks: Array
    multipliers: Array

    @property
    def gap(self) -> float:
        return inner(self.pair.levels, self.pair.levels) + float(self.slacks @ self.multipliers)

    @property
    def mu(self) -> float:
        return self.gap / (self.pair.levels.size + len(self.slacks))


class Step(NamedTuple):
    """A change of each variable of a `Point`, with the matrices scaled."""

    X: Array
    Y: Array
    slacks: Array
    multipliers: Array


def central_powers(caps: Array, streams: int) -> Array:
    """The power on each of a user's `streams` at the centre of the caps and a budget of 1.

    There the slack of each limit is as large as one of the powers under it, and the barrier's slopes balance.
    """
    ranked = np.sort(caps * streams / (streams + 1))
    below = np.append(0, ranked.cumsum()[:-1])
    level = ((1 - below) / (np.arange(len(caps), 0, -1) + 1 / streams)).max()
    return np.minimum(caps / (streams + 1), level / streams)


def points(program: Program, powers: Array) -> Iterator[tuple[Point, float]]:
    """Follows the central path from ``Q = diag(powers)``, until rounding errors stop it.

    With each point comes the objective at the one before, as a scale for its gap.
    """
    point = _first_point(program, powers)
    for _ in range(MAX_STEPS):
        try:
            system = NewtonSystem(program, point)
            if point.gap < LEAST_GAP * system.value:
                return
            point = _predict_and_correct(system, point)
        except np.linalg.LinAlgError:
            return
        yield point, system.value


class NewtonSystem:
    """The linearised conditions at one point, factored once for both of its steps.

    Attributes:
        value: The objective.
        imbalance: How far ``G + Z`` is from ``Aᵀν``, in the units of the gap.
    """

    def __init__(self, program: Program, point: Point) -> None:
        pair, self._point = point.pair, point
        log_dets = LogDets(program.H, program.sets, pair.R, pair.levels)
        self.value = float(program.heights @ log_dets.values)
        self._inverse = log_dets.newton_inverse(program.heights)
        self._rows = coordinates(herm(pair.R)[:, None] @ program.rows @ pair.R[:, None])
        levels = coordinates(pair.diagonal)
        self._stationarity = program.heights @ log_dets.gradients() + levels - point.multipliers @ self._rows
        self._overspent = self._row_values(levels) + point.slacks - program.bounds

        self._responses = self._inverse(self._rows)
        self._schur = np.tensordot(self._rows, self._responses, ([0, 2], [0, 2]))
        self._schur[np.diag_indices_from(self._schur)] += point.slacks / point.multipliers
        roots = np.sqrt(pair.levels)
        weights = coordinates(roots[..., None] * roots[..., None, :])
        self.imbalance = float(np.abs(self._stationarity * weights).sum() + np.abs(self._overspent) @ point.multipliers)

    def step(self, mu: float, guess: Step | None = None) -> Step:
        """Towards the central point for `mu`. The products of two changes are taken from `guess`."""
        pair, slacks, multipliers = self._point
        centring = pair.centring(mu, 0.0 if guess is None else guess.X @ guess.Y)
        products = mu - slacks * multipliers - (0.0 if guess is None else guess.slacks * guess.multipliers)
        free = self._inverse((self._stationarity + coordinates(centring))[:, None])[:, 0]
        change = np.linalg.solve(self._schur, self._row_values(free) + self._overspent + products / multipliers)
        X = matrices(free - change @ self._responses, pair.R)
        return Step(X, centring - X, (products - slacks * change) / multipliers, change)

    def _row_values(self, x: Array) -> Array:
        return (self._rows @ x[..., None]).sum(axis=0)[:, 0]


def _first_point(program: Program, powers: Array) -> Point:
    pair = ScaledPair.central(powers, 1.0, np.result_type(program.H, program.rows))
    gradients = LogDets(program.H, program.sets, pair.R, pair.levels).gradients()
    earned = inner(program.heights @ gradients, coordinates(pair.diagonal))
    mu = FIRST_GAP * earned / powers.size
    slacks = program.bounds - (np.einsum("nikaa->nika", program.rows).real * powers[:, None]).sum(axis=(0, 2, 3))
    return Point(ScaledPair.central(powers, mu, pair.R.dtype), slacks, mu / slacks)


def _predict_and_correct(system: NewtonSystem, point: Point) -> Point:
    predicted = system.step(0.0)
    reach = _longest(point, predicted, 1.0)
    centring = max((1 - reach) ** 2, LEAST_CENTRING, min(0.1 * system.imbalance / point.gap, 1))
    step = system.step(centring * point.mu, Step(*(reach * part for part in predicted)))
    length = _longest(point, step, TO_BOUNDARY)
    X, Y, slacks, multipliers = (length * part for part in step)
    return Point(point.pair.moved(X, Y), point.slacks + slacks, point.multipliers + multipliers)


def _longest(point: Point, step: Step, share: float) -> float:
    """`share` of the way to the boundary, or 1 if that is less."""
    falls = [
        point.pair.fastest_fall(np.array([step.X, step.Y])),
        -(step.slacks / point.slacks).min(),
        -(step.multipliers / point.multipliers).min(),
    ]
    return share / max(*falls, share)
