"""The cones of a program: how their rows may be scaled, and whether a vector lies in them.

Rows come in this order: equalities, second-order cones, semidefinite cones, exponential cones, power cones. All later
rows are inequalities, so that more can be appended. In each nonlinear cone some rows are *free*: each may have a unit
of its own. The others are *tied*: their unit is a geometric mean of two free ones, or the cone would change.

| cone | condition | tied |
| --- | --- | --- |
| power | u^α v^(1−α) ≥ |w| | w, to u and v |
| second-order, rotated | √(u v) ≥ ‖w‖ | w, to u and v |
| semidefinite | the upper triangle by columns, times √2 off the diagonal | each entry, to two diagonal ones |
| exponential | y exp(x / y) ≤ z | x, to y |
"""

from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np
import scipy.sparse

from cvx_mimo._core.arrays import Array

Sparse: TypeAlias = scipy.sparse.csr_array


class Cones:
    """The product of these cones, each given by its length, its side or its α.

    Attributes:
        end: The first row of the inequalities.
        exponential_rows: ``(3, cones)``: each one's x, y and z.
        power_rows: ``(3, cones)``: each one's u, v and w.
        tied, first, second, share: The unit of each tied row is ``first^share · second^(1 − share)``.
    """

    def __init__(
        self, equalities: int, lengths: Sequence[int], sides: Sequence[int], exponentials: int, alphas: Sequence[float]
    ) -> None:
        self.equalities, self.lengths, self.sides = equalities, np.array(lengths, int), np.array(sides, int)
        self.alphas = np.array(alphas, float)
        triangles = self.sides * (self.sides + 1) // 2
        counts = np.concatenate([self.lengths, triangles, np.full(exponentials + len(alphas), 3)])
        self.end = equalities + int(counts.sum())
        self._starts = equalities + counts.cumsum() - counts
        self._cone_of_row = np.repeat(np.arange(len(counts)), counts)  # from the first row that is no equality

        kinds = np.cumsum([len(lengths), len(sides), exponentials])
        self.second_order_starts, self._matrix_starts, exponential_starts, power_starts = np.split(self._starts, kinds)
        self.exponential_rows = exponential_starts + np.arange(3)[:, None]
        self.power_rows = power_starts + np.arange(3)[:, None]

        # A rotated cone is a power cone with α = ½ and any number of rows w.
        self._u = np.concatenate([self.second_order_starts, power_starts])
        self._alpha = np.concatenate([np.full(len(lengths), 0.5), self.alphas])
        widths = np.concatenate([self.lengths - 2, np.ones(len(alphas), int)])
        self._owner = np.repeat(np.arange(len(widths)), widths)
        self._w = (self._u + 2 - (widths.cumsum() - widths))[self._owner] + np.arange(widths.sum())
        self.tied, self.first, self.second, self.share = map(np.concatenate, zip(*self._ties(), strict=True))

    def matrices(self) -> Iterator[tuple[Array, Array]]:
        """For each side: the row of each entry of its matrices, ``(cones, side, side)``, and each entry's factor."""
        for side in np.unique(self.sides):
            low, high = np.sort(np.indices((side, side)), axis=0)
            rows = self._matrix_starts[self.sides == side, None, None] + high * (high + 1) // 2 + low
            yield rows, np.where(low == high, 1, np.sqrt(0.5))

    def scaling(self, sizes: Array) -> Sparse:
        """A matrix that maps the cones onto themselves, and free rows of these positive sizes to about 1."""
        sizes = sizes.copy()
        sizes[self.tied] = sizes[self.first] ** self.share * sizes[self.second] ** (1 - self.share)
        # Dividing z by more than y takes a multiple of y from x.
        x, y, z = self.exponential_rows
        shear = (np.log(sizes[y]) - np.log(sizes[z])) / sizes[y]
        rows = np.arange(len(sizes))
        entries = np.append(1 / sizes, shear), (np.append(rows, x), np.append(rows, y))
        return Sparse(entries, (len(sizes), len(sizes)))

    def rotation(self, rows: int) -> Sparse:
        """Takes the rows t and x of each ``t ≥ ‖(x, w)‖`` to ``u = t + x`` and ``v = t − x``. Its square is 2 there."""
        u = self.second_order_starts
        diagonal = np.ones(rows)
        diagonal[u + 1] = -1
        entries = np.append(diagonal, np.ones(2 * len(u)))
        at = np.arange(rows)
        return Sparse((entries, (np.concatenate([at, u, u + 1]), np.concatenate([at, u + 1, u]))), (rows, rows))

    def relaxations(self, rows: int) -> Sparse:
        """A column for each cone and each inequality that leads into it, and two for each equality."""
        inward = np.ones(rows)
        inward[self.tied] = 0
        inward[self.exponential_rows[0]] = -1
        groups = self._groups(rows)
        one_way = Sparse((inward, (np.arange(rows), groups)))
        return scipy.sparse.hstack([one_way, -one_way[:, : self.equalities]], format="csr")

    def outside(self, s: Array, allowance: Array) -> Array:
        """A mask of the rows of each cone that s misses, even when each entry may move by its `allowance`."""
        high = s + allowance
        least_size = np.maximum(np.abs(s) - allowance, 0)
        is_met = high >= 0
        is_met[self.tied] = True
        is_met[: self.equalities] = least_size[: self.equalities] == 0
        with np.errstate(all="ignore"):
            mean = high[self._u] ** self._alpha * high[self._u + 1] ** (1 - self._alpha)
            shares = np.where(least_size[self._w] == 0, 0, least_size[self._w] / mean[self._owner])
            is_met[self._u] &= np.bincount(self._owner, shares**2, len(self._u)) <= 1

            x, y, z = self.exponential_rows
            most_x = [np.where(end > 0, end * np.log(high[z] / end), 0) for end in (high[y], s[y] - allowance[y])]
            is_met[x] = s[x] - allowance[x] <= np.fmax(*most_x)

            for rows, factors in self.matrices():
                is_met[rows[:, 0, 0]] &= _is_semidefinite(s[rows] * factors, allowance[rows] * factors)
        groups = self._groups(len(s))
        return np.bincount(groups, ~is_met, 1)[groups] > 0

    def outside_dual(self, z: Array, share: float) -> Array:
        """The same for the dual cones, which are linear images of ours. Each entry may move by this share of itself."""
        s = z.copy()
        s[: self.equalities] = 0
        s[self._u] /= self._alpha
        s[self._u + 1] /= 1 - self._alpha
        allowance = share * np.abs(s)
        x, y, _ = self.exponential_rows
        s[x], s[y] = z[x] - z[y], -z[x]
        allowance[x], allowance[y] = allowance[x] + allowance[y], allowance[x]
        return self.outside(s, allowance)

    def sums(self, values: Array) -> Array:
        """Over each cone's rows."""
        return np.bincount(self._groups(len(values)), values)

    def _groups(self, rows: int) -> Array:
        """Numbers the cones, counting each equality and each inequality as one, and gives each row its number."""
        inequalities = self.equalities + len(self._starts) + np.arange(rows - self.end)
        return np.concatenate([np.arange(self.equalities), self.equalities + self._cone_of_row, inequalities])

    def _ties(self) -> Iterator[tuple[Array, Array, Array, Array]]:
        u = self._u[self._owner]
        yield self._w, u, u + 1, self._alpha[self._owner]
        x, y, _ = self.exponential_rows
        yield x, y, y, np.ones(len(x))
        for rows, _ in self.matrices():
            i, j = np.triu_indices(rows.shape[1], 1)
            tied = rows[:, i, j].ravel()
            yield tied, rows[:, i, i].ravel(), rows[:, j, j].ravel(), np.full(len(tied), 0.5)


def _is_semidefinite(S: Array, allowance: Array) -> Array:
    """For each matrix, scaled to a unit diagonal so that its units do not matter."""
    roots = np.sqrt(np.maximum(np.einsum("nii->ni", S + allowance), 0))
    units = roots[:, :, None] * roots[:, None, :]
    is_zero_where_it_must_be = ((units > 0) | (np.abs(S) <= allowance)).all(axis=(1, 2))
    off_diagonal = 1 - np.eye(S.shape[1])
    scaled, scaled_allowance = (np.where(units > 0, off_diagonal * M / units, 0) for M in (S, allowance))
    least = np.linalg.eigvalsh(np.nan_to_num(scaled).clip(-2, 2))[:, 0] + 1
    return np.asarray(is_zero_where_it_must_be & (least >= -np.minimum(scaled_allowance.sum(axis=2).max(axis=1), 1)))
