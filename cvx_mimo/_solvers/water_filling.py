"""``"closed-form"``: tones of one power each, with a bandwidth, a floor and a mask, under one budget.

At the water level L, a tone of weight w and gain g gets ``w L − 1/g``, clipped to its floor and its mask. Their sum is
piecewise linear in L, so one sort finds the level that spends the budget.
"""

import math
from typing import NamedTuple

import numpy as np

from cvx_mimo._core.arrays import Array, squared
from cvx_mimo._core.certificate import ROUNDING, Certificate
from cvx_mimo._core.problem import Problem
from cvx_mimo._core.rows import Rows
from cvx_mimo._core.solution import Settings, Solution
from cvx_mimo._solvers.closed_form import NAME
from cvx_mimo._solvers.driver import Iterate, drive

SPENT = 1e-12  # the share of the budget that rounding may leave over, or overspend


class _Side(NamedTuple):
    """Each tone's tightest mask, or its highest floor; and for those `tones` that have one, its row and coefficient."""

    amounts: Array
    tones: Array
    rows: Array
    slopes: Array


def solve(problem: Problem, rows: Rows, settings: Settings) -> Solution | None:
    """None if the floors or the masks leave the budget nothing to decide, or rounding spoils the proof."""
    tones, is_mask = len(problem.H), rows.rows < len(rows.bounds) - 1
    own = rows._replace(A=rows.A[is_mask], rows=rows.rows[is_mask], blocks=rows.blocks[is_mask])
    gains, weights = squared(problem.H).sum(axis=(1, 2, 3)), problem.weights_by_tone[:, 0]
    masks, floors = _tightest(own, tones, 1), _tightest(own, tones, -1)
    least, is_heard = np.maximum(floors.amounts, 0), gains * weights > 0
    if np.any(least > masks.amounts) or not least.sum() < problem.power or not is_heard.any():
        return None
    powers = least.copy()
    budget = problem.power - least[~is_heard].sum()
    heard = (each[is_heard] for each in (weights, 1 / np.where(is_heard, gains, 1), least, masks.amounts))
    powers[is_heard], level = _filled(budget, *heard)
    unspent = (problem.power - powers.sum()) / problem.power
    if unspent < -SPENT or (rows.is_equality[-1] and unspent > SPENT):
        return None

    slopes = weights * gains / (1 + gains * powers)
    prices = np.zeros(len(rows.bounds))
    prices[-1] = marginal = max(1 / level, slopes[masks.amounts == math.inf].max(initial=0))
    prices[masks.rows] = np.maximum(slopes - marginal, 0)[masks.tones] / masks.slopes
    prices[floors.rows] = (np.minimum(slopes - marginal, 0) * (least > 0))[floors.tones] / floors.slopes
    value, gap = float(weights @ np.log1p(gains * powers)), max(prices @ rows.bounds - slopes @ powers, 0)
    proof = Certificate(value, value * (1 + ROUNDING) + float(gap), float(marginal))
    if not proof.proves(settings.tol):
        return None
    Q = powers.astype(problem.H.dtype).reshape(tones, 1, 1, 1)
    return drive(problem, settings, NAME, iter([Iterate(Q, proof=proof)]))._replace(prices=prices)


def _tightest(rows: Rows, tones: int, sign: int) -> _Side:
    """Masks for the sign 1, and floors for −1."""
    chosen = np.flatnonzero(sign * rows.A[:, 0, 0].real > 0)
    slopes = rows.A[chosen, 0, 0].real
    limits = rows.bounds[rows.rows[chosen]] / slopes
    order = np.argsort(sign * limits, kind="stable")
    limited, firsts = np.unique(rows.blocks[chosen[order]], return_index=True)
    amounts = np.full(tones, sign * math.inf)
    amounts[limited] = limits[order[firsts]]
    return _Side(amounts, limited, rows.rows[chosen[order[firsts]]], slopes[order[firsts]])


def _filled(budget: float, weights: Array, noises: Array, least: Array, most: Array) -> tuple[Array, float]:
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
