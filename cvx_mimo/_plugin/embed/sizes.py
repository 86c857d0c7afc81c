"""Guesses the size of every entry of every variable, so that the master can count each in its own unit.

Conic solvers have absolute tolerances: with powers of 1e-12 W or rates of 1e9 bit/s they call anything optimal.
Powers and rates have known sizes, and any other entry is as large as what it is compared with, or as it last was.
"""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvx_mimo._core.arrays import Array, finite
from cvx_mimo._plugin.embed.cuts import Subproblem
from cvx_mimo._plugin.recognise.affine import Affine, Values
from cvx_mimo._plugin.recognise.model import Model

MAX_SHRINK = 1e-4
"""Of a size in one round: a smaller value is the solver's noise."""

LOOSE = 1e3  # a constant this many times the other terms of its row says nothing about them
MATRIX_ATTRIBUTES = ("symmetric", "hermitian", "PSD", "NSD", "diag", "sparsity")


class Sizes:
    """The units of one master.

    Attributes:
        variables: The user's variables other than covariances, by their `id`.
        of: The size of each entry of those, and of the capacity nodes and other nonlinear nodes.
        objective: The size of the objective.
    """

    def __init__(
        self, model: Model, subproblems: Sequence[Subproblem], seen: Values, before: "Sizes | None" = None
    ) -> None:
        """`seen` holds the magnitudes of variables and nonlinear terms in the answer that was scaled by `before`."""
        structure, self._seen = model.structure, seen
        expressions = [affine for affine, _ in structure.outer_expressions(model.rest)]
        self.variables = {
            key: node
            for affine in expressions
            for key, node in affine.inputs.items()
            if key not in affine.nonlinear and key not in structure.layout.spans
        }
        self.of: dict[int, Array] = {key: np.zeros(variable.shape) for key, variable in self.variables.items()}
        self._rates = {key for sub in subproblems for key in sub.term.outputs}
        self._powers: dict[int, Any] = {}  # what each affine expression holds of the terms' powers
        for sub in subproblems:
            self.of |= {key: np.array(scale * sub.rate_unit) for key, (scale, _) in sub.term.outputs.items()}
            argument = sub.term.power_argument
            uses = sub.term.power_coefficients if argument is None else {id(argument): np.ones(1)}
            for key, coefficients in uses.items():
                self._powers[key] = self._powers.get(key, 0) + sub.unit * np.abs(coefficients)

        constraints = [affine for affine in expressions if affine is not structure.objective]
        while self._compare(constraints) or self._compare(expressions) or self._compare(constraints, by_constants=True):
            pass
        for key in self.variables:
            self._set_size(key, np.maximum(np.where(self.of[key] > 0, self.of[key], 1), seen.get(key, 0)))
        for affine in expressions:
            self._size_nonlinear_inputs(affine)
        self.objective = self._size_objective(structure.objective, before)

    def rows(self, affine: Affine, *, offset: bool = True) -> Array:
        """For each entry of `affine`, the sum of the sizes of its terms. Integers count only where they stand alone."""
        whole = {
            key: self.of[key] for key in affine.inputs if key in self.variables and is_integer(self.variables[key])
        }
        others = {key: self.of[key] for key in affine.inputs.keys() - whole.keys() if key in self.of}
        rows = affine.magnitudes(others) + np.reshape(
            self._powers.get(id(affine), np.zeros(affine.root.size)), affine.root.shape
        )
        rows = np.where(rows > 0, rows, affine.magnitudes(whole)) if whole else rows
        return rows + finite(np.abs(affine.offset)) if offset else rows

    def _compare(self, expressions: list[Affine], *, by_constants: bool = False) -> bool:
        """Sizes the unknown entries that share a row with something known; returns whether there were any."""
        guesses: dict[int, list[Array]] = {}
        for affine in expressions:
            unknown = [key for key in affine.inputs if key in self.variables and not self.of[key].all()]
            if unknown:
                self._size_nonlinear_inputs(affine)
                known, constant = self.rows(affine, offset=False), finite(np.abs(affine.offset))
                rows = constant if by_constants else known + np.minimum(constant, LOOSE * known)
                reach = affine.coefficient_sums(_inverse(rows))
                for key in reach.keys() & unknown:
                    guesses.setdefault(key, []).append(_inverse(reach[key]))
        progressed = False
        for key, found in guesses.items():
            most = np.max(found, axis=0)
            least = np.min(found, axis=0, initial=np.inf, where=np.array(found) > 0)
            # A bare constant may be a loose bound, so it can only lower the user's own unit.
            guess = np.where(
                most > 0, np.minimum(least, 1) if by_constants else np.maximum(least, MAX_SHRINK * most), 0
            )
            if (new := (self.of[key] == 0) & (guess > 0)).any() and not is_integer(self.variables[key]):
                self._set_size(key, np.where(new, np.maximum(guess, self._seen.get(key, 0)), self.of[key]))
                progressed = True
        return progressed

    def _set_size(self, key: int, size: Array) -> None:
        variable = self.variables[key]
        if any(variable.attributes[name] not in (False, None) for name in MATRIX_ATTRIBUTES):
            size = np.full(variable.shape, size.max())
        self.of[key] = np.ones(variable.shape) if is_integer(variable) else size

    def _size_objective(self, objective: Affine, before: "Sizes | None") -> float:
        """From the answer's own terms: a large penalty that the answer avoids must not set the scale."""
        size = self.rows(objective, offset=False).item()
        if before is not None and size and self._seen:
            guessed = self.of
            self.of = guessed | {
                key: np.maximum(self._seen[key], (key in objective.nonlinear) * MAX_SHRINK * guessed[key])
                for key in (objective.inputs.keys() & self._seen.keys()) - self._rates
            }
            size, self.of = (
                min(size, max(self.rows(objective, offset=False).item(), MAX_SHRINK * before.objective)),
                guessed,
            )
            costs = objective.coefficient_sums(np.ones(objective.root.shape))
            # Only what dwarfs the other terms is a penalty. If all of them vanish, the optimum is simply zero.
            terms = np.concatenate(
                [
                    np.ravel(self._powers.get(id(objective), 0)),
                    *(np.ravel(c * guessed[k]) for k, c in costs.items() if k in guessed),
                ]
            )
            size = max(size, 1e-2 * terms[terms > 0].min())
            for key in costs.keys() & self.variables.keys():
                affordable = np.maximum(LOOSE * size / np.maximum(costs[key], 1e-200), self._seen[key])
                self._set_size(key, np.clip(affordable, 1e-9 * guessed[key], guessed[key]))
            size = max(size, 1e-3 * self.rows(objective, offset=False).item())
        return size or 1.0

    def _size_nonlinear_inputs(self, affine: Affine) -> None:
        for key in affine.nonlinear.keys() - self._rates:
            node, arguments = affine.inputs[key], affine.nonlinear[key]
            for argument in arguments:
                self._size_nonlinear_inputs(argument)
            if all(self.rows(argument, offset=False).any() for argument in arguments if argument.inputs):
                values = [self.rows(argument) if argument.inputs else argument.offset for argument in arguments]
                try:
                    with np.errstate(all="ignore"):
                        size = (
                            self._seen.get(key, 1.0) if type(node) is cp.exp else finite(np.abs(node.numeric(values)))
                        )
                except (ValueError, np.linalg.LinAlgError):  # outside the node's domain
                    size = 0.0
                size = np.broadcast_to(size, node.shape) if np.size(size) == 1 else np.reshape(size, node.shape)
                self.of[key] = np.where((size > 0) & (type(node) is not cp.log), size, 1.0)


def is_integer(variable: cp.Variable) -> bool:
    return bool(variable.attributes["boolean"] or variable.attributes["integer"])


def _inverse(values: Array) -> Array:
    """Zero stands for unknown, both ways."""
    return np.divide(1, values, out=np.zeros(np.shape(values)), where=values > 0)
