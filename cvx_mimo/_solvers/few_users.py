"""The engine's iteration on LAPACK, for a few users with many antennas each, who would leave most of its lanes empty.

The power is scaled to 1, and each user's matrices are written in the eigenvectors U of its covariance.
"""

import numpy as np
import scipy.linalg

from cvx_mimo._core.arrays import Array, herm, inner
from cvx_mimo._core.certificate import Certificate
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.projection import compose, lowered, starting_point
from cvx_mimo._core.rate import in_row_space
from cvx_mimo._core.solutions import Settings
from cvx_mimo._solvers.conjugate_gradients import conjugate_gradients
from cvx_mimo._solvers.driver import Iterate, Iterates
from cvx_mimo._solvers.face import cone_bend

MODERATE_SNR = (1.0, 1e9)
"""For the power times ‖H‖². Within it, a Cholesky factor of S is accurate enough to steer by."""

NAME = "cgp-lapack"
MAX_STEPS, MAX_TRIALS = 30, 5


def has_moderate_snr(problem: Problem) -> bool:
    return MODERATE_SNR[0] < problem.power * problem.channels.energy < MODERATE_SNR[1]


def iterates(problem: Problem, settings: Settings) -> Iterates:
    """Ends early, for the engine to take over, if the channels are hard."""
    start, tol = settings.start, settings.tol
    power, H = problem.power, in_row_space(problem.H)[0] * np.sqrt(problem.power)
    users, rx, _ = H.shape
    p, U = np.full((users, rx), 1 / (users * rx)), np.broadcast_to(np.eye(rx, dtype=H.dtype), (users, rx, rx))
    if start is not None or min(problem.channels.rx) < rx:
        p, U = np.linalg.eigh(starting_point(problem, start)[0] / power)
    value, rows, L = _evaluate(H, U, p := np.maximum(p, 0))
    for _ in range(MAX_STEPS):
        whitened = scipy.linalg.solve_triangular(L, herm(rows), lower=True, check_finite=False)
        M = np.ascontiguousarray((herm(whitened) @ whitened).reshape(users, rx, users, rx).swapaxes(1, 2))
        G = np.einsum("kkab->kab", M)
        g = np.einsum("kaa->ka", G).real
        price = inner(g, p)
        top = _top_eigenvalue(G, g, price + 1e3 * tol * value)
        # The driver has the last word on any point that may be optimal.
        estimate = Certificate(value, value + top - price, top / power) if top - price > 2 * tol * value else None
        yield Iterate(power * compose(U, p)[None], proof=estimate)
        if price == 0:
            return
        residual = max(g.max() - price, np.abs(G - g[..., None] * np.eye(rx))[p > 0].max() / 4, 1e-12 * price)
        accuracy = max(min(0.2, 10 * residual / price), min(0.5, 0.1 * tol * value / residual))
        step = _newton_step(M, p, price, 0.3 * residual * max(price, 1), accuracy)
        for length in 0.3 ** np.arange(MAX_TRIALS):
            x, turn = np.linalg.eigh(p[..., None] * np.eye(rx) + length * step)
            powers = lowered(x, 1.0)
            trial = U @ turn, powers / powers.sum()
            if (reached := _evaluate(H, *trial))[0] >= value * (1 - 1e-12):
                break
        else:
            return
        (U, p), (value, rows, L) = trial, reached


def _evaluate(H: Array, U: Array, p: Array) -> tuple[float, Array, Array]:
    """The rate, the channels of the streams, and the Cholesky factor of S."""
    rows, on = (herm(U) @ H).reshape(p.size, -1), p.ravel() > 0
    sent = np.sqrt(p.ravel()[on, None]) * rows[on]
    L = np.linalg.cholesky(np.eye(rows.shape[1]) + herm(sent) @ sent)
    return 2 * float(np.log(L.diagonal().real).sum()), rows, L


def _top_eigenvalue(G: Array, diagonal: Array, worth_knowing: float) -> float:
    """Exactly, if it may be under `worth_knowing`; otherwise Gershgorin's bound on it."""
    return float(np.linalg.eigvalsh(G).max() if diagonal.max() <= worth_knowing else np.abs(G).sum(axis=2).max())


def _newton_step(M: Array, p: Array, price: float, damping: float, accuracy: float) -> Array:
    """Newton's step on the face by conjugate gradients, and a gradient step on all other entries.

    ``M[k, l]`` is ``H_k S⁻¹ H_lᴴ``.
    """
    G, identity = np.einsum("kkab->kab", M), np.eye(p.shape[1])
    g = np.einsum("kaa->ka", G).real
    stride, slope = 1 / (price**2 + damping), G - price * identity
    x = p + stride * (g - price)
    x = np.where(x > 0, np.maximum(x, p), x)
    is_free, bend = cone_bend(x)
    shift = damping + bend / stride
    scale = is_free / (g[..., None] * g[:, None] + shift)

    def product(D: Array) -> Array:
        return (M @ D @ M.swapaxes(0, 1)).sum(axis=1) + shift * D

    # The streams that are off hand their power to those that are on.
    freed, shares = p * (x <= 0), np.einsum("kaa->ka", scale) / np.einsum("kaa->", scale)
    step = (freed.sum() * shares - freed)[..., None] * identity
    residual = slope - product(step) if freed.any() else slope

    def without_multiplier(residual: Array) -> Array:
        return residual - np.einsum("kaa,ka->", residual, shares).real * identity

    step = conjugate_gradients(product, step, residual, scale, without_multiplier, accuracy)
    return np.where(is_free, (1 + bend) * step, stride * slope)
