"""Checks precoders that the caller made."""

from typing import Any

import numpy as np

from cvx_mimo._core.arrays import Array, double
from cvx_mimo._inputs.channels import padded
from cvx_mimo._inputs.numbers import numeric


def read_precoders(precoders: Any, users: int, tx: int) -> Array:
    """``(1, users, tx, streams)``, padded with columns of zeros."""
    if getattr(precoders, "ndim", 0) == 2:
        raise ValueError(
            "precoders must be (users, tx, streams); pass W.T[:, :, None] for a matrix with a column for each user"
        )
    if not hasattr(precoders, "__len__") or len(precoders) != users:
        raise ValueError(f"precoders must hold one (tx, streams) matrix for each of the {users} users")
    matrices = []
    for user, given in enumerate(precoders):
        W = double(numeric(given, f"precoders of user {user}"))
        if W.ndim != 2 or len(W) != tx:
            raise ValueError(f"precoders of user {user} must have shape (tx, streams) with tx = {tx}, got {W.shape}")
        if not np.isfinite(W).all():
            raise ValueError(f"precoders of user {user} must be finite")
        matrices.append(W)
    return padded(matrices, tx, max(W.shape[1] for W in matrices))[None]
