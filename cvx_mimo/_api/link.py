"""A transmit design."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cvx_mimo._api.stored import Stored
from cvx_mimo._core.arrays import Array, frozen, herm, hermitian_part, is_nonzero, squared
from cvx_mimo._core.problem import Problem
from cvx_mimo._memory import require_memory


@dataclass(frozen=True, eq=False, repr=False)
class Link(Stored):
    """What the base station sends to each user, and the rates in nats that it gives them.

    For a batch, the batch's axes lead every field.

    Attributes:
        rates: Each user's rate, unweighted, evaluated from the precoders; with tones, its total.
        value: The weighted sum of `rates`.
        order: The dirty-paper encoding order, or None for linear precoding. For a batch, an array ``(..., users)``.
    """

    rates: Array
    value: float | Array
    order: tuple[int, ...] | Array | None
    _W: Array  # (..., users, tx, streams), with an axis of tones if the caller's channels had one

    @property
    def bits(self) -> float | Array:
        """`value` in bits."""
        return self.value / math.log(2)

    @cached_property
    def precoders(self) -> tuple[Array, ...] | tuple[tuple[Array, ...], ...] | Array:
        """``precoders[k]`` is ``(tx, streams_k)``; with tones, ``precoders[tone][k]`` is.

        For a batch it is one array ``(..., users, tx, rx)``, with any tones before the users. Unused columns are zero.
        """
        if isinstance(self.value, np.ndarray):
            return self._W
        return trimmed(self._W)

    @cached_property
    def covariances(self) -> Array:
        """``W @ Wᴴ`` for each user, ``(users, tx, tx)`` in the units of power; tones lead if there are any."""
        shape = (*self._W.shape[:-1], self._W.shape[-2])
        require_memory(16 * math.prod(shape), "every user's covariance", "use the precoders")
        covariances, served = np.zeros(shape, self._W.dtype), self._W.any(axis=(-2, -1))
        covariances[served] = hermitian_part(self._W[served] @ herm(self._W[served]))
        return frozen(covariances)

    @cached_property
    def sent(self) -> Array:
        """The power that the base station sends to each user, shaped like `rates`; with tones, its total."""
        by_user = squared(self._W).sum(axis=(-2, -1))
        return frozen(by_user.sum(axis=-2) if by_user.ndim > self.rates.ndim else by_user)

    def __repr__(self) -> str:
        if isinstance(self.value, np.ndarray):
            return f"Link(shape={self.value.shape}, {self.rates.shape[-1]} users)"
        served = f"{np.count_nonzero(self.rates)} of {len(self.rates)} users served"
        return f"Link(value={self.value:.9g} nats ({self.bits:.6g} bits), {served})"


def link_fields(problem: Problem, W: Array, rates: Array, order: Array | None) -> tuple[Any, Any, Any, Any]:
    """The fields of one problem's `Link`, from precoders and rates that have an axis of tones."""
    rates, encoding = frozen(rates.sum(axis=0)), None if order is None else tuple(order.tolist())
    return rates, problem.weighted_sum(rates), encoding, frozen(W if problem.channels.toned else W[0])


def trimmed(W: Array, like: Array | None = None) -> tuple[Any, ...]:
    """Each user's matrix without the columns that are zero in it, or in `like`. Tones give a tuple for each."""
    like = W if like is None else like
    if W.ndim > 3:
        return tuple(map(trimmed, W, like))
    matrices, is_used = [W[0, :, :0]] * len(W), is_nonzero(like, 1)
    for user in np.flatnonzero(is_used.any(axis=1)):
        matrices[user] = frozen(W[user][:, is_used[user]])
    return tuple(matrices)
