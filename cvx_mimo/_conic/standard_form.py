"""A program as the interior-point method takes it."""

import numpy as np
import scipy.sparse

from cvx_mimo._conic.cones.base import Cone, OwningPair, Pair
from cvx_mimo._conic.cones.linear import UnconfinedPair
from cvx_mimo._conic.cones.log_det import LogDet
from cvx_mimo._conic.cones.power import Power
from cvx_mimo._conic.owners import Owners
from cvx_mimo._conic.product import Product, Sparse
from cvx_mimo._conic.program import Program, selection
from cvx_mimo._conic.slacks import with_slacks_as_columns
from cvx_mimo._core.arrays import Array


class StandardForm:
    """Minimise ``cost · y + ‖squares x‖² / 2``. The unknowns y are the `owners`' slacks, and then the free columns.

    Attributes:
        owners: At their centres, as are the `others`.
        others: The pairs of the rows ``G y + h``. The last holds the equalities, if there are any.
        equalities: Their number.
        pinned: The entries of y that are constants, and so in no row.
    """

    def __init__(self, program: Program, squares: Sparse | None = None) -> None:
        self._shape = program.A.shape
        program, self._lifting = _with_powers_as_logarithms(program)
        program, self._change = with_slacks_as_columns(program)
        partition = Owners(program)
        cost, _, A, b, cones = partition.with_columns_for_constants()
        self._count = len(b)
        owning, plain = partition.owning, partition.plain
        self.owners: list[OwningPair] = [pair for pair, _ in owning]
        self.others: list[Pair] = [pair for pair, _ in plain]
        self._own_rows = np.concatenate([np.zeros(0, int), *(rows.ravel() for _, rows in owning)])
        rows = np.concatenate([np.zeros(0, int), *(rows.ravel() for _, rows in plain)])
        if squares is not None:
            if self._change is not None:
                squares = squares @ self._change[: self._shape[1]]
            squares = Sparse((squares.data, squares.indices, squares.indptr), (squares.shape[0], A.shape[1]))
            A, b = scipy.sparse.vstack([A, squares], format="csr"), np.append(b, np.zeros(squares.shape[0]))
            self.others.append(UnconfinedPair.centre(squares.shape[0], is_equality=False))
            rows = np.append(rows, np.arange(self._count, len(b)))
        if cones.equalities:
            self.others.append(UnconfinedPair.centre(cones.equalities, is_equality=True))
        self._rows, self.equalities = np.append(rows, np.arange(cones.equalities)), cones.equalities

        # x[columns] = factors · y + shift
        firsts = A.indptr[self._own_rows]
        is_free = np.ones(A.shape[1], bool)
        is_free[A.indices[firsts]] = False
        self._columns = np.append(A.indices[firsts], np.flatnonzero(is_free))
        self._factors = np.append(1 / A.data[firsts], np.ones(np.count_nonzero(is_free)))
        self._shift = np.zeros(A.shape[1])
        self._shift[A.indices[firsts]] = -b[self._own_rows] / A.data[firsts]

        left, place = A[self._rows], np.argsort(self._columns)
        columns = place[left.indices]
        self.G = Sparse((left.data * self._factors[columns], columns, left.indptr), left.shape)
        self.h = b[self._rows] + left @ self._shift
        self.cost = cost[self._columns] * self._factors
        self.pinned = place[program.A.shape[1] :]

    def point(self, y: Array, tau: float) -> Array:
        """The program's columns, times τ."""
        x = tau * self._shift
        x[self._columns] += self._factors * y
        if self._change is not None:
            x = self._change @ x[: self._change.shape[1]]
        return x[: self._shape[1]]

    def duals(self, of_owners: Array, of_others: Array) -> Array:
        """Of the program's rows."""
        z, is_row = np.zeros(self._count), self._rows < self._count
        z[self._own_rows], z[self._rows[is_row]] = of_owners, of_others[is_row]
        return z if self._lifting is None else z @ self._lifting


def _with_powers_as_logarithms(program: Program) -> tuple[Program, Sparse | None]:
    """The program without power cones, and the matrix that takes its old rows to the new ones.

    ``u^α v^(1−α) ≥ |w|`` just if some m ≥ |w| and some t have ``t / α ≤ m log(u / m)``
    and ``−t / (1−α) ≤ m log(v / m)``.
    """
    cones, count = program.cones, len(program.b)
    powers = list(cones.of_kind(Power))
    if not powers:
        return program, None
    alphas = np.concatenate([cone.alphas for cone, _ in powers])
    u, v, w = np.vstack([rows for _, rows in powers]).T
    m, t = count + np.arange(2 * len(alphas)).reshape(2, -1)  # new columns, as if they were further rows
    kept: list[tuple[Cone, Array]] = [batch for batch in cones.batches if type(batch[0]) is not Power]
    before = np.concatenate([np.arange(cones.equalities), *(rows.ravel() for _, rows in kept)])
    width, ones = count + 2 * len(alphas), np.ones(len(alphas))
    logarithms = selection(np.column_stack([t, m, u, t, m, v]).ravel(), width)
    logarithms.data = np.column_stack([1 / alphas, ones, ones, -1 / (1 - alphas), ones, ones]).ravel()
    sides = [selection(m, width) + sign * selection(w, width) for sign in (1, -1)]
    parts = [selection(before, width), logarithms, selection(np.arange(cones.end, count), width), *sides]
    lifting = scipy.sparse.vstack(parts, format="csr")

    A = scipy.sparse.hstack([lifting[:, :count] @ program.A, lifting[:, count:]], format="csr")
    product = Product(cones.equalities, [*(cone for cone, _ in kept), LogDet(2 * len(alphas), 1, False)])
    cost = np.append(program.cost, np.zeros(2 * len(alphas)))
    return Program(cost, program.offset, A, lifting[:, :count] @ program.b, product), lifting[:, :count]
