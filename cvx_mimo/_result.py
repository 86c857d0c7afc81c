"""What a solve returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np

from cvx_mimo._downlink.duality import downlink_beams, uplink_rates
from cvx_mimo._downlink.link import Link
from cvx_mimo._inputs.channels import whitened
from cvx_mimo._inputs.numbers import Array, frozen
from cvx_mimo._inputs.problem import Problem, read_order
from cvx_mimo._model.rate import Rate, traces

Status: TypeAlias = Literal["optimal", "iteration_limit", "time_limit", "stalled"]


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A feasible point and its proof: ``value <= optimum <= upper_bound``, whatever the status.

    Rates are in nats. With weights, `value` is the weighted sum; with tones, every figure is a total
    over the tones.
    """

    value: float
    """The rate that `Q` attains."""
    upper_bound: float
    """No feasible point attains more."""
    marginal: float
    """d value / d power."""
    status: Status
    """``"optimal"`` only if ``upper_bound - value <= tol * value``."""
    iterations: int
    """What ``max_iters`` limits."""
    history: np.recarray | None
    """If asked for, `value`, `upper_bound`, `seconds` and Armijo `trials`, at the start and after each iteration."""
    _problem: Problem
    _kept: Array | None

    @property
    def _blocks(self) -> Array:
        """Q with an axis of tones, padded to equal antennas."""
        if self._kept is None:
            raise ValueError("this needs Q, which the batch left out; solve it with keep_Q=True")
        return self._kept

    @cached_property
    def Q(self) -> Any:
        """The covariances of the dual uplink, in the units of power: an array, or a tuple if H was a sequence."""
        return self._problem.channels.as_given(self._blocks)

    @property
    def bits(self) -> float:
        """`value` in bits."""
        return self.value / math.log(2)

    @property
    def power(self) -> float:
        """The budget."""
        return self._problem.power

    @cached_property
    def spent(self) -> Array:
        """Each user's ``tr Q_k``."""
        return frozen(traces(self._blocks).copy())

    @cached_property
    def rates(self) -> Array:
        """Each user's rate, unweighted, in the default order: heaviest first, ties by index."""
        return frozen(uplink_rates(self._problem.H, self._blocks, read_order(None, self._problem)))

    @cached_property
    def gradient(self) -> Any:
        """The gradient in the channels, shaped like H and in its units: ``d value = Re vdot(gradient, dH)``."""
        channels = self._problem.channels
        slope = Rate.at(channels.H, self._problem.weights, self._blocks).channel_gradient(self._blocks)
        return channels.as_given(whitened(slope, channels.whitener), square=False)

    def downlink(self, order: Sequence[int] | None = None) -> Link:
        """What the base station sends to attain `value` with dirty-paper coding.

        Args:
            order: The encoding order: ``order[0]`` is encoded first and hears all the others. The default is
                heaviest first, ties by index. No user may come before a heavier one.

        Example:
            >>> link = cm.solve([[[1, 0.8], [0.5, 2]], [[0.2, 1], [2, 0.5]]], 1.0).downlink([1, 0])
            >>> link.precoders[0].shape, round(link.value, 4)
            ((2, 1), 2.2615)
        """
        if self._problem.caps is not None:
            raise ValueError(
                "a result with user_power describes a real uplink and has no downlink; "
                "for limits on the base station, use cm.solve_downlink"
            )
        encoding = read_order(order, self._problem)
        return Link.of(self._problem, downlink_beams(self._problem.H, self._blocks, encoding), encoding)

    def __repr__(self) -> str:
        return (
            f"Result({self.status}, value={self.value:.9g} nats ({self.bits:.6g} bits), "
            f"gap={self.upper_bound - self.value:.1e}, iterations={self.iterations})"
        )
