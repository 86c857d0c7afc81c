"""Rates for each user, and how to attain them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from cvx_mimo._api.answer import Certified, Indexed
from cvx_mimo._api.link import Link, link_fields
from cvx_mimo._api.result import NO_DOWNLINK
from cvx_mimo._core.arrays import Array, frozen
from cvx_mimo._core.duality import downlink_precoders
from cvx_mimo._core.merge import slot_within_limits
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.rate import traces
from cvx_mimo._core.solutions import Sharing
from cvx_mimo._memory import require_memory
from cvx_mimo.stored import stored_as


@stored_as("Schedule")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Schedule(Certified, Indexed):
    """One set of covariances, and the encoding orders to share time between. The rates are attained at any status.

    For many draws the fields lead with their axes, and spare slots have a share of 0. An index gives one draw's.

    Attributes:
        rates: What each user gets on average over the slots, in nats; with tones, its total.
        orders: ``(slots, users)``: each slot's dirty-paper encoding order. There are no more slots than users.
        shares: Each slot's share of the time.
        power: The budget, which every slot keeps to. It is infinite if there are only other limits.
        prices: The proof: no attainable rates are worth more than ``cm.solve(H, power, weights=prices)``. Each is what
            a nat for that user is worth: in `value`, in the power of `min_power`, or in a model's objective.
        limit_prices: Under limits on the base station, the rest of the proof; otherwise None. They are in the order
            of a `LimitedLink`'s prices, so the first is the `power`'s unless that is infinite. The solve that bounds
            all rates is then under the one limit ``Σ price · tr(A Γ) <= Σ price · b``.
        value: Of `fair_rates`, the mean that it maximises. Otherwise the least ratio of a user's rate to its target.
        upper_bound: No schedule at this power has a larger `value`.
        lower_bound: Of `min_power`: no less power meets the targets. Otherwise None.
        status: As for a `Result`, and so are `iterations` and `algorithm`.
    """

    rates: Array
    orders: Array
    shares: Array
    power: Any
    prices: Array
    limit_prices: Array | None
    lower_bound: Any
    _problem: Problem
    _Q: Array
    _to_antennas: Array | None = None

    @classmethod
    def of_each(cls, answers: Sequence[Schedule], problems: Problem) -> Self:
        """A spare slot repeats the last order."""
        slots = max(len(answer.shares) for answer in answers)

        def padded(answer: Schedule) -> Schedule:
            spare = (0, slots - len(answer.shares))
            orders = np.pad(answer.orders, [spare, (0, 0)], mode="edge")
            return replace(answer, orders=orders, shares=np.pad(answer.shares, spare))

        return super().of_each(list(map(padded, answers)), problems)

    def _fields_at(self, index: Any) -> dict[str, Any]:
        fields = super()._fields_at(index)
        if fields["shares"].ndim > 1:
            return fields
        slots = np.count_nonzero(fields["shares"])
        return fields | {"orders": fields["orders"][:slots], "shares": fields["shares"][:slots]}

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
        if self.shape:
            return frozen(np.reshape([self[index].sent for index in np.ndindex(self.shape)], self.rates.shape))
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
        slots = self.shares.shape[-1]
        needed = 16 * self.shares.size * math.prod(problem.H.shape[-4:])
        require_memory(needed, f"the downlink of {slots} slots", "use fewer users, tones or antennas")
        if not self.shape:
            return tuple(map(self._slot, self.orders))
        draws = [self[index].downlink() for index in np.ndindex(self.shape)]
        by_slot = zip(*([*own, *[own[-1]] * (slots - len(own))] for own in draws), strict=True)
        return tuple(Link.of_each(links, problem) for links in by_slot)

    def _slot(self, order: Array) -> Link:
        if self._to_antennas is None:
            W, rates = downlink_precoders(self._problem.H, self._Q, order)
        else:
            W, rates = slot_within_limits(self._to_antennas, self._problem, self._Q, order)
        return Link(**link_fields(self._problem, W, rates, order))

    def _facts(self) -> list[str]:
        if self.shape:
            return super()._facts()
        rates = f"{len(self.rates)} users at {self.rates.min():.4g} to {self.rates.max():.4g} nats"
        slots = "1 slot" if len(self.shares) == 1 else f"{len(self.shares)} slots"
        return [self.status, rates, *[f"power={self.power:.7g}"] * (self.power < math.inf), slots]


def schedule_of(sharing: Sharing, price_unit: float = 1.0) -> Schedule:
    """The prices are counted in `price_unit`, unless that is zero. The longest slot comes first."""
    slots = np.argsort(-sharing.shares, kind="stable")
    merge, price_unit = sharing.merge, price_unit or 1.0
    return Schedule(
        rates=frozen(sharing.rates.copy()),
        orders=frozen(sharing.orders[slots]),
        shares=frozen(sharing.shares[slots]),
        power=sharing.problem.power,
        prices=frozen(sharing.prices / price_unit),
        limit_prices=None if merge is None else frozen(sharing.proof.limit_prices / price_unit),
        value=float(sharing.value),
        upper_bound=float(sharing.upper_bound),
        lower_bound=sharing.least_power,
        status=sharing.status,
        iterations=sharing.iterations,
        algorithm=sharing.algorithm,
        _problem=sharing.problem._replace(weights=None),
        _Q=sharing.Q,
        _to_antennas=None if merge is None else merge.to_antennas,
    )
