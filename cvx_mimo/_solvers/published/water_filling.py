"""Sum-power iterative water-filling (Jindal, Rhee, Vishwanath, Jafar and Goldsmith), and Yu's dual decomposition."""

from itertools import count

import numpy as np

from cvx_mimo._core.arrays import Array, herm
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.projection import compose, starting_point, water_fill
from cvx_mimo._core.rate import traces
from cvx_mimo._memory import require_memory
from cvx_mimo._solvers.driver import Iterate, Iterates


def iwf1(problem: Problem, start: Array | None) -> Iterates:
    """User k hears user k + j as it was K − j iterations ago. The answer is the mean of the last K iterates."""
    H, users = problem.H, problem.H.shape[1]
    _require_room(problem, "iwf1", users * problem.H.shape[2] ** 2)
    Q = starting_point(problem, start)
    yield Iterate(Q)
    past, mean, Z = np.repeat(Q[None], users, axis=0), Q, _interference(H, Q)
    for n in count(1):
        Q = _fill_jointly(H, Z, problem.power)
        mean = mean + (Q - past[n % users]) / users
        past[n % users] = Q
        # User k + 1 hears next what user k heard now, without itself and with user k.
        Z = np.roll(Z + herm(H) @ Q @ H, 1, axis=1) - herm(H) @ past[(n + 1) % users] @ H
        if n % users == 0:
            mean = past.mean(axis=0)  # sheds the running sum's rounding errors
        yield Iterate(mean)


def iwf2(problem: Problem, start: Array | None) -> Iterates:
    """Moves a K-th of the way to the joint water-filling."""
    return _averaged(problem, start, 0)


def iwf_hybrid(problem: Problem, start: Array | None, *, full_steps: int = 5) -> Iterates:
    """From zero, moves all the way a few times, and then as `iwf2`."""
    return _averaged(problem, problem.zeros() if start is None else start, full_steps)


def _averaged(problem: Problem, start: Array | None, full_steps: int) -> Iterates:
    H, users = problem.H, problem.H.shape[1]
    _require_room(problem, "water-filling")
    Q = starting_point(problem, start)
    for n in count():
        yield Iterate(Q)
        W = _fill_jointly(H, _interference(H, Q), problem.power)
        Q = W if n < full_steps else (W + (users - 1) * Q) / users


def dual_decomposition(
    problem: Problem, start: Array | None, *, epsilon: float = 1e-10, max_sweeps: int = 2000
) -> Iterates:
    """Bisects the price of power. At each price, users water-fill in turn until no entry moves by `epsilon`·P."""
    H, identity = problem.H[0], np.eye(problem.H.shape[3])
    shown = starting_point(problem, start)
    yield Iterate(shown)
    Q = shown[0].copy()
    low, high = 0.0, min(len(identity) / problem.power, float(np.linalg.norm(H, 2, axis=(1, 2)).max() ** 2))
    while low < (price := (low + high) / 2) < high:
        for _ in range(max_sweeps):
            S, before = identity + (herm(H) @ Q @ H).sum(axis=0), Q.copy()
            for k, h in enumerate(H):
                Z = S - herm(h) @ Q[k] @ h
                gains, beams = _modes(h, Z)
                Q[k] = compose(beams, 1 / price - 1 / np.maximum(gains, price))
                S = Z + herm(h) @ Q[k] @ h
            if np.abs(Q - before).max() <= epsilon * problem.power + 1e-14 / price:  # the level's own rounding
                break
            yield None
        spent = traces(Q[None]).sum()
        low, high = (price, high) if spent > problem.power else (low, price)
        shown = Q[None] * (problem.power / spent) if spent else shown
        yield Iterate(shown)


def _interference(H: Array, Q: Array) -> Array:
    """Z_k: the noise and all users but k, from one sum over all."""
    own = herm(H) @ Q @ H
    return np.eye(H.shape[-1]) + (own.sum(axis=1, keepdims=True) - own)


def _modes(H: Array, Z: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of ``H Z⁻¹ Hᴴ``."""
    return np.linalg.eigh(H @ np.linalg.solve(Z, herm(H)))


def _fill_jointly(H: Array, Z: Array, power: float) -> Array:
    gains, beams = _modes(H, Z)
    return compose(beams, water_fill(gains.ravel(), power).reshape(gains.shape))


def _require_room(problem: Problem, name: str, stored: int = 0) -> None:
    _, users, _, tx = problem.H.shape
    require_memory(
        problem.H.itemsize * users * (stored + 5 * tx**2), f"{name} for {users} users", 'use algorithm="cgp"'
    )
