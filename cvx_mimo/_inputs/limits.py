"""Limits ``tr(A Γ) ≤ b`` on what the base station sends, checked and brought to one form."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cvx_mimo._core.arrays import Array, double, herm
from cvx_mimo._core.linear import Linear
from cvx_mimo._inputs.numbers import hermitian, numeric, one_each, scalar
from cvx_mimo._inputs.problems import NO_POWER
from cvx_mimo._memory import require_memory

INDEPENDENT = 1e-7
"""The root of a rounding error in A: unit rows that reach a direction by less do not reach it."""


class NoBound(ValueError):
    """Some A is not semidefinite, or the limits leave the power unbounded."""


def read_linear(tx: int, antenna_power: Any, limits: Any, floors: Any = (), *, has_total: bool) -> Linear:
    """Unless there is a total power too, they must bound the power in every direction."""
    require_memory(200 * tx * tx, f"limiting tx = {tx} antennas", "use fewer antennas")
    factors: list[Array] = []
    amounts: list[float] = []
    if antenna_power is not None:
        factors += list(np.eye(tx)[:, None])
        amounts += list(one_each(antenna_power, "antenna_power", tx, item="antenna", infinite=True))
    for F, b in _read_pairs(limits, "limits", tx):
        factors.append(F)
        amounts.append(b)
    if not (factors or has_total):
        raise ValueError(NO_POWER)

    basis = unreached([F for F, b in zip(factors, amounts, strict=True) if b == 0], tx)
    places = [
        index
        for index, (F, b) in enumerate(zip(factors, amounts, strict=True))
        if 0 < b < np.inf and _reaches(F, basis)
    ]
    free = unreached([factors[index] @ basis for index in places], basis.shape[1]).shape[1]
    if free and not has_total:
        raise NoBound(
            f"antenna_power and limits leave the power unbounded in {free} directions; give a total power too"
        )
    upper_limits = len(places)
    for index, (F, b) in enumerate(_read_pairs(floors, "floors", tx)):
        if b and not _reaches(F, basis):
            raise ValueError(f"floors[{index}] is out of reach, since nothing that it measures may be sent")
        places += [len(factors)] * (b > 0)
        factors.append(F)
        amounts.append(b if b > 0 else np.inf)  # a floor of zero is no limit

    rows = [factors[index] @ basis / np.sqrt(amounts[index]) for index in places]
    ends = np.cumsum([0, *map(len, rows)])
    require_memory(100 * int(ends[-1]) ** 2, f"limits of total rank {ends[-1]}", "use fewer limits")
    return Linear(
        basis,
        rows=np.concatenate([basis[:0], *rows]),
        starts=ends[:-1],
        signs=np.where(np.arange(len(places)) < upper_limits, 1, -1),
        places=np.array(places, int),
        amounts=np.array(amounts, float),
        most_power=np.inf if free else _most_power(rows[:upper_limits]),
    )


def read_base_station(tx: int, power: Any, antenna_power: Any, limits: Any, user_power: Any = None) -> Linear | None:
    """For the calls in which limits on the base station are optional; None if there is none."""
    limits = () if limits is None else tuple(limits)
    if antenna_power is None and not limits:
        return None
    if user_power is not None:
        raise ValueError(
            "user_power states a real uplink, but antenna_power and limits are on a base station that sends; "
            "give one or the other"
        )
    return read_linear(tx, antenna_power, limits, has_total=power is not None)


def _read_pairs(pairs: Any, name: str, tx: int) -> Iterator[tuple[Array, float]]:
    for index, pair in enumerate(() if pairs is None else pairs):
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ValueError(f"{name} must be a sequence of pairs (A, b), but {name}[{index}] is not a pair")
        b = scalar(pair[1], f"b of {name}[{index}]")
        yield _factor(pair[0], f"A of {name}[{index}]", tx, exact=b > 0), b


def _reaches(F: Array, basis: Array) -> bool:
    return bool(np.linalg.norm(F @ basis) > 1e-14 * np.linalg.norm(F))


def _most_power(limits: list[Array]) -> float:
    """Each limit's longest row is scaled to 1. Their sum is at least its least eigenvalue times the identity."""
    if not limits:
        return 0.0
    norms = np.array([np.linalg.norm(rows, axis=1).max() for rows in limits])
    scaled = np.concatenate([rows / norm for rows, norm in zip(limits, norms, strict=True)])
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
        raise NoBound(f"{name} must be positive semidefinite, but has the eigenvalue {levels[0]:.3g}")
    kept = levels > (4 * tx * np.finfo(float).eps if exact else rounding) * levels[-1]
    return herm(axes[:, kept] * np.sqrt(levels[kept]))


def unreached(factors: list[Array], size: int) -> Array:
    """An orthonormal basis of the directions in which every factor vanishes."""
    rows = np.concatenate([np.zeros((0, size)), *factors])
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    if not lengths.any():
        return np.eye(size)
    _, gains, axes = np.linalg.svd(rows / np.where(lengths > 1e-14 * lengths.max(), lengths, np.inf), len(rows) < size)
    basis = herm(axes[np.count_nonzero(gains > INDEPENDENT) :])
    return basis * (np.linalg.norm(basis, axis=1, keepdims=True) > 1e-14)  # a dead antenna sends exactly nothing
