"""Small operations on stacks of matrices."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

from_fields = tuple.__new__
"""``from_fields(Kind, (every, field))`` skips a named tuple's own constructor, for the few that every solve makes."""


def herm(A: Array) -> Array:
    """The conjugate transpose of the last two axes."""
    return A.conj().swapaxes(-1, -2)


def hermitian_part(A: Array) -> Array:
    return (A + herm(A)) / 2


def squared(A: Array) -> Array:
    """The squared magnitude of each entry."""
    return A.real**2 + A.imag**2 if np.iscomplexobj(A) else A**2


def is_nonzero(A: Array, axes: int | tuple[int, ...] = (-2, -1)) -> Array:
    """Whether anything along `axes` is not zero."""
    return np.asarray(A.any(axis=axes))


def triangle(A: Array) -> Array:
    """R of A = Q R."""
    return np.asarray(np.linalg.qr(A, mode="r"))


def inverse_of_triangle(T: Array) -> Array:
    """Of upper triangles. NumPy would factor each one again, so large ones go by halves."""
    if T.shape[-1] <= 8:
        return np.linalg.inv(T)
    half, inverse = T.shape[-1] // 2, np.zeros(T.shape, T.dtype)
    top = inverse[..., :half, :half] = inverse_of_triangle(T[..., :half, :half])
    bottom = inverse[..., half:, half:] = inverse_of_triangle(T[..., half:, half:])
    inverse[..., :half, half:] = -top @ (T[..., :half, half:] @ bottom)
    return inverse


def inner(A: Array, B: Array) -> float:
    """The Frobenius inner product."""
    return float(np.vdot(A, B).real)


def double(array: Array, *, copy: bool = True) -> Array:
    """`array` contiguous and in double precision, real if it is."""
    return array.astype(complex if array.dtype.kind == "c" else float, order="C", copy=copy)


def frozen(array: Array) -> Array:
    array.setflags(write=False)
    return array


def finite(values: Array) -> Array:
    """`values` with zero in place of each NaN and infinity."""
    return np.where(np.isfinite(values), values, 0)


def taken(array: Any, shape: tuple[int, ...], positions: Any, own_axes: int) -> Any:
    """A copy of the entries at some flat `positions` of `shape`, to which all but the last `own_axes` broadcast."""
    padded_shape = (1,) * own_axes + np.shape(array)
    own, shape = padded_shape[len(padded_shape) - own_axes :], shape or (1,)
    found = np.broadcast_to(array, shape + own)[np.unravel_index(positions, shape)]
    if np.ndim(positions):
        return found
    return found.copy() if own else found.item()


def first_false(good: Any) -> tuple[int, ...]:
    return index_of(int(np.argmin(good)), good.shape)


def index_of(position: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(map(int, np.unravel_index(position, shape)))
