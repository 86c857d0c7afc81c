"""Newton's method on each user's power, with its beams fixed. That costs far less than a relaxation.

It gives the powers at which some orders attain some rates, and the prices at which those powers are the best.
"""

import numpy as np

from cvx_mimo._core.arrays import Array, herm, squared
from cvx_mimo._core.rate import pivot_excess, stacked
from cvx_mimo._core.streams import stream_beams
from cvx_mimo._solvers.sharing.mixture import Mixture

MAX_STEPS = 16
LONGEST_STEP = 2.0  # in the logarithm of a power
DAMPING = 0.5  # users whose prices should tie change places for ever, and their prices swing
NEARLY_ATTAINED = 0.01


def rebalanced(H: Array, Q: Array, mixture: Mixture, wanted: Array, tol: float) -> Array:
    """Q with each user's power scaled, so that the `mixture` gives the `wanted` rates. It may break any limit."""
    Z, powers, least_miss = stream_beams(Q) @ H, np.ones(len(wanted)), np.inf
    for _ in range(MAX_STEPS):
        rates, slopes = _rates_and_slopes(Z, powers, mixture.orders, mixture.shares)
        if not rates.all():
            break
        growths = np.log(wanted / rates)
        miss = np.abs(growths).max()
        powers *= _factors(slopes, rates * growths)
        if miss**2 < tol / 100 or miss > least_miss:
            break
        least_miss = miss
    return Q * powers[:, None, None]


def order_by_own_prices(H: Array, Q: Array, order: Array, wanted: Array, costs: Array) -> Array:
    """A guess at the best order, which is that of its own prices.

    Only the proportions of the `wanted` rates count. `costs` is what each user's present power is worth.
    """
    Z, powers, log_prices = stream_beams(Q) @ H, np.ones(len(order)), None
    for _ in range(MAX_STEPS):
        rates, slopes = _rates_and_slopes(Z, powers, order[None], np.ones(1))
        if not rates.all():
            break
        prices = np.linalg.solve(slopes.T, costs * powers)
        growths = np.log(wanted / rates)
        growths -= np.average(growths, weights=prices * rates)  # which keeps the cost of all powers
        powers *= _factors(slopes, rates * growths)

        latest = np.log(np.abs(prices) / np.abs(prices).sum())
        if np.all(np.diff(latest[order]) <= 0) and np.abs(growths).max() < NEARLY_ATTAINED:
            break
        log_prices = latest if log_prices is None else log_prices + DAMPING * (latest - log_prices)
        order = np.argsort(-log_prices, kind="stable")
    return order


def _factors(slopes: Array, changes: Array) -> Array:
    """On the powers, for these changes of the rates."""
    own = slopes.diagonal()
    return np.exp(np.linalg.solve(slopes / own[:, None], changes / own).clip(-LONGEST_STEP, LONGEST_STEP))


def _rates_and_slopes(Z: Array, powers: Array, orders: Array, shares: Array) -> tuple[Array, Array]:
    """Each user's mean rate, and its slope in the logarithm of each power. `_core/streams.py` explains the QR."""
    tones, users, rx, tx = Z.shape
    identity = np.broadcast_to(np.eye(users * rx), (tones, users * rx, users * rx))
    Z, rates, slopes = Z * np.sqrt(powers)[:, None, None], np.zeros(users), np.zeros((users, users))
    for order, share in zip(orders, shares, strict=True):
        streams = stacked(Z[:, order])
        orthonormal, T = np.linalg.qr(np.concatenate([herm(streams), identity], axis=1))
        sinrs = pivot_excess(squared(streams).sum(axis=2), T)
        gains, losses = (sinrs / (1 + sinrs)).sum(axis=0), np.tril(squared(orthonormal[:, tx:]).sum(axis=0).T, -1)
        rates[order] += share * np.log1p(sinrs).reshape(tones, users, rx).sum(axis=(0, 2))
        slopes[np.ix_(order, order)] += share * (np.diag(gains) - losses).reshape(users, rx, users, rx).sum(axis=(1, 3))
    return rates, slopes
