"""Constraints in one form, with the duals that are owed to them."""

from functools import cached_property
from typing import Any, Literal

import cvxpy as cp
import numpy as np

from cvx_mimo._core.arrays import Array, finite, hermitian_part
from cvx_mimo._plugin import compat
from cvx_mimo._plugin.errors import quote
from cvx_mimo._plugin.recognise.affine import Affine, Values

Sense = Literal["<=", "==", ">>", "other"]

SENSES: dict[type, Sense] = {
    cp.constraints.Inequality: "<=",
    cp.constraints.NonPos: "<=",
    cp.constraints.NonNeg: "<=",
    cp.constraints.Equality: "==",
    cp.constraints.Zero: "==",
    cp.constraints.PSD: ">>",
}


class StandardConstraint:
    """``affine <= 0``, ``affine == 0`` or ``affine >> 0``; any other cone keeps its arguments."""

    def __init__(self, constraint: cp.Constraint, number: int | None) -> None:
        """`number` is its place in the problem, or None if it comes from a variable's attribute."""
        self.constraint, self.number = constraint, number
        self.sense = SENSES.get(type(constraint), "other")
        self.whole = compat.bare_variable(constraint.args[0]) if self.sense == ">>" else None
        """The variable, if this is plainly ``variable >> 0``."""
        self.dual: Array | None = None

    @cached_property
    def parts(self) -> list[Affine]:
        if self.sense == "other":
            return [Affine(arg) for arg in self.constraint.args]
        expression = self.constraint.expr
        return [Affine(-expression if type(self.constraint) is cp.constraints.NonNeg else expression)]

    @property
    def affine(self) -> Affine:
        return self.parts[0]

    @property
    def name(self) -> str:
        return f"{'the attribute' if self.number is None else f'constraint {self.number},'} {quote(self.constraint)}"

    def owed(self) -> Array:
        """The dual so far, to add to."""
        if self.dual is None:
            shape = self.constraint.args[0].shape if self.sense == ">>" else self.constraint.shape
            self.dual = np.zeros(shape, complex if self._is_complex else float)
        return self.dual

    def pay(self) -> None:
        """Writes the dual as a conic solver would."""
        dual = self.owed() * (compat.COMPLEX_PSD_DUAL if self.sense == ">>" and self._is_complex else 1)
        self.constraint.save_dual_value(dual if dual.ndim else dual.item())

    def breach(self, given: Values, sizes: Values, rows: Any = ...) -> float:
        """How far the current values are from meeting these `rows`, each as a share of its own terms.

        The nodes in `given` take those values. An input counts as no smaller than its entry in `sizes`.
        """
        values, scales = [], []
        for part in self.parts:
            inputs = part.input_values(given)
            values.append(part.at(inputs))
            terms = part.magnitudes({key: np.maximum(np.abs(x), sizes.get(key, 0)) for key, x in inputs.items()})
            scales.append(terms + finite(np.abs(part.offset)))
        scale = max(scale.max() for scale in scales)
        if self.sense == "other":
            breach = np.max(self.constraint.copy([cp.Constant(value) for value in values]).violation())
        elif self.sense == ">>":
            breach = -np.linalg.eigvalsh(hermitian_part(values[0])).min()
        else:
            breach = np.ravel(np.abs(values[0]) if self.sense == "==" else values[0].real)[rows]
            scale = np.ravel(scales[0])[rows]
        return float(np.max(np.maximum(breach, 0) / np.maximum(scale, 1e-300)))

    def refresh(self) -> None:
        """Forgets the dual and the values of Parameters."""
        self.dual = None
        for part in self.__dict__.get("parts", ()):
            part.refresh()

    @cached_property
    def _is_complex(self) -> bool:
        return bool((self.constraint.expr if self.whole is None else self.whole).is_complex())
