"""Most rows on a covariance are ``h Q hᴴ``, or a part of ``h Q gᴴ``. Kept as factors, one is scaled in n², not n³."""

from typing import NamedTuple

import numpy as np

from cvx_mimo._core.arrays import Array, herm

RANK = 2
ROUNDING = 1e-14  # of a matrix's largest entry


class LowRank(NamedTuple):
    """Hermitian matrices ``F diag(gains) Fᴴ``, with the axes ``(rows, cones)``.

    Attributes:
        rows: Where they lie among all rows.
        axes: Each Fᵀ, as ``(cones, rows, RANK, side)``.
    """

    rows: Array
    axes: Array
    gains: Array

    @classmethod
    def among(cls, M: Array) -> "LowRank":
        """The rows of ``(rows, cones, side, side)`` in which every matrix has so low a rank."""
        probes = np.random.default_rng(0).normal(size=(M.shape[-1], RANK))
        span = np.linalg.qr(M @ np.linalg.qr(M @ probes)[0])[0]  # the second pass wins back a poor probe's digits
        gains, turn = np.linalg.eigh(herm(span) @ M @ span)
        F = span @ turn
        errors = np.abs(M - (F * gains[..., None, :]) @ herm(F)).max(axis=(2, 3))
        rows = np.flatnonzero(np.all(errors <= ROUNDING * np.abs(M).max(axis=(2, 3)), axis=1))
        return cls(rows, F[rows].transpose(1, 0, 3, 2).copy(), gains[rows])

    def congruent(self, R: Array) -> tuple[Array, Array]:
        """P and F, for which each ``Rᴴ M R`` is ``P Fᴴ``. There is an R for each cone."""
        cones, _, _, side = self.axes.shape
        F = (self.axes.reshape(cones, -1, side) @ R.conj()).reshape(self.axes.shape).transpose(1, 0, 3, 2)
        return F * self.gains[..., None, :], F
