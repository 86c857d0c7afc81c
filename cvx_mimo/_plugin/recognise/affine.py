"""An expression as an affine function of its *inputs*: its variables, and its outermost nonlinear nodes.

As in automatic differentiation, the tree is flattened once to a tape, which runs forwards for a value and backwards
for a gradient. Nodes are keyed by their `id`, since ``==`` on an expression makes a constraint.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
import scipy.sparse

from cvx_mimo._core.arrays import Array
from cvx_mimo._plugin import compat
from cvx_mimo._plugin.capacity_atom import SumCapacity
from cvx_mimo._plugin.errors import StructureError, quote
from cvx_mimo._plugin.parameters import value_of
from cvx_mimo._plugin.recognise.adjoints import ADDITIVE, RULES, probe

Values: TypeAlias = Mapping[int, Any]
"""Something for each of some nodes, by the node's `id`."""

Tape: TypeAlias = list[tuple[Any, list[Any]]]
"""Each affine node that varies, after its arguments, with their values; None for those that vary."""

_INDEX: Any = compat.AFFINE_ATOMS["index"]
_DIVIDE: Any = compat.AFFINE_ATOMS["DivExpression"]
_SIGNS = {compat.AFFINE_ATOMS[name] for name in ("NegExpression", "conj", "real", "imag")}


class Affine:
    """A CVXPY expression that can be evaluated at any values of its inputs, and differentiated in them.

    An *unsigned* run takes every coefficient by its absolute value, so that no terms cancel.

    Attributes:
        root: The expression.
        inputs: Its variables and its outermost nonlinear nodes.
        nonlinear: For each input that is not a variable, its arguments.
        parametric: Whether it holds a Parameter. Their values are kept until `refresh`.
    """

    def __init__(self, root: cp.Expression) -> None:
        self.root = root
        self.inputs: dict[int, Any] = {}
        self.nonlinear: dict[int, list[Affine]] = {}
        self.parametric = False
        self._steps: list[Any] = []  # the nodes of the tape
        self._varies: dict[int, bool] = {}
        self._flatten()

    def refresh(self) -> None:
        """Forgets the values of Parameters."""
        if self.parametric:
            for cached in ("_tape", "_unsigned_tape", "offset"):
                self.__dict__.pop(cached, None)
            for arguments in self.nonlinear.values():
                for argument in arguments:
                    argument.refresh()

    @cached_property
    def offset(self) -> Array:
        """The value when every input is zero."""
        return self.at({})

    def walk(self, skip: Values) -> Iterator["Affine"]:
        """This and every affine expression inside it, innermost first, except inside the inputs in `skip`."""
        for key, arguments in self.nonlinear.items():
            if key not in skip:
                for argument in arguments:
                    yield from argument.walk(skip)
        yield self

    def at(self, given: Values, *, offset: bool = True, unsigned: bool = False) -> Array:
        """The value by CVXPY's own arithmetic, with inputs not `given` at zero. Without `offset`: the linear part."""
        if not self.inputs:
            return _constant(self.root) if offset else np.zeros(self.root.shape)
        values = {key: given.get(key) for key in self.inputs}  # None stands for zero, and saves the arithmetic
        for node, constants in self._unsigned_tape if unsigned else self._tape:
            if unsigned and type(node) in _SIGNS:
                values[id(node)] = values[id(node.args[0])]
            else:
                values[id(node)] = _evaluate(node, constants, values, offset)
        value = values[id(self.root)]
        return np.zeros(self.root.shape) if value is None else np.asarray(value)

    def input_values(self, given: Values) -> dict[int, Any]:
        """The inputs' current values, with those of any nodes in `given` put in their place."""
        values = {}
        for key, node in self.inputs.items():
            if key in given:
                values[key] = np.reshape(given[key], node.shape)
            elif key in self.nonlinear:
                arguments = [argument.value(given) for argument in self.nonlinear[key]]
                values[key] = np.reshape(node.numeric(arguments), node.shape)
            else:
                values[key] = dense(node.value)
        return values

    def value(self, given: Values) -> Array:
        """The current value, with those of any nodes in `given` put in their place."""
        return self.at(self.input_values(given))

    def pull_back(self, W: Array, *, unsigned: bool = False) -> dict[int, Array]:
        """The adjoint: for weights W, ``(batch, *shape)``, the gradients of ``Re ⟨W, value⟩`` in each input."""
        pulled: dict[int, Any] = {id(self.root): W}
        writable = set()  # the arrays that were made here; a rule may return a view of another
        for node, constants in reversed(self._unsigned_tape if unsigned else self._tape):
            weights = pulled.pop(id(node), None)
            if weights is None:  # it lies under a nonlinear input
                continue
            if type(node) is _INDEX:  # in place, or K picks from one vector would cost K²
                key = id(node.args[0])
                if key not in writable:
                    pulled[key] = np.zeros((len(W), *node.args[0].shape), complex) + pulled.get(key, 0)
                    writable.add(key)
                picked = pulled[key][:, *compat.index_key(node)]
                picked += weights.reshape(picked.shape)
                continue
            is_sign = unsigned and type(node) in _SIGNS
            parts = [weights] if is_sign else RULES.get(type(node), probe)(node, weights, constants)
            for arg, constant, part in zip(node.args, constants, parts, strict=True):
                if constant is None:
                    pulled[id(arg)] = pulled[id(arg)] + part if id(arg) in pulled else part
        return {key: pulled[key] for key in self.inputs if key in pulled}

    def magnitudes(self, sizes: Values) -> Array:
        """For each entry, the sum of the sizes of its variable terms when the inputs have these sizes."""
        given = {key: np.broadcast_to(sizes[key], node.shape) for key, node in self.inputs.items() if key in sizes}
        return np.abs(self.at(given, offset=False, unsigned=True))

    def coefficient_sums(self, weights: Array) -> dict[int, Array]:
        """For each entry of each input, the sum of the sizes of its coefficients, weighted by row."""
        return {key: np.abs(part[0]) for key, part in self.pull_back(weights[None], unsigned=True).items()}

    def rebuild(self, replacements: Values) -> cp.Expression | None:
        """A new expression with each input replaced. None stands for zero, in `replacements` and in the result."""
        if not self.inputs:
            return cp.Constant(_constant(self.root))
        built = dict(replacements)
        for node, constants in self._tape:
            args = [
                built[id(arg)] if constant is None else cp.Constant(constant)
                for arg, constant in zip(node.args, constants, strict=True)
            ]
            built[id(node)] = _rebuilt(node, args)
        return built[id(self.root)]

    def _flatten(self) -> None:
        """Visits each node after its arguments. A sum that was built in a loop is too deep for recursion."""
        pending = [(self.root, False)]
        while pending:
            node, arguments_done = pending.pop()
            kind = type(node)  # tried first, since isinstance is slow on CVXPY's abstract classes
            if arguments_done:
                self._add_affine_atom(node)
            elif id(node) in self._varies:
                continue
            elif kind is cp.Constant:
                self._varies[id(node)] = False
            elif kind is cp.Variable or (kind not in RULES and isinstance(node, cp.Variable)):
                self._varies[id(node)] = True
                self.inputs[id(node)] = node
            elif kind in RULES or compat.is_affine_atom(node):
                pending.append((node, True))
                pending += [(arg, False) for arg in node.args[::-1]]
            elif isinstance(node, cp.Constant | cp.Parameter):
                self._varies[id(node)] = False
                self.parametric |= isinstance(node, cp.Parameter)
            else:
                self._add_nonlinear(node)

    def _add_affine_atom(self, node: Any) -> None:
        varies = [self._varies[id(arg)] for arg in node.args]
        # A product of two things that vary is not affine, and nor is a division by one.
        if type(node) not in ADDITIVE and (varies.count(True) > 1 or (type(node) is _DIVIDE and varies[1])):
            self._add_nonlinear(node)
            return
        self._varies[id(node)] = any(varies)
        if any(varies):
            self._steps.append(node)

    def _add_nonlinear(self, node: Any) -> None:
        if not isinstance(node, compat.Atom):
            raise StructureError(f"{quote(node)} holds a model of its own; state its constraints in the problem")
        arguments = [Affine(arg) for arg in node.args]
        self.parametric |= any(argument.parametric for argument in arguments)
        # A capacity is a term to solve even at a constant power.
        varies = isinstance(node, SumCapacity) or any(argument.inputs for argument in arguments)
        self._varies[id(node)] = varies
        if varies:
            self.inputs[id(node)] = node
            self.nonlinear[id(node)] = arguments

    @cached_property
    def _tape(self) -> Tape:
        return [
            (node, [None if self._varies[id(arg)] else _constant(arg) for arg in node.args]) for node in self._steps
        ]

    @cached_property
    def _unsigned_tape(self) -> Tape:
        return [(node, [None if c is None else np.abs(c) for c in constants]) for node, constants in self._tape]


def _evaluate(node: Any, constants: list[Any], values: Values, offset: bool) -> Array | None:
    """One step of the tape, with None for zero. Without `offset`, constants that are added are left out."""
    is_additive = type(node) in ADDITIVE
    args = constants.copy()
    is_zero = True
    for slot, arg in enumerate(node.args):
        if constants[slot] is None:
            args[slot] = values[id(arg)]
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


def _rebuilt(node: Any, args: list[Any]) -> Any:
    """`node` on new arguments, with None for zero."""
    nonzero = [arg for arg in args if arg is not None]
    has_zero_factor = len(nonzero) < len(args) and type(node) not in ADDITIVE
    if not nonzero or has_zero_factor:
        return None
    if type(node).__name__ == "AddExpression" and all(arg.shape == node.shape for arg in nonzero):
        return sum(nonzero[1:], nonzero[0])
    if type(node).__name__ in ("real", "conj") and nonzero[0].is_real():  # a real model cannot compile these
        return nonzero[0]
    zeros = (cp.Constant(np.zeros(arg.shape)) for arg in node.args)
    return node.copy([zero if new is None else new for new, zero in zip(args, zeros, strict=True)])


def dense(value: Any) -> Array:
    return value.toarray() if scipy.sparse.issparse(value) else np.asarray(value)


def _constant(node: cp.Expression) -> Array:
    value = node.value if type(node) is cp.Constant else value_of(node)
    return value if type(value) is np.ndarray else dense(value)
