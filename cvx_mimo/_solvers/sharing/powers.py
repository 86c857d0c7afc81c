"""Newton's method on each user's power, with its beams fixed. That costs far less than a relaxation.

It gives the powers at which some orders attain some rates, and the prices at which those powers are the best.
"""

from typing import NamedTuple

import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo._core.corners import Corners
from cvx_mimo._solvers.sharing.mixture import Mixture

# These were tuned by trial, and change only the speed.
MAX_STEPS, MAX_SORTS = 16, 24
LONGEST_STEP = 2.0  # in the logarithm of a power
ROUGHLY = 0.02  # the miss in the rates at which orders are compared
FIRST_STRIDE, LEAST_STRIDE, SHORTER, LONGER = 0.5, 0.01, 0.5, 1.3


class Fit(NamedTuple):
    """A factor on each user's power, and the slope of each rate in each factor. Those are None if a rate is zero."""

    factors: Array
    slopes: Array | None


def fitted(corners: Corners, mixture: Mixture, wanted: Array, miss: float, start: Array | float = 1.0) -> Fit:
    """The `mixture` then gives the `wanted` rates, to about the square of `miss`. The powers may break any limit."""
    factors, least = start * np.ones(len(wanted)), np.inf
    for _ in range(MAX_STEPS):
        rates, slopes = mixture.with_slopes(corners.scaled(factors))
        if not rates.all():
            return Fit(factors, None)
        growths, own = np.log(wanted / rates), slopes.diagonal()
        step = np.linalg.solve(slopes / own[:, None], rates * growths / own)
        found = Fit(factors * np.exp(step.clip(-LONGEST_STEP, LONGEST_STEP)), slopes / factors)
        if not miss < np.abs(growths).max() < least:
            break
        factors, least = found.factors, np.abs(growths).max()
    return found


def cheaper_order(corners: Corners, order: Array, wanted: Array, costs: Array) -> Array:
    """One in which the `wanted` rates cost less, or else the same. `costs` is what each user's power costs now.

    The best order is that of its own prices. Sorting by those would overshoot, so each user moves only part of the way.
    """

    def fit_of(order: Array, start: Array | float) -> Fit:
        return fitted(corners, Mixture(order[None], np.ones(1), wanted), wanted, ROUGHLY, start)

    best, stride, ranks = fit_of(order, 1.0), FIRST_STRIDE, None
    for _ in range(MAX_SORTS):
        if best.slopes is None or stride < LEAST_STRIDE:
            break
        prices = np.abs(np.linalg.solve(best.slopes.T, costs))
        own = np.log(prices / prices.sum())
        ranks = np.sort(own)[::-1][np.argsort(order)] if ranks is None else ranks
        moved = ranks + stride * (own - ranks)
        trial = np.argsort(-moved, kind="stable")
        if np.array_equal(trial, order):
            if np.all(np.diff(own[order]) <= 0):
                break
            ranks = moved
        elif costs @ (fit := fit_of(trial, best.factors)).factors < costs @ best.factors:
            best, order, ranks, stride = fit, trial, moved, min(LONGER * stride, 1)
        else:
            stride *= SHORTER
    return order
