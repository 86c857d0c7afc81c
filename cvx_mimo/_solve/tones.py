"""Tones under one budget: each is solved on the engine, and power moves until all have one price.

A tone's water level 1/λ rises with its power at a slope 1/n, where n lies between 1 and the number of its streams.
Each round water-fills over those lines, and takes n from the last two rounds.
"""

import numpy as np

from cvx_mimo._algorithms.driver import Iterate, Iterates
from cvx_mimo._algorithms.general import cgp_numpy
from cvx_mimo._inputs.numbers import Array, herm
from cvx_mimo._inputs.problem import Problem, Settings
from cvx_mimo._model.certificate import ROUNDING, Certificate
from cvx_mimo._model.projection import project
from cvx_mimo._solve.engine import MAX_ITERS, engine, like

MAX_ROUNDS = 30
FIRST_TOL, LEAST_TOL = 1e-3, 1e-13


def share_among_tones(problem: Problem, settings: Settings) -> Iterates:
    H, power = problem.H, problem.power
    tones, users, rx, tx = H.shape
    Q = None if settings.start is None else project(settings.start, power)
    powers = np.full(tones, power / tones)
    if Q is not None and (spent := np.einsum("nkaa->n", Q).real).any():
        powers = spent * (power / spent.sum())
    most_streams = min(tx, users * rx)
    streams, first_prices = np.full(tones, float(most_streams)), np.full(tones, np.nan)
    tol = FIRST_TOL if Q is None else max(settings.tol / 10, LEAST_TOL)
    before = None
    for _ in range(MAX_ROUNDS):
        found = engine().run_many(H, powers, tol, MAX_ITERS, Q)
        on, Q = powers > 0, found.Q
        if not found.optimal[on].all():
            break
        unknown = ~on & np.isnan(first_prices)
        first_prices[unknown] = np.linalg.eigvalsh(H[unknown] @ herm(H[unknown])).max(axis=(1, 2), initial=0)
        prices, value = np.where(on, found.marginal, first_prices), float(found.value.sum())
        # The engine has proved that no eigenvalue of a tone's gradient is further than this above its price.
        doubts = tol * found.value / np.where(on, powers, 1)
        gap = max(power * (prices + doubts).max() - prices @ powers, 0)
        proof = Certificate(value, value * (1 + ROUNDING) + gap, float(prices @ powers / power))
        yield Iterate(like(H, Q), proof=proof)

        levels = 1 / np.maximum(prices, 1e-100 * prices.max())
        if before is not None:
            moved, risen = powers - before[0], levels - before[1]
            clear = (moved * risen > 0) & (np.abs(risen) > 10 * (before[2] + doubts) * levels**2)
            streams[clear] = np.clip(moved[clear] / risen[clear], 1, most_streams)
        before = powers, levels, doubts
        shared = _water_fill(powers, levels, streams, power)
        Q = Q * np.divide(shared, powers, out=np.zeros(tones), where=on)[:, None, None, None]
        wanted = max(min(1e-3 * gap / value, (gap / value) ** 2), 0.3 * settings.tol)
        powers, tol = shared, max(min(tol, wanted * tol * value / (power * doubts.max() or value)), LEAST_TOL)
    # The general loop finishes what is left.
    yield from cgp_numpy(problem, like(H, Q if Q is not None else problem.zeros()))


def _water_fill(powers: Array, levels: Array, streams: Array, power: float) -> Array:
    """``max(powers + streams · (level − levels), 0)`` at the level that spends `power`."""
    floors = (levels - levels.min()) - powers / streams
    order = np.argsort(floors)
    level = ((power + (streams * floors)[order].cumsum()) / streams[order].cumsum()).min()
    shared = streams * np.maximum(level - floors, 0)
    return shared * (power / shared.sum())
