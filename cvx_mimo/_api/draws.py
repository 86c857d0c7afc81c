"""What the calls with leading axes share: their workers, and the bar that shows their progress."""

import math
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import closing, contextmanager
from typing import Any, NamedTuple

from tqdm.auto import tqdm

from cvx_mimo._core.problems import Problem
from cvx_mimo._core.solutions import Settings
from cvx_mimo._inputs.numbers import count
from cvx_mimo._solvers.chunks import Found, in_chunks


class Pool(NamedTuple):
    """The arguments of `solve_batch` that have these names."""

    workers: int | None = None
    executor: Executor | None = None
    progress: bool | None = False
    verbose: bool = False

    @classmethod
    def read(cls, workers: Any, executor: Any, progress: bool | None, verbose: bool) -> "Pool":
        if executor is not None and not isinstance(executor, Executor):
            raise TypeError(
                "executor must be a concurrent.futures.Executor, such as Dask's client.get_executor(); "
                f"got {executor!r}"
            )
        return cls(None if workers is None else count(workers, "workers", least=1), executor, progress, verbose)

    @contextmanager
    def working(
        self, work: Callable[[Problem, Settings], Found], problems: Problem, settings: Settings
    ) -> Iterator[Iterator[tuple[slice, Found]]]:
        """Gives each chunk's flat positions and what `work` makes of it, as they finish. Leaving it stops the work."""
        is_shown = _someone_is_watching() and not self.verbose if self.progress is None else self.progress
        bar = tqdm(
            total=math.prod(problems.shape), unit=" solves", delay=0 if self.progress else 1, disable=not is_shown
        )

        def counted(chunks: Iterator[tuple[slice, Found]]) -> Iterator[tuple[slice, Found]]:
            for place, found in chunks:
                bar.update(place.stop - place.start)
                yield place, found

        with bar, closing(in_chunks(work, problems, settings, self.workers, self.executor)) as chunks:
            yield counted(chunks)


def _someone_is_watching() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
