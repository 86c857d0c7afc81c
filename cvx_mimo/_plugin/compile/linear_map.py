"""An array that is affine in the program's columns."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from cvx_mimo._core.arrays import Array, herm, hermitian_part
from cvx_mimo._core.hermitian import pack, places, triangle_layout

ROUNDING = 1e-13
"""A coefficient under this share of its terms, or an entry under it in all its columns, is only rounding error."""


class LinearMap:
    """``offset``, plus ``values · x[columns]`` added into its flat `entries`. It may be complex; x is real.

    These are plain arrays because a model has thousands of small nodes, and a sparse matrix is slow to make.
    """

    def __init__(self, entries: Array, columns: Array, values: Array, offset: Array) -> None:
        self.entries, self.columns, self.values, self.offset = entries, columns, values, offset
        self.shape, self.size = offset.shape, offset.size

    @classmethod
    def constant(cls, value: Any) -> "LinearMap":
        return cls(np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.asarray(value))

    @classmethod
    def of_columns(cls, columns: Array) -> "LinearMap":
        """In their shape."""
        return cls(np.arange(columns.size), columns.ravel(), np.ones(columns.size), np.zeros(columns.shape))

    @classmethod
    def sum(cls, parts: Sequence["LinearMap"]) -> "LinearMap":
        """With NumPy's broadcasting."""
        offset = np.asarray(sum(part.offset for part in parts))
        parts = [part.broadcast_to(offset.shape) for part in parts if len(part.values)] or [cls.constant(0)]
        if len(parts) == 1:
            return cls(parts[0].entries, parts[0].columns, parts[0].values, offset)
        entries, columns, values = zip(*((part.entries, part.columns, part.values) for part in parts), strict=True)
        return cls(np.concatenate(entries), np.concatenate(columns), np.concatenate(values), offset)

    @classmethod
    def joined(cls, parts: Sequence["LinearMap"]) -> "LinearMap":
        """All their entries, as one vector."""
        firsts = np.cumsum([0] + [part.size for part in parts]).tolist()
        return cls(
            np.concatenate([part.entries + first for part, first in zip(parts, firsts, strict=False)]),
            np.concatenate([part.columns for part in parts]),
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.offset for part in parts], axis=None),
        )

    @classmethod
    def arranged(cls, arrange: Any, *parts: "LinearMap") -> "LinearMap":
        """What a function such as ``np.hstack``, which only moves entries about, makes of a list of `parts`."""
        firsts = np.cumsum([0] + [part.size for part in parts]).tolist()
        numbered = [first + part.numbered for part, first in zip(parts, firsts, strict=False)]
        return cls.joined(parts).take(arrange(numbered))

    @property
    def numbered(self) -> Array:
        return np.arange(self.size).reshape(self.shape)

    @property
    def is_complex(self) -> bool:
        return any(part.dtype.kind == "c" and part.imag.any() for part in (self.values, self.offset))

    @property
    def is_hermitian(self) -> bool:
        """But for rounding, at a random point where each column counts alike."""
        largest = np.zeros(self.columns.max(initial=-1) + 1)
        np.maximum.at(largest, self.columns, np.abs(self.values))
        x = np.random.default_rng(0).normal(size=len(largest)) / np.where(largest > 0, largest, 1)
        linear_part = LinearMap(self.entries, self.columns, self.values, np.zeros(self.shape)).at(x)
        return all(np.abs(M - herm(M)).max() <= ROUNDING * np.abs(M).max() for M in (linear_part, self.offset))

    @property
    def real(self) -> "LinearMap":
        if self.values.dtype.kind != "c":
            return LinearMap(self.entries, self.columns, self.values, self.offset.real)
        values = unless_rounding(self.values.real, np.abs(self.values.imag))
        return LinearMap(self.entries, self.columns, values, self.offset.real)

    @property
    def imag(self) -> "LinearMap":
        return (self * -1j).real

    @property
    def H(self) -> "LinearMap":
        return self.take(self.numbered.swapaxes(-1, -2)).conj()

    def conj(self) -> "LinearMap":
        return LinearMap(self.entries, self.columns, self.values.conj(), np.asarray(self.offset.conj()))

    def __add__(self, other: "LinearMap") -> "LinearMap":
        return LinearMap.sum([self, other])

    def __neg__(self) -> "LinearMap":
        return LinearMap(self.entries, self.columns, -self.values, np.asarray(-self.offset))

    def __sub__(self, other: "LinearMap") -> "LinearMap":
        return self + -other

    def __mul__(self, factors: Any) -> "LinearMap":
        """Entry by entry."""
        offset = np.asarray(self.offset * factors)
        whole = self.broadcast_to(offset.shape)
        if np.ndim(factors):
            factors = np.broadcast_to(factors, offset.shape).ravel()[whole.entries]
        return LinearMap(whole.entries, whole.columns, whole.values * factors, offset)

    def reshape(self, *shape: int) -> "LinearMap":
        return LinearMap(self.entries, self.columns, self.values, self.offset.reshape(shape))

    def broadcast_to(self, shape: tuple[int, ...]) -> "LinearMap":
        return self if shape == self.shape else self.take(np.broadcast_to(self.numbered, shape))

    def take(self, sources: Array) -> "LinearMap":
        """These flat entries, in the shape of `sources`."""
        offset = np.asarray(self.offset.ravel()[sources])
        return self.combined(np.arange(sources.size), sources.ravel(), None, offset)

    def summed(self, targets: Array, offset: Array) -> "LinearMap":
        """With each entry added into its target, and this new `offset`."""
        return LinearMap(targets.ravel()[self.entries], self.columns, self.values, offset).compacted()

    def combined(self, targets: Array, sources: Array, weights: Array | None, offset: Array) -> "LinearMap":
        """With ``weight · self[source]`` added into each target, and this new `offset`."""
        order, firsts, lengths = self._by_entry
        lengths = lengths[sources]
        ends = lengths.cumsum()
        picked = order[np.arange(ends[-1] if len(ends) else 0) + (firsts[sources] - ends + lengths).repeat(lengths)]
        values = self.values[picked] if weights is None else self.values[picked] * weights.repeat(lengths)
        return LinearMap(targets.repeat(lengths), self.columns[picked], values, offset)

    def compacted(self) -> "LinearMap":
        """With repeated coefficients added up, if there are so many that this is cheap."""
        if len(self.values) <= 64 + self.size:
            return self
        first = int(self.columns.min())
        width = int(self.columns.max()) + 1 - first
        if self.size * width >= len(self.values):
            return self
        pairs, count = self.entries * width + (self.columns - first), self.size * width
        sums = unless_rounding(_summed_at(pairs, self.values, count), np.bincount(pairs, np.abs(self.values), count))
        kept = sums.nonzero()[0]
        entries, columns = np.divmod(kept, width)
        return LinearMap(entries, columns + first, sums[kept], self.offset)

    def packed(self, is_complex: bool) -> "LinearMap":
        """The coordinates of the Hermitian part of each matrix, as `pack` gives them."""
        side = self.shape[-1]
        rows, columns = places(side, is_complex)
        offset = pack(hermitian_part(self.offset), is_complex).reshape(-1, len(rows))
        matrix, place = np.divmod(self.entries, side * side)
        if is_complex:
            mirror = (columns * side + rows)[place]
            entries = np.concatenate([self.entries, matrix * side * side + mirror])
            real, imaginary = self.values.real / 2, self.values.imag / 2
            values = np.concatenate([real + imaginary, real - imaginary])
            return LinearMap(entries, np.concatenate([self.columns] * 2), values, offset).compacted()
        coordinates, factors = triangle_layout(side)
        entries = matrix * len(rows) + coordinates.ravel()[place]
        return LinearMap(entries, self.columns, self.values.real * factors.ravel()[place], offset)

    def real_without_rounding(self) -> "LinearMap":
        """A product such as ``h Q hᴴ`` is real but for rounding errors, which an equality would enforce."""
        if not len(self.values):
            return self.real
        width, sizes = int(self.columns.max()) + 1, np.abs(self.values)
        pairs, pair_of_value = np.unique(self.entries * width + self.columns, return_inverse=True)
        entries, columns = np.divmod(pairs, width)
        values = unless_rounding(np.bincount(pair_of_value, self.values.real), np.bincount(pair_of_value, sizes))
        largest = np.zeros(width)
        np.maximum.at(largest, self.columns, sizes)
        is_left = np.abs(values) > ROUNDING * largest[columns]
        has_any = np.bincount(entries, is_left, self.size) > 0
        is_noise = ~has_any.reshape(self.shape) & (np.abs(self.offset.real) <= ROUNDING * np.abs(self.offset).max())
        kept = has_any[entries]
        return LinearMap(entries[kept], columns[kept], values[kept], np.where(is_noise, 0, self.offset.real))

    def at(self, x: Array) -> Array:
        return self.offset + _summed_at(self.entries, self.values * x[self.columns], self.size).reshape(self.shape)

    def terms(self, x: Array) -> Array:
        """For each entry, the sum of the sizes of its terms."""
        sums = np.bincount(self.entries, np.abs(self.values * x[self.columns]), self.size)
        return np.abs(self.offset) + sums.reshape(self.shape)

    @cached_property
    def _by_entry(self) -> tuple[Array, Array, Array]:
        """The coefficients' order by entry, and where each entry's start in that and how many it has."""
        lengths = np.bincount(self.entries, minlength=self.size)
        return self.entries.argsort(kind="stable"), lengths.cumsum() - lengths, lengths


def unless_rounding(values: Array, terms: Array) -> Array:
    """Zero where their `terms` have cancelled. No unit is known, so a coefficient of 1e-17 would count in full."""
    return values * (np.abs(values) > ROUNDING * terms)


def _summed_at(places: Array, values: Array, length: int) -> Array:
    sums = np.bincount(places, values.real, length)
    return sums + 1j * np.bincount(places, values.imag, length) if values.dtype.kind == "c" else sums
