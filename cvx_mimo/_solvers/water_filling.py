"""``"closed-form"``: tones of one power each, with a bandwidth, a floor and a mask, under one budget.

At the water level L, a tone of weight w and gain g gets ``w L − 1/g``, clipped to its floor and its mask. Their sum is
piecewise linear in L, so one sort finds the level that spends the budget.
"""

import math

import numpy as np

from cvx_mimo._core.arrays import Array, squared
from cvx_mimo._core.certificate import NO_PROOF, ROUNDING, Certificate
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.solutions import Settings
from cvx_mimo._solvers.driver import Iterate, Iterates

SPENT = 1e-12  # the share of the budget that rounding may leave over, or overspend


def filled(problem: Problem, settings: Settings) -> Iterates:
    """It stalls if the floors or the masks leave the budget nothing to decide."""
    assert problem.limits.masks is not None
    least, most, must_spend_budget = problem.limits.masks
    gains, weights = squared(problem.H).sum(axis=(1, 2, 3)), problem.weights_by_tone[:, 0]
    is_heard = gains * weights > 0
    if np.any(least > most) or not least.sum() < problem.power or not is_heard.any():
        yield Iterate(problem.zeros(), proof=NO_PROOF)
        return
    powers = least.copy()
    heard = (each[is_heard] for each in (weights, 1 / np.where(is_heard, gains, 1), least, most))
    powers[is_heard], level = _powers_and_level(problem.power - least[~is_heard].sum(), *heard)
    unspent = (problem.power - powers.sum()) / problem.power
    is_feasible = unspent >= -SPENT and not (must_spend_budget and unspent > SPENT)

    slopes = weights * gains / (1 + gains * powers)
    marginal = float(max(1 / level, slopes[most == math.inf].max(initial=0)))
    # The tangent plane is highest where each tone that is steeper than the marginal is at its mask.
    highest = marginal * problem.power + (slopes - marginal) @ np.where(slopes > marginal, most, least)
    value, gap = float(weights @ np.log1p(gains * powers)), float(max(highest - slopes @ powers, 0))
    proof = Certificate(value, value * (1 + ROUNDING) + gap, marginal)
    yield Iterate(powers.astype(problem.H.dtype).reshape(-1, 1, 1, 1), proof=proof if is_feasible else NO_PROOF)


def _powers_and_level(budget: float, weights: Array, noises: Array, least: Array, most: Array) -> tuple[Array, float]:
    """The powers, and the level, which is infinite if the masks add up to no more than the budget."""
    if most.sum() <= budget:
        return most, math.inf
    corners = np.append(noises + least, noises + np.minimum(most, 2 * budget)) / np.tile(weights, 2)
    order = np.argsort(corners, kind="stable")
    widths = np.append(weights, -weights)[order].cumsum()  # of the tones that are filling, past each corner
    spent = least.sum() + np.append(0, np.cumsum(widths[:-1] * np.diff(corners[order])))
    level = float(np.interp(budget, spent, corners[order]))
    powers = np.clip(weights * level - noises, least, most)
    # At a low SNR the subtraction loses digits, which one more exact step restores to the sum.
    filling = weights * ((least < powers) & (powers < most))
    return np.clip(powers + (budget - powers.sum()) * filling / (filling.sum() or 1), least, most), level
