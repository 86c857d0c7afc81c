"""Newton's system at one point. Each tone's covariances are eliminated, which leaves the rows that couple them."""

from functools import partial

import numpy as np

from cvx_mimo._conic.scaled_pair import ScaledPair
from cvx_mimo._core.arrays import Array, herm
from cvx_mimo._core.spending import Spending, best_spending
from cvx_mimo._solvers.interior_point.log_dets import by_tones
from cvx_mimo._solvers.interior_point.newton import RIDGE, Inverse, coordinates, joined, matrices
from cvx_mimo._solvers.interior_point.program import Demands, Point, Program, Step
from cvx_mimo._solvers.interior_point.shares import Probe, Shares, Slopes


class NewtonSystem:
    """The linearised conditions at one point, factored once for both of its steps.

    Attributes:
        value: The objective's size: a log of a mean counts as 1.
        limits: Where the limits on the base station stand among the rows.
        imbalance: How far the conditions on G, on the rows and on y are from holding, in the units of the gap.
        solve_rows: Solves the small system that is left once Q is eliminated. It holds nothing else in memory.
    """

    def __init__(self, program: Program, point: Point) -> None:
        pair, linear, demands = point.pair, program.linear, program.demands
        self._point, self._signs = point, np.zeros(0) if linear is None else linear.signs
        self.limits = limits = slice(len(program.bounds), len(program.bounds) + len(self._signs))
        self._shares = None if linear is None else Shares(linear, program.H, point.multipliers[limits])
        self._probe = None if linear is None or point.probe is None else Probe(linear, point.probe)
        heights = program.heights if demands is None else program.heights + point.multipliers[limits.stop :]
        values, gradients, self._inverse, slopes = _expanded(program, pair, heights, self._shares)
        self.value, levels = float(program.heights @ values) + (demands is not None), coordinates(pair.diagonal)

        # Each kind of row adds its slopes in Q, and what it spends.
        budgets = coordinates(herm(pair.R) @ pair.R)[:, None] * program.rows.repeat(pair.R.shape[-1] ** 2, axis=1)
        rows, spent = [budgets], [(budgets @ levels[..., None]).sum(axis=0)[:, 0] - program.bounds]
        if slopes is not None:
            rows.append(slopes.rows)
            spent.append(-heights @ slopes.of_sets - self._signs * point.level)
        if self._probe is not None and point.probe is not None:
            spent[-1] += self._probe.values(point.probe.diagonal)
        if demands is not None:
            rows.append(-gradients)
            spent.append(demands.loads @ point.y - values)
        self._rows = np.concatenate(rows, axis=1)
        self._responses = self._inverse(self._rows)
        self._stationarity = heights @ gradients + levels - point.multipliers[: limits.start] @ budgets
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
        self.solve_rows = partial(_solve_scaled, self._matrix, self._scales[:, None])

    def _values(self, x: Array) -> Array:
        return (self._rows @ x[..., None]).sum(axis=0)[:, 0]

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
        pair, slacks, multipliers, y, barriers, _, probe = self._point
        centring = pair.centring(mu, None if guess is None else guess.X @ guess.Y)
        products = mu * barriers - slacks * multipliers - (0.0 if guess is None else guess.slacks * guess.multipliers)
        free = self._inverse((self._stationarity + coordinates(centring))[:, None])[:, 0]
        excess = self._values(free) + self._overspent + products / multipliers
        of_probe = np.zeros(0)
        if self._probe is not None and probe is not None:
            of_probe = probe.centring(mu, None if guess is None else guess.probe[0] @ guess.probe[1])
            excess[self.limits] += self._probe.values(of_probe)
        wanted = np.zeros(0) if self._spending is None else self._spending.wanted(mu)
        right = np.concatenate([excess, wanted, np.zeros(int(self._shares is not None))])
        change, growth, level = np.split(self.solve_rows(right[:, None])[:, 0], [len(slacks), len(slacks) + len(y)])
        X = matrices(free - change @ self._responses, pair.R)
        if self._probe is not None:
            of_dual = self._probe.change_of_dual(change[self.limits])
            of_probe = np.array([of_probe - of_dual, of_dual])
        return Step(X, centring - X, (products - slacks * change) / multipliers, change, growth * y, level, of_probe)

    def longest(self, step: Step, share: float) -> float:
        """`share` of the way to the boundary, or 1 if that is less."""
        pair, slacks, multipliers, y, _, _, probe = self._point
        changes = np.concatenate([step.slacks / slacks, step.multipliers / multipliers, step.y / y])
        falls = [pair.fastest_fall(np.array([step.X, step.Y])), -changes.min(), share]
        if self._shares is not None:
            falls.append(self._shares.fall(step.multipliers[self.limits]))
        if probe is not None:
            falls.append(probe.fastest_fall(step.probe))
        return float(share / max(falls))


def _expanded(
    program: Program, pair: ScaledPair, heights: Array, shares: Shares | None
) -> tuple[Array, Array, Inverse, Slopes | None]:
    """The log_dets' values, their gradients, the inverse of their Newton matrix, and their slopes in any shares."""
    values, gradients, inverses, slopes = np.zeros(len(heights)), [], [], []
    for tones, log_dets in by_tones(program.H if shares is None else shares.H, program.sets, pair):
        values += log_dets.values
        gradients.append(log_dets.gradients())
        inverses.append((tones, log_dets.newton_inverse(heights)))
        if shares is not None:
            slopes.append(shares.slopes(tones, log_dets, heights))
    return values, np.concatenate(gradients), joined(inverses), Slopes.of_all(slopes) if slopes else None


def _solve_scaled(matrix: Array, scales: Array, columns: Array) -> Array:
    """Rows that `columns` lack count as zeros, and are left out of the answer."""
    right = np.zeros((len(matrix), columns.shape[1]))
    right[: len(columns)] = columns
    return (scales * np.linalg.solve(scales * matrix * scales.T, scales * right))[: len(columns)]
