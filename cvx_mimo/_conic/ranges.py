"""The range of each column that a program's rows imply, one row at a time."""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from cvx_mimo._conic.program import Program
from cvx_mimo._core.arrays import Array

PASSES = 5  # a bound travels one row in each pass; a missed one only leaves a range wider
MARGIN = 1e-12  # of a row's terms: covers the rounding in their sum


def implied_ranges(program: Program, floored: Array, floors: Array) -> tuple[Array, Array]:
    """Lower and upper bounds, perhaps infinite, on each point of the program that has ``x[floored] ≥ floors``."""
    # In every cone, the rows that are not tied are nonnegative.
    is_nonneg = np.ones(len(program.b), bool)
    is_nonneg[program.cones.tied] = False
    equalities = slice(program.cones.equalities)
    A = scipy.sparse.vstack([program.A[is_nonneg], -program.A[equalities]], format="coo")
    b = np.append(program.b[is_nonneg], -program.b[equalities])
    A.eliminate_zeros()
    rows, columns, rises = A.row, A.col, A.data > 0

    lower, upper = np.full(len(program.cost), -np.inf), np.full(len(program.cost), np.inf)
    lower[floored] = floors
    for _ in range(PASSES):
        with np.errstate(over="ignore", invalid="ignore"):
            largest = A.data * np.where(rises, upper[columns], lower[columns])
            is_open = ~np.isfinite(largest)
            largest[is_open] = 0
            sums = b + np.bincount(rows, largest, len(b))
            sums += MARGIN * (np.abs(b) + np.bincount(rows, np.abs(largest), len(b)))
            limits = (largest - sums[rows]) / A.data
        holds = (np.bincount(rows, is_open, len(b))[rows] == is_open) & np.isfinite(limits)
        np.maximum.at(lower, columns[holds & rises], limits[holds & rises])
        np.minimum.at(upper, columns[holds & ~rises], limits[holds & ~rises])
    return lower, upper


def worst_loss(errors: Array, ranges: Callable[[], tuple[Array, Array]]) -> float:
    """What these errors in the columns' costs can be worth. The `ranges` are found only if there are any."""
    if not errors.any():
        return 0.0
    lowest, highest = ranges()
    return float(errors[errors > 0] @ (highest - lowest)[errors > 0])
