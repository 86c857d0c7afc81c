"""The value of a user's expression at a point, and the size of the terms that it is made of.

The size says what an error in the value is relative to. It depends on the point, and not on any choice of units.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cvx_mimo._core.arrays import Array, finite
from cvx_mimo._plugin.recognise.affine import Affine, Values, dense

NUDGE = 1e-6  # for a finite difference: far above rounding error, and far below any curvature that matters


class Sized(NamedTuple):
    """A value, and for each entry about how much it changes if each number in it changes by its own size."""

    value: Array
    size: Array


class Evaluation:
    """Evaluates expressions at the variables' current values, with the nodes in `given` at those values instead.

    An input counts as no smaller than its entry in `least_sizes`.
    """

    def __init__(self, given: Values, least_sizes: Values | None = None) -> None:
        self._given, self._least_sizes = given, least_sizes or {}
        self._inputs: dict[int, Sized] = {}

    def of(self, affine: Affine, *, with_offset: bool = True) -> Sized:
        """Its size leaves out the constant term, unless `with_offset`."""
        inputs = {key: self._input(key, affine) for key in affine.inputs}
        value = affine.at({key: sized.value for key, sized in inputs.items()})
        size = affine.magnitudes({key: sized.size for key, sized in inputs.items()})
        return Sized(value, size + finite(np.abs(affine.offset)) if with_offset else size)

    def _input(self, key: int, affine: Affine) -> Sized:
        if key not in self._inputs:
            node = affine.inputs[key]
            if key in affine.nonlinear and key not in self._given:
                with np.errstate(all="ignore"):
                    self._inputs[key] = _of_atom(node, [self.of(argument) for argument in affine.nonlinear[key]])
            else:
                given = self._given.get(key)
                value = np.reshape(dense(node.value if given is None else given), node.shape)
                self._inputs[key] = Sized(value, np.maximum(np.abs(value), self._least_sizes.get(key, 0)))
        return self._inputs[key]


def _of_atom(node: Any, arguments: Sequence[Sized]) -> Sized:
    """``log(x)`` near 1 and ``abs(x - y)`` near 0 are small, but as uncertain as their arguments."""
    values = [argument.value for argument in arguments]
    value = _numeric(node, values)
    size = finite(np.abs(value))
    for slot, argument in enumerate(arguments):
        if not node.args[slot].is_constant():
            changes = []
            for nudged in (argument.value + NUDGE * argument.size, argument.value - NUDGE * argument.size):
                changes.append(finite(np.abs(_numeric(node, [*values[:slot], nudged, *values[slot + 1 :]]) - value)))
            size = size + np.maximum(*changes) / NUDGE
    return Sized(value, size)


def _numeric(node: Any, values: list[Array]) -> Array:
    """NaN outside the atom's domain."""
    try:
        return np.reshape(dense(node.numeric(values)), node.shape)
    except (ValueError, np.linalg.LinAlgError):
        return np.full(node.shape, np.nan)
