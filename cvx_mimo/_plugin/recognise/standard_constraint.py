"""Constraints in a standard form, with their duals."""

from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo._plugin import compat
from cvx_mimo._plugin.constraints import SENSES, sides_of
from cvx_mimo._plugin.recognise.affine import Affine


class StandardConstraint:
    """A constraint as ``affine <= 0``, ``affine == 0`` or ``affine >> 0``; any other cone keeps its arguments.

    Its rows may play different parts, such as a sign and a budget, so its dual is added up and then saved.

    Attributes:
        original: The CVXPY constraint.
        psd_variable: The variable, if this is plainly ``variable >> 0``.
    """

    def __init__(self, original: cp.Constraint) -> None:
        self.original, self.sense, self._sides = original, SENSES.get(type(original), "other"), sides_of(original)
        is_bare = self.sense == ">>" and type(self._sides[0]) is cp.Variable
        self.psd_variable = self._sides[0] if is_bare else None
        self._dual: Array | None = None

    @cached_property
    def arguments(self) -> list[Affine]:
        """The left side alone, or each argument of another cone."""
        return [Affine(-side if type(self.original) is cp.NonNeg else side) for side in self._sides]

    @property
    def affine(self) -> Affine:
        return self.arguments[0]

    @property
    def dual(self) -> Array:
        """What has been added so far."""
        if self._dual is None:
            self._dual = np.zeros(self._sides[0].shape, complex if self._is_complex else float)
        return self._dual

    def add_dual(self, amount: Array) -> None:
        """A real constraint takes the real part."""
        self.dual[...] += amount if self._is_complex else amount.real

    def add_row_duals(self, amounts: Array, rows: Any) -> None:
        """Adds to some entries of the flattened dual."""
        self.dual.reshape(-1)[rows] += amounts

    def save_dual(self) -> None:
        """Writes the dual into the original, as a conic solver would, and starts again from zero."""
        factor = compat.COMPLEX_PSD_DUAL if self.sense == ">>" and self._is_complex else 1
        dual, self._dual = factor * self.dual, None
        self.original.save_dual_value(dual if dual.ndim else dual.item())

    def refresh(self) -> None:
        """Forgets the values of Parameters."""
        for argument in self.__dict__.get("arguments", ()):  # without building them, which `Q >> 0` never needs
            argument.refresh()

    @cached_property
    def _is_complex(self) -> bool:
        return bool(self._sides[0].is_complex())
