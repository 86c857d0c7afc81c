"""Checks precoders that the caller made."""

from typing import Any

import numpy as np

from cvx_mimo._core.arrays import Array, double, first_false
from cvx_mimo._inputs.channels import count_axes, is_sequence, padded
from cvx_mimo._inputs.numbers import name_user, numeric


def read_precoders(precoders: Any, name: str, users: int, tx: int) -> Array:
    """``(..., users, tx, streams)``. A sequence of matrices is padded with columns of zeros."""
    if getattr(precoders, "ndim", 0) == 2:
        raise ValueError(
            f"{name} must be (users, tx, streams); pass W.T[:, :, None] for a matrix with a column for each user"
        )
    if count_axes(precoders) == 4 and is_sequence(precoders) and is_sequence(precoders[0]):  # as a link on tones has
        by_tone = [_of_one_draw(each, name, users, tx) for each in precoders]
        streams = max(each.shape[2] for each in by_tone)
        W = np.array([padded(list(each), tx, streams) for each in by_tone])
    elif count_axes(precoders) > 3:
        W = double(numeric(precoders, name), copy=False)
        if W.shape[-3:-1] != (users, tx):
            raise ValueError(
                f"{name} must have shape (..., users, tx, streams) = (..., {users}, {tx}, n), got {W.shape}"
            )
    else:
        W = _of_one_draw(precoders, name, users, tx)
    if not (is_finite := np.isfinite(W).all(axis=(-2, -1))).all():
        raise ValueError(f"{name} of {name_user(first_false(is_finite), 'draw')} must be finite")
    return W


def for_each_draw(array: Array, name: str, shape: tuple[int, ...], own_axes: int) -> Array:
    """With one leading axis, for all the draws of this shape."""
    leading, own = array.shape[:-own_axes], array.shape[-own_axes:]
    try:
        return np.broadcast_to(array, shape + own).reshape(int(np.prod(shape)), *own)
    except ValueError:
        raise ValueError(f"{name} has the leading axes {leading}, which must broadcast to the draws' {shape}") from None


def _of_one_draw(precoders: Any, name: str, users: int, tx: int) -> Array:
    if not hasattr(precoders, "__len__") or len(precoders) != users:
        raise ValueError(f"{name} must hold one (tx, streams) matrix for each of the {users} users")
    matrices = [numeric(given, f"{name} of user {user}") for user, given in enumerate(precoders)]
    for user, W in enumerate(matrices):
        if W.ndim != 2 or len(W) != tx:
            raise ValueError(f"{name} of user {user} must have shape (tx, streams) with tx = {tx}, got {W.shape}")
    return padded(matrices, tx, max(W.shape[1] for W in matrices))
