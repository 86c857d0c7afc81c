"""A transmit design."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from cvx_mimo._downlink.duality import Beams, received_rates
from cvx_mimo._inputs.numbers import Array, frozen, herm, hermitian_part
from cvx_mimo._inputs.problem import Problem
from cvx_mimo._memory import require_memory


@dataclass(frozen=True, eq=False, repr=False)
class Link:
    """What the base station sends to each user, and the rates in nats that it gives them."""

    rates: Array
    """Each user's rate, unweighted, evaluated from the precoders; with tones, its total."""
    value: float
    """The (weighted) sum of `rates`."""
    order: tuple[int, ...] | None
    """The dirty-paper encoding order, or None for linear precoding."""
    _beams: Beams
    _nothing: Array  # the precoder of a user without streams, for each tone
    _toned: bool

    @classmethod
    def of(cls, problem: Problem, beams: Beams, order: Array | None, **more: Any) -> Self:
        rates = frozen(received_rates(problem.H, beams, order))
        value = float(rates.sum() if problem.weights is None else rates @ problem.weights)
        nothing = np.zeros((len(problem.H), problem.H.shape[3], 0), np.result_type(problem.H, *beams.values()))
        encoding = None if order is None else tuple(order.tolist())
        return cls(rates, value, encoding, beams, nothing, problem.channels.toned, **more)

    @property
    def bits(self) -> float:
        """`value` in bits."""
        return self.value / math.log(2)

    @cached_property
    def precoders(self) -> tuple[Any, ...]:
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
