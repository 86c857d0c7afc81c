"""Limits on the base station as further rows of the method, whose multipliers are their shares x of the merged limit.

With ``A = Σ ± x_i A_i / b_i``, each log_det is ``log det(A + Σ HᴴQH) − log det A``. That is concave in Q and convex in
x, so the optimum is a saddle point. Limit i's row says that minus the slope in x_i, which is the marginal times the
design's use of that limit, is at most a common `level`; or for a floor, at least. The shares keep ``Σ ± x_i = 1``.

With floors, ``A ⪰ 0`` is a limit of its own. Its multiplier is the *probe*: power that is sent for the floors alone.
"""

from typing import NamedTuple

import numpy as np

from cvx_mimo._conic.scaled_pair import ScaledPair
from cvx_mimo._core.arrays import Array, herm, squared
from cvx_mimo._core.linear import Linear
from cvx_mimo._core.rate import stacked
from cvx_mimo._solvers.interior_point.log_dets import ENTRIES_AT_ONCE, LogDets
from cvx_mimo._solvers.interior_point.newton import coordinates

# In one step A may change by no more than these shares of itself, within which the log_dets are nearly linear in it.
MOST_FALL, MOST_RISE = 0.8, 3.0
FIRST_FLOORS = 0.3  # of A, at most


class Slopes(NamedTuple):
    """In the shares, of log_dets with some heights.

    Attributes:
        of_sets: Of each log_det alone, ``(sets, limits)``.
        rows: Minus those of their gradient in Q, ``(tones, limits, unknowns)``.
        hessian: Of their sum.
    """

    of_sets: Array
    rows: Array
    hessian: Array

    @classmethod
    def of_all(cls, runs: list["Slopes"]) -> "Slopes":
        """From those of each run of tones."""
        of_sets, rows, hessians = zip(*runs, strict=True)
        return cls(np.sum(of_sets, axis=0), np.concatenate(rows), np.sum(hessians, axis=0))


def first_shares(linear: Linear) -> Array:
    is_upper = linear.signs > 0
    shares = is_upper / np.count_nonzero(is_upper)
    sizes = linear.summed(squared(linear.rows @ linear.whitener(shares)).sum(axis=1))
    shares[~is_upper] = FIRST_FLOORS / np.maximum(sizes[~is_upper], 1) / np.count_nonzero(~is_upper)
    return np.asarray(shares / (linear.signs @ shares))


def barrier_weights(shares: Array, streams: int) -> Array:
    """Each limit's barrier weighs as much as those of all streams together.

    A stream's barrier holds up power worth μ, which the limits' rows do not see. With a lighter barrier, a limit could
    keep a share near zero while that power breaks it many times over, and the path would end at a false optimum.
    """
    return np.full(len(shares), float(streams))


def central_probe(linear: Linear, shares: Array, mu: float) -> ScaledPair:
    R = linear.whitener(shares) * mu**0.25
    return ScaledPair(R, np.linalg.inv(R), np.full(len(R), np.sqrt(mu)))


class Shares:
    """The limits at these `shares`.

    Attributes:
        H: The channels under the merged limit, with no more columns than they have rows.
    """

    def __init__(self, linear: Linear, H: Array, shares: Array) -> None:
        T = linear.whitener(shares)
        self._linear, self._rows, self.H = linear, linear.rows @ T, H @ T
        self._rows_in_span = np.broadcast_to(self._rows, (len(H), *self._rows.shape))
        if H.shape[3] > H.shape[1] * H.shape[2]:
            span, triangle = np.linalg.qr(herm(stacked(self.H)))
            self.H, self._rows_in_span = herm(triangle).reshape(*H.shape[:3], -1), self._rows @ span

    def slopes(self, tones: slice, log_dets: LogDets, heights: Array) -> Slopes:
        linear, (_, users, rx, _), count = self._linear, self.H.shape, len(self._rows)
        rows = herm(self._rows_in_span[tones])
        powered = (log_dets.powered @ rows)[:, None]
        uses = np.zeros((len(heights), count))
        pulls = np.zeros((len(rows), users, rx, rx, count), powered.dtype)
        mean_used, squares = np.zeros((count, count), powered.dtype), np.zeros((count, count))
        step = max(1, ENTRIES_AT_ONCE // (len(rows) * count * (count + users * rx * rx)))
        for sets in (slice(first, first + step) for first in range(0, len(heights), step)):
            heard = log_dets.through_inverses(sets, rows)
            used = herm(heard) @ powered  # rows · (I − S⁻¹) · rowsᴴ, which this way does not cancel at a low SNR
            uses[sets] = np.einsum("nsii->si", used).real
            mean_used += np.tensordot(heights[sets], used.sum(axis=0), 1)
            squares += np.tensordot(heights[sets], squared(used).sum(axis=0), 1)
            heard = heard.reshape(*heard.shape[:2], users, rx, count)
            pulls += np.einsum("nskai,nskbi->nkabi", heard * heights[sets, None, None, None], heard.conj())
        bends = 2 * (self._rows @ herm(self._rows) * mean_used.conj()).real - squares
        return Slopes(
            of_sets=-linear.signs * linear.summed(uses),
            rows=coordinates(np.moveaxis(linear.signs * linear.summed(pulls), -1, 1)),
            hessian=np.outer(linear.signs, linear.signs) * linear.summed_in_pairs((bends + bends.T) / 2),
        )

    def fall(self, change: Array) -> float:
        """The reciprocal of the longest move along this `change` of the shares."""
        growths = np.linalg.eigvalsh(_combined(self._linear, self._rows, change))
        return float(max(-growths[0] / MOST_FALL, growths[-1] / MOST_RISE))


class Probe:
    """The rows' terms in the probe, in its scaled coordinates."""

    def __init__(self, linear: Linear, pair: ScaledPair) -> None:
        self._linear, self._rows = linear, linear.rows @ pair.R
        self.hessian = np.outer(linear.signs, linear.signs) * linear.summed_in_pairs(
            squared(self._rows @ herm(self._rows))
        )

    def values(self, X: Array) -> Array:
        return self._linear.signs * self._linear.summed((self._rows @ X * self._rows.conj()).real.sum(axis=1))

    def change_of_dual(self, change: Array) -> Array:
        """Of A, for this `change` of the shares."""
        return _combined(self._linear, self._rows, change)


def _combined(linear: Linear, rows: Array, shares: Array) -> Array:
    return herm(rows) @ (linear.by_row(linear.signs * shares)[:, None] * rows)
