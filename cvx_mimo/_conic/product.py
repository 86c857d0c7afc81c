"""The cones of a program: how their rows may be scaled, and whether a vector lies in them."""

from collections.abc import Iterator, Sequence
from typing import TypeAlias, TypeVar

import numpy as np
import scipy.sparse

from cvx_mimo._conic.cones.base import Cone
from cvx_mimo._conic.cones.log_det import LogDet
from cvx_mimo._conic.cones.semidefinite import Semidefinite
from cvx_mimo._core.arrays import Array

Sparse: TypeAlias = scipy.sparse.csr_array
Kind = TypeVar("Kind", bound=Cone)


class Product:
    """First the equalities, then each batch of cones. All later rows are inequalities, so that more can be appended.

    Attributes:
        batches: Each with its rows, ``(cones, size)``.
        end: The first row of the inequalities.
        tied, first, second, share: The `Ties` of all cones.
    """

    def __init__(self, equalities: int, cones: Sequence[Cone]) -> None:
        self.equalities, self.end = equalities, equalities
        self.batches: list[tuple[Cone, Array]] = []
        ties = [(*np.zeros((3, 0), int), np.zeros(0))]
        for cone in cones:
            rows = self.end + np.arange(cone.count * cone.size).reshape(cone.count, cone.size)
            self.batches.append((cone, rows))
            self.end += rows.size
            *places, share = cone.ties()
            tied, first, second = (rows[:, each] for each in places)
            ties.append((tied.ravel(), first.ravel(), second.ravel(), np.broadcast_to(share, tied.shape).ravel()))
        self.tied, self.first, self.second, self.share = map(np.concatenate, zip(*ties, strict=True))

    def of_kind(self, kind: type[Kind]) -> Iterator[tuple[Kind, Array]]:
        """The batches of exactly this class."""
        for cone, rows in self.batches:
            if isinstance(cone, kind) and type(cone) is kind:
                yield cone, rows

    @property
    def has_matrices(self) -> bool:
        """Whether there is a semidefinite cone, or the log_det of a matrix."""
        return any(self.of_kind(Semidefinite)) or any(cone.side > 1 for cone, _ in self.of_kind(LogDet))

    def scaling(self, sizes: Array) -> Sparse:
        """A matrix that maps the cones onto themselves, and rows of these positive sizes to about 1 unless tied."""
        sizes = sizes.copy()
        sizes[self.tied] = sizes[self.first] ** self.share * sizes[self.second] ** (1 - self.share)
        everywhere = np.arange(len(sizes))
        entries = [(1 / sizes, everywhere, everywhere)]
        for cone, rows in self.of_kind(LogDet):  # dividing S by more than v takes a multiple of v from t
            v = sizes[rows[:, 1]]
            shear = (np.log(v)[:, None] - np.log(sizes[rows[:, 2 + cone.matrix.diagonal]])).sum(axis=1) / v
            entries.append((shear, rows[:, 0], rows[:, 1]))
        values, *places = map(np.concatenate, zip(*entries, strict=True))
        return Sparse((values, tuple(places)), (len(sizes), len(sizes)))

    def inward(self, count: int) -> Array:
        """For so many rows: a step that leads into each cone and each inequality, and 1 for each equality."""
        inward = np.ones(count)
        for cone, rows in self.batches:
            inward[rows] = cone.inward()
        return inward

    def relaxations(self, count: int) -> Sparse:
        """For so many rows: a column that leads into each cone and each inequality, and two for each equality."""
        one_way = Sparse((self.inward(count), (np.arange(count), self.groups(count))))
        return scipy.sparse.hstack([one_way, -one_way[:, : self.equalities]], format="csr")

    def outside(self, s: Array, allowance: Array) -> Array:
        """A mask of the rows of each cone that s misses, even when each entry may move by its `allowance`."""
        misses = ~(s + allowance >= 0)
        misses[: self.equalities] = ~(np.abs(s) <= allowance)[: self.equalities]
        for cone, rows in self.batches:
            misses[rows] = cone.misses(s[rows], allowance[rows])[:, None]
        return misses

    def outside_dual(self, z: Array, share: float) -> Array:
        """The same for the dual cones. Each entry may move by this share of itself."""
        misses = ~(z >= 0)
        misses[: self.equalities] = False
        for cone, rows in self.batches:
            misses[rows] = cone.misses_dual(z[rows], share)[:, None]
        return misses

    def with_valid_offsets(self, z: Array) -> Array:
        """The duals z, with each log_det's w raised as far as its cone needs. At a low SNR a bound hangs on these."""
        z = z.copy()
        for cone, rows in self.of_kind(LogDet):
            least = cone.least_offsets(z[rows])
            z[rows[:, 1]] = np.maximum(z[rows[:, 1]], np.where(least < np.inf, least, -np.inf))
        return z

    def dual_sizes(self, z: Array) -> Array:
        """The size of each dual. A log_det's w is a difference of terms as large as its ν, and is no surer."""
        sizes = np.abs(z)
        for _, rows in self.of_kind(LogDet):
            sizes[rows[:, 1]] += sizes[rows[:, 0]]
        return sizes

    def sums(self, values: Array) -> Array:
        """Over each cone's rows."""
        return np.bincount(self.groups(len(values)), values)

    def groups(self, count: int) -> Array:
        """Numbers the cones, counting each equality and each inequality as one, and gives each row its number."""
        is_first = np.ones(count, bool)
        for _, rows in self.batches:
            is_first[rows[:, 1:]] = False
        return is_first.cumsum() - 1
