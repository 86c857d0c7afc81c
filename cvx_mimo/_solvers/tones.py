"""Tones under one budget: each is solved on the engine, and power moves between them until all have one marginal.

A tone's *water level* is the reciprocal of its marginal rate λ. With parallel streams whose weights add up to n, it
rises by 1/n for each unit of power. Each round draws that line through every tone, with n from the last two rounds, and
water-fills over the lines. The engine can also take all tones at once, but one at a time they stay in the cache.
"""

from typing import NamedTuple

import numpy as np

from cvx_mimo._core.arrays import Array, herm, is_nonzero
from cvx_mimo._core.certificate import FINEST_TOL, ROUNDING, Certificate
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.projection import poured, project
from cvx_mimo._core.solutions import Settings
from cvx_mimo._solvers.compiled import USUAL_ITERATIONS, kernels, like
from cvx_mimo._solvers.driver import Iterate, Iterates

MAX_ROUNDS = 30
FIRST_TOL = 1e-3  # the first powers are a guess, and not worth solving for exactly


class Round(NamedTuple):
    """What one solve of every tone has shown."""

    powers: Array
    marginals: Array
    errors: Array
    """No eigenvalue of a tone's gradient lies further than this above its marginal."""
    value: float

    @property
    def levels(self) -> Array:
        return 1 / np.maximum(self.marginals, 1e-100 * self.marginals.max())  # a silent tone's is just very high

    @property
    def gap(self) -> float:
        """What the tangent plane promises from moving all the power to the steepest tone."""
        return max(float(self.powers.sum() * (self.marginals + self.errors).max() - self.marginals @ self.powers), 0.0)

    @property
    def proof(self) -> Certificate:
        marginal = float(self.marginals @ self.powers / self.powers.sum())
        return Certificate(self.value, self.value * (1 + ROUNDING) + self.gap, marginal)


def rounds(problem: Problem, settings: Settings) -> Iterates:
    H, tones = problem.H, len(problem.H)
    Q = None if settings.start is None else project(settings.start, problem.power)
    powers = _first_powers(problem, Q)
    tol = FIRST_TOL if Q is None else max(settings.tol / 10, FINEST_TOL)
    weights = np.ones(H.shape[1]) if problem.weights is None else problem.weights
    fewest, most = weights[problem.useful].min(), weights[problem.useful].max() * problem.channels.most_streams
    streams = np.full(tones, most)
    each_weights = None if problem.weights is None else np.tile(weights, (tones, 1))
    marginals_at_zero = np.full(tones, np.nan)
    previous = None
    for _ in range(MAX_ROUNDS):
        found = kernels().run_many(
            H,
            powers,
            tol,
            2 * USUAL_ITERATIONS,
            start=Q,
            weights=each_weights,
            should_stop=settings.raise_if_cancelled,
        )
        on = powers > 0
        if not found.optimal[on].all():
            if previous is None:
                yield Iterate(like(H, found.Q))
            return
        newly_off = ~on & np.isnan(marginals_at_zero)
        gains = np.linalg.eigvalsh(H[newly_off] @ herm(H[newly_off]))[..., -1]
        marginals_at_zero[newly_off] = (weights * gains).max(axis=1)
        marginals = np.where(on, found.marginal, marginals_at_zero)
        current = Round(powers, marginals, tol * found.value / np.where(on, powers, 1), float(found.value.sum()))
        yield Iterate(like(H, found.Q), proof=current.proof)

        if previous is not None:
            if tol == FINEST_TOL and current.gap > previous.gap / 2:  # only the tones' own errors are left
                return
            _update_streams(streams, previous, current, (fewest, most))
        powers = _water_fill(current, streams, problem.power)
        Q = found.Q * np.divide(powers, current.powers, out=np.zeros(tones), where=on)[:, None, None, None]
        tol, previous = _next_tol(tol, current, settings.tol), current


def _first_powers(problem: Problem, start: Array | None) -> Array:
    """The budget, shared as in `start`, or else equally. A silent tone gets none."""
    is_heard = is_nonzero(is_nonzero(problem.H)[:, problem.useful], 1)
    shares = np.zeros(len(is_heard)) if start is None else np.einsum("nkaa->n", start).real * is_heard
    shares = shares if shares.any() else 1.0 * is_heard
    return shares * (problem.power / shares.sum())


def _update_streams(streams: Array, previous: Round, current: Round, bounds: tuple[float, float]) -> None:
    """The secant rule, for the tones whose level has moved by clearly more than its error."""
    added, risen = current.powers - previous.powers, current.levels - previous.levels
    level_errors = (previous.errors + current.errors) * current.levels**2
    clear = (added * risen > 0) & (np.abs(risen) > 10 * level_errors)
    streams[clear] = np.clip(added[clear] / risen[clear], *bounds)


def _water_fill(current: Round, streams: Array, power: float) -> Array:
    """``max(powers + streams · (level − levels), 0)`` at the one level that spends `power`."""
    powers = poured((current.levels - current.levels.min()) - current.powers / streams, streams, power)
    return powers * (power / powers.sum())


def _next_tol(tol: float, current: Round, final_tol: float) -> float:
    """The tolerance at which the tones' own errors add no more to the gap than the next round is expected to leave.

    A round cuts the relative gap by a thousand or squares it, and the last need only get somewhat under `final_tol`.
    """
    gap = current.gap / current.value
    expected_gap = max(min(1e-3 * gap, gap**2), 0.3 * final_tol)
    gap_from_errors = current.powers.sum() * current.errors.max() / current.value  # in proportion to tol
    return max(tol * min(expected_gap / gap_from_errors, 1), FINEST_TOL)
