"""Limits ``tr(A Γ) ≤ b``, and floors ``tr(A Γ) ≥ b``, on the covariance Γ that is sent, summed over any tones."""

from typing import NamedTuple

import numpy as np

from cvx_mimo._core.arrays import Array, herm, is_nonzero, squared, triangle
from cvx_mimo.stored import stored_as

REDUNDANT = 1e-12  # a total that is this near the most that the other limits allow adds nothing to them


@stored_as("linear limits")
class Linear(NamedTuple):
    """With ``Γ = basis · X · basisᴴ``, each limit that can bind has the *use* ``Σ row X rowᴴ`` over its rows.

    An upper limit holds its use under 1, and a floor holds it over 1.
    """

    basis: Array
    """Orthonormal: the directions that no limit of zero forbids."""
    rows: Array
    starts: Array
    """The first row of each limit that can bind."""
    signs: Array
    """For each of those, 1; or −1 if it is a floor."""
    places: Array
    """Where those limits stand among all."""
    amounts: Array
    """b, for all limits. A floor of zero has an infinite one, like any limit that is none."""
    most_power: float
    """No Γ within them has a larger trace. It is infinite if they leave some direction free."""

    @property
    def has_floors(self) -> bool:
        return bool(np.any(self.signs < 0))

    def with_total(self, power: float) -> "Linear":
        """With ``tr Γ ≤ power`` as the first of all limits."""
        amounts, places, size = np.append(power, self.amounts), self.places + 1, self.basis.shape[1]
        if power == 0 or size == 0:
            none = self.starts[:0]
            return Linear(self.basis[:, :0], self.rows[:0, :0], none, none, none, amounts, 0.0)
        if power >= self.most_power * (1 - REDUNDANT):
            return self._replace(places=places, amounts=amounts)
        rows = np.vstack([np.eye(size) / np.sqrt(power), self.rows])
        starts, signs = np.append(0, self.starts + size), np.append(1, self.signs)
        return Linear(self.basis, rows, starts, signs, np.append(0, places), amounts, power)

    def by_row(self, by_limit: Array) -> Array:
        return np.repeat(by_limit, np.diff(self.starts, append=len(self.rows)))

    def summed(self, by_row: Array) -> Array:
        """Over each limit's rows, along the last axis."""
        return np.add.reduceat(by_row, self.starts, axis=-1)

    def summed_in_pairs(self, by_rows: Array) -> Array:
        """A symmetric matrix, over the rows of each two limits."""
        return self.summed(self.summed(by_rows).T)

    def whitener(self, shares: Array) -> Array:
        """T with ``Tᴴ A T = I``, where A adds up the uses in these `shares`, and takes off those of the floors."""
        weighted, is_upper = np.sqrt(self.by_row(shares))[:, None] * self.rows, self.by_row(self.signs) > 0
        T = np.linalg.inv(triangle(weighted[is_upper]))
        if is_upper.all():
            return T
        floors = weighted[~is_upper] @ T
        return T @ herm(np.linalg.inv(np.linalg.cholesky(np.eye(len(T)) - herm(floors) @ floors)))

    def uses(self, W: Array) -> Array:
        """Of beams ``(..., tx, streams)``."""
        beams = W.mT[is_nonzero(W, -2)]
        return self.summed(squared(beams @ self.basis.conj() @ self.rows.T).sum(axis=0))

    def scaled_to_fit(self, W: Array) -> Array:
        """The beams, scaled so that the tightest upper limit just holds."""
        return W / np.sqrt(self.uses(W)[self.signs > 0].max() or 1.0)

    def prices(self, worths: Array) -> Array:
        """d value / d b for all limits, from what the whole of each one that can bind is worth."""
        prices = np.where(self.amounts == 0, np.inf, 0)
        prices[self.places] = self.signs * worths / self.amounts[self.places]
        return prices
