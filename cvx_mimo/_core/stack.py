"""Many problems, and many solutions, as arrays with leading axes."""

from typing import Any, NamedTuple

import numpy as np

from cvx_mimo._core.arrays import Array, double
from cvx_mimo._core.problem import Channels, Problem, whitened
from cvx_mimo._core.solution import STATUSES, Solution

PART_BYTES = 2**22
"""A stack is read in parts of this size, so that H may be memory-mapped."""


class Stack(NamedTuple):
    """Problems of one shape. Every array has the same number of leading axes, which broadcast."""

    H: Array
    whitener: Array
    power: Array
    start: Array | None
    weights: Array | None
    caps: Array | None

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.H.shape[:-3], self.power.shape)

    @property
    def dtype(self) -> type:
        """Of Q."""
        return complex if np.iscomplexobj(self.H) or np.iscomplexobj(self.whitener) else float

    def take(self, positions: Any) -> "Stack":
        """A copy of the problems at these flat positions, with one leading axis."""
        shape = self.shape
        index = np.unravel_index(positions, shape) if shape else (np.asarray(positions),)

        def taken(array: Array) -> Array:
            return np.broadcast_to(array, (shape or (1,)) + array.shape[len(shape) :])[index]

        start = None if self.start is None else taken(self.start)
        return self._replace(H=taken(self.H), whitener=taken(self.whitener), power=taken(self.power), start=start)

    def problem(self, row: int) -> Problem:
        """One problem of a stack with one leading axis."""
        whitener = self.whitener[row, None]
        channels = Channels.of_whitened(whitened(double(self.H[row, None]), whitener), whitener)
        return Problem(channels, float(self.power[row]), self.weights, self.caps)


class Solutions(NamedTuple):
    """The fields of `Solution` for each problem of a stack."""

    value: Array
    upper_bound: Array
    marginal: Array
    status: Array
    """Indices into `STATUSES`."""
    iterations: Array
    algorithm: Array
    """Objects, so that a name is stored once."""
    Q: Array
    """``(..., users, rx, rx)``; rx is 0 if Q is left out."""

    @classmethod
    def blank(cls, count: int, stack: Stack, keep_Q: bool) -> "Solutions":
        """Room for `count` problems like those of `stack`, none of them solved."""
        users, rx, _ = stack.H.shape[-3:]
        side = rx if keep_Q else 0
        return cls(
            value=np.zeros(count),
            upper_bound=np.zeros(count),
            marginal=np.zeros(count),
            status=np.full(count, STATUSES.index("stalled"), np.int8),
            iterations=np.zeros(count, int),
            algorithm=np.empty(count, object),
            Q=np.zeros((count, users, side, side), stack.dtype),
        )

    @property
    def has_Q(self) -> bool:
        return bool(self.Q.shape[-1])

    @property
    def is_optimal(self) -> Array:
        return np.asarray(self.status == STATUSES.index("optimal"))

    def put(self, row: int, solution: Solution) -> None:
        self.value[row], self.upper_bound[row] = solution.value, solution.upper_bound
        self.marginal[row], self.status[row] = solution.marginal, STATUSES.index(solution.status)
        self.iterations[row], self.algorithm[row] = solution.iterations, solution.algorithm
        if self.has_Q:
            self.Q[row] = solution.Q[0]

    def get(self, row: int, problem: Problem) -> Solution:
        proof = float(self.value[row]), float(self.upper_bound[row]), float(self.marginal[row])
        status, iterations = STATUSES[self.status[row]], int(self.iterations[row])
        return Solution(problem, self.Q[row, None].copy(), *proof, status, iterations, self.algorithm[row])
