"""Small operations on stacks of matrices."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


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
