"""The rows that only one term has, where they are more than a budget and caps."""

from typing import NamedTuple

import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo._core.limits import Masks
from cvx_mimo._core.linear import Linear
from cvx_mimo._core.rate import Rate
from cvx_mimo._core.solutions import Solution
from cvx_mimo._inputs.limits import NoBound, read_linear
from cvx_mimo._plugin.recognise.matching import NoMatch, require

MOST_RANK = 8  # of a link's limits, for each antenna. The search costs its square, and the general method does not


class OwnRows(NamedTuple):
    """Each says ``tr(A Q) ≤ bound`` of the one user on its tone. `numbers` are those that the model has for them."""

    numbers: Array
    A: Array
    tones: Array
    bounds: Array

    def as_masks(self, count: int, must_spend_budget: bool) -> Masks:
        """For so many scalar tones."""
        slopes = self.A[:, 0, 0]
        least, most = np.zeros(count), np.full(count, np.inf)
        np.maximum.at(least, self.tones[slopes < 0], (self.bounds / slopes)[slopes < 0])
        np.minimum.at(most, self.tones[slopes > 0], (self.bounds / slopes)[slopes > 0])
        return Masks(least, most, must_spend_budget)

    def as_linear(self, has_budget: bool) -> Linear:
        """For a single link."""
        antennas = self.A.shape[1]
        try:
            linear = read_linear(antennas, None, zip(self.A, self.bounds, strict=True), has_total=has_budget)
        except NoBound:
            raise NoMatch from None
        require(len(linear.rows) <= MOST_RANK * antennas)
        return linear

    def duals(self, solution: Solution) -> tuple[Array, Array]:
        """Of these rows; and of each ``Q ⪰ 0``, which is by how much its prices exceed its gradient."""
        problem = solution.problem
        gradient = problem.weights_by_tone[..., None, None] * Rate.at(problem.H, None, solution.Q).gradient
        surplus = gradient - solution.marginal * np.eye(gradient.shape[-1])
        masks = problem.limits.masks
        prices = np.asarray(solution.prices) if masks is None else self._prices_of(masks, surplus.real.ravel())
        of_cones = -surplus.astype(np.result_type(surplus, self.A))
        np.add.at(of_cones[:, 0], self.tones, prices[:, None, None] * self.A)
        return prices, of_cones

    def _prices_of(self, masks: Masks, surplus: Array) -> Array:
        """A tone's `surplus` of slope goes to the first of its tightest masks, and a lack to that of its floors."""
        slopes = self.A[:, 0, 0]
        amounts, prices = self.bounds / slopes, surplus[self.tones] / slopes
        is_tightest = amounts == np.where(slopes > 0, masks.most[self.tones], masks.least[self.tones])
        binding = np.flatnonzero(is_tightest & (prices > 0) & ((slopes > 0) | (amounts > 0)))
        chosen = binding[np.unique(self.tones[binding], return_index=True)[1]]
        return np.bincount(chosen, prices[chosen], len(prices))
