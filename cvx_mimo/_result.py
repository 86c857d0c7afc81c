"""What a solve returns."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np

from cvx_mimo._inputs.numbers import Array
from cvx_mimo._inputs.problem import Problem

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
    _blocks: Array  # Q with an axis of tones, padded to equal antennas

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

    def __repr__(self) -> str:
        return (
            f"Result({self.status}, value={self.value:.9g} nats ({self.bits:.6g} bits), "
            f"gap={self.upper_bound - self.value:.1e}, iterations={self.iterations})"
        )
