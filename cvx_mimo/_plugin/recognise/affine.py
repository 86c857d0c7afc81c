"""An expression as an affine function of its *inputs*: its variables, and its outermost nonlinear nodes.

As in automatic differentiation, the tree is flattened once to a tape, which runs forwards for a value and backwards
for a gradient. Nodes are known by `key_of`, since ``==`` on an expression makes a constraint.
"""

from collections.abc import Container, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo._plugin import compat
from cvx_mimo._plugin.capacity_atom import SumCapacity
from cvx_mimo._plugin.evaluation import Evaluation
from cvx_mimo._plugin.nodes import (
    ADDITIVE,
    IS_AFFINE,
    IS_CONSTANT,
    IS_OPAQUE,
    IS_VARIABLE,
    LOGARITHMS,
    Values,
    index_key,
)
from cvx_mimo._plugin.recognise.adjoints import RULES, probe

_INDEX: Any = compat.AFFINE_ATOMS["index"]
_DIVIDE: Any = compat.AFFINE_ATOMS["DivExpression"]


class _Step(NamedTuple):
    """An affine node that varies, with its arguments' keys and their values; None for those that vary."""

    node: Any
    keys: list[int]
    constants: list[Any]


class Pick(NamedTuple):
    """Gradients in the entries ``variable[index]``."""

    key: int
    index: Any
    weights: Array


class Affine:
    """A CVXPY expression that can be evaluated at any values of its inputs, and differentiated in them.

    Attributes:
        root: The expression.
        inputs: Its variables and its outermost nonlinear nodes.
        nonlinear: For each input that is an atom with a formula, its arguments.
        opaque: The inputs that hold a model of their own, such as a ``perspective``. Nothing looks inside them.
        leaves: Every object that stands for a variable or a Parameter, at any depth, copies too.
        parametric: Whether it holds a Parameter. Their values are kept until `refresh`.
    """

    def __init__(self, root: cp.Expression) -> None:
        self.root = root
        self.inputs: dict[int, Any] = {}
        self.nonlinear: dict[int, list[Affine]] = {}
        self.opaque: dict[int, Any] = {}
        self.leaves: list[Any] = []
        self.parametric = False
        self._keys: dict[int, int] = {}  # of the variables, by Python's id
        self._steps: list[Any] = []  # the nodes of the tape
        self._varies: dict[int, bool] = {}
        self._flatten()
        self._root_key = self._keys.get(id(root), id(root))

    def refresh(self) -> None:
        """Forgets the values of Parameters."""
        if self.parametric:
            for cached in ("_tape", "offset"):
                self.__dict__.pop(cached, None)
            for arguments in self.nonlinear.values():
                for argument in arguments:
                    argument.refresh()

    @cached_property
    def offset(self) -> Array:
        """The value when every input is zero."""
        return self.at({})

    def walk(self, skip: Container[int]) -> Iterator["Affine"]:
        """This and every affine expression inside it, innermost first, except inside the inputs in `skip`."""
        for key, arguments in self.nonlinear.items():
            if key not in skip:
                for argument in arguments:
                    yield from argument.walk(skip)
        yield self

    def at(self, given: Values, *, offset: bool = True) -> Array:
        """The value by CVXPY's own arithmetic, with inputs not `given` at zero. Without `offset`: the linear part."""
        if not self.inputs:
            return _constant(self.root) if offset else np.zeros(self.root.shape)
        values = {key: given.get(key) for key in self.inputs}  # None stands for zero, and saves the arithmetic
        for node, keys, constants in self._tape:
            values[id(node)] = _evaluate(node, keys, constants, values, offset)
        value = values[self._root_key]
        return np.zeros(self.root.shape) if value is None else np.asarray(value)

    def pull_back(self, W: Array, *, picks: list[Pick] | None = None) -> dict[int, Array]:
        """The adjoint: for weights W, ``(batch, *shape)``, the gradients of ``Re ⟨W, value⟩`` in each input.

        With `picks`, what falls on a slice of a variable goes to that list instead, at no cost for its other entries.
        """
        pulled: dict[int, Any] = {self._root_key: W}
        writable = set()  # the arrays that were made here; a rule may return a view of another
        for node, keys, constants in reversed(self._tape):
            weights = pulled.pop(id(node), None)
            if weights is None:  # it lies under a nonlinear input
                continue
            if type(node) is _INDEX and picks is not None and keys[0] < 0:
                picks.append(Pick(keys[0], index_key(node), weights))
                continue
            if type(node) is _INDEX:  # in place, or K picks from one vector would cost K²
                key = keys[0]
                if key not in writable:
                    pulled[key] = np.zeros((len(W), *node.args[0].shape), complex) + pulled.get(key, 0)
                    writable.add(key)
                picked = pulled[key][:, *index_key(node)]
                picked += weights.reshape(picked.shape)
                continue
            parts = RULES.get(type(node), probe)(node, weights, constants)
            for key, constant, part in zip(keys, constants, parts, strict=True):
                if constant is None:
                    pulled[key] = pulled[key] + part if key in pulled else part
        return {key: pulled[key] for key in self.inputs if key in pulled}

    def _flatten(self) -> None:
        """Visits each node after its arguments. A sum that was built in a loop is too deep for recursion."""
        pending = [(self.root, False)]
        while pending:
            node, arguments_done = pending.pop()
            kind = type(node)
            if arguments_done:
                self._add_affine_atom(node)
            elif id(node) in self._varies:
                continue
            elif IS_CONSTANT[kind]:
                self._varies[id(node)] = False
                if kind is not cp.Constant:
                    self._add_parameters(node)
            elif IS_VARIABLE[kind]:
                self._varies[id(node)] = True
                self._keys[id(node)] = key = -1 - node.id
                self.inputs.setdefault(key, node)
                self.leaves.append(node)
            elif IS_AFFINE[kind]:
                pending.append((node, True))
                pending += [(arg, False) for arg in node.args[::-1]]
            elif IS_OPAQUE[kind]:
                self._add_opaque(node)
            else:
                self._add_nonlinear(node)

    def _add_parameters(self, node: Any) -> None:
        """Some, such as the exponent of a power, are not among a node's arguments."""
        parameters = node.parameters()
        self.parametric |= bool(parameters)
        self.leaves += parameters

    def _add_affine_atom(self, node: Any) -> None:
        varies = [self._varies[id(arg)] for arg in node.args]
        # A product of two things that vary is not affine, and nor is a division by one.
        if type(node) not in ADDITIVE and (varies.count(True) > 1 or (type(node) is _DIVIDE and varies[1])):
            self._add_nonlinear(node)
            return
        self._varies[id(node)] = any(varies)
        if any(varies):
            self._steps.append(node)

    def _add_opaque(self, node: Any) -> None:
        self._add_parameters(node)
        self._varies[id(node)] = True
        self.inputs[id(node)] = self.opaque[id(node)] = node
        self.leaves += node.variables()

    def _add_nonlinear(self, node: Any) -> None:
        arguments = [Affine(arg) for arg in node.args]
        self.parametric |= any(argument.parametric for argument in arguments)
        if type(node) not in LOGARITHMS:  # those have no data of their own, and may be too large to walk twice
            self._add_parameters(node)
        # A capacity is a term to solve even at a constant power.
        varies = isinstance(node, SumCapacity) or any(argument.inputs for argument in arguments)
        self._varies[id(node)] = varies
        self.leaves += [leaf for argument in arguments for leaf in argument.leaves]
        if varies:
            self.inputs[id(node)] = node
            self.nonlinear[id(node)] = arguments

    @cached_property
    def _tape(self) -> list[_Step]:
        return [
            _Step(
                node,
                [self._keys.get(id(arg), id(arg)) for arg in node.args],
                [None if self._varies[id(arg)] else _constant(arg) for arg in node.args],
            )
            for node in self._steps
        ]


def _evaluate(node: Any, keys: list[int], constants: list[Any], values: Values, offset: bool) -> Array | None:
    """One step of the tape, with None for zero. Without `offset`, constants that are added are left out."""
    is_additive = type(node) in ADDITIVE
    args = constants.copy()
    is_zero = True
    for slot, key in enumerate(keys):
        if constants[slot] is None:
            args[slot] = values[key]
            is_zero &= args[slot] is None
        elif is_additive and offset:
            is_zero = False
        elif is_additive:
            args[slot] = None
    if is_zero:
        return None
    if is_additive:
        args = [np.zeros(arg.shape) if x is None else x for arg, x in zip(node.args, args, strict=True)]
    return np.asarray(node.numeric(args)).reshape(node.shape)


def _constant(node: cp.Expression) -> Array:
    value = node.value if type(node) is cp.Constant else None
    return value if type(value) is np.ndarray else Evaluation().value(node)
