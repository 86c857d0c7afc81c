"""Uplink-downlink duality (Vishwanath, Jindal and Goldsmith), the rates that precoders give, and an uplink's filters.

Arrays are ``(problems, users, ...)``, where a tone counts as a problem. Work goes only to users that have power, and
all problems take their j-th such user at once. No covariance ``I + ZᴴZ`` is formed: that would overspend at high SNR.
"""

import numpy as np

from cvx_mimo._core.arrays import Array, herm, inverse_of_triangle, is_nonzero, triangle
from cvx_mimo._core.rate import factor_identity_plus, joined_rows
from cvx_mimo._core.streams import NEGLIGIBLE, stream_beams
from cvx_mimo._memory import require_memory

WORKING_SQUARES = 6  # the square matrices, of side tx and of side rx, that one problem's factorisations hold at once
_ADVICE = "use fewer antennas or users, or fewer tones or draws at a time"


def downlink_precoders(H: Array, Q: Array, order: Array) -> tuple[Array, Array]:
    """Precoders ``(problems, users, tx, rx)`` that give each user its uplink rate, for no more power.

    Also returns the rates that they do give. A user's unused columns are zero.
    """
    problems, users, rx, tx = H.shape
    V = stream_beams(Q)
    turns = _turns(is_nonzero(V), order)
    require_room_for_beams(H.shape, V.itemsize, kept=sum(len(rows) for rows, _ in turns))
    whiteners, factor = [], np.tile(np.eye(tx, dtype=V.dtype), (problems, 1, 1))
    for turn, served in enumerate(turns):
        rows = served[0]
        if turn:
            before = rows, turns[turn - 1][1][np.searchsorted(turns[turn - 1][0], rows)]
            factor[rows] = triangle(np.concatenate([V[before] @ H[before], factor[rows]], axis=1))
        whiteners.append(inverse_of_triangle(factor[rows]) if turn else factor[rows])

    W, rates = np.zeros((problems, users, tx, rx), V.dtype), np.zeros((problems, users))
    later = np.zeros((problems, 0, tx), V.dtype)
    for served, whitener in zip(reversed(turns), reversed(whiteners), strict=True):
        heard_root, channel = _whitened_against(later[served[0]], H[served])
        left, _, right = np.linalg.svd(herm(channel @ whitener), full_matrices=False)
        W[served] = beams = whitener @ (left @ (right @ heard_root @ herm(V[served])))
        rates[served] = _rate(channel @ beams)
        later = _with_beams(later, served[0], beams)
    return W, rates


def received_rates(H: Array, W: Array, order: Array | None) -> Array:
    """``(problems, users)``. With dirty-paper coding a user hears those encoded after it; with no `order`, everyone."""
    problems, users, _, tx = H.shape
    turns = _turns(is_nonzero(W), np.arange(users) if order is None else order)
    _require_room_for_rates(H, W, linear_turns=len(turns) if order is None else 0)
    nobody = np.zeros((problems, 0, tx), W.dtype)
    earlier = [nobody]
    for served in turns[:-1]:
        earlier.append(_with_beams(earlier[-1], served[0], W[served]) if order is None else nobody)
    rates, later = np.zeros((problems, users)), nobody
    for served in reversed(turns):
        others = np.concatenate([earlier.pop(), later], axis=1)[served[0]]
        rates[served] = _rate(_whitened_against(others, H[served])[1] @ W[served])
        later = _with_beams(later, served[0], W[served])
    return rates


def uplink_filters(H: Array, Q: Array, order: Array) -> tuple[Array, Array]:
    """Each user's eigenbeams ``(problems, users, rx, rx)``, and its MMSE receiver ``(problems, users, tx, rx)``.

    A user hears those before it in `order`, which is the reverse of the decoding order. Unused columns are zero.
    """
    problems, users, rx, tx = H.shape
    powers, axes = (each[..., ::-1] for each in np.linalg.eigh(Q))
    is_used = powers > NEGLIGIBLE * rx * powers.sum(axis=-1, keepdims=True)
    V = axes * np.sqrt(np.where(is_used, powers, 0))[..., None, :]
    U, factor = np.zeros((problems, users, tx, rx), V.dtype), np.tile(np.eye(tx, dtype=V.dtype), (problems, 1, 1))
    for served in _turns(is_nonzero(V), order):
        # With [Z; T] = Y T', the receiver (T'ᴴ T')⁻¹ Zᴴ is T'⁻¹ times the top of Y, conjugated.
        Y, factor[served[0]] = np.linalg.qr(np.concatenate([herm(V[served]) @ H[served], factor[served[0]]], axis=1))
        U[served] = np.linalg.solve(factor[served[0]], herm(Y[:, :rx]))
    return V, U * is_used[..., None, :]


def require_room_for_beams(shape: tuple[int, ...], itemsize: int = 16, kept: int = 0) -> None:
    """For the precoders or the filters of channels of this shape, with `kept` more matrices of side tx."""
    problems, users, rx, tx = shape
    working = WORKING_SQUARES * (tx * tx + rx * rx) + 2 * users * rx * (tx + rx)
    entries = problems * working + kept * tx * tx
    require_memory(itemsize * entries, f"designing beams for rx = {rx} and tx = {tx} antennas", _ADVICE)


def _require_room_for_rates(H: Array, W: Array, linear_turns: int) -> None:
    """Under linear precoding, each turn keeps the beams before it, as at most a few rows for each antenna."""
    problems, users, rx, tx = H.shape
    streams = W.shape[3]
    earlier = linear_turns * min(linear_turns * streams / 2, 3 * tx) * tx
    entries = problems * (earlier + WORKING_SQUARES * max(rx, streams) ** 2)
    require_memory(W.itemsize * entries, f"scoring the precoders of {users} users on tx = {tx} antennas", _ADVICE)


def _turns(is_served: Array, order: Array) -> list[tuple[Array, Array]]:
    """For each j, an index of ``(problems, users)``: the j-th served user, in every problem that has so many."""
    order = np.broadcast_to(order, is_served.shape)
    in_order = np.take_along_axis(is_served, order, axis=1)
    users, counts = np.take_along_axis(order, np.argsort(~in_order, kind="stable"), axis=1), in_order.sum(axis=1)
    return [(rows := np.flatnonzero(counts > turn), users[rows, turn]) for turn in range(counts.max(initial=0))]


def _whitened_against(beams: Array, H: Array) -> tuple[Array, Array]:
    """T with ``Tᴴ T`` the noise and interference of a user who hears these conjugated beams; and ``T⁻ᴴ H``."""
    root = factor_identity_plus(beams @ herm(H))[0]
    return root, np.linalg.solve(herm(root), H)


def _with_beams(others: Array, rows: Array, beams: Array) -> Array:
    """Adds the conjugates of `beams` to those problems' rows."""
    added = np.zeros((len(others), beams.shape[2], beams.shape[1]), others.dtype)
    added[rows] = herm(beams)
    return joined_rows(others, added)


def _rate(signal: Array) -> Array:
    return factor_identity_plus(signal)[1].sum(axis=1)
