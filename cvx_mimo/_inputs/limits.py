"""Limits ``tr(A Γ) ≤ b`` on what the base station sends, checked and brought to one form."""

from typing import Any

import numpy as np

from cvx_mimo._core.arrays import Array, double, herm
from cvx_mimo._core.limits import Linear
from cvx_mimo._inputs.numbers import hermitian, numeric, one_each, scalar
from cvx_mimo._memory import require_memory

INDEPENDENT = 1e-7
"""The root of a rounding error in A: unit rows that reach a direction by less do not reach it."""


def read_linear(tx: int, antenna_power: Any, limits: Any, *, has_total: bool) -> Linear:
    """Unless there is a total power too, they must bound the power in every direction."""
    require_memory(200 * tx * tx, f"limiting tx = {tx} antennas", "use fewer antennas")
    factors: list[Array] = []
    amounts: list[float] = []
    if antenna_power is not None:
        factors += list(np.eye(tx)[:, None])
        amounts += list(one_each(antenna_power, "antenna_power", tx, item="antenna", infinite=True))
    for index, limit in enumerate(() if limits is None else limits):
        if not isinstance(limit, tuple | list) or len(limit) != 2:
            raise ValueError(f"limits must be a sequence of pairs (A, b), but limits[{index}] is not a pair")
        amounts.append(scalar(limit[1], f"b of limits[{index}]"))
        factors.append(_factor(limit[0], f"A of limits[{index}]", tx, exact=amounts[-1] > 0))
    if not (factors or has_total):
        raise ValueError("give at least one of power, antenna_power and limits")

    basis = _unreached([F for F, b in zip(factors, amounts, strict=True) if b == 0], tx)
    places = [
        index
        for index, (F, b) in enumerate(zip(factors, amounts, strict=True))
        if 0 < b < np.inf and np.linalg.norm(F @ basis) > 1e-14 * np.linalg.norm(F)
    ]
    free = _unreached([factors[index] @ basis for index in places], basis.shape[1]).shape[1]
    if free and not has_total:
        raise ValueError(
            f"antenna_power and limits leave the power unbounded in {free} directions; give a total power too"
        )
    rows = [np.zeros((0, basis.shape[1])), *(factors[index] @ basis / np.sqrt(amounts[index]) for index in places)]
    ends = np.cumsum([len(part) for part in rows])
    require_memory(100 * int(ends[-1]) ** 2, f"limits of total rank {ends[-1]}", "use fewer limits")
    all_rows = np.concatenate(rows)
    most_power = np.inf if free else _most_power(all_rows, ends[:-1])
    return Linear(basis, all_rows, ends[:-1], np.array(places, int), np.array(amounts), most_power)


def _most_power(rows: Array, starts: Array) -> float:
    """Each limit is scaled to the norm 1. Their sum is at least its least eigenvalue times the identity."""
    if not rows.size:
        return 0.0
    norms = np.array([np.linalg.norm(own, 2) for own in np.split(rows, starts[1:])])
    scaled = rows / np.repeat(norms, np.diff(starts, append=len(rows)))[:, None]
    return float(np.sum(norms**-2) / np.linalg.svd(scaled, compute_uv=False)[-1] ** 2)


def _factor(A: Any, name: str, tx: int, *, exact: bool) -> Array:
    """F with ``Fᴴ F = A``. Unless `exact`, what the precision of A cannot tell from zero is left out."""
    A = numeric(A, name)
    if A.shape != (tx, tx):
        raise ValueError(f"{name} must have shape (tx, tx) = {(tx, tx)}, got {A.shape}")
    rounding = 4 * tx * np.finfo(A.dtype if A.dtype.kind in "fc" else float).eps
    A = hermitian(double(A), name)
    if np.count_nonzero(A) == np.count_nonzero(A.diagonal()):  # as for an antenna, of which there may be hundreds
        order = np.argsort(A.diagonal().real)
        levels, axes = A.diagonal().real[order], np.eye(tx)[:, order]
    else:
        levels, axes = np.linalg.eigh(A)
    if levels[0] < -max(rounding, 1e-12) * np.abs(levels).max():
        raise ValueError(f"{name} must be positive semidefinite, but has the eigenvalue {levels[0]:.3g}")
    kept = levels > (4 * tx * np.finfo(float).eps if exact else rounding) * levels[-1]
    return herm(axes[:, kept] * np.sqrt(levels[kept]))


def _unreached(factors: list[Array], size: int) -> Array:
    """An orthonormal basis of the directions in which every factor vanishes."""
    rows = np.concatenate([np.zeros((0, size)), *factors])
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    if not lengths.any():
        return np.eye(size)
    _, gains, axes = np.linalg.svd(rows / np.where(lengths > 1e-14 * lengths.max(), lengths, np.inf), len(rows) < size)
    basis = herm(axes[np.count_nonzero(gains > INDEPENDENT) :])
    return basis * (np.linalg.norm(basis, axis=1, keepdims=True) > 1e-14)  # a dead antenna sends exactly nothing
