"""What a skilled user would write in NumPy instead: spectral projected gradient (Birgin, Martínez and Raydan)."""

import time
from collections import deque

import numpy as np
from reference import dagger


def spectral_projected_gradient(H, power, tol=1e-8, time_limit=np.inf):
    """The sum capacity, certified to `tol`; None if the time runs out first."""
    deadline = time.perf_counter() + time_limit
    H, (users, rx, tx) = H * power**0.5, H.shape
    stacked = H.reshape(-1, tx)

    def rate_and_gradient(Q):
        factor = np.linalg.cholesky(np.eye(tx) + dagger(stacked) @ (Q @ H).reshape(-1, tx))
        white = (stacked @ dagger(np.linalg.inv(factor))).reshape(H.shape)
        return 2 * np.log(factor.diagonal().real).sum(), white @ dagger(white)

    def nearest_feasible(X):
        levels, axes = np.linalg.eigh(X)
        water = ((np.sort(levels.ravel())[::-1].cumsum() - 1) / np.arange(1, levels.size + 1)).max()
        return (axes * np.maximum(levels - water, 0)[:, None]) @ dagger(axes)

    Q = np.zeros((users, rx, rx), complex) + np.eye(rx) / (users * rx)
    rate, G = rate_and_gradient(Q)
    recent, stride = deque([rate], maxlen=10), 1 / np.abs(G).max()
    while (steepest := np.linalg.eigvalsh(G).max()) - np.vdot(G, Q).real > tol * rate:
        if time.perf_counter() > deadline:
            return None
        move = nearest_feasible(Q + stride * G) - Q
        while (reached := rate_and_gradient(Q + move))[0] < min(recent) * (1 - 1e-14) + 1e-4 * np.vdot(G, move).real:
            move = move / 2
        bend = np.vdot(move, G - reached[1]).real
        stride = min(np.vdot(move, move).real / bend, 1e4 / steepest) if bend > 0 else 1 / steepest
        Q, (rate, G) = Q + move, reached
        recent.append(rate)
    return rate
