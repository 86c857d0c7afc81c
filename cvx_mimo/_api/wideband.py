"""The result of a model that was written with a log_det for each tone."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from cvx_mimo._api.result import Result, result_of
from cvx_mimo._api.uncertified import warn_of_unfinished
from cvx_mimo._core.problem import Channels
from cvx_mimo._core.rate import traces
from cvx_mimo._core.solution import Settings
from cvx_mimo._solvers.router import solve_each


class WidebandResult(Result, Sequence[Result]):
    """The `Result` of all tones as one problem. It is also a sequence, of each tone's own at the power that it got."""

    def __len__(self) -> int:
        return len(self._solution.Q)

    def __getitem__(self, index: Any) -> Any:
        return self._tones[index]

    @cached_property
    def _tones(self) -> tuple[Result, ...]:
        whole, starts = self._solution.problem, list(self._solution.Q[:, None])
        problems = [
            whole._replace(channels=Channels.of_whitened(H), power=float(traces(Q).sum()))
            for H, Q in zip(whole.H[:, None], starts, strict=True)
        ]
        solutions = solve_each(problems, Settings(), starts)
        statuses = np.array([solution.status for solution in solutions])
        warn_of_unfinished("a tone's own solve", statuses[statuses != "optimal"], len(statuses))
        return tuple(map(result_of, solutions))
