"""Many independent problems in one call."""

import math
import sys
from collections.abc import Mapping
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike
from tqdm.auto import tqdm

from cvx_mimo._inputs.numbers import Array, count, frozen
from cvx_mimo._inputs.problem import read_settings
from cvx_mimo._inputs.stacks import Stack, check_draws, read_stack
from cvx_mimo._memory import require_memory
from cvx_mimo._result import Result, Status
from cvx_mimo._solve.dispatch import check_algorithm
from cvx_mimo._studies.chunks import STATUSES, SUMMARY, solve_in_chunks


@dataclass(frozen=True, eq=False, repr=False)
class Batch:
    """The fields of `Result` as arrays, led by the batch's axes. An index gives a Result, or a smaller batch."""

    _summary: Array
    _stack: Stack
    _positions: Array  # in the stack
    Q: Array | None
    """``(..., users, rx, rx)``, or None if it was left out."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self._summary.shape

    @property
    def value(self) -> Array:
        return self._summary["value"]

    @property
    def bits(self) -> Array:
        return self.value / math.log(2)

    @property
    def upper_bound(self) -> Array:
        return self._summary["upper_bound"]

    @property
    def marginal(self) -> Array:
        return self._summary["marginal"]

    @property
    def iterations(self) -> Array:
        return self._summary["iterations"]

    @cached_property
    def status(self) -> Array:
        return frozen(np.asarray(np.array(STATUSES)[self._summary["status"]]))

    @cached_property
    def power(self) -> Array:
        return frozen(np.asarray(np.broadcast_to(self._stack.power, self._stack.shape).flat[self._positions]))

    @cached_property
    def spent(self) -> Array:
        return self._each("spent") if self.Q is None else frozen(np.einsum("...aa->...", self.Q).real.copy())

    @cached_property
    def rates(self) -> Array:
        return self._each("rates")

    @cached_property
    def gradient(self) -> Array:
        return self._each("gradient")

    def __len__(self) -> int:
        return len(self._summary)

    def __getitem__(self, index: Any) -> Any:
        position = self._positions[index]
        Q = None if self.Q is None else self.Q[(*np.index_exp[index], *np.index_exp[:, :, :])]
        if np.ndim(position):
            return Batch(frozen(self._summary[index]), self._stack, position, Q)
        value, bound, marginal, status, iterations = self._summary[index].item()
        problem, blocks = self._stack.take([position]).problem(0), None if Q is None else Q[None].copy()
        return Result(value, bound, marginal, cast(Status, STATUSES[status]), iterations, None, problem, blocks)

    def __repr__(self) -> str:
        certified = np.count_nonzero(self._summary["status"] == 0)
        return f"Batch(shape={self.shape}, {certified} of {self._summary.size} optimal)"

    def _each(self, field: str) -> Array:
        values = np.array([getattr(self[index], field) for index in np.ndindex(self.shape)])
        return frozen(values.reshape(self.shape + values.shape[1:]))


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
        keep_Q: With False, neither ``Q`` nor a copy of H is kept, and the work needs only a few chunks' memory.
        workers: The number of threads; by default, one for each core. With an executor, how many workers to keep busy.
        executor: Any ``concurrent.futures.Executor``, such as Dask's ``client.get_executor()``.
        progress: Whether to show a bar. By default, only for long runs on a terminal or in a notebook.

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
    shape, (users, rx, _) = stack.shape, stack.H.shape[-3:]
    total = math.prod(shape)
    Q: Array | None = None
    require_memory(100 * total, f"a batch of {total} problems", "split it")
    if keep_Q:
        needed = 16 * total * users * rx * rx + stack.H.nbytes
        require_memory(needed, "keeping Q and H for this batch", "pass keep_Q=False")
        Q = np.empty((total, users, rx, rx), stack.dtype)
    check_draws(stack)

    summary = np.empty(total, SUMMARY)
    hidden = not progress if progress is not None else not _someone_is_watching()
    with (
        tqdm(total=total, unit=" solves", delay=0 if progress else 1, disable=hidden) as bar,
        closing(solve_in_chunks(stack, settings, keep_Q, workers, executor)) as chunks,
    ):
        for place, answers, blocks in chunks:
            summary[place] = answers
            if Q is not None:
                Q[place] = blocks
            bar.update(len(answers))
    kept = stack._replace(H=stack.H.copy() if keep_Q else np.zeros((*stack.H.shape[:-1], 0)), start=None)
    Q = None if Q is None else frozen(Q.reshape(*shape, users, rx, rx))
    return Batch(frozen(summary.reshape(shape)), kept, np.arange(total).reshape(shape), Q)


def _someone_is_watching() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
