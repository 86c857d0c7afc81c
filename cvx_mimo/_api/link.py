"""A transmit design."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cvx_mimo._api.stored import Stored
from cvx_mimo._core.arrays import Array, frozen, herm, hermitian_part
from cvx_mimo._core.duality import Beams, received_rates
from cvx_mimo._core.problem import Problem
from cvx_mimo._memory import require_memory


@dataclass(frozen=True, eq=False, repr=False)
class Link(Stored):
    """What the base station sends to each user, and the rates in nats that it gives them.

    Attributes:
        rates: Each user's rate, unweighted, evaluated from the precoders; with tones, its total.
        value: The weighted sum of `rates`.
        order: The dirty-paper encoding order, or None for linear precoding.
    """

    rates: Array
    value: float
    order: tuple[int, ...] | None
    _beams: Beams
    _nothing: Array  # the precoder of a user without streams, for each tone
    _toned: bool

    @property
    def bits(self) -> float:
        """`value` in bits."""
        return self.value / math.log(2)

    @cached_property
    def precoders(self) -> tuple[Array, ...] | tuple[tuple[Array, ...], ...]:
        """``precoders[k]`` is ``(tx, streams_k)``; with tones, ``precoders[tone][k]`` is."""
        tones = []
        for tone, nothing in enumerate(self._nothing):
            precoders = [nothing] * len(self.rates)
            for user, W in self._beams.items():
                precoders[user] = frozen(W[tone][:, W[tone].any(axis=0)])
            tones.append(tuple(precoders))
        return tuple(tones) if self._toned else tones[0]

    @cached_property
    def covariances(self) -> Array:
        """``W @ Wᴴ`` for each user, ``(users, tx, tx)`` in the units of power; tones lead if there are any."""
        tones, tx, _ = self._nothing.shape
        require_memory(16 * tones * len(self.rates) * tx * tx, "every user's covariance", "use the precoders")
        covariances = np.zeros((tones, len(self.rates), tx, tx), self._nothing.dtype)
        for user, W in self._beams.items():
            covariances[:, user] = hermitian_part(W @ herm(W))
        return frozen(covariances if self._toned else covariances[0])

    def __repr__(self) -> str:
        served = f"{np.count_nonzero(self.rates)} of {len(self.rates)} users served"
        return f"{type(self).__name__}(value={self.value:.9g} nats ({self.bits:.6g} bits), {served})"


def link_of(problem: Problem, beams: Beams, order: Array | None) -> Link:
    return Link(*link_fields(problem, beams, order, received_rates(problem.H, beams, order)))


def link_fields(problem: Problem, beams: Beams, order: Array | None, rates: Array) -> tuple[Any, ...]:
    tones, _, _, tx = problem.H.shape
    nothing = np.zeros((tones, tx, 0), np.result_type(problem.H, *beams.values()))
    encoding = None if order is None else tuple(order.tolist())
    return frozen(rates), problem.weighted_sum(rates), encoding, beams, nothing, problem.channels.toned
