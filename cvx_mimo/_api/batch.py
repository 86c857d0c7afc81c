"""Many independent problems in one call."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike
from tqdm.auto import tqdm

from cvx_mimo._api.link import Link
from cvx_mimo._api.result import NO_DOWNLINK, Q_LEFT_OUT, Result, result_of
from cvx_mimo._api.stored import Stored
from cvx_mimo._api.uncertified import warn_of_unfinished
from cvx_mimo._core.arrays import Array, frozen
from cvx_mimo._core.duality import downlink_precoders
from cvx_mimo._core.problem import whitened
from cvx_mimo._core.solution import STATUSES, Settings
from cvx_mimo._core.stack import Solutions, Stack
from cvx_mimo._core.streams import channel_gradient, uplink_rates
from cvx_mimo._inputs.batches import check_draws, read_stack
from cvx_mimo._inputs.numbers import count
from cvx_mimo._inputs.problem import read_settings
from cvx_mimo._inputs.uplink import refuse_noise_at_the_users
from cvx_mimo._memory import require_memory
from cvx_mimo._solvers.chunks import solve_in_chunks
from cvx_mimo._solvers.router import route_stack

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
        """``(..., users, rx, rx)``, with any tones before the users; or None if it was left out."""
        return self._as_given(self._solutions.Q) if self._solutions.has_Q else None

    @cached_property
    def power(self) -> Array:
        """The budgets."""
        return self._shaped(np.broadcast_to(self._stack.power, self._stack.shape).flatten())

    @cached_property
    def spent(self) -> Array:
        """Each user's ``tr Q_k``, shaped ``(..., users)``."""
        return self._shaped(np.einsum("ntkaa->nk", self._blocks).real.copy())

    @cached_property
    def rates(self) -> Array:
        """Each user's rate, unweighted, with the heaviest encoded first, shaped ``(..., users)``."""
        rates = np.empty(self._blocks.shape[:3])
        for place, part, Q, order in self._parts():
            rates[place] = uplink_rates(part.whitened_tones(), Q, order).reshape(rates[place].shape)
        return self._shaped(rates.sum(axis=1))

    @cached_property
    def gradient(self) -> Array:
        """The gradient of each value in its channels, ``(..., users, rx, tx)`` with any tones before the users."""
        gradient = self._allocated("the gradient", self._stack.H.shape[-2:])
        for place, part, Q, order in self._parts():
            weights = None if part.weights is None else part.weights.repeat(part.H.shape[1], axis=0)
            slopes = channel_gradient(part.whitened_tones(), Q, order, weights)
            gradient[place] = whitened(slopes.reshape(part.H.shape), part.whitener)
        return self._as_given(gradient)

    def downlink(self) -> Link:
        """What the base station sends to attain each value, with the heaviest user encoded first.

        Returns:
            One `Link`, whose fields lead with the batch's axes.

        Raises:
            ValueError: If the batch left Q out, or had `user_power` and so describes real uplinks; or if the precoders
                would not fit in memory.
        """
        if self._stack.caps is not None:
            raise ValueError(NO_DOWNLINK)
        total, tones, users, rx, _ = self._blocks.shape
        W = self._allocated("the downlink", (self._stack.H.shape[-1], rx))
        rates, values, orders = np.empty((total, users)), np.empty(total), np.empty((total, users), int)
        for place, part, Q, order in self._parts():
            precoders, by_tone = downlink_precoders(part.whitened_tones(), Q, order)
            W[place], orders[place] = precoders.reshape(W[place].shape), order[::tones]
            rates[place] = by_tone.reshape(-1, tones, users).sum(axis=1)
            values[place] = (rates[place] if part.weights is None else rates[place] * part.weights).sum(axis=1)
        return Link(self._shaped(rates), self._shaped(values), self._shaped(orders), self._as_given(W))

    def __len__(self) -> int:
        return len(self.value)

    @overload
    def __getitem__(self, index: slice | list[int] | Array) -> Batch: ...
    @overload
    def __getitem__(self, index: int | tuple[Any, ...]) -> Result | Batch: ...

    def __getitem__(self, index: Any) -> Result | Batch:
        positions = self._positions[index]
        if np.ndim(positions):
            flat = positions.ravel()
            solutions = Solutions(*(field[flat] for field in self._solutions))
            return Batch(self._stack.take(flat), solutions, positions.shape)
        return result_of(self._solutions.get(positions, self._stack.take([positions]).problem(0)))

    def __repr__(self) -> str:
        certified = np.count_nonzero(self._solutions.is_optimal)
        return f"Batch(shape={self.shape}, {certified} of {math.prod(self.shape)} optimal)"

    @cached_property
    def _positions(self) -> Array:
        return np.arange(math.prod(self.shape)).reshape(self.shape)

    def _shaped(self, flat: Array) -> Array:
        return frozen(flat.reshape(self.shape + flat.shape[1:]))

    def _as_given(self, matrices: Array) -> Array:
        """With the batch's axes, and with that of the tones only if the channels had it."""
        return self._shaped(matrices if self._stack.toned else matrices[:, 0])

    @property
    def _blocks(self) -> Array:
        if not self._solutions.has_Q:
            raise ValueError(Q_LEFT_OUT)
        return self._solutions.Q

    def _allocated(self, what: str, matrix: tuple[int, ...]) -> Array:
        """Room for one matrix of this shape for each problem, tone and user."""
        shape = (*self._blocks.shape[:3], *matrix)
        require_memory(self._blocks.itemsize * math.prod(shape), f"{what} of this batch", "take a slice at a time")
        return np.empty(shape, self._blocks.dtype)

    def _parts(self) -> Iterator[tuple[slice, Stack, Array, Array]]:
        """Some problems at a time: their flat positions, their stack, and Q and the order for each of their tones."""
        for place, part in self._stack.parts():
            Q = self._blocks[place]
            yield place, part, Q.reshape(-1, *Q.shape[2:]), part.default_orders().repeat(Q.shape[1], axis=0)


def solve_batch(
    H: ArrayLike,
    power: ArrayLike | None,
    *,
    noise: ArrayLike = 1.0,
    noise_cov: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    user_power: ArrayLike | None = None,
    tones: bool = False,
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

    The other arguments are those of `solve`. Limits apply to each problem.

    Args:
        H: ``(..., users, rx, tx)``. It may be memory-mapped.
        power: Broadcasts against the leading axes of H.
        noise: A scalar, or an array with one axis for each axis of H before rx; axes of length 1 broadcast.
        weights: ``(users,)``, or ``(..., users)`` to broadcast against the leading axes.
        user_power: The same.
        tones: Whether the axis before the users holds tones that share each problem's budget, as in `solve_tones`.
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
    refuse_noise_at_the_users(noise_cov, user_power)
    settings = read_settings(None, algorithm, tol, max_iters, time_limit, options=options)
    workers = None if workers is None else count(workers, "workers", least=1)
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, such as Dask's client.get_executor(); got {executor!r}"
        )
    stack = read_stack(H, power, noise, noise_cov, weights, user_power, start, toned=tones)
    batch, unfinished = solve_stack(stack, settings, keep_Q, workers, executor, progress, verbose)
    warn_of_unfinished("solve_batch", unfinished, math.prod(batch.shape))
    return batch


def solve_stack(
    stack: Stack,
    settings: Settings,
    keep_Q: bool,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = False,
    verbose: bool = False,
) -> tuple[Batch, Array]:
    """`solve_batch` once its arguments are read. In place of a warning, it returns each status that is not optimal."""
    route_stack(stack, settings)  # refuses an algorithm that cannot honour the problems
    total, rx = math.prod(stack.shape), stack.H.shape[-2]
    require_memory(BYTES_PER_PROBLEM * total, f"a batch of {total} problems", "split it")
    if keep_Q:
        needed = 16 * total * math.prod(stack.H.shape[-4:-1]) * rx + stack.H.nbytes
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
    unfinished = np.take(STATUSES, solutions.status[~solutions.is_optimal])
    return Batch(stack._replace(H=kept_H, start=None), solutions, stack.shape), unfinished


def _show(solutions: Solutions, place: slice, shape: tuple[int, ...]) -> None:
    for row in range(place.start, place.stop):
        index = tuple(map(int, np.unravel_index(row, shape)))
        ending = f"{STATUSES[solutions.status[row]]} after {solutions.iterations[row]} iterations"
        print(f"{index}: {ending}, {solutions.value[row]:.12g} to {solutions.upper_bound[row]:.12g} nats", flush=True)


def _someone_is_watching() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
