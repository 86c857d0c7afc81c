"""Uplink-downlink duality (Vishwanath, Jindal and Goldsmith). Work goes only to users that have power.

Every covariance ``I + ZᴴZ`` is kept as the SVD of Z: forming it would overspend the power at high SNR.
"""

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from cvx_mimo._core.arrays import Array, herm
from cvx_mimo._core.rate import Covariance, traces

Beams: TypeAlias = dict[int, Array]
"""The precoders ``(tones, tx, streams)`` of the users that have any."""

NEGLIGIBLE = 1e-15  # a share of a user's power that is only the rounding error of an eigenvalue


def uplink_rates(H: Array, Q: Array, order: Array) -> Array:
    rates = np.zeros(H.shape[1])
    for user, V, before in _decoded(H, Q, order):
        rates[user] = _rate(V @ H[:, user] @ before.whitener)
    return rates


def downlink_beams(H: Array, Q: Array, order: Array) -> Beams:
    """Precoders that give each user its uplink rate, for no more power."""
    tones, _, rx, tx = H.shape
    beams, later = {}, np.zeros((tones, 0, tx), H.dtype)
    for user, V, before in reversed(list(_decoded(H, Q, order))):
        heard = Covariance.identity(tones, rx).plus(later @ herm(H[:, user]))
        left, _, right = np.linalg.svd(herm(H[:, user] @ before.whitener) @ heard.whitener, full_matrices=False)
        beams[user] = before.whitener @ left @ right @ heard.root @ herm(V)
        later = _joined(later, herm(beams[user]))
    return beams


def received_rates(H: Array, beams: Beams, order: Array | None) -> Array:
    """With dirty-paper coding a user hears those encoded after it; with no `order`, everyone."""
    tones, users, rx, tx = H.shape
    sequence = list(beams) if order is None else [user for user in order.tolist() if user in beams]
    earlier = [np.zeros((tones, 0, tx))]
    for user in sequence[:-1]:
        earlier.append(earlier[-1] if order is not None else _joined(earlier[-1], herm(beams[user])))
    rates, later = np.zeros(users), earlier[0]
    for user in reversed(sequence):
        others = np.concatenate([earlier.pop(), later], axis=1)
        heard = Covariance.identity(tones, rx).plus(others @ herm(H[:, user]))
        rates[user] = _rate(herm(H[:, user] @ beams[user]) @ heard.whitener)
        later = _joined(later, herm(beams[user]))
    return rates


def _decoded(H: Array, Q: Array, order: Array) -> Iterator[tuple[int, Array, Covariance]]:
    """Each user with power, its streams V with ``VᴴV = Q``, and the uplink covariance of those before it."""
    before = Covariance.identity(len(H), H.shape[-1])
    for user in order[traces(Q)[order] > 0].tolist():
        powers, axes = np.linalg.eigh(Q[:, user])
        powers = np.where(powers > NEGLIGIBLE * len(powers[0]) * powers[:, -1:], powers, 0)[:, ::-1]
        V = (np.sqrt(powers)[..., None] * herm(axes[..., ::-1]))[:, powers.any(axis=0)]
        yield user, V, before
        before = before.plus(V @ H[:, user])


def _joined(rows: Array, more: Array) -> Array:
    """Rows with the sum of both Gram matrices, and never many more than they have columns."""
    rows = np.concatenate([rows, more], axis=1)
    return np.asarray(np.linalg.qr(rows, mode="r")) if rows.shape[1] > 2 * rows.shape[2] else rows


def _rate(whitened: Array) -> float:
    return float(np.log1p(np.linalg.svd(whitened, compute_uv=False) ** 2).sum())
