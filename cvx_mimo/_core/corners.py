"""The rates of one Q in any order, summed over the tones. They are the corners of all that it can attain.

As in streams.py, each stream's rate is the logarithm of a pivot of ``I + Z Zᴴ``.
"""

import numpy as np

from cvx_mimo._core.arrays import Array, herm, inverse_of_triangle, squared
from cvx_mimo._core.rate import factor_formed, factor_identity_plus, is_moderate, stacked
from cvx_mimo._core.streams import stream_beams


class Corners:
    """Z holds the channel of each user's streams, ``(tones, users, rx, tx)``."""

    def __init__(self, Z: Array) -> None:
        self._Z, rows = Z, stacked(Z)
        self._gram = rows @ herm(rows) if is_moderate(rows) else None

    @classmethod
    def of(cls, H: Array, Q: Array) -> "Corners":
        return cls(stream_beams(Q) @ H)

    def scaled(self, factors: Array) -> "Corners":
        """With each user's power times its factor."""
        return Corners(self._Z * np.sqrt(factors)[:, None, None])

    def at(self, order: Array) -> Array:
        return self._by_user(self._factor(order)[1], order)

    def with_slopes(self, order: Array) -> tuple[Array, Array]:
        """Also the slope of each user's rate in the logarithm of each user's power."""
        (T, rates), (_, users, rx, _), places = self._factor(order), self._Z.shape, np.argsort(order)
        gains, losses = -np.expm1(-rates).sum(axis=0), np.tril(squared(inverse_of_triangle(T)).sum(axis=0).T, -1)
        slopes = (np.diag(gains) - losses).reshape(users, rx, users, rx).sum(axis=(1, 3))
        return self._by_user(rates, order), slopes[np.ix_(places, places)]

    def _factor(self, order: Array) -> tuple[Array, Array]:
        if self._gram is None:
            return factor_identity_plus(herm(stacked(self._Z[:, order])))
        rx = self._Z.shape[2]
        streams = (order[:, None] * rx + np.arange(rx)).ravel()
        return factor_formed(self._gram.take(streams, 1).take(streams, 2))

    def _by_user(self, rates: Array, order: Array) -> Array:
        return np.asarray(rates.reshape(self._Z.shape[:3]).sum(axis=(0, 2))[np.argsort(order)])
