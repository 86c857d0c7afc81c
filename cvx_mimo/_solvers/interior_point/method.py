"""Mehrotra's predictor and corrector, on nested log_dets under a budget and caps.

It maximises ``Σ height · log_det + log mean(y)`` under the rows ``A Q + s = b`` and ``C y + s = log_det``. With ν their
multipliers, it follows the points at which ``G + Z = Aᵀν``, ``Q Z = μ I``, ``s ν = μ`` and y is the best at the prices
``Cᵀν``, as μ falls to zero. G is the gradient of the log_dets under their heights and multipliers.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cvx_mimo._conic.scaled_pair import ScaledPair
from cvx_mimo._core.arrays import Array, herm, inner
from cvx_mimo._core.fairness import Mean
from cvx_mimo._core.spending import Spending, best_spending
from cvx_mimo._solvers.interior_point.newton import RIDGE, LogDets, coordinates, matrices

# These were tuned by trial, and change only the speed.
TO_BOUNDARY = 0.98
LEAST_CENTRING = 0.02
FIRST_GAP = 4.0  # against what the first powers earn
MAX_STEPS = 100
LEAST_GAP = 1e-15  # as a share of the objective, past which steps are only rounding error


class Demands(NamedTuple):
    """Positive unknowns y whose `mean` counts, with ``loads_l · y ≤ log_det(sets_l)`` for every set."""

    loads: Array
    mean: Mean


class Program(NamedTuple):
    """Maximise ``Σ heights · log_det(sets)``, plus the log of a mean of `demands`, with ``tr(rows Q) ≤ bounds``."""

    H: Array
    sets: Array
    """``(sets, users)``, boolean. The work is least if the users of small sets come first."""
    heights: Array
    """``(tones, sets)``. Here and in `rows`, the axis of tones may have length 1."""
    rows: Array
    """``(tones, rows, users, rx, rx)``"""
    bounds: Array
    demands: Demands | None = None


class Point(NamedTuple):
    """The primal and dual variables. The slacks and multipliers are the rows', and then any demands' on each set."""

    pair: ScaledPair
    slacks: Array
    multipliers: Array
    y: Array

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
    y: Array


def points(program: Program, start: Array | Point) -> Iterator[tuple[Point, "NewtonSystem"]]:
    """Follows the central path from a point, or from powers with ``Q = diag(powers)``, until rounding errors stop it.

    With each point comes the system at the one before, whose value is a scale for its gap.
    """
    point = start if isinstance(start, Point) else _first_point(program, start)
    for _ in range(MAX_STEPS):
        try:
            system = NewtonSystem(program, point)
            if point.gap < LEAST_GAP * system.value:
                return
            point = _predict_and_correct(system, point)
        except np.linalg.LinAlgError:
            return
        yield point, system


class NewtonSystem:
    """The linearised conditions at one point, factored once for both of its steps.

    Attributes:
        value: The objective's size: a log of a mean counts as 1.
        imbalance: How far the conditions on G, on the rows and on y are from holding, in the units of the gap.
    """

    def __init__(self, program: Program, point: Point) -> None:
        pair, linear = point.pair, len(program.bounds)
        self._point = point
        log_dets = LogDets(program.H, program.sets, pair.R, pair.levels)
        gradients, levels, heights = log_dets.gradients(), coordinates(pair.diagonal), program.heights
        self.value = float((heights * log_dets.by_tone).sum())
        rows = coordinates(herm(pair.R)[:, None] @ program.rows @ pair.R[:, None])
        if program.demands is not None:
            self.value += 1
            heights = heights + point.multipliers[linear:]
            rows = np.concatenate([rows, -gradients], axis=1)
        self._inverse = log_dets.newton_inverse(heights)
        self._rows, self._responses = rows, self._inverse(rows)
        spent = self._values(levels)[:linear] - program.bounds
        if program.demands is not None:
            spent = np.append(spent, program.demands.loads @ point.y - log_dets.values)
        rise = (program.heights[:, None] @ gradients)[:, 0]
        self._stationarity = rise + levels - point.multipliers @ rows
        self._overspent = spent + point.slacks

        # Only the rows couple the tones. Those that bind may repeat one another, which would make this singular.
        self._matrix = np.tensordot(rows, self._responses, axes=((0, 2), (0, 2)))
        self._matrix += np.diag(np.maximum(point.slacks / point.multipliers, RIDGE * self._matrix.diagonal()))
        roots = np.sqrt(pair.levels)
        weights = coordinates(roots[..., None] * roots[..., None, :])
        self.imbalance = float(np.abs(self._stationarity * weights).sum())
        self.imbalance += float(np.abs(self._overspent * point.multipliers).sum())
        self._spending: Spending | None = None
        if program.demands is not None:
            self._add_demands(program.demands, linear)
        self._scales = np.append(self._matrix.diagonal()[: len(spent)] ** -0.5, np.ones(len(point.y)))[:, None]

    def _values(self, x: Array) -> Array:
        return (self._rows @ x[..., None]).sum(axis=0)[:, 0]

    def _solve(self, columns: Array) -> Array:
        scales = self._scales
        return scales * np.linalg.solve(scales * self._matrix * scales.T, scales * columns)

    def _add_demands(self, demands: Demands, linear: int) -> None:
        """Borders the matrix with the relative changes of y, and with the condition on y."""
        y, multipliers, mu = self._point.y, self._point.multipliers, self._point.mu
        loads = np.vstack([np.zeros((linear, len(y))), demands.loads * y])
        costs = multipliers @ loads
        self._spending = spending = best_spending(demands.mean, y, costs, mu)
        self._matrix = np.block([[self._matrix, -loads], [spending.by_prices @ (loads / costs).T, spending.by_rates]])
        self.imbalance += spending.imbalance

    def step(self, mu: float, guess: Step | None = None) -> Step:
        """Towards the central point for `mu`. The products of two changes are taken from `guess`."""
        pair, slacks, multipliers, y = self._point
        centring = pair.centring(mu, None if guess is None else guess.X @ guess.Y)
        products = mu - slacks * multipliers - (0.0 if guess is None else guess.slacks * guess.multipliers)
        free = self._inverse((self._stationarity + coordinates(centring))[:, None])[:, 0]
        excess = self._values(free) + self._overspent + products / multipliers
        wanted = np.zeros(0) if self._spending is None else self._spending.wanted(mu)
        changes = self._solve(np.append(excess, wanted)[:, None])[:, 0]
        change, growth = changes[: len(slacks)], changes[len(slacks) :]
        X = matrices(free - change @ self._responses, pair.R)
        return Step(X, centring - X, (products - slacks * change) / multipliers, change, growth * y)

    def sensitivity(self) -> Array:
        """How fast each multiplier falls as each row's bound rises: minus the Hessian of the optimum in the bounds."""
        count = len(self._point.slacks)
        return self._solve(np.eye(len(self._matrix), count))[:count]


def _first_point(program: Program, powers: Array) -> Point:
    """Central at ``Q = diag(powers)``."""
    pair = ScaledPair.central(powers, 1.0, np.result_type(program.H, program.rows))
    log_dets = LogDets(program.H, program.sets, pair.R, pair.levels)
    earned = inner((program.heights[:, None] @ log_dets.gradients())[:, 0], coordinates(pair.diagonal))
    mu = FIRST_GAP * earned / powers.size
    spent = (np.einsum("nikaa->nika", program.rows).real * powers[:, None]).sum(axis=(2, 3))
    slacks, y = program.bounds - spent.sum(axis=0), np.zeros(0)
    if program.demands is not None:
        loads = program.demands.loads
        y = np.where(loads.T > 0, log_dets.values / loads.sum(axis=1), np.inf).min(axis=1) / 2
        slacks = np.append(slacks, log_dets.values - loads @ y)
        mu += 1 / len(slacks)
    mu = mu or 1.0  # with nothing to earn, only the rows count
    return Point(ScaledPair.central(powers, mu, pair.R.dtype), slacks, mu / slacks, y)


def _predict_and_correct(system: NewtonSystem, point: Point) -> Point:
    predicted = system.step(0.0)
    reach = _longest(point, predicted, 1.0)
    centring = max((1 - reach) ** 2, LEAST_CENTRING, min(0.1 * system.imbalance / point.gap, 1))
    step = system.step(centring * point.mu, Step(*(reach * part for part in predicted)))
    length = _longest(point, step, TO_BOUNDARY)
    X, Y, slacks, multipliers, y = (length * part for part in step)
    return Point(point.pair.moved(X, Y), point.slacks + slacks, point.multipliers + multipliers, point.y + y)


def _longest(point: Point, step: Step, share: float) -> float:
    """`share` of the way to the boundary, or 1 if that is less."""
    changes = np.concatenate([step.slacks / point.slacks, step.multipliers / point.multipliers, step.y / point.y])
    return share / max(point.pair.fastest_fall(np.array([step.X, step.Y])), -changes.min(), share)
