"""The log_dets of some sets of users at one point, in that point's scaled coordinates."""

from collections.abc import Iterator

import numpy as np

from cvx_mimo._conic.scaled_pair import ScaledPair
from cvx_mimo._core.arrays import Array, herm, inverse_of_triangle
from cvx_mimo._core.rate import factor_formed, factor_identity_plus, is_moderate, stacked
from cvx_mimo._solvers.interior_point.newton import Inverse, coordinates, newton_inverse

ENTRIES_AT_ONCE = 2**16  # a few megabytes with their temporaries


class LogDets:
    """``Σ_tones log det(I + Σ_(k in A) H_kᴴ Q_k H_k)`` for each set A of users, at ``Q = R Λ Rᴴ``.

    Attributes:
        values: One for each set.
        powered: ``Λ Rᴴ H``, with all users' rows in one matrix for each tone.
    """

    def __init__(self, H: Array, sets: Array, R: Array, levels: Array) -> None:
        tones, users, rx, tx = H.shape
        self._sets, B = sets, herm(R) @ H
        factors, log_pivots = _factors(B * np.sqrt(levels)[..., None], sets)
        self.values: Array = log_pivots.sum(axis=(0, 2))
        self.powered = stacked(B * levels[..., None])
        self._inverses = inverse_of_triangle(factors)
        self._whitened = (stacked(B)[:, None] @ self._inverses).reshape(tones, len(sets), users, rx, tx)
        self._whitened[:, ~sets] = 0

    def gradients(self) -> Array:
        """In X, as coordinates ``(tones, sets, unknowns)``."""
        return coordinates(np.vecdot(self._whitened[..., None, :, :], self._whitened[..., None, :]))

    def through_inverses(self, sets: slice, columns: Array) -> Array:
        """``Rᴴ H S⁻¹ columns`` for each tone and each of these sets, with zeros for the users outside it."""
        whitened = self._whitened[:, sets]
        rows = whitened.reshape(*whitened.shape[:2], -1, whitened.shape[-1])
        return rows @ (herm(self._inverses[:, sets]) @ columns[:, None])

    def newton_inverse(self, heights: Array) -> Inverse:
        return newton_inverse(self._whitened, self._sets, heights)


def by_tones(H: Array, sets: Array, pair: ScaledPair) -> Iterator[tuple[slice, LogDets]]:
    """A few tones at a time, so that memory does not grow with the tones times the sets."""
    count, users, rx, tx = H.shape
    whitened, hessian = len(sets) * (users * rx + tx) * tx, (users * rx * rx) ** 2 // 4
    step = max(1, ENTRIES_AT_ONCE // (whitened + hessian))
    for tones in (slice(first, first + step) for first in range(0, count, step)):
        yield tones, LogDets(H[tones], sets, pair.R[tones], pair.levels[tones])


def _factors(Z: Array, sets: Array) -> tuple[Array, Array]:
    """As `factor_identity_plus` gives them for each set's rows of Z."""
    tones, users, rx, tx = Z.shape
    if len(sets) * rx < tx or not is_moderate(stacked(Z)):  # few sets do not repay a Gram matrix for each user
        return factor_identity_plus(stacked(Z)[:, None] * np.repeat(sets, rx, axis=1)[..., None])
    grams = sets @ (herm(Z) @ Z).reshape(tones, users, -1).view(float)
    return factor_formed(grams.view(Z.dtype).reshape(tones, -1, tx, tx))
