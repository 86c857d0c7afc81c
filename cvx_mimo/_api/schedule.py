"""Rates for each user, and how to attain them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvx_mimo._api.answer import Certified
from cvx_mimo._api.link import Link, link_fields
from cvx_mimo._api.result import NO_DOWNLINK
from cvx_mimo._core.arrays import Array, frozen
from cvx_mimo._core.duality import downlink_precoders
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.rate import traces
from cvx_mimo._core.solutions import Sharing, Status
from cvx_mimo._memory import require_memory
from cvx_mimo.stored import stored_as


@stored_as("Schedule")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Schedule(Certified):
    """One set of covariances, and the encoding orders to share time between. The rates are attained at any status.

    Attributes:
        rates: What each user gets on average over the slots, in nats; with tones, its total.
        orders: ``(slots, users)``: each slot's dirty-paper encoding order. There are no more slots than users.
        shares: Each slot's share of the time.
        power: The budget, which every slot keeps to.
        prices: The proof: no attainable rates are worth more than ``cm.solve(H, power, weights=prices)``. Each is what
            a nat for that user is worth: in `value`, in the power of `min_power`, or in a model's objective.
        value: Of `fair_rates`, the mean that it maximises. Otherwise the least ratio of a user's rate to its target.
        upper_bound: No schedule at this power has a larger `value`.
        lower_bound: Of `min_power`: no less power meets the targets. Otherwise None.
        status: As for a `Result`, and so are `iterations` and `algorithm`.
    """

    rates: Array
    orders: Array
    shares: Array
    power: float
    prices: Array
    value: float
    upper_bound: float
    lower_bound: float | None
    status: Status
    iterations: int
    algorithm: str
    _problem: Problem
    _Q: Array

    @cached_property
    def Q(self) -> Array | tuple[Array, ...]:
        """The covariances of the dual uplink, the same in every slot. A tuple if H was a sequence, else an array."""
        return self._problem.channels.as_given(self._Q)

    @property
    def bits(self) -> Array:
        """`rates` in bits."""
        return self.rates / math.log(2)

    @cached_property
    def spent(self) -> Array:
        """Each user's ``tr Q_k``. On a downlink that is the dual uplink's power, and not what is `sent`."""
        return frozen(traces(self._Q).copy())

    @cached_property
    def sent(self) -> Array:
        """Each user's power on average over the slots: the base station's, or on a real uplink the user's own."""
        if self._problem.limits.is_uplink:
            return self.spent
        return frozen(self.shares @ np.array([link.sent for link in self.downlink()]))

    def downlink(self) -> tuple[Link, ...]:
        """What the base station sends in each slot, with dirty-paper coding.

        Returns:
            A `Link` for each slot. Their rates, weighted by `shares`, sum to `rates`.

        Raises:
            ValueError: If the problem had `user_power` and so is a real uplink, or the work would not fit in memory.

        Example:
            >>> schedule = cm.fair_rates([[[1.0]], [[1.0]]], 3.0)
            >>> sum(share * link.rates for share, link in zip(schedule.shares, schedule.downlink())).round(4)
            array([0.6931, 0.6931])
        """
        problem = self._problem
        if problem.limits.is_uplink:
            raise ValueError(NO_DOWNLINK)
        slots = len(self.orders)
        require_memory(slots * problem.H.nbytes, f"the downlink of {slots} slots", "use fewer users, tones or antennas")
        designs = [downlink_precoders(problem.H, self._Q, order) for order in self.orders]
        return tuple(
            Link(**link_fields(problem, *each, order)) for each, order in zip(designs, self.orders, strict=True)
        )

    def _facts(self) -> list[str]:
        rates = f"{len(self.rates)} users at {self.rates.min():.4g} to {self.rates.max():.4g} nats"
        slots = "1 slot" if len(self.shares) == 1 else f"{len(self.shares)} slots"
        return [self.status, rates, f"power={self.power:.7g}", slots]


def schedule_of(sharing: Sharing, price_unit: float = 1.0) -> Schedule:
    """The prices are counted in `price_unit`, unless that is zero. The longest slot comes first."""
    slots = np.argsort(-sharing.shares, kind="stable")
    return Schedule(
        rates=frozen(sharing.rates.copy()),
        orders=frozen(sharing.orders[slots]),
        shares=frozen(sharing.shares[slots]),
        power=sharing.problem.power,
        prices=frozen(sharing.prices / (price_unit or 1.0)),
        value=float(sharing.value),
        upper_bound=float(sharing.upper_bound),
        lower_bound=sharing.least_power,
        status=sharing.status,
        iterations=sharing.iterations,
        algorithm=sharing.algorithm,
        _problem=sharing.problem._replace(weights=None),
        _Q=sharing.Q,
    )
