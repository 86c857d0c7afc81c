"""What a skilled user would write in NumPy instead: spectral projected gradient (Birgin, Martínez and Raydan)."""

import time
from collections import deque

import numpy as np
from reference import dagger


def spectral_projected_gradient(H, power, weights=None, *, each=False, tol=1e-8, time_limit=np.inf):
    """The capacity, certified to `tol`; None if the time runs out first. With `each`, every user has `power`."""
    deadline = time.perf_counter() + time_limit
    H, (users, rx, _) = H * power**0.5, H.shape
    rate_and_gradient = sum_rate(H) if weights is None else weighted_rate(H, weights)

    def nearest_feasible(X):
        levels, axes = np.linalg.eigh(X)
        ranked = np.sort(levels.reshape(users if each else 1, -1))[:, ::-1]
        water = ((ranked.cumsum(axis=1) - 1) / np.arange(1, ranked.shape[1] + 1)).max(axis=1, keepdims=True)
        return (axes * np.maximum(levels - water, 0)[:, None]) @ dagger(axes)

    Q = np.zeros((users, rx, rx), complex) + np.eye(rx) / (rx if each else users * rx)
    rate, G = rate_and_gradient(Q)
    recent, stride = deque([rate], maxlen=10), 1 / np.abs(G).max()
    while True:
        slopes = np.linalg.eigvalsh(G)[:, -1]
        if (slopes.sum() if each else slopes.max()) - np.vdot(G, Q).real <= tol * rate:
            return rate
        if time.perf_counter() > deadline:
            return None
        move = nearest_feasible(Q + stride * G) - Q
        while (reached := rate_and_gradient(Q + move))[0] < min(recent) * (1 - 1e-14) + 1e-4 * np.vdot(G, move).real:
            move = move / 2
        bend = np.vdot(move, G - reached[1]).real
        stride = min(np.vdot(move, move).real / bend, 1e4 / slopes.max()) if bend > 0 else 1 / slopes.max()
        Q, (rate, G) = Q + move, reached
        recent.append(rate)


def sum_rate(H):
    tx = H.shape[2]
    stacked = H.reshape(-1, tx)

    def rate_and_gradient(Q):
        factor = np.linalg.cholesky(np.eye(tx) + dagger(stacked) @ (Q @ H).reshape(-1, tx))
        white = (stacked @ dagger(np.linalg.inv(factor))).reshape(H.shape)
        return 2 * np.log(factor.diagonal().real).sum(), white @ dagger(white)

    return rate_and_gradient


def weighted_rate(H, weights):
    """A log det for each user: it holds that user and all heavier ones."""
    order = np.argsort(weights)[::-1]
    drops, place = weights[order] - np.append(weights[order][1:], 0), np.argsort(order)

    def rate_and_gradient(Q):
        nested = np.eye(H.shape[2]) + (dagger(H) @ Q @ H)[order].cumsum(axis=0)
        terms = drops[:, None, None] * np.linalg.inv(nested)
        return drops @ np.linalg.slogdet(nested)[1], H @ terms[::-1].cumsum(axis=0)[::-1][place] @ dagger(H)

    return rate_and_gradient
