"""From one point of a relaxation to a schedule that is really attained, and to an order that may be better."""

from typing import NamedTuple

import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo._core.corners import Corners
from cvx_mimo._core.fairness import Mean
from cvx_mimo._core.merge import Merge, slot_within_limits
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.projection import equal_powers, scaled_into_limits
from cvx_mimo._core.rate import traces
from cvx_mimo._solvers.interior_point.shares import first_shares
from cvx_mimo._solvers.sharing.mixture import Mixture, nearest_mixture
from cvx_mimo._solvers.sharing.powers import cheaper_order, fitted
from cvx_mimo._solvers.sharing.relaxation import Relaxed

LOOSE = 1e-3  # of a rate: a limit with more slack does not bind, however the prices beside it compare


class Attempt(NamedTuple):
    """What one point of a relaxation attains.

    Attributes:
        order: For the next relaxation.
        violation: By how much the relaxation's rates break a limit of that order, as a share of one user's rate.
        merge: Of any limits on the base station. Q keeps only that one limit.
    """

    Q: Array
    mixture: Mixture
    value: float
    prices: Array
    order: Array
    violation: float = 0.0
    relaxed: Relaxed | None = None
    merge: Merge | None = None


def better(known: Attempt | None, attempt: Attempt) -> Attempt:
    return attempt if known is None or attempt.value >= known.value else known


class Scheduler(NamedTuple):
    """Makes attempts at the largest `mean`, to within `tol`."""

    problem: Problem
    mean: Mean
    tol: float

    def at(self, relaxed: Relaxed) -> Attempt:
        merge, wanted, prices = relaxed.merge, relaxed.rates, relaxed.prices
        problem = self._merged(merge)
        Q = relaxed.covariances(problem)
        corners, order = Corners.of(problem.H, Q), np.argsort(-prices, kind="stable")

        # Of a limit's slack and its multiplier, one tends to zero. Users with no binding limit between them are tied.
        slacks = np.cumsum((corners.at(order) - wanted)[order])[:-1]
        steps = 1 - prices[order][1:] / prices[order][:-1]
        binds = np.abs(slacks) < np.minimum(steps, LOOSE) * np.maximum(wanted[order][1:], wanted[order][:-1])
        groups = np.append(0, np.cumsum(binds))[np.argsort(order)]

        tol = max(self.tol / 4, relaxed.error)
        mixture, lacks = nearest_mixture(corners, wanted, order, groups, tol)
        next_order = np.lexsort((np.argsort(order), -lacks, groups))
        violation = float(np.max(np.cumsum((wanted - corners.at(next_order))[next_order]) / wanted[next_order]))
        attempt = Attempt(Q, mixture, self.mean.of(mixture.rates), prices, next_order, violation, relaxed, merge)
        if attempt.value >= (1 - tol) * self.mean.of(wanted):
            return attempt
        return better(attempt, self._rebalanced(attempt, wanted))

    def at_equal_powers(self, order: Array) -> Attempt:
        limits, merge = self.problem.limits, None
        if limits.linear is not None:
            linear = limits.all_linear
            merge = Merge.of(linear, first_shares(linear)) if limits.power else Merge.of_total(limits.linear)
        problem = self._merged(merge)
        Q = scaled_into_limits(equal_powers(problem), problem.power, problem.caps) if problem.power else problem.zeros()
        mixture = Mixture(order[None], np.ones(1), Corners.of(problem.H, Q).at(order))
        return Attempt(Q, mixture, self.mean.of(mixture.rates), np.ones(len(order)), order, merge=merge)

    def improved_order(self, relaxed: Relaxed) -> Array:
        """For the beams and the rates of the relaxation."""
        problem = self._merged(relaxed.merge)
        Q = relaxed.covariances(problem)
        return cheaper_order(Corners.of(problem.H, Q), relaxed.order, relaxed.rates, relaxed.power_prices * traces(Q))

    def within_limits(self, attempt: Attempt) -> Attempt:
        """With the rates that its slots give once they keep every limit on the base station.

        Where one user sets the mean, the others may get rate to spare, at the cost of limits that have no price.
        They then give it back.
        """
        if attempt.merge is None or not self.problem.power:
            return attempt
        scaled = self._scaled_to_fit(attempt)
        if attempt.relaxed is None or scaled.value >= attempt.value * (1 - self.tol / 4):
            return scaled
        return better(scaled, self._scaled_to_fit(self._rebalanced(attempt, attempt.relaxed.rates)))

    def _rebalanced(self, attempt: Attempt, wanted: Array) -> Attempt:
        """Mends what a relaxation resolves last: users that cost next to nothing, or that are nearly alike."""
        problem = self._merged(attempt.merge)
        fit = fitted(Corners.of(problem.H, attempt.Q), attempt.mixture, wanted, self.tol**0.5 / 10)
        Q = scaled_into_limits(attempt.Q * fit.factors[:, None, None], problem.power, problem.caps)
        mixture = attempt.mixture.at(Corners.of(problem.H, Q))
        return attempt._replace(Q=Q, mixture=mixture, value=self.mean.of(mixture.rates))

    def _scaled_to_fit(self, attempt: Attempt) -> Attempt:
        assert attempt.merge is not None
        orders, shares, _ = attempt.mixture
        slots = (slot_within_limits(attempt.merge.to_antennas, self.problem, attempt.Q, order) for order in orders)
        rates = shares @ np.array([rates.sum(axis=0) for _, rates in slots])
        return attempt._replace(mixture=attempt.mixture._replace(rates=rates), value=self.mean.of(rates))

    def _merged(self, merge: Merge | None) -> Problem:
        return self.problem if merge is None else merge.merged(self.problem)
