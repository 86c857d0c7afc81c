"""Shares time between the corners of one Q, so as to fall as little short of some rates as it can.

This is Wolfe's nearest-point method (Math. Program., 1976), with an excess counted as no error.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from cvx_mimo._core.arrays import Array
from cvx_mimo._core.corners import Corners

CORNERS_FOR_EACH_USER = 30  # a limit on those that are tried; about two are usual
SETTLED = 1e-2  # a new corner that could close less than this share of the squared shortfall ends the search


class Mixture(NamedTuple):
    """Orders ``(slots, users)``, each one's share of the time, and the rates that they give on average."""

    orders: Array
    shares: Array
    rates: Array

    def at(self, corners: Corners) -> "Mixture":
        """The same slots with another Q."""
        return self._replace(rates=self.shares @ np.array([corners.at(order) for order in self.orders]))

    def with_slopes(self, corners: Corners) -> tuple[Array, Array]:
        """What `Corners.with_slopes` gives, on average over the slots."""
        rates, slopes = zip(*map(corners.with_slopes, self.orders), strict=True)
        return self.shares @ np.array(rates), np.tensordot(self.shares, slopes, 1)


def nearest_mixture(corners: Corners, wanted: Array, order: Array, groups: Array, tol: float) -> tuple[Mixture, Array]:
    """The mixture, to within `tol` of each of the positive rates `wanted`; and how much each user lacks a better place.

    Users change places in `order` only within their group. `groups` has a number for each user, and rises along it.
    """
    places = np.argsort(order)
    orders, rates, shares = order[None], corners.at(order)[None], np.ones(1)
    is_tied = np.bincount(groups)[groups] > 1
    # What a group lacks in all, no order within it can mend.
    wanted = wanted * np.minimum(np.bincount(groups, rates[0]) / np.bincount(groups, wanted), 1)[groups]
    shortfalls = np.maximum(1 - rates[0] / wanted, 0) * is_tied
    for _ in range(CORNERS_FOR_EACH_USER * len(order)):
        if shortfalls.max() <= tol:
            break
        best = np.lexsort((places, -shortfalls / wanted, groups))
        corner = corners.at(best)
        if shortfalls @ (1 - corner / wanted) >= (1 - SETTLED) * (shortfalls @ shortfalls):
            break
        more_orders, more_rates = np.vstack([orders, best]), np.vstack([rates, corner])
        more_shares, lacks = _nearest_shares(more_rates[:, is_tied] / wanted[is_tied] - 1)
        if not lacks @ lacks < shortfalls @ shortfalls:  # only rounding errors are left
            break
        is_used, shortfalls[is_tied] = more_shares > 0, lacks
        orders, rates, shares = more_orders[is_used], more_rates[is_used], more_shares[is_used]
    return Mixture(orders, shares, shares @ rates), shortfalls / wanted


def _nearest_shares(excesses: Array) -> tuple[Array, Array]:
    """Shares of the rows that make the negative part of their mixture shortest, and that part.

    The problem is homogeneous in the shares, so asking for a sum of 1 by least squares only scales them.
    """
    slots, users = excesses.shape
    matrix = np.zeros((users + 1, slots + users))
    matrix[:users, :slots], matrix[users, :slots], matrix[:users, slots:] = excesses.T, 1, -np.eye(users)
    found = nnls(matrix, np.eye(users + 1)[users], maxiter=30 * (slots + users))[0]
    shares, has_excess = found[:slots] / found[:slots].sum(), found[slots:] > 0
    return shares, np.where(has_excess, 0, np.maximum(-shares @ excesses, 0))
