"""Works through many problems in chunks, on any executor."""

import math
import threading
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from functools import cache
from typing import TypeVar

import numpy as np

from cvx_mimo._core.arrays import taken
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.solutions import Settings
from cvx_mimo._solvers.compiled import prepare
from cvx_mimo._solvers.router import SMALL_LINKS, route

Found = TypeVar("Found")

CHUNKS_PER_WORKER = 4
CHUNK_WORK = 3e7  # multiplications in one pass over a chunk: keeps it to a fraction of a second, for the progress bar
ONE_BY_ONE_CHUNK = 8  # for methods that take a Python call for each problem
EXECUTOR_WORKERS = 32  # an executor does not say how many it has


def in_chunks(
    work: Callable[[Problem, Settings], Found],
    problems: Problem,
    settings: Settings,
    workers: int | None,
    executor: Executor | None,
    *,
    one_by_one: bool,
) -> Generator[tuple[slice, Found], None, None]:
    """Yields each chunk's flat positions, and what `work` makes of it. Only a few chunks are in memory at once."""
    workers = workers or (usable_cores() if executor is None else EXECUTOR_WORKERS)
    total, size = math.prod(problems.shape), _chunk_size(problems, workers, one_by_one)
    running: dict[Future, slice] = {}

    def finished() -> Iterator[tuple[slice, Found]]:
        for future in wait(running, timeout=0.2, return_when=FIRST_COMPLETED).done:  # Windows needs it for Ctrl-C
            found = future.result()
            yield running.pop(future), found

    with ExitStack() as cleanup:
        if executor is None and workers > 1:
            executor = ThreadPoolExecutor(workers)
            cleanup.callback(executor.shutdown, wait=False)
        if isinstance(executor, ThreadPoolExecutor):
            if settings.algorithm == "cgp":  # compiles here, where Ctrl-C can reach it
                are_links = route(problems, settings, among_many=True) is SMALL_LINKS
                prepare(is_plain=problems.weights is None and problems.caps is None, for_links=are_links)
            settings = settings._replace(cancelled=(cancelled := threading.Event()))
            cleanup.callback(cancelled.set)
        cleanup.callback(lambda: [future.cancel() for future in running])
        for place in (slice(first, min(first + size, total)) for first in range(0, total, size)):
            start = None if settings.start is None else taken(settings.start, problems.shape, np.r_[place], 4)
            chunk = problems.take(np.r_[place]), settings._replace(start=start)
            if executor is None:
                yield place, work(*chunk)
                continue
            running[executor.submit(work, *chunk)] = place
            while len(running) >= 2 * workers:
                yield from finished()
        while running:
            yield from finished()


def _chunk_size(problems: Problem, workers: int, one_by_one: bool) -> int:
    tones, users, rx, tx = problems.H.shape[-4:]
    limits = [
        problems.part_size,
        CHUNK_WORK // (tones * users * rx * (rx + tx) ** 2),
        math.prod(problems.shape) // (CHUNKS_PER_WORKER * workers),
    ]
    if one_by_one:
        limits.append(ONE_BY_ONE_CHUNK)
    return max(1, int(min(limits)))


@cache
def usable_cores() -> int:
    """Within any CPU set or quota."""
    import joblib  # a single solve need not wait for it

    return int(joblib.cpu_count())
