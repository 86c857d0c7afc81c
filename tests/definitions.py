"""Each published method, transcribed as literally as possible: loops, explicit inverses, no running sums."""

from itertools import count

import numpy as np
from reference import dagger
from scipy.linalg import block_diag
from scipy.optimize import brentq, minimize_scalar


def received(H, Q, without=None):
    return np.eye(H.shape[2]) + sum(dagger(H[k]) @ Q[k] @ H[k] for k in range(len(H)) if k != without)


def rate(H, Q):
    return np.linalg.slogdet(received(H, Q))[1]


def gradient(H, Q):
    return H @ np.linalg.inv(received(H, Q)) @ dagger(H)


def dot(A, B):
    return np.vdot(A, B).real


def curvature(H, Q, D, E):
    inverse, identity = np.linalg.inv(received(H, Q)), np.eye(H.shape[2])
    return np.trace(inverse @ (received(H, D) - identity) @ inverse @ (received(H, E) - identity)).real


def project(X, power):
    """Through the block-diagonal matrix, and the search over pieces."""
    values, vectors = np.linalg.eigh(block_diag(*X))
    ranked = [*values[::-1], -np.inf]
    pieces = ((i, (sum(ranked[:i]) - power) / i) for i in range(1, len(ranked)))
    level = max(next(mu for i, mu in pieces if ranked[i] <= mu <= ranked[i - 1]), 0)
    whole, rx = vectors @ np.diag(np.maximum(values - level, 0)) @ dagger(vectors), X.shape[1]
    return np.array([whole[k * rx : (k + 1) * rx, k * rx : (k + 1) * rx] for k in range(len(X))])


def armijo(H, Q, move, slope, sigma, beta):
    return next(m for m in count() if rate(H, Q + beta**m * move) - rate(H, Q) >= sigma * beta**m * slope)


def cgp_paper(H, power, Q, sigma=1e-4, beta=0.5, s=1.0, epsilon=1e-4, deflect=True, trials=None):
    D, previous = 0 * Q, None
    while True:
        G = 2 * gradient(H, Q)
        for k in range(len(H)):
            rho = dot(G[k], G[k]) / dot(previous[k], previous[k]) if deflect and previous is not None else 0
            D[k] = G[k] + rho * D[k]
        previous, move = G, project(Q + s * D, power) - Q
        if dot(G / 2, move) <= sigma * dot(D, move):
            return
        m = armijo(H, Q, move, dot(D, move), sigma, beta)
        if trials is not None:
            trials.append(m + 1)
        Q = Q + beta**m * move
        yield Q
        if np.abs(beta**m * move).max() <= epsilon:
            return


def gradient_projection(H, power, Q):
    return cgp_paper(H, power, Q, deflect=False)


def cgp_repaired(H, power, Q):
    s, last = power / np.abs(gradient(H, Q)).max(), 0 * Q
    while True:
        G = gradient(H, Q)
        R = project(Q + s * G, power) - Q
        model = np.array([[curvature(H, Q, D, E) for D in (R, last)] for E in (R, last)])
        rho = np.clip(np.linalg.solve(model, [dot(G, R), dot(G, last)])[1], 0, 0.99) if last.any() else 0
        s *= np.clip((dot(G, R) - rho * model[0, 1]) / model[0, 0], 0.01, 100)
        move = project(Q + s * G + rho * last, power) - Q
        move = move if dot(G, move) > 0 else R
        last = 0.5 ** armijo(H, Q, move, dot(G, move), 1e-4, 0.5) * move
        Q = Q + last
        yield Q


def fill(h, Z, level):
    gains, U = np.linalg.eigh(h @ np.linalg.inv(Z) @ dagger(h))
    return U @ np.diag(np.maximum(level - 1 / gains, 0)) @ dagger(U)


def fill_jointly(H, Z, power):
    def filled(level):
        return np.array([fill(h, z, level) for h, z in zip(H, Z, strict=True)])

    return filled(brentq(lambda level: np.einsum("kaa->", filled(level)).real - power, 0, 1e6, xtol=1e-14))


def iwf1(H, power, Q):
    K, past = len(H), [Q] * len(H)
    while True:
        seen = [[past[j - K][(k + j) % K] for j in range(K)] for k in range(K)]
        Z = [received(np.roll(H, -k, axis=0), seen[k], without=0) for k in range(K)]
        past.append(fill_jointly(H, Z, power))
        yield np.mean(past[-K:], axis=0)


def iwf2(H, power, Q, full_steps=0):
    K = len(H)
    for n in count():
        W = fill_jointly(H, [received(H, Q, without=k) for k in range(K)], power)
        Q = W if n < full_steps else W / K + (K - 1) * Q / K
        yield Q


def iwf_hybrid(H, power, Q):
    return iwf2(H, power, Q, full_steps=5)


def dual_decomposition(H, power, Q):
    low, high, Q = 0, min(H.shape[2] / power, max(np.linalg.norm(h, 2) ** 2 for h in H)), Q.copy()
    while True:
        price = (low + high) / 2
        for k in list(range(len(H))) * 300:
            Q[k] = fill(H[k], received(H, Q, without=k), 1 / price)
        spent = np.einsum("kaa->", Q).real
        low, high = (price, high) if spent > power else (low, price)
        yield Q * power / spent


def steepest_descent(H, power, Q):
    while True:
        values, vectors = np.linalg.eigh(gradient(H, Q))
        k, vertex = values[:, -1].argmax(), 0 * Q
        vertex[k] = power * np.outer(vectors[k, :, -1], vectors[k, :, -1].conj())
        move = vertex - Q
        best = minimize_scalar(
            lambda a, Q=Q, move=move: -rate(H, Q + a * move), bounds=(0, 1), options={"xatol": 1e-12}
        )
        Q = Q + best.x * move
        yield Q


def minimax(H, power, Q):
    K, rx, _ = H.shape
    units = np.eye(K * rx * rx).reshape(-1, K, rx, rx)
    basis = (units + dagger(units)) / 2 + 1j * (units - dagger(units)) / 2
    spending = np.einsum("nkaa->n", basis).real
    Q = 0.999 * Q + np.eye(rx) * (power - 0.999 * np.einsum("kaa->", Q).real) / (K * rx)
    t = K * rx / dot(gradient(H, Q), Q)

    def barrier(Q):
        return t * rate(H, Q) + np.linalg.slogdet(Q)[1].sum() if np.linalg.eigvalsh(Q).min() > 0 else -np.inf

    while True:
        inverse = np.linalg.inv(Q)
        slopes = np.array([dot(t * gradient(H, Q) + inverse, D) for D in basis])
        hessian = np.array([[t * curvature(H, Q, D, E) + dot(inverse @ D @ inverse, E) for D in basis] for E in basis])
        system = np.block([[hessian, spending[:, None]], [spending, 0]])
        step = np.linalg.solve(system, np.append(slopes, 0))[:-1]
        if step @ slopes <= 1e-4:
            t *= 10
            continue
        move = np.tensordot(step, basis, 1)
        m = next(m for m in count() if barrier(Q + 0.5**m * move) - barrier(Q) >= 0.01 * 0.5**m * step @ slopes)
        Q = Q + 0.5**m * move
        yield Q
