"""The uplink decoded one stream at a time: each user's rate, and the weighted rate's gradient in the channels.

Stack the streams' channels z in the encoding order, and factor ``I + Z Zᴴ = L Lᴴ``. Stream s then has the rate
``log L_ss²``, and its MMSE receiver y_s is row s of ``L⁻¹ Z``. One QR of ``[Zᴴ; I]`` gives both without forming Z Zᴴ.
Arrays are ``(problems, users, ...)``, where a tone counts as a problem, and there is no Python work for each.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cvx_mimo._core.arrays import Array, herm, inverse_of_triangle, is_nonzero, squared, triangle
from cvx_mimo._core.rate import factor_identity_plus, joined_rows, pivot_excess

NEGLIGIBLE = 1e-15  # a share of a user's power that is only rounding error
LEAST_GROUP = 32  # streams in one QR, whose cost is cubic in them


def stream_beams(Q: Array) -> Array:
    """V with ``Vᴴ V = Q``, by Cholesky's method with pivoting. Its rows past the rank of Q are exactly zero."""
    V, rx = np.zeros_like(Q), Q.shape[-1]
    powered = np.einsum("...aa->...", Q).real > 0
    left = Q[powered]
    each, rows = np.arange(len(left)), np.zeros_like(left)
    noise = NEGLIGIBLE * rx * np.einsum("naa->n", left).real
    for rank in range(rx):
        pivots = np.einsum("naa->na", left).real.argmax(axis=1)
        powers = left[each, pivots, pivots].real
        if not (is_on := powers > noise).any():
            break
        rows[:, rank] = row = left[each, pivots] / np.sqrt(np.where(is_on, powers, np.inf))[:, None]
        left -= row.conj()[:, :, None] * row[:, None, :]
    V[powered] = rows
    return V


class Streams(NamedTuple):
    """Each problem's streams in the encoding order, padded at the end with silent ones."""

    V: Array
    """`stream_beams` of every user."""
    places: Array
    """``(problems, streams)``: for each, ``user · rx + row`` in V."""
    Z: Array

    @classmethod
    def of(cls, H: Array, Q: Array, order: Array) -> "Streams":
        problems, users, rx, _ = H.shape
        V, each = stream_beams(Q), np.arange(problems)[:, None]
        rows = V.reshape(problems, users * rx, rx)
        ordered = np.broadcast_to(order[..., None] * rx + np.arange(rx), (problems, users, rx)).reshape(problems, -1)
        is_on = is_nonzero(rows, 2)[each, ordered]
        places = ordered[each, np.argsort(~is_on, kind="stable")[:, : is_on.sum(axis=1).max(initial=1)]]
        return cls(V, places, np.einsum("nsa,nsat->nst", rows[each, places], H[each, places // rx]))

    def by_user(self, values: Array) -> Array:
        """Something for each stream, as ``(problems, users, rx, ...)``."""
        problems, users, rx, _ = self.V.shape
        spread = np.zeros((problems, users * rx, *values.shape[2:]), values.dtype)
        spread[np.arange(problems)[:, None], self.places] = values
        return spread.reshape(problems, users, rx, *values.shape[2:])

    def rates(self) -> Array:
        """``(problems, streams)``"""
        tx = self.Z.shape[-1]
        sinrs = [pivot_excess(squared(tall[:, :tx]).sum(axis=1), triangle(tall)) for _, tall, _ in self.groups()]
        return np.log1p(np.concatenate(sinrs, axis=1))

    def groups(self) -> Iterator[tuple[slice, Array, Array | None]]:
        """Runs of streams; the matrix ``[Zᴴ; I]`` of each, whitened against those before it; and that whitener."""
        problems, count, tx = self.Z.shape
        size, whitener = max(LEAST_GROUP, 2 * tx), None
        before = self.Z[:, :0]
        for first in range(0, count, size):
            part = slice(first, first + size)
            if first:
                before = joined_rows(before, self.Z[:, first - size : first])
                whitener = inverse_of_triangle(factor_identity_plus(before)[0])
            Z = self.Z[:, part] if whitener is None else self.Z[:, part] @ whitener
            identity = np.broadcast_to(np.eye(Z.shape[1]), (problems, Z.shape[1], Z.shape[1]))
            yield part, np.concatenate([herm(Z), identity], axis=1), whitener


def uplink_rates(H: Array, Q: Array, order: Array) -> Array:
    """``(problems, users)``. A user hears those before it in `order`, which is the reverse of the decoding order."""
    streams = Streams.of(H, Q, order)
    return streams.by_user(streams.rates()).sum(axis=2)


def channel_gradient(H: Array, Q: Array, order: Array, weights: Array | None) -> Array:
    """The gradient of the weighted rate in H. In the streams' channels it is ``2 L⁻ᴴ diag(w) L⁻¹ Z``."""
    streams, (problems, users, rx, tx) = Streams.of(H, Q, order), H.shape
    weights = np.broadcast_to(1.0 if weights is None else weights, (problems, users))
    weights = np.take_along_axis(weights, streams.places // rx, axis=1)[..., None]
    slopes, later = np.empty_like(streams.Z), streams.Z[:, :0]
    for part, tall, whitener in reversed(list(streams.groups())):
        orthonormal = np.linalg.qr(tall)[0]  # the receivers, conjugated, above L⁻ᴴ
        Y = herm(orthonormal[:, :tx] if whitener is None else whitener @ orthonormal[:, :tx])
        slopes[:, part] = orthonormal[:, tx:] @ (weights[:, part] * Y)
        if later.size:  # these streams also disturb the receivers of all later groups
            slopes[:, part] -= streams.Z[:, part] @ herm(later) @ later
        if part.start:
            later = joined_rows(later, np.sqrt(weights[:, part]) * Y)
    return np.einsum("nkab,nkat->nkbt", streams.V.conj(), streams.by_user(2 * slopes))
