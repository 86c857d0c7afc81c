"""What the calls with leading axes share: their workers, the bar that shows their progress, and the loop over draws."""

import math
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import closing, contextmanager
from functools import partial
from typing import Any, NamedTuple, TypeVar

from tqdm.auto import tqdm

from cvx_mimo._api.answer import Indexed
from cvx_mimo._core.arrays import index_of
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.solutions import Settings
from cvx_mimo._inputs.numbers import count
from cvx_mimo._memory import require_memory
from cvx_mimo._solvers.chunks import Found, in_chunks

Kind = TypeVar("Kind", bound=Indexed)

KEPT_COPIES = 6  # of H: the channels, the covariances and the beams, for each draw and then for all together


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
        self, work: Callable[[Problem, Settings], Found], problems: Problem, settings: Settings, *, one_by_one: bool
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

        chunks = in_chunks(work, problems, settings, self.workers, self.executor, one_by_one=one_by_one)
        with bar, closing(chunks):
            yield counted(chunks)

    def solve_each(
        self, kind: type[Kind], solve: Callable[[Problem, Settings], Any], problems: Problem, settings: Settings
    ) -> Kind:
        """What `solve` makes of a single problem; or of each of many, as one result of this `kind`."""
        if not problems.shape:
            return solve(problems, settings._replace(verbose=self.verbose))
        answers: list[Any] = [None] * math.prod(problems.shape)
        if not answers:
            raise ValueError(f"there must be at least one draw, but the leading axes are {problems.shape}")
        needed = KEPT_COPIES * 16 * len(answers) * math.prod(problems.H.shape[-4:-1]) * max(problems.H.shape[-2:])
        require_memory(needed, f"keeping the answers to {len(answers)} draws", "take fewer at a time")
        with self.working(partial(_one_by_one, solve), problems, settings, one_by_one=True) as chunks:
            for place, found in chunks:
                for position, answer in enumerate(found, place.start):
                    draw = index_of(position, problems.shape)
                    if isinstance(answer, ValueError):
                        raise ValueError(f"in draw {draw}, {answer}")
                    if self.verbose:
                        print(f"{draw}: {answer!r}", flush=True)
                    answers[position] = answer
        return kind.of_each(answers, problems)


def _one_by_one(solve: Callable[[Problem, Settings], Any], problems: Problem, settings: Settings) -> list[Any]:
    """A refusal ends the list. It is returned and not raised, since only the caller knows which draw this is."""
    answers = []
    for row in range(len(problems.H)):
        settings.raise_if_cancelled()
        try:
            answers.append(solve(problems.take(row), settings))
        except ValueError as refusal:
            return [*answers, refusal]
    return answers


def _someone_is_watching() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
