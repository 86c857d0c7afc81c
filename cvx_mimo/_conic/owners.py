"""Finds the cones that own their columns.

A cone *owns* some columns if its rows are just those columns, as in ``Q ⪰ 0``. Its slack then serves as the unknown,
and its rows leave Newton's system. A covariance of n antennas under m other rows so costs m n³ a step, and not n⁶.
"""

import numpy as np
import scipy.sparse

from cvx_mimo._conic.cones.base import OwningPair, Pair
from cvx_mimo._conic.cones.linear import NonnegativePair
from cvx_mimo._conic.cones.pinned import PinnedPair
from cvx_mimo._conic.cones.semidefinite import Semidefinite
from cvx_mimo._conic.program import Program, selection
from cvx_mimo._core.arrays import Array
from cvx_mimo._core.hermitian import places

SAME = 1e-13  # of two rows that differ only by their units


class Owners:
    """Sorts a program's cones, each at its centre and with its rows. The largest choose their columns first.

    Attributes:
        owning: Those that own their columns.
        plain: The others, but for any that an owner implies.
    """

    def __init__(self, program: Program) -> None:
        self._program, self._lone = program, program.lone_columns()
        self._is_taken = np.zeros(len(program.cost), bool)
        self._constants = np.zeros(0, int)
        self._pinned_blocks: list[Array] = []  # the rows of each T and X

        cones = program.cones
        self.owning: list[tuple[OwningPair, Array]] = []
        self.plain: list[tuple[Pair, Array]] = [
            (cone.centre(), rows) for cone, rows in cones.batches if not isinstance(cone, Semidefinite)
        ]
        for cone, rows in sorted(cones.of_kind(Semidefinite), key=lambda batch: -batch[0].size):
            rows = self._without_pinned(cone, self._without_implied(cone, rows))
            for pairs, chosen in self._sorted(rows, self._take(rows)):
                pairs.append((Semidefinite(len(chosen), cone.side, cone.is_complex).centre(), chosen))

        rows = np.arange(cones.end, len(program.b))[:, None]
        self._lone[program.b != 0] = -1  # beside a loose bound, a slack would round its column away
        for pairs, chosen in self._sorted(rows, self._take(rows)):
            pairs.append((NonnegativePair.centre(len(chosen)), chosen))

    def with_columns_for_constants(self) -> Program:
        """The program, with a further column in place of each constant of a pinned cone."""
        program = self._program
        if not len(self._constants):
            return program
        A = scipy.sparse.hstack([program.A, selection(self._constants, len(program.b)).T], format="csr")
        b = program.b.copy()
        b[self._constants] = 0
        return program._replace(cost=np.append(program.cost, np.zeros(len(self._constants))), A=A, b=b)

    def _sorted(self, rows: Array, owns: Array) -> list[tuple[list, Array]]:
        return [(pairs, rows[mask]) for pairs, mask in ((self.owning, owns), (self.plain, ~owns)) if mask.any()]

    def _take(self, rows: Array) -> Array:
        """A mask of the cones with a column to each row, which no earlier row has."""
        columns = self._lone[rows]
        owns = np.asarray((columns >= 0).all(axis=1) & ~self._is_taken[columns].any(axis=1))
        is_first = np.zeros(columns[owns].size, bool)
        is_first[np.unique(columns[owns], return_index=True)[1]] = True
        owns[owns] = is_first.reshape(-1, rows.shape[1]).all(axis=1)
        self._is_taken[columns[owns]] = True
        return owns

    def _without_pinned(self, cone: Semidefinite, rows: Array) -> Array:
        """Takes the cones that have constant corners, and own the rest."""
        if cone.side % 2:
            return rows
        quarter = np.sum(np.array(places(cone.side, cone.is_complex)) >= cone.side // 2, axis=0)
        is_corner = quarter == 1
        is_pinned = ~np.diff(self._program.A.indptr)[rows[:, is_corner]].any(axis=1)
        is_pinned[is_pinned] = self._take(rows[is_pinned][:, ~is_corner])
        if is_pinned.any():
            own = rows[is_pinned]
            batch = Semidefinite(len(own), cone.side, cone.is_complex)
            self.owning.append((PinnedPair.centre(batch, self._program.b[own] * is_corner), own))
            self._constants = np.append(self._constants, own[:, is_corner])
            self._pinned_blocks += [*own[:, quarter == 0], *own[:, quarter == 2]]
        return rows[~is_pinned]

    def _without_implied(self, cone: Semidefinite, rows: Array) -> Array:
        """``X ⪰ 0`` says nothing more if X is a block of a pinned cone."""
        is_implied = np.zeros(len(rows), bool)
        for block in self._pinned_blocks:
            if len(block) == cone.size:
                for same in np.flatnonzero(np.all(self._lone[rows] == self._lone[block], axis=1)):
                    is_implied[same] |= self._differ_by_units(cone, rows[same], block)
        return rows[~is_implied]

    def _differ_by_units(self, cone: Semidefinite, rows: Array, others: Array) -> bool:
        """Whether one matrix is ``D X D`` for the other's X and a diagonal D."""
        A, b = self._program.A, self._program.b
        ratios = A.data[A.indptr[rows]] / A.data[A.indptr[others]]
        tied, first, second, _ = cone.ties()
        is_congruent = ratios.min() > 0 and np.allclose(ratios[tied] ** 2, ratios[first] * ratios[second], SAME, 0)
        return bool(is_congruent and np.allclose(b[rows], ratios * b[others], SAME, 0))
