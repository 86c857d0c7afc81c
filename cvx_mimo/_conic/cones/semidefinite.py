"""The cone of positive semidefinite matrices, real or Hermitian."""

from functools import cached_property

import numpy as np

from cvx_mimo._conic.cones.base import Cone, Ties
from cvx_mimo._conic.scaled_pair import ScaledPair
from cvx_mimo._core.arrays import Array, herm
from cvx_mimo._core.hermitian import deficit, pack, places, unpack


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
    """``S Z = μ I`` on the central path, and W takes dS to ``R⁻¹ dS R⁻ᴴ``."""

    def __init__(self, cone: Semidefinite, matrices: ScaledPair) -> None:
        self._cone, self.matrices, self.degree = cone, matrices, cone.count * cone.side
        self.s, self.z = cone.pack(matrices.S), cone.pack(matrices.Z)

    @cached_property
    def level(self) -> Array:  # type: ignore[override]
        return self._cone.pack(self.matrices.diagonal)

    def scale(self, ds: Array) -> Array:
        inverse = self.matrices.inverse
        return self._cone.pack(inverse @ self._cone.unpack(ds) @ herm(inverse))

    def scale_dual(self, dz: Array) -> Array:
        R = self.matrices.R
        return self._cone.pack(herm(R) @ self._cone.unpack(dz) @ R)

    def centring(self, mu: float, guess: tuple[Array, Array] | None) -> Array:
        second_order = None if guess is None else np.matmul(*self._cone.unpack(np.array(guess)))
        return self._cone.pack(self.matrices.centring(mu, second_order))

    def fastest_fall(self, ds: Array, dz: Array) -> float:
        return self.matrices.fastest_fall(self._cone.unpack(np.array([ds, dz])))

    def moved(self, ds: Array, dz: Array) -> "SemidefinitePair":
        return SemidefinitePair(self._cone, self.matrices.moved(*self._cone.unpack(np.array([ds, dz]))))
