"""Solves a stack of problems in chunks, on any executor."""

import math
import os
import sys
from collections.abc import Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack

import numpy as np

from cvx_mimo._inputs.channels import whitened
from cvx_mimo._inputs.numbers import Array, double
from cvx_mimo._inputs.problem import Settings
from cvx_mimo._inputs.stacks import PART_BYTES, Stack
from cvx_mimo._solve.dispatch import solve_problem
from cvx_mimo._solve.engine import MARGIN, MAX_ITERS, engine, like
from cvx_mimo._solve.large_users import are_large

SUMMARY = np.dtype(
    [("value", float), ("upper_bound", float), ("marginal", float), ("status", "i1"), ("iterations", int)]
)
STATUSES = ("optimal", "iteration_limit", "time_limit", "stalled")

CHUNKS_PER_WORKER = 4
CHUNK_WORK = 3e7  # multiplications in one pass over a chunk: keeps it to a fraction of a second, for Ctrl-C
NUMPY_CHUNK = 8
EXECUTOR_WORKERS = 32  # an executor does not say how many it has


def solve_chunk(chunk: Stack, settings: Settings, keep_Q: bool) -> tuple[Array, Array | None]:
    count, users, rx, _ = chunk.H.shape
    summary, left = np.zeros(count, SUMMARY), np.arange(count)
    if _is_for_engine(chunk, settings) and engine() is not None:
        H, tol = whitened(double(chunk.H, copy=False), chunk.whitener), MARGIN * settings.tol
        max_iters = MAX_ITERS if settings.max_iters is None else settings.max_iters
        found = engine().run_many(H, chunk.power, tol, max_iters, chunk.start, keep_Q)
        summary["value"], summary["upper_bound"] = found.value, found.value * (1 + tol)
        summary["marginal"], summary["iterations"] = found.marginal, found.iterations
        Q, left = like(H, found.Q), np.flatnonzero(~found.optimal)
    else:
        Q = np.zeros((count * keep_Q, users, rx, rx), chunk.dtype)
    for row in left.tolist():
        start = None if chunk.start is None else chunk.start[row, None]
        result = solve_problem(chunk.problem(row), settings._replace(start=start))
        summary[row] = (
            result.value,
            result.upper_bound,
            result.marginal,
            STATUSES.index(result.status),
            result.iterations,
        )
        if keep_Q:
            Q[row] = result.Q
    return summary, Q if keep_Q else None


def solve_in_chunks(
    stack: Stack, settings: Settings, keep_Q: bool, workers: int | None, executor: Executor | None
) -> Generator[tuple[slice, Array, Array | None], None, None]:
    """Yields each chunk's place and answers as it finishes. Only a few chunks are in memory at once."""
    workers = workers or (_cores() if executor is None else EXECUTOR_WORKERS)
    total, (users, rx, tx) = math.prod(stack.shape), stack.H.shape[-3:]
    most = min(PART_BYTES // (16 * users * rx * (rx + tx)), CHUNK_WORK // (users * rx * (rx + tx) ** 2))
    most = most if _is_for_engine(stack, settings) else min(most, NUMPY_CHUNK)
    size = max(1, int(min(most, total // (CHUNKS_PER_WORKER * workers))))
    running: dict[Future, slice] = {}

    def finished() -> Iterator[tuple[slice, Array, Array | None]]:
        for future in wait(running, timeout=0.2, return_when=FIRST_COMPLETED).done:  # Windows needs it for Ctrl-C
            summary, Q = future.result()
            yield running.pop(future), summary, Q

    with ExitStack() as cleanup:
        if executor is None and workers > 1:
            if _is_for_engine(stack, settings):
                engine()  # compiles here, where Ctrl-C can reach it
            executor = ThreadPoolExecutor(workers)
            cleanup.callback(executor.shutdown, wait=False)
        cleanup.callback(lambda: [future.cancel() for future in running])
        for place in (slice(first, min(first + size, total)) for first in range(0, total, size)):
            chunk = stack.take(np.r_[place])
            if executor is None:
                yield place, *solve_chunk(chunk, settings, keep_Q)
                continue
            running[executor.submit(solve_chunk, chunk, settings, keep_Q)] = place
            while len(running) >= 2 * workers:
                yield from finished()
        while running:
            yield from finished()


def _is_for_engine(stack: Stack, settings: Settings) -> bool:
    is_plain = stack.weights is None and stack.caps is None and not are_large(*stack.H.shape[-3:])
    return is_plain and settings.algorithm == "cgp" and settings.time_limit == math.inf


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
