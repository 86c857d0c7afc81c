"""What any feasible Q proves: the rate that it attains, and a bound that no other Q can pass."""

import math
from typing import NamedTuple

import numpy as np

from cvx_mimo._core.arrays import Array, herm, hermitian_part, inner
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.projection import project
from cvx_mimo._core.rate import Rate, traces

ROUNDING = 1e-14
"""The relative error allowed for in the value and the gap."""


FINEST_TOL = 1e-13
"""Rounding error prevents a proof of less."""


class Certificate(NamedTuple):
    """The optimum lies between `value` and `upper_bound`, and `marginal` is the slope of the next unit of power."""

    value: float
    upper_bound: float
    marginal: float

    def proves(self, tol: float) -> bool:
        return self.upper_bound - self.value <= tol * self.value


NO_PROOF = Certificate(0.0, math.inf, 0.0)


def certify(problem: Problem, Q: Array) -> Certificate:
    """The rate is concave, so it lies under its tangent plane at Q; the bound is that plane's maximum.

    For the plain sum rate the bound is tighter. If S' belongs to any feasible point, the plane rises by
    ``tr(S⁻¹S') − n`` over n dimensions, and ``log det(S⁻¹S') ≤ n log(tr(S⁻¹S') / n)`` since a geometric mean is at most
    the arithmetic one.
    """
    rate = Rate.at(problem.H, problem.weights, Q)
    G = rate.gradient
    if problem.caps is None:
        marginal = top_eigenvalue(G)
        best = problem.power * marginal
    else:
        best, marginal = spend_greedily(steepest_slopes(G), problem.power, problem.caps)
    gap = max(best - inner(G, Q), 0.0)
    if problem.is_plain:
        dimension = len(G) * problem.H.shape[-1]
        gap = dimension * math.log1p(gap / dimension)
    if not math.isfinite(rate.value + gap):
        raise FloatingPointError("the solver broke down numerically; please report these channels")
    return Certificate(rate.value, rate.value * (1 + ROUNDING) + gap, marginal)


def audit(problem: Problem, Q: Array) -> tuple[Certificate, float]:
    """What the feasible point nearest to anyone's Q proves, and by what share of the power Q breaks a constraint."""
    spent = traces(Q)
    excess = [spent.sum() - problem.power, -np.linalg.eigvalsh(hermitian_part(Q)).min(), np.abs(Q - herm(Q)).max()]
    if problem.caps is not None:
        excess.append((spent - problem.caps).max())
    return certify(problem, project(Q, problem.power, problem.caps)), max(0.0, *excess) / (problem.spendable or 1.0)


def multipliers(problem: Problem, Q: Array, marginal: float, worth: float = 1.0) -> tuple[Array, Array]:
    """The duals of each cap and each ``Q_k ⪰ 0``, at an optimum of ``worth · rate`` whose budget's is `marginal`."""
    G = worth * Rate.at(problem.H, problem.weights, Q).gradient
    prices = np.zeros(G.shape[1])
    if problem.caps is not None:
        prices = np.maximum(steepest_slopes(G) - marginal, 0)
    return prices, (marginal + prices)[:, None, None] * np.eye(G.shape[-1]) - G


def steepest_slopes(G: Array) -> Array:
    """Each user's largest eigenvalue, over all tones."""
    return np.linalg.eigvalsh(G)[..., -1].max(axis=0)


def top_eigenvalue(G: Array) -> float:
    """The largest eigenvalue of any block. A block whose trace is under some diagonal entry cannot hold it."""
    diagonals = np.einsum("...aa->...a", G).real
    contenders = diagonals.sum(axis=-1) >= diagonals.max() * (1 - 1e-9)
    return float(np.linalg.eigvalsh(G[contenders]).max()) if contenders.any() else math.nan


def spend_greedily(slopes: Array, power: float, caps: Array) -> tuple[float, float]:
    """The most that `power` earns at these slopes within the caps, and the slope of the next unit."""
    order = np.argsort(-slopes)
    filled = np.minimum(caps[order], 2 * power + 1e-300).cumsum()
    spent = np.diff(np.minimum(filled, power), prepend=0)
    has_room = filled > power * (1 + 1e-12)
    return float(spent @ slopes[order]), float(slopes[order][has_room][0]) if has_room.any() else 0.0
