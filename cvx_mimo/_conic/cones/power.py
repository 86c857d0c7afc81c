"""The power cone."""

import numpy as np

from cvx_mimo._conic.cones.base import Cone, Ties
from cvx_mimo._core.arrays import Array


class Power(Cone):
    """Rows ``(u, v, w)`` with ``u^α v^(1−α) ≥ ‖w‖``. Each cone has its own α."""

    name = "power cones"

    def __init__(self, alphas: Array, size: int = 3) -> None:
        self.alphas, self.count, self.size = alphas, len(alphas), size

    def ties(self) -> Ties:
        w = np.arange(2, self.size)
        return Ties(w, np.zeros_like(w), np.ones_like(w), self.alphas[:, None])

    def misses(self, s: Array, allowance: Array) -> Array:
        u, v = (s + allowance)[:, :2].T
        least = np.maximum(np.abs(s) - allowance, 0)[:, 2:]
        with np.errstate(all="ignore"):
            mean = u**self.alphas * v ** (1 - self.alphas)
            shares = np.where(least == 0, 0, least / mean[:, None])
            return ~((u >= 0) & (v >= 0) & ((shares**2).sum(axis=1) <= 1))

    def misses_dual(self, z: Array, share: float) -> Array:
        s = z.copy()
        s[:, 0] /= self.alphas
        s[:, 1] /= 1 - self.alphas
        return self.misses(s, share * np.abs(s))
