"""Checks on numbers and arrays. Every error names the argument and, where there is one, the user."""

import math
import operator
from typing import Any

import numpy as np

from cvx_mimo._core.arrays import Array, first_false, herm, hermitian_part

HERMITIAN_TOLERANCE = 1e-6  # loose enough for matrices computed in single precision


def numeric(value: Any, name: str, *, real: bool = False) -> Array:
    """`value` as an array of numbers, not copied."""
    if type(value) is not np.ndarray:
        if np.ma.is_masked(value):
            raise ValueError(f"{name} has masked entries; fill them first")
        try:
            if hasattr(value, "is_dcp"):  # NumPy would take a CVXPY expression apart, entry by entry
                raise TypeError
            value = _as_array(value)
        except ValueError:
            advice = "; give users with fewer antennas rows or columns of zeros" if name in ("H", "G") else ""
            raise ValueError(f"{name} must be a regular array, but its rows differ in length{advice}") from None
        except TypeError:
            kind = type(value).__name__
            advice = "; inside a transformation, use cvx_mimo.torch or cvx_mimo.jax" if _may_be_traced(value) else ""
            raise TypeError(f"{name} must hold numbers, got a {kind}{advice}") from None
    if value.dtype.kind not in ("biuf" if real else "biufc"):
        raise TypeError(f"{name} must hold {'real ' * real}numbers, got dtype {value.dtype}")
    return value


def _as_array(value: Any) -> Array:
    """NumPy refuses a PyTorch tensor that is conjugated, carries a gradient, or lies on another device."""
    if hasattr(value, "resolve_conj"):
        try:
            plain = value.detach().cpu()
            is_narrow = plain.is_floating_point() and plain.element_size() < 4  # NumPy has no bfloat16
            return np.asarray((plain.float() if is_narrow else plain).resolve_conj().resolve_neg().numpy())
        except RuntimeError:  # it has no data of its own
            raise TypeError from None
    try:
        return np.asarray(value)
    except (RuntimeError, TypeError):
        if not isinstance(value, list | tuple):
            raise TypeError from None
        return np.asarray([_as_array(each) for each in value])


def _may_be_traced(value: Any) -> bool:
    return type(value).__module__.startswith(("torch", "jax"))


def scalar(value: Any, name: str, *, positive: bool = False) -> float:
    """A finite number that is not negative."""
    if type(value) is float and 0 < value < math.inf:
        return value
    if type(value) is int and abs(value) < 2**1000:
        value = float(value)
    elif type(value) is not float:
        array = numeric(value, name, real=True)
        if array.size != 1:
            raise ValueError(f"{name} must be one number, got shape {array.shape}")
        value = float(array.item())
    if not 0 <= value < math.inf or (positive and value == 0):
        raise ValueError(f"{name} must be finite and {'positive' if positive else 'not negative'}, got {value}")
    return value


def count(value: Any, name: str, *, least: int = 0) -> int:
    try:
        number = int(value) if isinstance(value, float) and value.is_integer() else operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number, got {value!r}") from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, got {number}")
    return number


def one_each(
    value: Any, name: str, size: int, *, item: str = "user", infinite: bool = False, many: bool = False
) -> Array:
    """One number for each of `size` items, none negative; a scalar stands for all.

    For `many` problems it may have leading axes, behind which a last axis of 1 stands for all too.
    """
    array = numeric(value, name, real=True)
    has_leading_axes = many and array.ndim > 1 and array.shape[-1] in (1, size)
    if array.shape not in ((), (size,)) and not has_leading_axes:
        expected = f"have shape (..., {item}s) for" if many else "one value for each of"
        raise ValueError(f"{name} must be a scalar or {expected} {size} {item}s, got shape {array.shape}")
    array = np.full((*array.shape[:-1], size), array, float)
    good = array >= 0 if infinite else (array >= 0) & (array < np.inf)
    if not good.all():
        expected, index = "not negative" if infinite else "finite and not negative", first_false(good)
        raise ValueError(f"{name} must be {expected}, but {name_user(index, 'draw', item)} has {array[index]}")
    return array


def read_orders(order: Any, users: int) -> Array:
    """``(..., users)``"""
    order = numeric(order, "order", real=True)
    if order.dtype.kind not in "iu" or order.shape[-1:] != (users,) or (np.sort(order) != np.arange(users)).any():
        raise ValueError(f"order must list each of the users 0 to {users - 1} once, got {order}")
    return order.astype(int)


def name_user(index: tuple[int, ...], leading: str, item: str = "user") -> str:
    """Such as "user 3", or "user 3 of tone 17" for the index (17, 3)."""
    *lead, user = index
    return f"{item} {user}" + (f" of {leading} {lead[0] if len(lead) == 1 else tuple(lead)}" if lead else "")


def is_hermitian(matrices: Array, axes: tuple[int, int] | None = None) -> Any:
    """All of them together, or each one over these `axes`."""
    return np.abs(matrices - herm(matrices)).max(axes) <= HERMITIAN_TOLERANCE * np.abs(matrices).max(axes)


def hermitian(matrix: Array, name: str) -> Array:
    """`matrix` with its rounding errors of symmetry removed."""
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} must be finite")
    if not is_hermitian(matrix):
        raise ValueError(f"{name} must be Hermitian")
    return hermitian_part(matrix)
