"""Upper bounds on capacity as a function of power, which hold at every power.

A solve at the power P₀ proves a bound v and a slope λ. With n the most streams, times the largest weight,

    C(P) ≤ v + n log(1 + λ (P − P₀) / n).
"""

from typing import Any, NamedTuple

import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo._core.problems import SNR_RANGE

LADDER = np.array([0, 1e-2, 1e-1, 1 / 3, 3, 1e1, 1e2, 1e3])
"""Powers, in units, at which the master gets a tangent to the cuts. It can then move by decades in one round."""

SHORT_LADDER = np.array([0, 1 / 3, 3])  # a Newton step goes no further

SNR_MARGIN = 100  # keeps the powers safely inside the range that the solvers accept
NEAR_CEILING = 0.9

DOMAIN_MARGIN = 1e-12  # keeps the argument of the logarithm positive at zero power, despite rounding


def power_range(entries: Any, energy: Any) -> tuple[Any, Any]:
    """The power under which channels of this many `entries` count as idle, and the most that they may get."""
    energy = np.where(energy > 0, energy, 1.0)
    return SNR_RANGE[0] * SNR_MARGIN * entries / energy, SNR_RANGE[1] / SNR_MARGIN / energy


class Cuts(NamedTuple):
    """Such bounds, with a row for each solve and a column for each term."""

    power: Array
    value: Array
    slope: Array
    streams: Array

    @classmethod
    def none(cls, terms: int) -> "Cuts":
        return cls(*np.zeros((4, 0, terms)))

    @classmethod
    def of(cls, power: Array, value: Array, slope: Array, streams: Array) -> "Cuts":
        """A larger n gives a weaker bound, so it is safe to raise."""
        return cls(power, value, slope, np.maximum(streams, slope * power * (1 + DOMAIN_MARGIN)))

    def plus(self, power: Array, value: Array, slope: Array, streams: Array) -> "Cuts":
        """With one more row."""
        return Cuts(*(np.vstack(pair) for pair in zip(self, self.of(power, value, slope, streams), strict=True)))

    def at(self, power: Array) -> tuple[Array, Array]:
        """Each cut's value and slope at `power`, which broadcasts against the cuts."""
        rise = self.slope * (power - self.power) / self.streams
        return self.value + self.streams * np.log1p(rise), self.slope / (1 + rise)

    def lowest_at(self, powers: Array) -> tuple[Array, Array]:
        """The value and the slope of the lowest cut at each of `powers`, ``(points, terms)``."""
        values, slopes = self.at(powers[:, None])
        lowest = values.argmin(axis=1)[:, None]
        return np.take_along_axis(values, lowest, 1)[:, 0], np.take_along_axis(slopes, lowest, 1)[:, 0]

    def most_surplus(self, price: Array, least: Array, most: Array) -> Array:
        """For each term, a bound on ``C(P) − price · P`` for P between `least` and `most`. It may be infinite."""
        with np.errstate(all="ignore"):
            where_slope_meets_price = self.power + self.streams * (1 / price - 1 / self.slope)
            best = np.where(price > 0, where_slope_meets_price, np.where((self.slope > 0) | (price < 0), np.inf, 0))
            best = best.clip(least, most)
            by_one_cut = np.where(best < np.inf, self.at(best)[0] - price * best, np.inf).min(axis=0)
        return np.asarray(np.minimum(by_one_cut, self._surplus_between_tangents(price)))

    def _surplus_between_tangents(self, price: Array) -> Array:
        """Mixes the two tangents whose slopes are nearest the price. Only this is tight where caps make a kink."""
        terms = np.arange(len(price))
        is_steeper = self.slope > price
        steeper = np.where(is_steeper, self.slope, np.inf).argmin(axis=0), terms
        flatter = np.where(is_steeper, -np.inf, self.slope).argmax(axis=0), terms
        intercepts = self.value - self.slope * self.power
        with np.errstate(all="ignore"):
            share = (price - self.slope[flatter]) / (self.slope[steeper] - self.slope[flatter])
            mixed = share * intercepts[steeper] + (1 - share) * intercepts[flatter]
        return np.where(is_steeper.any(axis=0) & ~is_steeper.all(axis=0), mixed, np.inf)
