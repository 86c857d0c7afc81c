"""The weighted MMSE iteration (Christensen, Agarwal, de Carvalho and Cioffi; Shi, Razaviyayn, Luo and He).

With a user's signal ``S = H W``, its noise and interference N, ``F = N⁻¹ S`` and ``M = I + Sᴴ F``, its rate is
``log det M``. One step never lowers the weighted rate:

    W_k ← (Σ_j H_jᴴ D_j H_j + Σ_j tr D_j / power · I)⁻¹ w_k H_kᴴ F_k,    D_j = w_j F_j M_j⁻¹ F_jᴴ,

scaled to spend the power. Once these steps are tiny, as at a high SNR, each is extrapolated by Nesterov's rule. One
that overshoots is taken again without that. Here the precoders are kept as rows, ``X = Wᴴ``, and the power is 1.
Over tones, the sum of the traces and the scaling are joint.
"""

from typing import NamedTuple, Protocol

import numpy as np

from cvx_mimo._core.arrays import Array, herm, squared
from cvx_mimo._core.duality import received_rates
from cvx_mimo._core.monitor import Monitor
from cvx_mimo._core.rate import stacked
from cvx_mimo._memory import require_memory
from cvx_mimo._precoding.small import by_tone, eigenvalues, gram, inverse, product, spending

RIDGE = 1e-13  # of all that a user hears. The interference is a difference, whose rounding must not outweigh the noise
VANISHED = 1e-30  # a stream with less of the power is switched off
SLOW_GAIN = 3e-4  # momentum waits until a step gains less of the value. Sooner, it can jump to a worse local optimum


class Climbed(NamedTuple):
    """For each draw."""

    W: Array
    iterations: Array
    status: Array


class Budget(Protocol):
    """What limits the rows X of each climb."""

    def spending(self, X: Array) -> Array:
        """Scaled to use it in full."""

    def step(self, climbs: Array, M: Array, B: Array, c: Array) -> Array:
        """The rows that minimise ``tr X M Xᴴ − 2 Re tr B Xᴴ`` over all tones, plus c times their use of it."""


class UnitPower:
    """The `Budget` of a total power."""

    def spending(self, X: Array) -> Array:
        return spending(X, np.ones(len(X)))

    def step(self, climbs: Array, M: Array, B: Array, c: Array) -> Array:
        return B @ np.linalg.inv(M + c[:, None, None, None] * np.eye(M.shape[-1]))


class _Climb(NamedTuple):
    """The starts that still rise."""

    rows: Array
    H: Array
    weights: Array
    value: Array
    """The highest so far."""
    X: Array
    """The point to try next."""
    stepped: Array
    """The plain step from the highest point."""
    streak: Array
    """The steps that have gathered momentum since the last overshoot."""


def wmmse_from(starts: list[Array], H: Array, weights: Array, budget: Budget, tol: float, monitor: Monitor) -> Climbed:
    """Climbs from each start. The best end is chosen by its exact rates, and is never below a start."""
    _require_room(len(starts), H)
    count, first = len(starts), budget.spending(herm(np.concatenate(starts)))
    last, iterations, status = _climbed(
        np.concatenate([H] * count), np.tile(weights, (count, 1)), first, budget, tol, monitor
    )

    candidates = herm(np.concatenate([last, first])).reshape(2 * count, *starts[0].shape)
    rates = np.array([linear_rates(H, W) for W in candidates])
    best, each = (rates.sum(axis=2) * weights).sum(axis=2).argmax(axis=0), np.arange(len(H))
    run = best % count * len(H) + each
    return Climbed(candidates[best, each], iterations[run], status[run])


def linear_rates(H: Array, W: Array) -> Array:
    """``(draws, tones, users)``"""
    return by_tone(received_rates(H.reshape(-1, *H.shape[2:]), W.reshape(-1, *W.shape[2:]), None), H)


def _require_room(starts: int, H: Array) -> None:
    """A climb holds a few matrices of side tx, and many copies of the precoders and of what each user hears."""
    draws, tones, users, rx, tx = H.shape
    needed = H.itemsize * starts * draws * tones * (4 * tx * tx + 12 * users * rx * (tx + rx))
    require_memory(
        needed, f"wmmse on {users} users at {rx}×{tx}", "use fewer antennas or users, or fewer draws at a time"
    )


def _climbed(
    H: Array, weights: Array, X: Array, budget: Budget, tol: float, monitor: Monitor
) -> tuple[Array, Array, Array]:
    """Each start's highest point, its iterations and its status. It has converged when a step gains under `tol`."""
    best, values = X.copy(), np.zeros(len(H))
    iterations, status = np.zeros(len(H), int), np.full(len(H), "converged", object)
    climb = _Climb(np.arange(len(H)), H, weights, np.full(len(H), -np.inf), X, X, np.zeros(len(H), int))
    iteration = 0
    while len(climb.rows):
        value, stepped = _value_and_step(climb, budget)
        has_risen = value >= climb.value
        best[climb.rows[has_risen]], values[climb.rows[has_risen]] = climb.X[has_risen], value[has_risen]
        iterations[climb.rows] = iteration
        is_flat = value - climb.value <= tol * value
        # A small gain ends a climb only if the step was a plain one. Otherwise the next step is.
        is_left = ~(is_flat & (climb.streak == 0))
        monitor.show(iteration, values.mean(), is_left.sum())
        limit = monitor.limit_reached(iteration)
        if limit is not None:
            status[climb.rows[is_left]] = limit
            break

        is_still_quick = (climb.streak == 0) & (value - climb.value >= SLOW_GAIN * value)
        streak = np.where(is_flat | is_still_quick, 0, climb.streak + 1)
        stepped[~has_risen] = climb.stepped[~has_risen]
        momentum = (np.maximum(streak - 1, 0) / (streak + 2))[:, None, None, None, None]
        X = budget.spending(stepped + momentum * (stepped - climb.stepped))
        climb = climb._replace(value=np.maximum(value, climb.value), X=X, stepped=stepped, streak=streak)
        climb, iteration = climb if is_left.all() else _Climb(*(field[is_left] for field in climb)), iteration + 1
    return best, iterations, status


def _value_and_step(climb: _Climb, budget: Budget) -> tuple[Array, Array]:
    """The weighted rate at X, and the precoders after one step from it."""
    H, X = (each.reshape(-1, *each.shape[2:]) for each in (climb.H, climb.X))
    weights = climb.weights.repeat(climb.H.shape[1], axis=0)
    identity, channels = np.eye(H.shape[2]), stacked(H)
    sent = herm(stacked(X)) @ stacked(X)
    heard = _inner_products((channels @ sent).reshape(H.shape), H)
    S = _inner_products(H, X)
    noise = 1 + RIDGE * squared(H).sum(axis=(2, 3), keepdims=True)
    F = product(inverse(noise * identity + heard - gram(S)), S)
    sinr = product(herm(S), F)
    value = (weights * np.log1p(np.maximum(eigenvalues(sinr), 0)).sum(axis=2)).sum(axis=1)

    weighted = weights[..., None, None] * F
    D = product(product(weighted, inverse(identity + sinr)), herm(F))
    M, B = herm(channels) @ stacked(product(D, H)), stacked(product(herm(weighted), H))
    c = by_tone(np.einsum("nkaa->n", D).real + RIDGE * np.einsum("ntt->n", M).real, climb.H).sum(axis=1)
    stepped = budget.step(climb.rows, by_tone(M, climb.H), by_tone(B, climb.H), np.where(c > 0, c, 1))
    stepped = budget.spending(stepped.reshape(climb.H.shape))
    return by_tone(value, climb.H).sum(axis=1), stepped * (squared(stepped).sum(axis=-1, keepdims=True) > VANISHED)


def _inner_products(A: Array, B: Array) -> Array:
    """``A Bᴴ`` for each user."""
    return np.vecdot(B[..., None, :, :], A[..., None, :])
