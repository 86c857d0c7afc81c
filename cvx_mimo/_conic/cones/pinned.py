"""A semidefinite cone ``[[T, Cᴴ], [C, X]]`` with a constant C, which says ``T ⪰ Cᴴ X⁻¹ C``. All four blocks are square.

Its slack can still be the unknown, if each step leaves C alone. That saves the 2n² rows that would hold C, whose system
costs n⁶. In the right basis they say of a scaled step Y just that ``Y₂₁ = −diag(k) Y₁₁``, which a projection meets.
"""

import numpy as np

from cvx_mimo._conic.cones.semidefinite import Semidefinite, SemidefinitePair
from cvx_mimo._conic.scaled_pair import ScaledPair
from cvx_mimo._core.arrays import Array, herm


class PinnedPair(SemidefinitePair):
    """C moves only with the whole point."""

    @classmethod
    def centre(cls, cone: Semidefinite, corners: Array) -> "PinnedPair":
        """A central point for μ = 1. `corners` are the cone's rows, with zeros for T and X."""
        gains, axes = np.linalg.eigh(cone.unpack(corners))
        roots = np.exp(np.arcsinh(gains) / 2)[:, None, :]  # the gains come in pairs ±σ, and S has √(1 + σ²) ± σ
        return cls(cone, ScaledPair(axes * roots, herm(axes / roots), np.ones_like(gains)))

    def movable(self, ds: Array) -> Array:
        Y, half = self._cone.unpack(ds), self._cone.side // 2
        k = self._slopes[:, :, None]
        pull = k * Y[..., half:, :half]
        first = (Y[..., :half, :half] - pull - herm(pull)) / (1 + k**2 + k.mT**2)
        Y[..., :half, :half], Y[..., half:, :half], Y[..., :half, half:] = first, -k * first, -first * k.mT
        return self._cone.pack(Y)

    def _axes(self, R: Array) -> Array:
        """With R turned into a block triangle L, k are the singular values of ``L₂₂⁻¹ L₂₁``."""
        half = self._cone.side // 2
        turn, upper = np.linalg.qr(herm(R))
        L = herm(upper)
        left, self._slopes, right = np.linalg.svd(np.linalg.solve(L[:, half:, half:], L[:, half:, :half]))
        return np.concatenate([turn[..., :half] @ herm(right), turn[..., half:] @ left], axis=-1)
