"""What a solve returns."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvx_mimo._api.link import Link, link_fields
from cvx_mimo._api.stored import Stored
from cvx_mimo._core.arrays import Array, frozen
from cvx_mimo._core.duality import downlink_precoders
from cvx_mimo._core.problem import Problem, whitened
from cvx_mimo._core.rate import traces
from cvx_mimo._core.solution import Solution, Status
from cvx_mimo._core.streams import channel_gradient, uplink_rates
from cvx_mimo._inputs.problem import read_order

Q_LEFT_OUT = "this needs Q, which the batch left out; solve it with keep_Q=True"
NO_DOWNLINK = (
    "a result with user_power or other limits on Q describes a real uplink or link, and has no downlink; "
    "use cm.solve_uplink for its filters, or cm.solve_downlink for limits on the base station"
)


@dataclass(frozen=True, eq=False, repr=False)
class Result(Stored):
    """A feasible point and its proof: ``value <= optimum <= upper_bound``, whatever the status.

    Rates are in nats. With weights, `value` is the weighted sum; with tones, every figure is a total over the tones.

    Attributes:
        value: The rate that `Q` attains.
        upper_bound: No feasible point attains more.
        marginal: The derivative of the optimum in the power.
        status: ``"optimal"`` only if ``upper_bound - value <= tol * value``. Otherwise ``"iteration_limit"``,
            ``"time_limit"``, or ``"stalled"`` if the algorithm can get no closer.
        iterations: What ``max_iters`` limits.
        algorithm: What ran, such as ``"cgp"`` for the compiled engine. If one solver took over from another, their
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
    _solution: Solution

    @cached_property
    def Q(self) -> Array | tuple[Array, ...]:
        """The covariances of the dual uplink, in the units of power. A tuple if H was a sequence, else an array."""
        return self._solution.problem.channels.as_given(self._blocks)

    @property
    def bits(self) -> float:
        """`value` in bits."""
        return self.value / math.log(2)

    @property
    def power(self) -> float:
        """The budget. It is infinite if a model has only other limits."""
        return self._solution.problem.power

    @cached_property
    def spent(self) -> Array:
        """Each user's ``tr Q_k``. On a downlink that is the dual uplink's power, and not what is `sent`."""
        return frozen(traces(self._blocks).copy())

    @cached_property
    def sent(self) -> Array:
        """The power that gives each user its `rates`: the base station's, or on a real uplink the user's own."""
        return self.downlink().sent if has_downlink(self._solution.problem) else self.spent

    @cached_property
    def rates(self) -> Array:
        """Each user's rate, unweighted, in the default order (heaviest first, ties by index)."""
        problem = self._solution.problem
        return frozen(uplink_rates(problem.H, self._blocks, problem.default_order).sum(axis=0))

    @cached_property
    def gradient(self) -> Array | tuple[Array, ...]:
        """The gradient in the channels, shaped like H and in its units, so that ``d value = Re vdot(gradient, dH)``."""
        problem = self._solution.problem
        slope = channel_gradient(problem.H, self._blocks, problem.default_order, problem.weights)
        return problem.channels.as_given(whitened(slope, problem.channels.whitener), square=False)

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
        problem = self._solution.problem
        if not has_downlink(problem):
            raise ValueError(NO_DOWNLINK)
        encoding = read_order(order, problem)
        return Link(*link_fields(problem, *downlink_precoders(problem.H, self._blocks, encoding), encoding))

    @property
    def _blocks(self) -> Array:
        if not self._solution.Q.size:
            raise ValueError(Q_LEFT_OUT)
        return self._solution.Q

    def __repr__(self) -> str:
        return (
            f"Result({self.status}, value={self.value:.9g} nats ({self.bits:.6g} bits), "
            f"gap={self.upper_bound - self.value:.1e}, iterations={self.iterations})"
        )


def has_downlink(problem: Problem) -> bool:
    """Duality keeps only the total power. Any other limit on Q makes Q what is really sent."""
    return problem.caps is None and problem.rows is None


def result_of(solution: Solution, kind: type[Result] = Result) -> Result:
    _, _, value, upper_bound, marginal, status, iterations, algorithm, history, _ = solution
    if history is not None:
        history.setflags(write=False)
    result = object.__new__(kind)  # a frozen dataclass's own __init__ would cost a small solve a twentieth
    vars(result).update(
        value=value,
        upper_bound=upper_bound,
        marginal=marginal,
        status=status,
        iterations=iterations,
        algorithm=algorithm,
        history=history,
        _solution=solution,
    )
    return result
