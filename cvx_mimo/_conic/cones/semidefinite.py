"""The cone of positive semidefinite matrices, real or Hermitian."""

from typing import NamedTuple, Self

import numpy as np

from cvx_mimo._conic.cones.base import Cone, Ties
from cvx_mimo._conic.low_rank import LowRank
from cvx_mimo._conic.scaled_pair import ScaledPair
from cvx_mimo._core.arrays import Array, herm
from cvx_mimo._core.hermitian import deficit, pack, pack_product, places, unpack


class Semidefinite(Cone):
    """Its rows are the matrix as `pack` gives it."""

    name = "semidefinite cones"

    def __init__(self, count: int, side: int, is_complex: bool) -> None:
        self.count, self.side, self.is_complex = count, side, is_complex
        rows, columns = places(side, is_complex)
        self.size, self.diagonal = len(rows), np.flatnonzero(rows == columns)

    def pack(self, X: Array) -> Array:
        return pack(X, self.is_complex)

    def unpack(self, x: Array) -> Array:
        return unpack(x, self.side, self.is_complex)

    def congruent(self, M: Array, x: Array) -> Array:
        """``M X Mᴴ`` for each matrix X."""
        return self.pack(M @ self.unpack(x) @ herm(M))

    def ties(self) -> Ties:
        rows, columns = places(self.side, self.is_complex)
        tied = np.flatnonzero(rows != columns)
        return Ties(tied, self.diagonal[rows[tied]], self.diagonal[columns[tied]], 0.5)

    def misses(self, s: Array, allowance: Array) -> Array:
        return ~(deficit(self.unpack(s), self.margins(s, allowance)) <= 1)

    def misses_dual(self, z: Array, share: float) -> Array:
        return self.misses(z, share * np.abs(z))

    def margins(self, s: Array, allowance: Array) -> Array:
        """What may be added to the diagonal, if each entry may move by its `allowance` (Gershgorin)."""
        roots = np.sqrt(np.abs(s + allowance)[:, self.diagonal])
        inverse_roots = 1 / np.where(roots > 0, roots, np.inf)
        by_others = roots * (np.abs(self.unpack(allowance)) * inverse_roots[:, None, :]).sum(axis=2)
        return np.maximum(np.minimum(by_others, self.side * allowance[:, self.diagonal]), allowance[:, self.diagonal])

    def central(self, mu: float) -> ScaledPair:
        """The identity, and μ times it."""
        return ScaledPair.central(np.ones((self.count, self.side)), mu, complex if self.is_complex else float)

    def centre(self) -> "SemidefinitePair":
        return SemidefinitePair(self, self.central(1.0))


class SemidefinitePair:
    """``S Z = μ I`` on the central path, and W takes dS to ``R⁻¹ dS R⁻ᴴ``, in R's own singular vectors.

    Near the optimum W stretches some directions and shrinks others. In that basis each is a coordinate, so the rounding
    errors of the long ones stay out of the short ones. Without it, Newton's system fails near a gap of 1e-7.
    """

    def __init__(self, cone: Semidefinite, matrices: ScaledPair) -> None:
        self._cone, self._matrices, self.degree = cone, matrices, cone.count * cone.side
        self._basis = self._axes(matrices.R)
        self._basis_h = herm(self._basis)
        self._R, self._inverse = matrices.R @ self._basis, self._basis_h @ matrices.inverse
        level = (self._basis_h * matrices.levels[:, None, :]) @ self._basis
        self.s, self.z, self.level = cone.pack(np.array([matrices.S, matrices.Z, level]))

    def scale(self, ds: Array) -> Array:
        return self._cone.congruent(self._inverse, ds)

    def scale_dual(self, dz: Array) -> Array:
        return self.movable(self._cone.congruent(herm(self._R), dz))

    def low_rank_rows(self, rows: Array) -> LowRank:
        """Of these ``(rows, cones, size)``."""
        return LowRank.among(self._cone.unpack(rows))

    def scale_low_rank(self, rows: LowRank) -> Array:
        """As `scale_dual` does."""
        return self.movable(pack_product(*rows.congruent(self._R), self._cone.is_complex))

    def movable(self, ds: Array) -> Array:
        return ds

    def direction(self, ds: Array, dz: Array) -> "SemidefiniteDirection":
        steps = self._basis @ self._cone.unpack(np.array([ds, dz])) @ self._basis_h
        return SemidefiniteDirection(self._matrices.fastest_fall(steps), steps)

    def centring(self, mu: float, guess: "SemidefiniteDirection", length: float) -> Array:
        wanted = self._matrices.centring(mu, length**2 * (guess.steps[0] @ guess.steps[1]))
        return self._cone.pack(self._basis_h @ wanted @ self._basis)

    def moved(self, direction: "SemidefiniteDirection", length: float) -> Self:
        return type(self)(self._cone, self._matrices.moved(*(length * direction.steps)))

    def _axes(self, R: Array) -> Array:
        return np.linalg.eigh(herm(R) @ R)[1]


class SemidefiniteDirection(NamedTuple):
    fall: float
    steps: Array
    """X and Y of `ScaledPair`."""
