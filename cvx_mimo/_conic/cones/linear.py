"""The pairs of rows that need no cone of their own: inequalities, equalities, and the squares in an objective."""

import numpy as np

from cvx_mimo._conic.cones.base import VectorDirection
from cvx_mimo._core.arrays import Array


class NonnegativePair:
    """``s ≥ 0`` and ``z ≥ 0``, with ``s z = μ`` on the central path."""

    def __init__(self, s: Array, z: Array) -> None:
        self.s, self.z, self.degree = s, z, s.size
        self.level, self._weight = np.sqrt(s * z), np.sqrt(z / s)

    @classmethod
    def centre(cls, count: int) -> "NonnegativePair":
        return cls(np.ones((count, 1)), np.ones((count, 1)))

    def scale(self, ds: Array) -> Array:
        return ds * self._weight

    def scale_dual(self, dz: Array) -> Array:
        return dz / self._weight

    def movable(self, ds: Array) -> Array:
        return ds

    def direction(self, ds: Array, dz: Array) -> VectorDirection:
        return VectorDirection(float(-(np.minimum(ds, dz) / self.level).min()), ds, dz)

    def centring(self, mu: float, guess: VectorDirection, length: float) -> Array:
        return (mu - length**2 * guess.ds * guess.dz) / self.level - self.level

    def moved(self, direction: VectorDirection, length: float) -> "NonnegativePair":
        _, ds, dz = direction
        return NonnegativePair(self.s + length * ds / self._weight, self.z + length * dz * self._weight)


class UnconfinedPair:
    """Rows whose duals have no sign, and so no barrier. An equality keeps ``s = 0``, and a square keeps ``s = −z``."""

    degree = 0

    def __init__(self, s: Array, z: Array, is_equality: bool) -> None:
        self.s, self.z, self.is_equality = s, z, is_equality
        self.level = np.zeros_like(s)

    @classmethod
    def centre(cls, count: int, *, is_equality: bool) -> "UnconfinedPair":
        return cls(np.zeros((count, 1)), np.zeros((count, 1)), is_equality)

    def scale(self, ds: Array) -> Array:
        return ds

    def direction(self, ds: Array, dz: Array) -> VectorDirection:
        return VectorDirection(0.0, ds, dz)

    def centring(self, mu: float, guess: VectorDirection, length: float) -> Array:
        return self.level

    def moved(self, direction: VectorDirection, length: float) -> "UnconfinedPair":
        z = self.z + length * direction.dz
        return UnconfinedPair(self.s if self.is_equality else -z, z, self.is_equality)
