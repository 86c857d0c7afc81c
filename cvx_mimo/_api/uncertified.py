"""The warning that an answer has no proof, and the line of the user's program that it points at."""

import inspect
import os
import warnings
from types import FrameType
from typing import Any, NamedTuple

import numpy as np

from cvx_mimo._core.arrays import Array

_GO_BETWEENS = ("cvx_mimo._api.", "cvx_mimo._plugin.", "cvx_mimo.jax.", "cvx_mimo.torch.", "cvxpy.", "jax.", "torch.")
"""The modules that may stand between a caller and a solve."""

_ADVICE = {
    "iteration_limit": "raise max_iters",
    "time_limit": "raise time_limit",
    "stalled": "the algorithm can get no closer",
}


class UncertifiedWarning(UserWarning):
    """A call ended short of its `tol`. Any bound is true, but the answer may not be the best, or may miss a target.

    A call warns once, however many problems it solves.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=cm.UncertifiedWarning):
        ...     cm.solve(cm.rayleigh(10, 2, 4, rng=0), 10.0, max_iters=1).status
        'iteration_limit'
    """


class Caller(NamedTuple):
    """The line that called the package. It can be warned later, and from another thread."""

    filename: str
    line: int
    namespace: dict[str, Any]

    @classmethod
    def find(cls) -> "Caller":
        frame = inspect.currentframe()
        assert frame is not None
        while frame.f_back is not None and _is_go_between(frame):
            frame = frame.f_back
        return cls(frame.f_code.co_filename, frame.f_lineno, frame.f_globals)

    def warn(self, message: str) -> None:
        module = self.namespace.get("__name__", "<string>")
        already_shown = self.namespace.setdefault("__warningregistry__", {})
        warnings.warn_explicit(message, UncertifiedWarning, self.filename, self.line, module, already_shown)


def warn_unless_finished(call: str, status: Array | str, doubt: str = "its answer is not proven to tol") -> None:
    """`status` is that of one problem, or of each of many."""
    if isinstance(status, str):
        if status in _ADVICE:
            Caller.find().warn(f"{call} ended as {status}, so {doubt}; {_ADVICE[status]}")
        return
    unfinished, total = status[(status != "optimal") & (status != "converged")], status.size
    if unfinished.size:
        statuses, counts = np.unique(unfinished, return_counts=True)
        endings = [f"{count} as {status} ({_ADVICE[status]})" for status, count in zip(statuses, counts, strict=True)]
        Caller.find().warn(f"{call} ended short of tol on {unfinished.size} of {total} problems: {', '.join(endings)}")


def _is_go_between(frame: FrameType) -> bool:
    module = frame.f_globals.get("__name__")
    if module is None:  # code that a compiler such as PyTorch's has generated has no file either
        return not os.path.isfile(frame.f_code.co_filename)
    return f"{module}.".startswith(_GO_BETWEENS)
