"""What a solve returns, for one problem or for many."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, overload

import numpy as np

from cvx_mimo._api.answer import Certified, Indexed, shaped
from cvx_mimo._api.link import Link, link_fields
from cvx_mimo._core.arrays import Array, frozen
from cvx_mimo._core.channels import whitened
from cvx_mimo._core.duality import downlink_precoders
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.rate import traces
from cvx_mimo._core.solutions import FIGURES, Solution, Status
from cvx_mimo._core.streams import channel_gradient, uplink_rates
from cvx_mimo._inputs.problems import read_order
from cvx_mimo._memory import require_memory
from cvx_mimo.stored import stored_as

Q_LEFT_OUT = "this needs Q, which the batch left out; solve it with keep_Q=True"
NO_DOWNLINK = (
    "a result with user_power or other limits on Q describes a real uplink or link, and has no downlink; "
    "use cm.solve_uplink for its filters, or cm.solve_downlink for limits on the base station"
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Capacity(Certified):
    """What a `Result` and a `Batch` compute alike.

    Attributes:
        value: The rate that `Q` attains.
        marginal: The derivative of the optimum in the power.
    """

    marginal: Any
    _problem: Problem
    _Q: Array

    @property
    def bits(self) -> Any:
        """`value` in bits."""
        return self.value / math.log(2)

    @cached_property
    def spent(self) -> Array:
        """Each user's ``tr Q_k``. On a downlink that is the dual uplink's power, and not what is `sent`."""
        return frozen(traces(self._blocks).copy())

    @cached_property
    def sent(self) -> Array:
        """The power that gives each user its `rates`: the base station's, or on a real uplink the user's own."""
        return self.spent if self._problem.limits.is_uplink else self._downlink(None).sent

    @cached_property
    def rates(self) -> Array:
        """Each user's rate, unweighted, in the default order (heaviest first, ties by index)."""
        rates = self._allocated("the rates", (), float)
        for place, part, Q in self._parts():
            order = part.for_each_tone(part.default_order)
            rates[place] = uplink_rates(part.channels.all_tones, Q, order).reshape(rates[place].shape)
        return shaped(rates.sum(axis=1), self._problem.shape)

    @cached_property
    def gradient(self) -> Any:
        """The gradient in the channels, shaped like H and in its units, so that ``d value = Re vdot(gradient, dH)``."""
        gradient = self._allocated("the gradient", self._problem.H.shape[-2:], self._dtype)
        for place, part, Q in self._parts():
            weights = None if part.weights is None else part.for_each_tone(part.weights)
            slopes = channel_gradient(part.channels.all_tones, Q, part.for_each_tone(part.default_order), weights)
            gradient[place] = whitened(slopes.reshape(part.H.shape), part.channels.whitener)
        return self._problem.channels.as_given(shaped(gradient, self._problem.shape), square=False)

    def _downlink(self, order: Array | None) -> Link:
        problem = self._problem
        if problem.limits.is_uplink:
            raise ValueError(NO_DOWNLINK)
        W = self._allocated("the downlink", problem.H.shape[:-3:-1], self._dtype)
        rates = np.empty(W.shape[:3])
        for place, part, Q in self._parts():
            own_order = part.for_each_tone(part.default_order) if order is None else order
            precoders, by_tone = downlink_precoders(part.channels.all_tones, Q, own_order)
            W[place], rates[place] = precoders.reshape(W[place].shape), by_tone.reshape(rates[place].shape)
        W, rates = shaped(W, problem.shape), shaped(rates, problem.shape)
        return Link(**link_fields(problem, W, rates, problem.default_order if order is None else order))

    @property
    def _blocks(self) -> Array:
        if not self._Q.shape[-1]:
            raise ValueError(Q_LEFT_OUT)
        return self._Q

    @property
    def _dtype(self) -> np.dtype:
        return np.result_type(self._problem.channels.dtype, self._blocks)

    def _allocated(self, what: str, matrix: tuple[int, ...], dtype: Any) -> Array:
        """Room for one matrix of this shape for each problem, tone and user."""
        shape = (math.prod(self._problem.shape), *self._blocks.shape[-4:-2], *matrix)
        require_memory(np.dtype(dtype).itemsize * math.prod(shape), f"{what} of this batch", "take a slice at a time")
        return np.empty(shape, dtype)

    def _parts(self) -> Iterator[tuple[slice, Problem, Array]]:
        """Some problems at a time, with their flat positions, and Q for all their tones."""
        flat = self._blocks.reshape(-1, *self._blocks.shape[-4:])
        for place, part in self._problem.parts():
            yield place, part, flat[place].reshape(-1, *flat.shape[2:])


@stored_as("Result")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Capacity):
    """A feasible point and its proof: ``value <= optimum <= upper_bound``, whatever the status.

    Rates are in nats. With weights, `value` is the weighted sum; with tones, every figure is a total over the tones.

    Attributes:
        value: The rate that `Q` attains.
        upper_bound: No feasible point attains more.
        marginal: The derivative of the optimum in the power.
        status: ``"optimal"`` only if ``upper_bound - value <= tol * value``. Otherwise ``"iteration_limit"``,
            ``"time_limit"``, or ``"stalled"`` if the algorithm can get no closer.
        iterations: What ``max_iters`` limits.
        algorithm: What ran, such as ``"cgp"`` for the compiled engine. If one method took over from another, their
            names are joined by ``+``.
        history: If asked for, records of `value`, `upper_bound`, `seconds` and line-search `trials`, at the start and
            after each iteration. Otherwise None.
    """

    value: float
    upper_bound: float
    marginal: float
    status: Status
    iterations: int
    algorithm: str
    history: np.recarray | None

    @cached_property
    def Q(self) -> Array | tuple[Array, ...]:
        """The covariances of the dual uplink, in the units of power. A tuple if H was a sequence, else an array."""
        return self._problem.channels.as_given(self._blocks)

    @property
    def power(self) -> float:
        """The budget. It is infinite if a model has only other limits."""
        return self._problem.power

    def downlink(self, order: Sequence[int] | None = None) -> Link:
        """What the base station sends to attain `value` with dirty-paper coding.

        Args:
            order: The encoding order: ``order[0]`` is encoded first and hears all the others. The default is
                heaviest first, ties by index. No user may come before a heavier one.

        Returns:
            The precoders, and the rates that they give.

        Raises:
            ValueError: If `order` is not such an order, the problem had `user_power` and so is a real uplink, or the
                work would not fit in memory.

        Example:
            >>> link = cm.solve([[[1, 0.8], [0.5, 2]], [[0.2, 1], [2, 0.5]]], 1.0).downlink([1, 0])
            >>> link.precoders[0].shape, round(link.value, 4)
            ((2, 1), 2.2615)
        """
        return self._downlink(None if order is None else read_order(order, self._problem))


@stored_as("Batch")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Batch(Capacity, Indexed):
    """The fields of `Result` as arrays, led by the batch's axes. An index gives a Result, or a smaller batch."""

    value: Array
    upper_bound: Array
    marginal: Array
    status: Array
    iterations: Array
    algorithm: Array

    @property
    def Q(self) -> Array | None:
        """``(..., users, rx, rx)``, with any tones before the users; or None if it was left out."""
        return np.asarray(self._problem.channels.as_given(self._Q)) if self._Q.shape[-1] else None

    @cached_property
    def power(self) -> Array:
        """The budgets."""
        return frozen(np.array(self._problem.power, order="C"))

    def downlink(self) -> Link:
        """What the base station sends to attain each value, with the heaviest user encoded first.

        Returns:
            One `Link`, whose fields lead with the batch's axes.

        Raises:
            ValueError: If the batch left Q out, or had `user_power` and so describes real uplinks; or if the precoders
                would not fit in memory.
        """
        return self._downlink(None)

    @overload
    def __getitem__(self, index: slice | list[int] | Array) -> Batch: ...
    @overload
    def __getitem__(self, index: int | tuple[Any, ...]) -> Result | Batch: ...

    def __getitem__(self, index: Any) -> Result | Batch:
        fields = self._fields_at(index)
        return Batch(**fields) if isinstance(fields["value"], np.ndarray) else Result(**fields, history=None)


def result_of(solution: Solution) -> Result:
    problem, Q, value, upper_bound, marginal, status, iterations, algorithm, history = solution[:9]
    if history is not None:
        history.setflags(write=False)
    result = object.__new__(Result)  # a frozen dataclass's own __init__ would cost a small solve a twentieth
    fields = {
        "value": value,
        "upper_bound": upper_bound,
        "marginal": marginal,
        "status": status,
        "iterations": iterations,
        "algorithm": algorithm,
        "history": history,
        "_problem": problem,
        "_Q": Q,
    }
    object.__setattr__(result, "__dict__", fields)
    return result


def batch_of(solutions: Solution) -> Batch:
    """They lie along one axis, and their `problem` has the batch's shape."""
    shape = solutions.problem.shape
    fields = {name: shaped(getattr(solutions, name), shape) for name in FIGURES}
    return Batch(**fields, _problem=solutions.problem, _Q=shaped(solutions.Q, shape))
