"""A change of columns, after which more cones own theirs.

If nothing else confines Q, then ``Q ⪰ P`` says just that ``Q = S + P`` for a semidefinite S. So S takes Q's place.
"""

import numpy as np
import scipy.sparse

from cvx_mimo._conic.cones.semidefinite import Semidefinite
from cvx_mimo._conic.product import Sparse
from cvx_mimo._conic.program import Program, selection
from cvx_mimo._conic.units import row_maxima, row_of_entries
from cvx_mimo._core.arrays import Array

LEAST_PIVOT = 1e-2  # of its row's largest coefficient


def with_slacks_as_columns(program: Program) -> tuple[Program, Sparse | None]:
    """Also returns the matrix that takes the new columns to the old ones, if any has changed."""
    rows, pivots = _rows_with_pivots(program)
    if not len(rows):
        return program, None
    A, count = program.A, len(program.cost)
    slopes, to_pivots = A[rows, pivots], selection(pivots, count)
    rest = scipy.sparse.diags_array(1 / slopes) @ A[rows]
    rest.data[rest.indices == pivots.repeat(np.diff(rest.indptr))] = 0
    change = Sparse(scipy.sparse.eye_array(count) - to_pivots.T @ rest)

    # The rest cancels in the cones' own rows. They are written afresh, so that rounding leaves nothing of it.
    is_other = np.ones(len(program.b))
    is_other[rows] = 0
    own_rows = Sparse((slopes, (rows, pivots)), A.shape)
    A = Sparse(scipy.sparse.diags_array(is_other) @ A @ change + own_rows)
    return program._replace(cost=program.cost @ change, A=A), change


def _rows_with_pivots(program: Program) -> tuple[Array, Array]:
    """The rows of each cone in which every row has just one column to itself, and those columns."""
    A, lone = program.A, program.lone_columns()
    is_taken, candidates = np.zeros(len(program.cost), bool), []
    for _, batch in sorted(program.cones.of_kind(Semidefinite), key=lambda batch: -batch[0].size):
        lengths = np.diff(A.indptr)[batch]
        may_own = lengths.max(axis=1) == 1
        columns = lone[batch[may_own]]
        is_taken[columns[columns >= 0]] = True
        candidates += list(batch[~may_own & (lengths.min(axis=1) > 0)])

    found = [np.zeros((2, 0), int)]
    is_pivot = np.zeros(len(program.cost), bool)
    for rows in candidates:
        own = abs(A[rows])
        row_of_entry = row_of_entries(own)
        is_once = np.bincount(own.indices)[own.indices] == 1
        is_large = own.data >= LEAST_PIVOT * row_maxima(own, np.ones(own.shape[1]))[row_of_entry]
        usable = np.flatnonzero(is_once & is_large & ~is_taken[own.indices])
        # With a choice, as between the two triangles of a plain matrix, the answer would lean to one side.
        if np.array_equal(row_of_entry[usable], np.arange(len(rows))) and not is_pivot[own.indices].any():
            found.append(np.array([rows, own.indices[usable]]))
            is_taken[own.indices], is_pivot[found[-1][1]] = True, True
    rows, pivots = np.concatenate(found, axis=1)
    return rows, pivots
