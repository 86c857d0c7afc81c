"""How fair some rates are, and what any prices prove about the fairest."""

from typing import NamedTuple

import numpy as np

from cvx_mimo._core.arrays import Array

STEEPEST = 1e300  # a larger exponent could overflow, and gives the same mean to every digit


class Mean(NamedTuple):
    """The power mean of exponent ``1 − alpha``, which ranks rates as ``Σ w U(r)`` does; ``min r / w`` if alpha is ∞.

    The weights are positive. Logarithms keep any alpha from overflowing.
    """

    alpha: float
    weights: Array

    def of(self, rates: Array) -> float:
        if self.alpha == np.inf:
            return float((rates / self.weights).min())
        with np.errstate(divide="ignore"):
            return float(np.exp(_log_mean(np.log(rates), 1 - self.alpha, self.weights)))

    def shares(self, rates: Array) -> Array:
        """The derivatives of the mean's logarithm in the logarithms of positive rates. They sum to 1."""
        logs = np.log(self.weights) + (1 - self.alpha) * np.log(rates)
        shares = np.exp(logs - logs.max())
        return np.asarray(shares / shares.sum())

    def most_for(self, prices: Array, worth: float) -> float:
        """The largest mean of any rates with ``prices · rates ≤ worth``. This is Hölder's inequality."""
        if self.alpha == np.inf:
            return float(worth / (prices @ self.weights))
        logs = np.log(prices * self.weights.sum() / self.weights)
        return float(worth * np.exp(-_log_mean(logs, 1 - 1 / self.alpha, self.weights)))


def _log_mean(logs: Array, exponent: float, weights: Array) -> float:
    """The logarithm of the power mean of ``exp(logs)``."""
    shares = weights / weights.sum()
    if exponent == 0:
        return float(shares @ logs)
    leading = logs.max() if exponent > 0 else logs.min()
    if leading == -np.inf:
        return -np.inf
    exponent = min(max(exponent, -STEEPEST), STEEPEST)
    powers = exponent * (logs - leading)
    shortfall = shares @ np.expm1(powers)  # keeps its digits when the exponent is nearly zero
    return float(leading + (np.log1p(shortfall) if shortfall > -0.5 else np.log(shares @ np.exp(powers))) / exponent)
