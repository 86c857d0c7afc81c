"""What a solver is told, and the one record that it returns."""

import math
import threading
from collections.abc import Iterable, Mapping
from concurrent.futures import CancelledError
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo._core.merge import Merge
from cvx_mimo._core.problems import Problem
from cvx_mimo.stored import stored_as

Status: TypeAlias = Literal["optimal", "iteration_limit", "time_limit", "stalled"]

HISTORY = np.dtype([("value", float), ("upper_bound", float), ("seconds", float), ("trials", int)])

FIGURES = ("value", "upper_bound", "marginal", "status", "iterations", "algorithm")
"""The fields of a `Solution` that have one entry for each problem."""


class Settings(NamedTuple):
    """The caller's choice of algorithm and limits, already checked."""

    algorithm: str = "cgp"
    tol: float = 1e-8
    max_iters: int | None = None
    time_limit: float = math.inf
    start: Array | None = None
    """Shaped like Q, with any leading axes."""
    history: bool = False
    verbose: bool = False
    options: Mapping[str, Any] | None = None
    cancelled: threading.Event | None = None
    """Set when the caller has stopped waiting. Ctrl-C reaches only the main thread, which passes it on through this."""

    def raise_if_cancelled(self) -> None:
        if self.cancelled is not None and self.cancelled.is_set():
            raise CancelledError

    def iteration_limit(self, default: int) -> int:
        return default if self.max_iters is None else self.max_iters


@stored_as("sent")
class Sent(NamedTuple):
    """What a base station sends: `precoders` ``(tones, users, tx, rx)``, and any covariance for the floors alone.

    Once it is scored, it has the `rates` ``(tones, users)`` that those precoders give in the default order.
    """

    precoders: Array
    probe: Array | None = None
    rates: Array | None = None


@stored_as("solution")
class Solution(NamedTuple):
    """A feasible point and its proof: ``value <= optimum <= upper_bound``, whatever the status.

    For many problems, each field up to `algorithm` is an array with one leading axis. Words are kept as objects.
    """

    problem: Problem
    Q: Array
    """``(tones, users, rx, rx)``, padded like the channels. It has no entries if a batch left it out."""
    value: Any
    upper_bound: Any
    marginal: Any
    status: Any
    iterations: Any
    algorithm: Any
    history: np.recarray | None = None
    prices: Array | None = None
    """Of any linear limits. With the marginal, they prove the bound."""
    sent: Sent | None = None
    """Under linear limits on a base station."""
    merge: Merge | None = None
    """If this is the solve under one merge of those limits, which only bounds the problem."""

    @property
    def limit_prices(self) -> Array:
        """The budget's, if there is one, and then the `prices`."""
        return np.append([self.marginal] * (self.problem.power < math.inf), np.asarray(self.prices))

    @classmethod
    def blank(cls, problems: Problem, keep_Q: bool) -> "Solution":
        """Room for all of these, none of them solved."""
        count, (tones, users, rx, _) = math.prod(problems.shape), problems.H.shape[-4:]
        side = rx if keep_Q else 0
        Q: Array = np.zeros((count, tones, users, side, side), problems.channels.dtype)
        words = np.empty((2, count), object)
        words[:] = "stalled"
        return cls(problems, Q, *np.zeros((3, count)), words[0], np.zeros(count, int), words[1])  # type: ignore[call-arg]

    def put(self, place: int | slice, found: "Solution") -> None:
        if self.Q.size:
            self.Q[place] = found.Q
        for name in FIGURES:
            getattr(self, name)[place] = getattr(found, name)

    def get(self, row: int, problem: Problem) -> "Solution":
        return Solution(problem, self.Q[row].copy(), *(getattr(self, name).item(row) for name in FIGURES))


@stored_as("sharing")
class Sharing(NamedTuple):
    """Rates that one Q attains by sharing time between orders, and the weighted solve that bounds all others."""

    problem: Problem
    Q: Array
    orders: Array
    """``(slots, users)``"""
    shares: Array
    rates: Array
    value: float
    """The mean of the rates that was asked for; for targets, the least share of one that is met."""
    upper_bound: float
    proof: Solution
    status: Status
    iterations: int
    algorithm: str
    least_power: float | None = None
    """If targets were asked for, no less power meets them."""
    merge: Merge | None = None
    """Under limits on the base station, Q belongs to this merge of them."""

    @property
    def prices(self) -> Array:
        return np.asarray(self.proof.problem.weights)


def worst(statuses: Iterable[Status]) -> Status:
    """The status of a job made of several solves."""
    severity: tuple[Status, ...] = ("optimal", "stalled", "iteration_limit", "time_limit")
    return max(statuses, key=severity.index)
