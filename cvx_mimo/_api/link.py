"""A transmit design."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cvx_mimo._api.answer import Indexed
from cvx_mimo._core.arrays import Array, frozen, herm, hermitian_part, is_nonzero, squared
from cvx_mimo._core.problems import Problem
from cvx_mimo._memory import require_memory
from cvx_mimo.stored import stored_as


@stored_as("Link")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Link(Indexed):
    """What the base station sends to each user, and the rates in nats that it gives them.

    For a batch, the batch's axes lead every field, and an index gives one draw's Link.

    Attributes:
        rates: Each user's rate, unweighted, evaluated from the precoders; with tones, its total.
        value: The weighted sum of `rates`.
    """

    rates: Array
    value: float | Array
    _order: Array | None
    _precoders: Array  # (..., users, tx, streams), with an axis of tones if the caller's channels had one

    @property
    def order(self) -> tuple[int, ...] | Array | None:
        """The dirty-paper encoding order, or None for linear precoding. For a batch, an array ``(..., users)``."""
        return self._order if self._order is None or self.shape else tuple(self._order.tolist())

    @property
    def bits(self) -> float | Array:
        """`value` in bits."""
        return self.value / math.log(2)

    @cached_property
    def precoders(self) -> tuple[Array, ...] | tuple[tuple[Array, ...], ...] | Array:
        """``precoders[k]`` is ``(tx, streams_k)``; with tones, ``precoders[tone][k]`` is.

        For a batch it is one array ``(..., users, tx, rx)``, with any tones before the users. Unused columns are zero.
        """
        return self._precoders if self.shape else trimmed(self._precoders)

    @cached_property
    def covariances(self) -> Array:
        """``W @ Wᴴ`` for each user, ``(users, tx, tx)`` in the units of power; tones lead if there are any."""
        W = self._precoders
        shape = (*W.shape[:-1], W.shape[-2])
        require_memory(16 * math.prod(shape), "every user's covariance", "use the precoders")
        covariances, served = np.zeros(shape, W.dtype), W.any(axis=(-2, -1))
        covariances[served] = hermitian_part(W[served] @ herm(W[served]))
        return frozen(covariances)

    @cached_property
    def sent(self) -> Array:
        """The power that the base station sends to each user, shaped like `rates`; with tones, its total."""
        by_user = squared(self._precoders).sum(axis=(-2, -1))
        return frozen(by_user.sum(axis=-2) if by_user.ndim > self.rates.ndim else by_user)

    def _facts(self) -> list[str]:
        users = self.rates.shape[-1]
        served = f"{users} users" if self.shape else f"{np.count_nonzero(self.rates)} of {users} users served"
        return [*super()._facts(), served]


def link_fields(problem: Problem, W: Array, rates: Array, order: Array | None) -> dict[str, Any]:
    """The fields of a `Link`, from precoders and rates that have the problem's axes and then one of tones."""
    rates = frozen(rates.sum(axis=-2))
    value = problem.weighted_sum(rates)
    return {
        "rates": rates,
        "value": frozen(value) if problem.shape else value,
        "_order": None if order is None else frozen(np.broadcast_to(order, rates.shape).copy()),
        "_precoders": frozen(W if problem.channels.toned else W[..., 0, :, :, :]),
    }


def trimmed(W: Array, like: Array | None = None) -> tuple[Any, ...]:
    """Each user's matrix without the columns that are zero in it, or in `like`. Tones give a tuple for each."""
    like = W if like is None else like
    if W.ndim > 3:
        return tuple(map(trimmed, W, like))
    matrices, is_used = [W[0, :, :0]] * len(W), is_nonzero(like, 1)
    for user in np.flatnonzero(is_used.any(axis=1)):
        matrices[user] = frozen(W[user][:, is_used[user]])
    return tuple(matrices)
