"""What the published methods compute, as their authors would: through S and its Cholesky factor.

Arrays are ``(1, users, ...)``, and powers are in the caller's units.
"""

from functools import cached_property

import numpy as np

from cvx_mimo._core.arrays import Array, herm

MAX_TRIALS = 200


class Uplink:
    """The sum rate around Q."""

    def __init__(self, H: Array, Q: Array) -> None:
        tx = H.shape[-1]
        rows = H.reshape(-1, tx)
        L = np.linalg.cholesky(np.eye(tx) + herm(rows) @ (Q @ H).reshape(-1, tx))
        self.B: Array = (rows @ herm(np.linalg.inv(L))).reshape(H.shape)

    @cached_property
    def gradient(self) -> Array:
        return self.B @ herm(self.B)

    def change(self, D: Array) -> Array:
        """E, the whitened change of S along D: the rate gains ``log det(I + αE)`` from a step αD."""
        tx = self.B.shape[-1]
        return herm(self.B.reshape(-1, tx)) @ (D @ self.B).reshape(-1, tx)


def armijo(E: Array, slope: float, sigma: float, beta: float, noise: float = 0.0) -> tuple[float, int]:
    """The first length βᵐ at which the rate gains ``σ βᵐ slope``, or 0 if there is none; and the trials made."""
    e = np.linalg.eigvalsh(E)
    for m in range(MAX_TRIALS):
        if beta**m * e[0] > -1 and np.log1p(beta**m * e).sum() >= sigma * beta**m * slope - noise:
            return beta**m, m + 1
    return 0.0, MAX_TRIALS
