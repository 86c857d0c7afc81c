"""The condition on rates y that have the largest mean at prices c, linearised for Newton's method.

Each cost ``c y`` must equal that rate's share θ in the mean, and ``θ ∝ w y^(1 − alpha)``. The equation has two forms,
so that alpha never multiplies an error by more than 1. Both give a step as

    by_prices @ (dc / c) + by_rates @ (dy / y) = wanted(μ)
"""

from typing import TypeAlias

import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo._core.fairness import Mean


class CostsFromRates:
    """``c y = θ + μ``, for an alpha up to 1. The barrier μ holds up the rates that tend to zero."""

    def __init__(self, mean: Mean, y: Array, costs: Array, mu: float) -> None:
        self._shares, self._costs = mean.shares(y), costs
        bend = (1 - mean.alpha) * self._shares / (self._shares + mu)
        self.by_prices = np.eye(len(y))
        self.by_rates = np.diag(1 - bend) + np.outer(bend, self._shares)
        self.imbalance = float(np.abs(self._shares + mu - costs).sum())

    def wanted(self, mu: float) -> Array:
        return _step_for((self._shares + mu) / self._costs)


class RatesFromPrices:
    """``y ∝ (w / c)^(1 / alpha)`` and ``c · y = 1``, for a larger alpha. As it grows, the rates become one level."""

    def __init__(self, mean: Mean, y: Array, costs: Array) -> None:
        prices, total = costs / y, costs.sum()
        average = np.tile(costs / total, (len(y), 1))
        lacks = (np.log(mean.weights) - np.log(prices)) / mean.alpha - np.log(y)
        self._wanted = lacks - average @ lacks + _step_for(1 / total)
        self.by_prices = average + (np.eye(len(y)) - average) / mean.alpha
        self.by_rates = np.eye(len(y))
        self.imbalance = float(abs(total - 1) + np.log(mean.most_for(prices, total) / mean.of(y)))

    def wanted(self, mu: float) -> Array:
        return self._wanted


Spending: TypeAlias = CostsFromRates | RatesFromPrices


def best_spending(mean: Mean, y: Array, costs: Array, mu: float) -> Spending:
    """The condition at these rates and costs. Its `imbalance` is how far it is from holding, as a share of the mean."""
    return CostsFromRates(mean, y, costs, mu) if mean.alpha <= 1 else RatesFromPrices(mean, y, costs)


def _step_for(ratios: Array) -> Array:
    """The relative change that multiplies by `ratios`. A ratio may be huge, so a rise is taken in logarithms."""
    return np.where(ratios > 1, np.log(np.maximum(ratios, 1)), ratios - 1)
