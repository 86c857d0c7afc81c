"""Many independent problems in one call."""

from __future__ import annotations

import math
from collections.abc import Mapping
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvx_mimo._api.draws import Pool
from cvx_mimo._api.result import Batch, batch_of
from cvx_mimo._api.uncertified import warn_unless_finished
from cvx_mimo._core.arrays import index_of
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.solutions import Settings, Solution
from cvx_mimo._inputs.channels import read_channels
from cvx_mimo._inputs.numbers import numeric
from cvx_mimo._inputs.problems import read_settings, require_in_range, shaped_problem
from cvx_mimo._inputs.uplink import refuse_noise_at_the_users
from cvx_mimo._memory import require_memory
from cvx_mimo._solvers.router import route, solve_many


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
    pool = Pool.read(workers, executor, progress, verbose)
    channels = read_channels(numeric(H, "H"), noise, noise_cov, toned=tones, many=True)
    problems = shaped_problem(channels, power, weights, user_power, None, many=True)
    settings = read_settings(problems, algorithm, tol, max_iters, time_limit, start, options=options)
    batch = batch_of(solve_all(problems, settings, keep_Q, pool))
    warn_unless_finished("solve_batch", batch.status)
    return batch


def solve_all(problems: Problem, settings: Settings, keep_Q: bool, pool: Pool) -> Solution:
    """`solve_batch` once its arguments are read, but for H itself. The solutions keep their own copy of that."""
    method = route(problems, settings)[0]  # refuses an algorithm that cannot honour the problems
    H = problems.H
    if keep_Q:
        needed = 16 * math.prod(problems.shape) * math.prod(H.shape[-4:-1]) * H.shape[-2] + H.nbytes
        require_memory(needed, "keeping Q and H for this batch", "pass keep_Q=False")
    solutions = Solution.blank(require_in_range(problems), keep_Q)
    work = partial(solve_many, keep_Q=keep_Q)
    with pool.working(work, problems, settings, one_by_one=method.solve_many is None) as chunks:
        for place, solved in chunks:
            solutions.put(place, solved)
            if pool.verbose:
                _show(solutions, place)
    kept = problems.channels._replace(H=H.copy() if keep_Q else np.zeros((*H.shape[:-1], 0)))
    return solutions._replace(problem=problems._replace(channels=kept))


def _show(solutions: Solution, place: slice) -> None:
    for row in range(place.start, place.stop):
        ending = f"{solutions.status[row]} after {solutions.iterations[row]} iterations"
        interval = f"{solutions.value[row]:.12g} to {solutions.upper_bound[row]:.12g} nats"
        print(f"{index_of(row, solutions.problem.shape)}: {ending}, {interval}", flush=True)
