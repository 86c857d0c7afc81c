"""An expression written twice: as a user would state it, and well scaled."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

EVEN_SPREAD = 30.0
"""Entries whose units differ by less than this may share one."""


def scaled(factor, expression):
    return expression if np.all(factor == 1) else cp.multiply(factor, expression)


@dataclass(frozen=True)
class Quantity:
    """Two expressions with ``stated == unit * twin``. The twin's entries are of order 1; each may have its own unit."""

    stated: cp.Expression
    twin: cp.Expression
    unit: float | np.ndarray

    @property
    def size(self):
        return self.twin.size

    @property
    def units(self):
        return np.broadcast_to(self.unit, self.twin.shape)

    @property
    def anchor(self):
        """The twin's value at the point that every row is built to admit."""
        return self.twin.value

    def __getitem__(self, index):
        return Quantity(self.stated[index], self.twin[index], self.units[index])

    def __neg__(self):
        return Quantity(-self.stated, -self.twin, self.unit)

    def __add__(self, other):
        left, right = self.beside(other)
        return Quantity(left.stated + right.stated, left.twin + right.twin, left.unit)

    def __sub__(self, other):
        left, right = self.beside(other)
        return Quantity(left.stated - right.stated, left.twin - right.twin, left.unit)

    def beside(self, other):
        """Both in one unit. A plain number counts in this quantity's."""
        if not isinstance(other, Quantity):
            return self, self.constant(other)
        unit = np.maximum(self.unit, other.unit)
        return self.counted_in(unit), other.counted_in(unit)

    def constant(self, value):
        return Quantity(cp.Constant(value * self.unit), cp.Constant(value), self.unit)

    def counted_in(self, unit):
        """The same statement, with a twin in another unit."""
        return Quantity(self.stated, scaled(self.unit / unit, self.twin), unit)

    def times(self, factor):
        """The same twin, with the statement multiplied by something positive."""
        return Quantity(scaled(factor, self.stated), self.twin, self.unit * factor)

    def converted_to(self, unit):
        return self.times(unit / self.unit)

    def evened(self):
        """With one unit for all entries. If they lie far apart, the statement weights each by its usual size."""
        unit = float(self.units.mean())
        is_even = self.units.max() < EVEN_SPREAD * self.units.min()
        even = self.counted_in(unit) if is_even else self.converted_to(unit)
        return Quantity(even.stated, even.twin, unit)

    def total(self):
        unit = float(self.units.sum())
        return Quantity(cp.sum(self.stated), cp.sum(self.counted_in(unit).twin), unit)

    def apply(self, function, degree=1):
        """A positively homogeneous function. Unless it acts entry by entry, the entries must share a unit."""
        return Quantity(function(self.stated), function(self.twin), self.unit**degree)

    def log(self):
        return Quantity(cp.log(self.stated), cp.log(self.twin) + np.log(self.unit), 1.0)


def joined(*parts):
    stated = cp.hstack([part.stated for part in parts])
    twin = cp.hstack([part.twin for part in parts])
    return Quantity(stated, twin, np.hstack([part.units for part in parts]))
