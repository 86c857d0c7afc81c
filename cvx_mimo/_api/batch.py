"""Many independent problems in one call."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike
from tqdm.auto import tqdm

from cvx_mimo._api.result import Result, result_of
from cvx_mimo._api.stored import Stored
from cvx_mimo._core.arrays import Array, frozen
from cvx_mimo._core.solution import STATUSES
from cvx_mimo._core.stack import Solutions, Stack
from cvx_mimo._inputs.numbers import count
from cvx_mimo._inputs.problem import read_settings
from cvx_mimo._inputs.stacks import check_draws, read_stack
from cvx_mimo._memory import require_memory
from cvx_mimo._solvers.chunks import solve_in_chunks
from cvx_mimo._solvers.router import check_algorithm

BYTES_PER_PROBLEM = 100  # for all fields but Q


@dataclass(frozen=True, eq=False, repr=False)
class Batch(Stored):
    """The fields of `Result` as arrays, led by the batch's axes. An index gives a Result, or a smaller batch."""

    _stack: Stack
    """One problem for each of `_solutions`, in any shape of that size."""
    _solutions: Solutions
    _shape: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch's axes."""
        return self._shape

    @property
    def value(self) -> Array:
        """The rates that `Q` attains, in nats."""
        return self._shaped(self._solutions.value)

    @property
    def bits(self) -> Array:
        """`value` in bits."""
        return self.value / math.log(2)

    @property
    def upper_bound(self) -> Array:
        """No feasible point attains more."""
        return self._shaped(self._solutions.upper_bound)

    @property
    def marginal(self) -> Array:
        """The derivative of the optimum in the power."""
        return self._shaped(self._solutions.marginal)

    @property
    def iterations(self) -> Array:
        """What ``max_iters`` limits."""
        return self._shaped(self._solutions.iterations)

    @cached_property
    def status(self) -> Array:
        """Strings, as for a `Result`."""
        return self._shaped(np.array(STATUSES)[self._solutions.status])

    @cached_property
    def algorithm(self) -> Array:
        """Strings that say what ran."""
        return self._shaped(self._solutions.algorithm.astype(str))

    @property
    def Q(self) -> Array | None:
        """``(..., users, rx, rx)``, or None if it was left out."""
        return self._shaped(self._solutions.Q) if self._solutions.has_Q else None

    @cached_property
    def power(self) -> Array:
        """The budgets."""
        return self._shaped(np.broadcast_to(self._stack.power, self._stack.shape).flatten())

    @cached_property
    def spent(self) -> Array:
        """``(..., users)``: each user's ``tr Q_k``."""
        return self._each("spent") if self.Q is None else frozen(np.einsum("...aa->...", self.Q).real.copy())

    @cached_property
    def rates(self) -> Array:
        """``(..., users)``: each user's rate, unweighted, with the heaviest encoded first."""
        return self._each("rates")

    @cached_property
    def gradient(self) -> Array:
        """``(..., users, rx, tx)``: the gradient of each value in its channels."""
        return self._each("gradient")

    def __len__(self) -> int:
        return len(self.value)

    @overload
    def __getitem__(self, index: slice | list[int] | Array) -> Batch: ...
    @overload
    def __getitem__(self, index: int | tuple[Any, ...]) -> Result | Batch: ...

    def __getitem__(self, index: Any) -> Result | Batch:
        positions = self._positions[index]
        if np.ndim(positions):
            return batch_at(self._stack, self._solutions, positions)
        return result_of(self._solutions.get(positions, self._stack.take([positions]).problem(0)))

    def __repr__(self) -> str:
        certified = np.count_nonzero(self._solutions.is_optimal)
        return f"Batch(shape={self.shape}, {certified} of {math.prod(self.shape)} optimal)"

    @cached_property
    def _positions(self) -> Array:
        return np.arange(math.prod(self.shape)).reshape(self.shape)

    def _shaped(self, flat: Array) -> Array:
        return frozen(flat.reshape(self.shape + flat.shape[1:]))

    def _each(self, field: str) -> Array:
        return self._shaped(np.array([getattr(self[index], field) for index in np.ndindex(self.shape)]))


def batch_at(stack: Stack, solutions: Solutions, positions: Array) -> Batch:
    """The batch of the problems at these flat positions."""
    flat = positions.ravel()
    return Batch(stack.take(flat), Solutions(*(field[flat] for field in solutions)), positions.shape)


def solve_batch(
    H: ArrayLike,
    power: ArrayLike | None,
    *,
    noise: ArrayLike = 1.0,
    noise_cov: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    user_power: ArrayLike | None = None,
    algorithm: str = "cgp",
    tol: float = 1e-8,
    max_iters: int | None = None,
    time_limit: float | None = None,
    start: ArrayLike | None = None,
    verbose: bool = False,
    options: Mapping[str, Any] | None = None,
    keep_Q: bool = True,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Batch:
    r"""Solves ``cm.solve(H[i], power[i])`` for every index i of the leading axes, in parallel.

    The other arguments are those of `solve`. Limits apply to each problem, and all share `weights` and `user_power`.

    Args:
        H: ``(..., users, rx, tx)``. It may be memory-mapped.
        power: Broadcasts against the leading axes of H.
        noise: A scalar, or an array with one axis for each axis of H before rx; axes of length 1 broadcast.
        verbose: Print a line for each problem once it is solved.
        keep_Q: With False, neither ``Q`` nor a copy of H is kept, and the work needs only a few chunks' memory.
        workers: The number of threads; by default, one for each core. With an executor, how many workers to keep busy.
        executor: Any ``concurrent.futures.Executor``, such as Dask's ``client.get_executor()``.
        progress: Whether to show a bar. By default, only for long runs on a terminal or in a notebook.

    Returns:
        The fields of each problem's `Result`, as arrays.

    Raises:
        ValueError: Before any work, if an argument or a draw is bad, or the batch would not fit in memory.
        TypeError: If an argument does not hold numbers.

    Example:
        >>> batch = cm.solve_batch(cm.rayleigh(10, 2, 4, draws=50, rng=0)[:, None], [1.0, 10.0, 100.0])
        >>> batch, batch[7, 1].power
        (Batch(shape=(50, 3), 150 of 150 optimal), 10.0)
    """
    settings = read_settings(None, algorithm, tol, max_iters, time_limit, options=options)
    workers = None if workers is None else count(workers, "workers", least=1)
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, such as Dask's client.get_executor(); got {executor!r}"
        )
    check_algorithm(settings, is_plain=weights is None and user_power is None)
    stack = read_stack(H, power, noise, noise_cov, weights, user_power, start)
    total, (users, rx, _) = math.prod(stack.shape), stack.H.shape[-3:]
    require_memory(BYTES_PER_PROBLEM * total, f"a batch of {total} problems", "split it")
    if keep_Q:
        needed = 16 * total * users * rx * rx + stack.H.nbytes
        require_memory(needed, "keeping Q and H for this batch", "pass keep_Q=False")
    check_draws(stack)

    solutions = Solutions.blank(total, stack, keep_Q)
    is_shown = progress if progress is not None else _someone_is_watching() and not verbose
    with (
        tqdm(total=total, unit=" solves", delay=0 if progress else 1, disable=not is_shown) as bar,
        closing(solve_in_chunks(stack, settings, keep_Q, workers, executor)) as chunks,
    ):
        for place, solved in chunks:
            for field, part in zip(solutions, solved, strict=True):
                field[place] = part
            bar.update(len(solved.value))
            if verbose:
                _show(solutions, place, stack.shape)
    kept_H = stack.H.copy() if keep_Q else np.zeros((*stack.H.shape[:-1], 0))
    return Batch(stack._replace(H=kept_H, start=None), solutions, stack.shape)


def _show(solutions: Solutions, place: slice, shape: tuple[int, ...]) -> None:
    for row in range(place.start, place.stop):
        index = tuple(map(int, np.unravel_index(row, shape)))
        ending = f"{STATUSES[solutions.status[row]]} after {solutions.iterations[row]} iterations"
        print(f"{index}: {ending}, {solutions.value[row]:.12g} to {solutions.upper_bound[row]:.12g} nats", flush=True)


def _someone_is_watching() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
