"""The plugin's own error."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import cvxpy as cp

from cvx_mimo._conic.program import TooLarge

FALLBACK = 'pass fallback="CLARABEL"'


class StructureError(cp.error.SolverError):
    """``method="cgp"`` refuses this model. The message says why."""

    __module__ = "cvx_mimo"


def quote(node: cp.Expression | cp.Constraint) -> str:
    """A short form of a term or a constraint, for a message."""
    text = re.sub(r"\[\[.*?\]\]", "[..]", " ".join(str(node).split()))
    return f"`{text if len(text) <= 120 else text[:80] + ' ... ' + text[-35:]}`"


class NotConvexError(StructureError, cp.error.DCPError):
    """No solver covers this model."""


class TooLargeError(StructureError, ValueError):
    """The model is past the size that its solver can hold."""


@contextmanager
def refusing_large_programs() -> Iterator[None]:
    """The conic layer knows nothing of CVXPY's errors."""
    try:
        yield
    except TooLarge as error:
        raise TooLargeError(str(error)) from None
