"""An expression as an affine function of its *inputs*: its variables, and its outermost nonlinear nodes.

The tree is flattened once, without recursion. Parameters are read whenever it is run.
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

_INDEX: Any = compat.AFFINE_ATOMS["index"]
_DIVIDE: Any = compat.AFFINE_ATOMS["DivExpression"]
_SIGNS = {compat.AFFINE_ATOMS[name] for name in ("NegExpression", "conj", "real", "imag")}


class Affine:
    def __init__(self, root: cp.Expression) -> None:
        self.root = root
        self.inputs: dict[int, Any] = {}
        self.inner: dict[int, list[Affine]] = {}  # the arguments of each input that is not a variable
        self.parametric = False
        self._steps: list[Any] = []  # the affine nodes that vary, each after its arguments
        self._varies: dict[int, bool] = {}
        pending = [(root, False)]
        while pending:
            node, opened = pending.pop()
            kind = type(node)  # tried first, since isinstance is slow on CVXPY's abstract classes
            if opened:
                self._close(node)
            elif id(node) in self._varies:
                continue
            elif kind is cp.Constant:
                self._varies[id(node)] = False
            elif kind is cp.Variable or (kind not in RULES and isinstance(node, cp.Variable)):
                self._varies[id(node)], self.inputs[id(node)] = True, node
            elif kind in RULES or compat.is_affine_atom(node):
                pending.append((node, True))
                pending += [(arg, False) for arg in node.args[::-1]]
            elif isinstance(node, cp.Constant | cp.Parameter):
                self._varies[id(node)] = False
                self.parametric |= isinstance(node, cp.Parameter)
            else:
                self._nonlinear(node)

    def _close(self, node: Any) -> None:
        varies = [self._varies[id(arg)] for arg in node.args]
        if type(node) not in ADDITIVE and (sum(varies) > 1 or (type(node) is _DIVIDE and varies[1])):
            self._nonlinear(node)
            return
        self._varies[id(node)] = any(varies)
        if any(varies):
            self._steps.append(node)

    def _nonlinear(self, node: Any) -> None:
        if not isinstance(node, compat.Atom):
            raise StructureError(f"{quote(node)} holds a model of its own; state its constraints in the problem")
        inner = [Affine(arg) for arg in node.args]
        self.parametric |= any(argument.parametric for argument in inner)
        self._varies[id(node)] = isinstance(node, SumCapacity) or any(argument.inputs for argument in inner)
        if self._varies[id(node)]:
            self.inputs[id(node)], self.inner[id(node)] = node, inner

    def refresh(self) -> None:
        """Forgets the values of Parameters."""
        if self.parametric:
            for cached in ("_tape", "_unsigned_tape", "offset"):
                self.__dict__.pop(cached, None)
            for arguments in self.inner.values():
                for argument in arguments:
                    argument.refresh()

    @cached_property
    def _tape(self) -> list[tuple[Any, list[Any]]]:
        """Each step, with the values of its arguments; None for those that vary."""
        return [(n, [None if self._varies[id(arg)] else _constant(arg) for arg in n.args]) for n in self._steps]

    @cached_property
    def _unsigned_tape(self) -> list[tuple[Any, list[Any]]]:
        return [(node, [None if c is None else np.abs(c) for c in constants]) for node, constants in self._tape]

    @cached_property
    def offset(self) -> Array:
        """The value when every input is zero."""
        return self.at({})

    def walk(self, skip: Values) -> Iterator["Affine"]:
        """This and every affine expression inside it, innermost first, except inside the inputs in `skip`."""
        for key, arguments in self.inner.items():
            if key not in skip:
                for argument in arguments:
                    yield from argument.walk(skip)
        yield self

    def at(self, given: Values, *, offset: bool = True, unsigned: bool = False) -> Array:
        """The value by CVXPY's own arithmetic, with inputs not `given` at zero. Without `offset`: the linear part."""
        if not self.inputs:
            return _constant(self.root) if offset else np.zeros(self.root.shape)
        values = {key: given.get(key) for key in self.inputs}  # None stands for zero
        for node, constants in self._unsigned_tape if unsigned else self._tape:
            if unsigned and type(node) in _SIGNS:
                values[id(node)] = values[id(node.args[0])]
                continue
            args, is_zero = constants.copy(), True
            for slot, arg in enumerate(node.args):
                if args[slot] is None:
                    args[slot] = values[id(arg)]
                    is_zero &= args[slot] is None
                elif type(node) in ADDITIVE:
                    args[slot], is_zero = (args[slot], False) if offset else (None, is_zero)
            if not is_zero and type(node) in ADDITIVE:
                args = [np.zeros(arg.shape) if x is None else x for arg, x in zip(node.args, args, strict=True)]
            values[id(node)] = None if is_zero else np.asarray(node.numeric(args)).reshape(node.shape)
        value = values[id(self.root)]
        return np.zeros(self.root.shape) if value is None else np.asarray(value)

    def input_values(self, given: Values) -> dict[int, Any]:
        """The inputs' current values, with those of any nodes in `given` put in their place."""
        values = {}
        for key, node in self.inputs.items():
            if key in given:
                values[key] = np.reshape(given[key], node.shape)
            elif key in self.inner:
                values[key] = np.reshape(node.numeric([part.value(given) for part in self.inner[key]]), node.shape)
            else:
                values[key] = dense(node.value)
        return values

    def value(self, given: Values) -> Array:
        return self.at(self.input_values(given))

    def pull(self, W: Array, *, unsigned: bool = False) -> dict[int, Array]:
        """For each weighting in W, ``(batch, *shape)``: the gradient of ``Re ⟨W, value⟩`` in each input."""
        pulled: dict[int, Any] = {id(self.root): W}
        owned = set()
        for node, constants in reversed(self._unsigned_tape if unsigned else self._tape):
            weights = pulled.pop(id(node), None)
            if weights is None:  # it lies under a nonlinear input
                continue
            if type(node) is _INDEX:  # in place, or K picks from one vector would cost K²
                key = id(node.args[0])
                if key not in owned:
                    pulled[key] = np.zeros((len(W), *node.args[0].shape), complex) + pulled.get(key, 0)
                    owned.add(key)
                part = pulled[key][:, *compat.index_key(node)]
                part += weights.reshape(part.shape)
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

    def reach(self, weights: Array) -> dict[int, Array]:
        """For each entry of each input, the sum of the sizes of its coefficients, weighted by row."""
        return {key: np.abs(part[0]) for key, part in self.pull(weights[None], unsigned=True).items()}

    def rebuild(self, replacements: Values) -> cp.Expression | None:
        """A new expression with each input replaced, or dropped as zero if by None; None if nothing is left."""
        if not self.inputs:
            return cp.Constant(_constant(self.root))
        built = dict(replacements)
        for node, constants in self._tape:
            args = [built[id(a)] if c is None else cp.Constant(c) for a, c in zip(node.args, constants, strict=True)]
            built[id(node)] = _rebuilt(node, args)
        return built[id(self.root)]


def _rebuilt(node: Any, args: list[Any]) -> Any:
    left = [arg for arg in args if arg is not None]
    if not left or (len(left) < len(args) and type(node) not in ADDITIVE):
        return None
    if type(node).__name__ == "AddExpression" and all(arg.shape == node.shape for arg in left):
        return sum(left[1:], left[0])
    if type(node).__name__ in ("real", "conj") and left[0].is_real():  # a real model cannot compile these
        return left[0]
    zeros = (cp.Constant(np.zeros(arg.shape)) for arg in node.args)
    return node.copy([zero if new is None else new for new, zero in zip(args, zeros, strict=True)])


def dense(value: Any) -> Array:
    return value.toarray() if scipy.sparse.issparse(value) else np.asarray(value)


def _constant(node: cp.Expression) -> Array:
    value = node.value if type(node) is cp.Constant else value_of(node)
    return value if type(value) is np.ndarray else dense(value)
