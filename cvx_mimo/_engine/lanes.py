"""Eight numbers side by side, one for each of eight users: the vocabulary of the kernels.

These NumPy definitions say what each operation means, and they are what runs, with bounds checks,
under ``NUMBA_DISABLE_JIT=1``. `llvm_values` and `llvm_arrays` compile them to vector instructions.
"""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

LANES = 8

Lanes: TypeAlias = NDArray[Any]
"""Eight real, complex or boolean values. Arithmetic and comparisons work lane by lane."""

Memory: TypeAlias = NDArray[np.float64]


def splat(x: complex) -> Lanes:
    """The same number in every lane."""
    return np.full(2 * LANES if isinstance(x, np.complex64) else LANES, x)


def zeros_like(x: Lanes) -> Lanes:
    return np.zeros_like(x)


def narrow(x: Lanes, y: Lanes) -> Lanes:
    """Two complex values side by side in single precision, where sixteen lanes cost no more than eight."""
    return np.concatenate([x, y]).astype(np.complex64)


def widen(x: Lanes) -> tuple[Lanes, Lanes]:
    """The reverse of `narrow`."""
    return x[:LANES].astype(complex), x[LANES:].astype(complex)


def conj(x: Any) -> Any:
    return np.conj(x)


def add_product(acc: Lanes, x: Lanes, y: Lanes) -> Lanes:
    """``acc + x * y``, in four fused multiply-adds."""
    return acc + x * y


def abs2(x: Any) -> Any:
    return x.real * x.real + x.imag * x.imag


def sqrt(x: Lanes) -> Lanes:
    return np.sqrt(x)


def maximum(x: Lanes | float, y: Lanes | float) -> Lanes:
    return np.where(x > y, x, y)


def minimum(x: Lanes | float, y: Lanes | float) -> Lanes:
    return np.where(x > y, y, x)


def where(mask: Lanes, x: Lanes | complex, y: Lanes | complex) -> Lanes:
    return np.where(mask, x, y)


def total(x: Lanes) -> Any:
    """The sum over the lanes; of a mask, the number of true lanes."""
    return x.sum().item()


def four_totals(four: tuple[Lanes, Lanes, Lanes, Lanes]) -> tuple[complex, ...]:
    """The `total` of each of four complex values, in half the instructions."""
    return tuple(map(total, four))


def largest(x: Lanes) -> float:
    return float(x.max())


class LaneArray:
    """An array whose first axis is cut into blocks of eight.

    ``x[k, a, b]`` holds entry ``(a, b)`` of items ``8k`` to ``8k + 7``, and ``x[k]`` is a view of
    that block. ``x.at[i, a, b]`` is the one number that belongs to item ``i``.
    """

    def __init__(self, data: NDArray[Any]) -> None:
        self.data = data

    def __getitem__(self, index: int | tuple[int, ...]) -> Any:
        part = self.data[_never_negative(index)]
        return part.copy() if part.ndim == 1 else LaneArray(part)

    def __setitem__(self, index: int | tuple[int, ...], value: Lanes | complex) -> None:
        self.data[_never_negative(index)] = value

    @property
    def at(self) -> "Entries":
        return Entries(self.data)


class Entries:
    """The single numbers of a `LaneArray`."""

    def __init__(self, data: NDArray[Any]) -> None:
        self.data = data

    def __getitem__(self, index: int | tuple[int, ...]) -> Any:
        entry = self.data[self._locate(index)]
        return entry if self.data.dtype == np.complex64 else entry.item()

    def __setitem__(self, index: int | tuple[int, ...], value: complex) -> None:
        self.data[self._locate(index)] = value

    def _locate(self, index: int | tuple[int, ...]) -> tuple[int, ...]:
        item, *rest = _never_negative(index)
        return (item // self.data.shape[-1], *rest, item % self.data.shape[-1])


def _never_negative(index: int | tuple[int, ...]) -> tuple[int, ...]:
    """Compiled code does not count from the end, so neither may the checked code."""
    index = index if isinstance(index, tuple) else (index,)
    if min(index) < 0:
        raise IndexError(f"negative index {index}")
    return index


def _carve(memory: Memory, used: int, shape: tuple[int, ...], dtype: type) -> tuple[LaneArray, int]:
    # An odd last axis keeps the columns of a power-of-two matrix out of one another's cache sets.
    pitch = shape[-1] + (shape[-1] % LANES == 0)
    lanes = 2 * LANES if dtype is np.complex64 else LANES
    end = used + math.prod(shape[:-1]) * pitch * lanes * np.dtype(dtype).itemsize // memory.itemsize
    if end > memory.size:  # the caller is only measuring
        return LaneArray(memory[:0]), end
    data: NDArray[Any] = memory[used:end].view(dtype).reshape(*shape[:-1], pitch, lanes)
    return LaneArray(data[..., : shape[-1], :]), end


def complex_array(memory: Memory, used: int, shape: tuple[int, ...]) -> tuple[LaneArray, int]:
    """An array of `shape` lanes after the first `used` words of `memory`, and the words now used."""
    return _carve(memory, used, shape, np.complex128)


def narrow_array(memory: Memory, used: int, shape: tuple[int, ...]) -> tuple[LaneArray, int]:
    """For what `narrow` returns. Its blocks hold sixteen items."""
    return _carve(memory, used, shape, np.complex64)


def real_array(memory: Memory, used: int, shape: tuple[int, ...]) -> tuple[LaneArray, int]:
    return _carve(memory, used, shape, np.float64)


def index_array(memory: Memory, used: int, shape: tuple[int, ...]) -> tuple[LaneArray, int]:
    """Integers, to be reached through ``.at`` only."""
    return _carve(memory, used, shape, np.int64)
