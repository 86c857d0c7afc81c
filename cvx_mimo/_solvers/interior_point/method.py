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
from cvx_mimo._core.linear import Linear
from cvx_mimo._core.spending import Spending, best_spending
from cvx_mimo._solvers.interior_point.newton import RIDGE, LogDets, coordinates, matrices
from cvx_mimo._solvers.interior_point.shares import Probe, Shares, Slopes, central_probe, first_shares

# These were tuned by trial, and change only the speed.
TO_BOUNDARY = 0.98
LEAST_CENTRING = 0.02
LEAST_PRODUCT = 0.01  # of the mean product of a slack and its multiplier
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
    linear: Linear | None = None
    """Limits on the base station, in whose basis H is. The rows then hold the budget of their merge."""
    demands: Demands | None = None


class Point(NamedTuple):
    """The primal and dual variables.

    The slacks and the multipliers are the rows', then those of any linear limits, and then any demands' on each set.
    shares.py says what the `level` and the `probe` are.
    """

    pair: ScaledPair
    slacks: Array
    multipliers: Array
    y: Array
    level: float = 0.0
    probe: ScaledPair | None = None

    @property
    def gap(self) -> float:
        return sum(inner(each, each) for each in self._levels) + float(self.slacks @ self.multipliers)

    @property
    def mu(self) -> float:
        return self.gap / (sum(each.size for each in self._levels) + len(self.slacks))

    @property
    def _levels(self) -> list[Array]:
        return [pair.levels for pair in (self.pair, self.probe) if pair is not None]


class Step(NamedTuple):
    """A change of each variable of a `Point`, with the matrices scaled. The probe's X and Y are stacked."""

    X: Array
    Y: Array
    slacks: Array
    multipliers: Array
    y: Array
    level: Array
    probe: Array


def points(program: Program, start: Array | Point) -> Iterator[tuple[Point, "NewtonSystem"]]:
    """Follows the central path from a point, or from powers with ``Q = diag(powers)``, until rounding errors stop it.

    With each point comes the system at the one before, whose value is a scale for its gap.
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
        yield point, system


class NewtonSystem:
    """The linearised conditions at one point, factored once for both of its steps.

    Attributes:
        value: The objective's size: a log of a mean counts as 1.
        limits: Where the limits on the base station stand among the rows.
        imbalance: How far the conditions on G, on the rows and on y are from holding, in the units of the gap.
    """

    def __init__(self, program: Program, point: Point) -> None:
        pair, linear, demands = point.pair, program.linear, program.demands
        self._point, self._signs = point, np.zeros(0) if linear is None else linear.signs
        self.limits = limits = slice(len(program.bounds), len(program.bounds) + len(self._signs))
        self._shares = None if linear is None else Shares(linear, program.H, point.multipliers[limits])
        self._probe = None if linear is None or point.probe is None else Probe(linear, point.probe)
        log_dets = LogDets(program.H if self._shares is None else self._shares.H, program.sets, pair.R, pair.levels)
        gradients, levels = log_dets.gradients(), coordinates(pair.diagonal)
        self.value = float((program.heights * log_dets.by_tone).sum()) + (demands is not None)
        heights = program.heights if demands is None else program.heights + point.multipliers[limits.stop :]

        # Each kind of row adds its slopes in Q, and what it spends.
        budgets = coordinates(herm(pair.R)[:, None] @ program.rows @ pair.R[:, None])
        rows, spent = [budgets], [(budgets @ levels[..., None]).sum(axis=0)[:, 0] - program.bounds]
        slopes = None if self._shares is None else self._shares.slopes(log_dets, pair, heights[0])
        if slopes is not None:
            rows.append(slopes.rows)
            spent.append(-heights[0] @ slopes.of_sets - self._signs * point.level)
        if self._probe is not None and point.probe is not None:
            spent[-1] += self._probe.values(point.probe.diagonal)
        if demands is not None:
            rows.append(-gradients)
            spent.append(demands.loads @ point.y - log_dets.values)
        self._inverse, self._rows = log_dets.newton_inverse(heights), np.concatenate(rows, axis=1)
        self._responses = self._inverse(self._rows)
        self._stationarity = (heights[:, None] @ gradients)[:, 0] + levels - point.multipliers[: limits.start] @ budgets
        self._overspent = np.concatenate(spent) + point.slacks

        # Only the rows couple the tones. Those that bind may repeat one another, which would make this singular.
        self._matrix = np.tensordot(self._rows, self._responses, axes=((0, 2), (0, 2)))
        if slopes is not None:
            self._add_slopes(slopes)
        self._matrix += np.diag(np.maximum(point.slacks / point.multipliers, RIDGE * self._matrix.diagonal()))
        self._scales = self._matrix.diagonal() ** -0.5
        roots = np.sqrt(pair.levels)
        weights = coordinates(roots[..., None] * roots[..., None, :])
        self.imbalance = float(np.abs(self._stationarity * weights).sum())
        self.imbalance += float(np.abs(self._overspent * point.multipliers).sum())
        self._spending: Spending | None = None
        if demands is not None:
            self._add_demands(demands)
        if slopes is not None:
            self._add_level()

    def _values(self, x: Array) -> Array:
        return (self._rows @ x[..., None]).sum(axis=0)[:, 0]

    def _solve(self, columns: Array) -> Array:
        scales = self._scales[:, None]
        return scales * np.linalg.solve(scales * self._matrix * scales.T, scales * columns)

    def _add_slopes(self, slopes: Slopes) -> None:
        limits, sets = self.limits, slice(self.limits.stop, None)
        self._matrix[limits, limits] += slopes.hessian + (0 if self._probe is None else self._probe.hessian)
        if len(self._matrix) > limits.stop:  # the log_dets are rows too
            self._matrix[sets, limits] += slopes.of_sets
            self._matrix[limits, sets] += slopes.of_sets.T

    def _add_level(self) -> None:
        """Borders the matrix with the change of the level, and with the sum of the shares."""
        border = np.zeros((len(self._matrix), 1))
        border[self.limits, 0] = self._signs
        self._matrix = np.block([[self._matrix, border], [border.T, 0]])
        self._scales = np.append(self._scales, 1 / self._scales[self.limits].max())

    def _add_demands(self, demands: Demands) -> None:
        """Borders the matrix with the relative changes of y, and with the condition on y."""
        y, multipliers, mu = self._point.y, self._point.multipliers, self._point.mu
        loads = np.vstack([np.zeros((self.limits.stop, len(y))), demands.loads * y])
        costs = multipliers @ loads
        self._spending = spending = best_spending(demands.mean, y, costs, mu)
        self._matrix = np.block([[self._matrix, -loads], [spending.by_prices @ (loads / costs).T, spending.by_rates]])
        self._scales = np.append(self._scales, np.ones(len(y)))
        self.imbalance += spending.imbalance

    def step(self, mu: float, guess: Step | None = None) -> Step:
        """Towards the central point for `mu`. The products of two changes are taken from `guess`."""
        pair, slacks, multipliers, y, _, probe = self._point
        centring = pair.centring(mu, None if guess is None else guess.X @ guess.Y)
        products = mu - slacks * multipliers - (0.0 if guess is None else guess.slacks * guess.multipliers)
        free = self._inverse((self._stationarity + coordinates(centring))[:, None])[:, 0]
        excess = self._values(free) + self._overspent + products / multipliers
        of_probe = np.zeros(0)
        if self._probe is not None and probe is not None:
            of_probe = probe.centring(mu, None if guess is None else guess.probe[0] @ guess.probe[1])
            excess[self.limits] += self._probe.values(of_probe)
        wanted = np.zeros(0) if self._spending is None else self._spending.wanted(mu)
        right = np.concatenate([excess, wanted, np.zeros(int(self._shares is not None))])
        change, growth, level = np.split(self._solve(right[:, None])[:, 0], [len(slacks), len(slacks) + len(y)])
        X = matrices(free - change @ self._responses, pair.R)
        if self._probe is not None:
            of_dual = self._probe.change_of_dual(change[self.limits])
            of_probe = np.array([of_probe - of_dual, of_dual])
        return Step(X, centring - X, (products - slacks * change) / multipliers, change, growth * y, level, of_probe)

    def longest(self, step: Step, share: float) -> float:
        """`share` of the way to the boundary, or 1 if that is less."""
        pair, slacks, multipliers, y, _, probe = self._point
        changes = np.concatenate([step.slacks / slacks, step.multipliers / multipliers, step.y / y])
        falls = [pair.fastest_fall(np.array([step.X, step.Y])), -changes.min(), share]
        if self._shares is not None:
            falls.append(self._shares.fall(step.multipliers[self.limits]))
        if probe is not None:
            falls.append(probe.fastest_fall(step.probe))
        return float(share / max(falls))

    def sensitivity(self) -> Array:
        """How fast each multiplier falls as each row's bound rises: minus the Hessian of the optimum in the bounds."""
        count = len(self._point.slacks)
        return self._solve(np.eye(len(self._matrix), count))[:count]


def first_point(program: Program, powers: Array) -> Point:
    """Central at ``Q = diag(powers)``."""
    linear, pair = program.linear, ScaledPair.central(powers, 1.0, np.result_type(program.H, program.rows))
    shares = np.zeros(0) if linear is None else first_shares(linear)
    log_dets = LogDets(
        program.H if linear is None else Shares(linear, program.H, shares).H, program.sets, pair.R, pair.levels
    )
    earned = (program.heights[:, None] @ log_dets.gradients())[:, 0] * coordinates(pair.diagonal)
    # Shares can follow only short steps, so there the gap must start above the optimum, and not only above the mean.
    mu = FIRST_GAP * float(earned.sum() / powers.size if linear is None else earned.max())
    spent = (np.einsum("nikaa->nika", program.rows).real * powers[:, None]).sum(axis=(2, 3))
    of_rows, of_sets, y = program.bounds - spent.sum(axis=0), np.zeros(0), np.zeros(0)
    if program.demands is not None:
        loads = program.demands.loads
        y = np.where(loads.T > 0, log_dets.values / loads.sum(axis=1), np.inf).min(axis=1) / 2
        of_sets = log_dets.values - loads @ y
        # The log of a mean gains at most 1 from the whole budget.
        mu += 1 / (len(of_rows) + len(of_sets)) if linear is None else FIRST_GAP / min(powers.size, len(of_sets))
    mu = mu or 1.0  # with nothing to earn, only the rows count
    slacks = np.concatenate([of_rows, mu / shares, of_sets])
    point = Point(ScaledPair.central(powers, mu, pair.R.dtype), slacks, mu / slacks, y)
    if linear is None:
        return point
    probe = central_probe(linear, shares, mu) if linear.has_floors else None
    return point._replace(level=mu * (len(shares) + powers.size), probe=probe)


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
        point.level + float(level.sum()),
        None if point.probe is None else point.probe.moved(*probe),
    )
    # A limit whose share and slack both fall near zero would block every step. Its row makes up for the added slack.
    limits = system.limits
    moved.slacks[limits] = np.maximum(moved.slacks[limits], LEAST_PRODUCT * moved.mu / moved.multipliers[limits])
    return moved
