"""The weighted MMSE iteration (Christensen, Agarwal, de Carvalho and Cioffi; Shi, Razaviyayn, Luo and He).

With a user's signal ``S = H W``, its noise and interference N, ``F = N⁻¹ S`` and ``M = I + Sᴴ F``, its rate is
``log det M``. One step never lowers the weighted rate:

    W_k ← (Σ_j H_jᴴ D_j H_j + Σ_j tr D_j / power · I)⁻¹ w_k H_kᴴ F_k,    D_j = w_j F_j M_j⁻¹ F_jᴴ,

scaled to spend the power. Once these steps are tiny, as at a high SNR, each is extrapolated by Nesterov's rule. One
that overshoots is taken again without that. Here the precoders are kept as rows, ``X = Wᴴ``, and the power is 1.
"""

from typing import NamedTuple

import numpy as np

from cvx_mimo._core.arrays import Array, herm, squared
from cvx_mimo._core.duality import received_rates
from cvx_mimo._core.monitor import Monitor
from cvx_mimo._core.rate import stacked
from cvx_mimo._memory import require_memory
from cvx_mimo._precoding.small import eigenvalues, gram, inverse, product, spending

RIDGE = 1e-13  # of all that a user hears. The interference is a difference, whose rounding must not outweigh the noise
VANISHED = 1e-30  # a stream with less of the power is switched off
SLOW_GAIN = 3e-4  # momentum waits until a step gains less of the value. Sooner, it can jump to a worse local optimum


class Climbed(NamedTuple):
    """For each draw."""

    W: Array
    rates: Array
    iterations: Array
    status: Array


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


def wmmse_from(starts: list[Array], H: Array, power: Array, weights: Array, tol: float, monitor: Monitor) -> Climbed:
    """Climbs from each start. The best end is chosen by its exact rates, and is never below a start."""
    _require_room(len(starts), H)
    first_rates = [received_rates(H, W, None) for W in starts]
    count, unit_power = len(starts), np.ones(len(starts) * len(H))
    X = spending(herm(np.concatenate(starts)), unit_power)
    scaled = np.concatenate([H * np.sqrt(power)[:, None, None, None]] * count)
    X, iterations, status = _climbed(scaled, np.tile(weights, (count, 1)), X, tol, monitor)

    ends = np.split(spending(herm(X), np.tile(power, count)), count)
    candidates = np.array([*ends, *starts])
    rates = np.array([*(received_rates(H, W, None) for W in ends), *first_rates])
    best, each = (rates * weights).sum(axis=2).argmax(axis=0), np.arange(len(H))
    run = best % count * len(H) + each
    return Climbed(candidates[best, each], rates[best, each], iterations[run], status[run])


def _require_room(starts: int, H: Array) -> None:
    """A climb holds a few matrices of side tx, and many copies of the precoders and of what each user hears."""
    draws, users, rx, tx = H.shape
    needed = H.itemsize * starts * draws * (4 * tx * tx + 12 * users * rx * (tx + rx))
    require_memory(needed, f"wmmse on H of shape {H.shape}", "use fewer antennas or users, or fewer draws at a time")


def _climbed(H: Array, weights: Array, X: Array, tol: float, monitor: Monitor) -> tuple[Array, Array, Array]:
    """Each start's highest point, its iterations and its status. It has converged when a step gains under `tol`."""
    best, values = X.copy(), np.zeros(len(H))
    iterations, status = np.zeros(len(H), int), np.full(len(H), "converged", object)
    climb = _Climb(np.arange(len(H)), H, weights, np.full(len(H), -np.inf), X, X, np.zeros(len(H), int))
    iteration = 0
    while len(climb.rows):
        value, stepped = _value_and_step(climb.H, climb.weights, climb.X)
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
        momentum = (np.maximum(streak - 1, 0) / (streak + 2))[:, None, None, None]
        X = spending(stepped + momentum * (stepped - climb.stepped), np.ones(len(stepped)))
        climb = climb._replace(value=np.maximum(value, climb.value), X=X, stepped=stepped, streak=streak)
        climb, iteration = climb if is_left.all() else _Climb(*(field[is_left] for field in climb)), iteration + 1
    return best, iterations, status


def _value_and_step(H: Array, weights: Array, X: Array) -> tuple[Array, Array]:
    """The weighted rate at X, and the precoders after one step from it."""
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
    system = herm(channels) @ stacked(product(D, H))
    ridge = np.einsum("nkaa->n", D).real + RIDGE * np.einsum("ntt->n", system).real
    system += np.where(ridge > 0, ridge, 1)[:, None, None] * np.eye(H.shape[3])
    stepped = (stacked(product(herm(weighted), H)) @ np.linalg.inv(system)).reshape(H.shape)
    stepped = spending(stepped, np.ones(len(H)))
    return value, stepped * (squared(stepped).sum(axis=3, keepdims=True) > VANISHED)


def _inner_products(A: Array, B: Array) -> Array:
    """``A Bᴴ`` for each user."""
    return np.vecdot(B[..., None, :, :], A[..., None, :])
