"""When recognition takes two numbers for the same, and how it says no. All tolerances are relative."""

import numpy as np

from cvx_mimo._core.arrays import Array

MATCH_TOL = 1e-9
"""Two ways to compute one quantity agree if they differ by at most this share of its size."""

ZERO_ENTRY = 1e-13
"""An entry under this share of the largest is rounding error."""

ZERO_EIGENVALUE = 1e-14
"""An eigenvalue under this share of the largest is rounding error."""


def same(A: Array, B: Array) -> bool:
    """Whether A matches B, against the largest entry of B."""
    return bool(np.abs(A - B).max(initial=0) <= MATCH_TOL * np.abs(B).max(initial=0))


class NoMatch(Exception):
    """The model is not of the form that was being read."""


def require(holds: object) -> None:
    if not holds:
        raise NoMatch
