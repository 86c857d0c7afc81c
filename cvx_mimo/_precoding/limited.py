"""The designs under upper limits on the base station, for one draw.

Each is the design for one merge of the limits, scaled to keep them all. The search over prices finds the best merge.
"""

from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

import numpy as np

from cvx_mimo._core.arrays import Array, herm, is_nonzero, squared
from cvx_mimo._core.duality import received_rates
from cvx_mimo._core.linear import Linear
from cvx_mimo._core.monitor import Monitor
from cvx_mimo._core.price_search import Merged, in_limits, log_det_derivatives, search
from cvx_mimo._core.rate import stacked
from cvx_mimo._precoding.small import MODE_TOL, row_spaces
from cvx_mimo._precoding.total import UnderTotal
from cvx_mimo._precoding.wmmse import Climbed, wmmse_from
from cvx_mimo._precoding.zero_forcing import Nulling, water_filled

PROVEN_GAP = 1e-6  # of zero forcing, against all beams that the same users do not hear
MAX_SOLVES = 2000  # for zero forcing; twenty are usual
MAX_STEP_SOLVES = 50  # for one step of wmmse
BALANCINGS = 30


class _Best(NamedTuple):
    """The best zero forcing for some users, its value, and the shares of the merge that bounds it."""

    found: Nulling
    value: float
    shares: Array


class UnderLimits:
    """It works in coordinates where the *first merge*, which adds up the limits as they were written, is ``tr Γ ≤ 1``.

    For antennas or sites, that is the sum of their powers.
    """

    def __init__(self, H: Array, linear: Linear, weights: Array, antennas: int) -> None:
        """H and the weights have an axis of one draw."""
        amounts = np.array([np.linalg.norm(rows, 2) ** -2 for rows in np.split(linear.rows, linear.starts[1:])])
        self._first_shares = amounts / amounts.sum()
        T = linear.whitener(self._first_shares)
        self._to_antennas = linear.basis @ T
        self._linear = linear._replace(basis=np.eye(len(T)), rows=linear.rows @ T)
        self._first = UnderTotal(H @ self._to_antennas, np.ones(1), weights, antennas)

    def zero_forcing(self, *, is_greedy: bool) -> Nulling:
        found = self._zero_forcing(is_greedy=is_greedy)
        return found._replace(W=self._to_antennas @ found.W)

    def regularised(self) -> Array:
        return self._to_antennas @ self._regularised()

    def wmmse(self, start: Array | None, tol: float, monitor: Monitor) -> Climbed:
        if start is None:
            nulling = [self._zero_forcing(is_greedy=is_greedy).W for is_greedy in (False, True)]
            starts = [self._regularised(), *nulling, self._first.wmmse(None, tol, monitor).W]
        else:
            starts = [np.linalg.pinv(self._to_antennas) @ start]
        limits = _StepsWithin(self._linear, self._first_shares, tol)
        found = wmmse_from(starts, self._first.H, self._first.weights, limits, tol, monitor)
        return found._replace(W=self._to_antennas @ found.W)

    def _zero_forcing(self, *, is_greedy: bool) -> Nulling:
        """Users are chosen under the first merge, and then under the best merge for them, as long as that pays."""
        if not is_greedy:
            return self._nulling(self._first).found
        best, x = None, self._first_shares
        tried: list[Array] = []
        while True:
            gains, _ = self._first._replace(H=self._first.H @ self._linear.whitener(x)).modes(is_greedy=True)
            is_chosen = is_nonzero(gains, -1)
            if best is not None and any(np.array_equal(is_chosen, each) for each in tried):
                return best.found
            latest = self._nulling(self._first._replace(H=self._first.H * is_chosen[..., None, None]))
            if best is not None and latest.value <= best.value:
                return best.found
            best, x, tried = latest, latest.shares, [*tried, is_chosen]

    def _nulling(self, first: UnderTotal) -> _Best:
        """Among all users of these channels."""
        linear = self._linear

        def solve_at(x: Array, near: Merged[Nulling] | None) -> Merged[Nulling]:
            T = linear.whitener(x)
            value, by_rows, found = _nulling_at(first._replace(H=first.H @ T), linear.rows @ T)
            return in_limits(linear, x, value, by_rows, found._replace(W=T @ found.W))

        W, value, proof = np.zeros_like(first.H.mT), 0.0, None
        for merged in islice(search(solve_at, self._first_shares, PROVEN_GAP / 10), MAX_SOLVES):
            proof = merged if proof is None or merged.value < proof.value else proof
            fitted = linear.scaled_to_fit(merged.design.W)
            if (own := _value_without_interference(first, fitted)) > value:
                W, value = fitted, own
        assert proof is not None
        is_proven = proof.value - value <= PROVEN_GAP * value
        return _Best(proof.design._replace(W=W, is_proven=is_proven), value, proof.x)

    def _regularised(self) -> Array:
        """The best on the way to a merge at which the design uses all limits alike."""
        first, linear, x = self._first, self._linear, self._first_shares
        best, value = np.zeros_like(first.H.mT), 0.0
        for _ in range(BALANCINGS):
            T = linear.whitener(x)
            W = linear.scaled_to_fit(T @ first._replace(H=first.H @ T).regularised())
            if (own := received_rates(first.H[0], W[0], None).sum()) > value:
                best, value = W, own
            x = x * np.sqrt(np.maximum(linear.uses(W), 0.25))
            x /= x.sum()
        return best


def _nulling_at(merged: UnderTotal, rows: Array) -> tuple[float, tuple[Array, Array], Nulling]:
    """The value of the best zero forcing, its derivatives in the shares of the `rows`, and its precoders.

    A user's rate is a log_det within the directions that the others do not hear: its own modes, and those of nobody.
    """
    gains, axes = merged.modes(is_greedy=False)
    W = water_filled(gains, axes, merged.power, merged.weights, merged.H.shape[3])
    snr, weights = gains * squared(W).sum(axis=-2)[..., : gains.shape[-1]], merged.weights[0]
    gradient, hessian = np.zeros(len(rows)), np.zeros((len(rows), len(rows)))
    for H, own_axes, own_snr in zip(merged.H[0], axes[0] * (gains[0] > 0)[..., None], snr[0], strict=True):
        _, heard = row_spaces(stacked(row_spaces(H[None], MODE_TOL)[1])[0])
        unheard = rows - rows @ herm(heard) @ heard
        shared = unheard @ herm(unheard)
        for user in np.flatnonzero(own_snr.any(axis=1)):
            own = rows @ herm(own_axes[user])
            sent = own * np.sqrt(own_snr[user] / (1 + own_snr[user]))
            slopes, bends = log_det_derivatives(shared + own @ herm(own), sent[None])
            gradient += weights[user] * slopes
            hessian += weights[user] * bends
    value = float(np.log1p(snr).sum(axis=(0, 1, 3)) @ weights)
    return value, (gradient, hessian), Nulling(W, is_nonzero(gains, (1, 2, 3)))


def _value_without_interference(draw: UnderTotal, W: Array) -> float:
    return float(np.log1p(np.linalg.svdvals(draw.H @ W) ** 2).sum(axis=(0, 1, 3)) @ draw.weights[0])


class _StepsWithin:
    """A `Budget` of wmmse, in which the tightest limit takes the place of the total.

    Under the merge A, a step lowers the weighted error by ``tr B (M + c A)⁻¹ Bᴴ``, which is convex in the shares.
    """

    def __init__(self, linear: Linear, first_shares: Array, tol: float) -> None:
        self._linear, self._first_shares, self._tol = linear, first_shares, tol
        self._last_shares: dict[int, Array] = {}

    def spending(self, X: Array) -> Array:
        return herm(np.array([self._linear.scaled_to_fit(W) for W in herm(X)]))

    def step(self, climbs: Array, M: Array, B: Array, c: Array) -> Array:
        stepped = []
        for climb, *own in zip(climbs.tolist(), M, B, c, strict=True):
            solves = search(self._solver(*own), self._last_shares.get(climb, self._first_shares), self._tol)
            best = min(islice(solves, MAX_STEP_SOLVES), key=lambda merged: merged.gap)
            self._last_shares[climb] = best.x
            stepped.append(best.design)
        return np.array(stepped)

    def _solver(self, M: Array, B: Array, c: float) -> Callable[[Array, Merged[Array] | None], Merged[Array]]:
        linear, rows = self._linear, self._linear.rows

        def solve_at(x: Array, near: Merged[Array] | None) -> Merged[Array]:
            inverse = np.linalg.inv(M + c * herm(rows) @ (linear.by_row(x)[:, None] * rows))
            X = B @ inverse
            sent = rows @ herm(X)
            bends = (rows @ inverse @ herm(rows) * (sent @ herm(sent)).conj()).real.sum(axis=0)
            by_rows = -c * squared(sent).sum(axis=(0, 2)), 2 * c * c * bends
            return in_limits(linear, x, float(np.vdot(B, X).real), by_rows, X)

        return solve_at
