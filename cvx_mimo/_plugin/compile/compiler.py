"""Walks a model's expressions, and gives each its linear map."""

import copy
from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo._plugin import compat
from cvx_mimo._plugin.compile import atoms, constraints
from cvx_mimo._plugin.compile.affine_atoms import as_map, map_of_affine_atom
from cvx_mimo._plugin.compile.linear_map import LinearMap
from cvx_mimo._plugin.compile.rows import Rows
from cvx_mimo._plugin.compile.variables import map_of_variable, whole_columns
from cvx_mimo._plugin.constraints import sides_of
from cvx_mimo._plugin.errors import FALLBACK, StructureError, quote
from cvx_mimo._plugin.evaluation import leaf_value, numeric
from cvx_mimo._plugin.nodes import IS_AFFINE, IS_CONSTANT, IS_OPAQUE, IS_VARIABLE, bottom_up, dense, key_of
from cvx_mimo._plugin.parameters import value_of


class Compiler:
    """Adds to its `rows` whatever the expressions and the constraints that it is given need.

    Attributes:
        inputs: Each variable, and each node that is not affine, with the map that stands for it; by its key.
        outputs: The expressions that went into a cone, each with its map. They are affine in the `inputs`.
        readers: Of each constraint's duals, by its `id`.
        whole: Columns that must be integers, each with whether they are boolean.
        discrete: The keys of the atoms that are stated by integers, and so have no value of their own in a relaxation.
    """

    def __init__(self) -> None:
        self.rows = Rows()
        self.inputs: dict[int, tuple[Any, LinearMap]] = {}
        self.outputs: list[tuple[Any, LinearMap]] = []
        self.readers: dict[int, constraints.Reader] = {}
        self.whole: list[tuple[Array, bool]] = []
        self.discrete: list[int] = []
        self._maps: dict[int, Any] = {}  # an array for a constant
        self._nodes: list[Any] = []  # keeps alive whatever has a key
        self._domains: list[cp.Constraint] = []  # of the variables' attributes, not yet added

    def copy(self) -> "Compiler":
        twin = copy.copy(self)
        vars(twin).update({name: field.copy() for name, field in vars(self).items()})
        return twin

    def stand_in(self, node: Any, own: LinearMap) -> None:
        """Gives `node` this map, so that nothing looks inside it."""
        self._maps[key_of(node)], self.inputs[key_of(node)] = own, (node, own)

    def output(self, root: Any) -> LinearMap:
        """The map of an expression that the caller will put into a cone or into the objective."""
        own = as_map(self._map(root))
        self.outputs.append((root, own))
        return own

    def add(self, constraint: cp.Constraint) -> None:
        """Once, however often it is given."""
        if id(constraint) in self.readers:
            return
        self._nodes.append(constraint)
        self.readers[id(constraint)] = lambda duals: []
        args = [self.output(side) for side in sides_of(constraint)]
        if type(constraint) in constraints.RULES:
            self.readers[id(constraint)] = constraints.RULES[type(constraint)](constraint, self.rows, *args)
        elif isinstance(constraint, cp.FiniteSet):
            self._add_choice(args[0], np.ravel(value_of(constraint.vec)))
        else:
            self._add_all(compat.approximated(constraint, list(map(self._expression_for, constraint.args, args))))

    def add_all_but_parameters(self, roots: Iterable[Any], model_constraints: Iterable[cp.Constraint]) -> None:
        """As much as holds no Parameter. A `copy` can then do the rest for each of their values."""
        for constraint in model_constraints:
            if constraint.parameters():
                roots = [*roots, *sides_of(constraint)]
            else:
                self.add(constraint)
        pending, seen = list(roots), set()
        while pending:
            node = pending.pop()
            if id(node) not in seen and key_of(node) not in self._maps:
                seen.add(id(node))
                if IS_VARIABLE[type(node)] or not node.parameters():
                    self._map(node)
                elif not IS_OPAQUE[type(node)]:
                    pending += node.args

    def add_domains(self) -> None:
        """What the attributes of the variables so far imply."""
        while self._domains:
            self.add(self._domains.pop())

    def _add_all(self, more: Iterable[cp.Constraint]) -> None:
        for constraint in more:
            self.add(constraint)

    def _map(self, root: Any) -> Any:
        maps = self._maps
        self._nodes.append(root)
        for key, node, keys in bottom_up(root, maps):
            kind, args = type(node), [maps[each] for each in keys]
            if IS_CONSTANT[kind]:
                maps[key] = leaf_value(node)
            elif IS_VARIABLE[kind]:
                self.stand_in(node, own := map_of_variable(node, self.rows))
                self.whole += whole_columns(node, own)
                self._domains += node.domain
            elif IS_OPAQUE[kind]:
                self.stand_in(node, self._opaque(node))
            elif 0 in node.shape or LinearMap not in map(type, args):
                maps[key] = numeric(node, args)
            elif IS_AFFINE[kind]:
                maps[key] = map_of_affine_atom(node, args)
            else:
                known = len(self.whole)
                self.stand_in(node, self._atom(node, args).reshape(*node.shape))
                self.discrete += [key] * (len(self.whole) > known)
        return maps[key_of(root)]

    def _atom(self, node: Any, args: list[Any]) -> LinearMap:
        maps = [as_map(argument) for argument in args]
        self.outputs += zip(node.args, maps, strict=True)
        own = atoms.RULES[type(node)](node, self.rows, *maps) if type(node) in atoms.RULES else None
        if own is not None:
            return own
        if any(each.is_complex for each in maps):
            real = [self._expression_for(arg, each.real) for arg, each in zip(node.args, maps, strict=True)]
            imaginary = [self._imaginary_part(*pair) for pair in zip(node.args, maps, strict=True)]
            return as_map(self._map(compat.in_real_parts(node, real, imaginary)))
        if compat.takes_geometric_means(node):
            # CVXPY writes √(x · 1) by x + 1 and x − 1, which would round away a small constant in x.
            maps = [self._named(each) if each.offset.any() else each for each in maps]
        return self._by_cvxpy(node, [self._expression_for(*pair) for pair in zip(node.args, maps, strict=True)])

    def _by_cvxpy(self, node: Any, args: list[cp.Expression]) -> LinearMap:
        stated = compat.canonical_form(node, args)
        if stated is None:
            raise StructureError(f"CVXPY has no cones for {quote(node)}; {FALLBACK}")
        self._add_all(stated[1])
        return as_map(self._map(stated[0]))

    def _expression_for(self, node: Any, own: LinearMap) -> cp.Expression:
        """A real constant or variable that has this map, and the symmetry of `node`."""
        if not len(own.values):
            return cp.Constant(own.offset.real)
        is_symmetric = node is not None and len(own.shape) == 2 and own.size > 1 and node.is_hermitian()
        variable = cp.Variable(own.shape, symmetric=bool(is_symmetric))
        self.stand_in(variable, own.real)
        return variable

    def _imaginary_part(self, node: Any, own: LinearMap) -> cp.Expression | None:
        if not own.is_complex:
            return None
        part = self._expression_for(None, own.imag)
        return compat.skew_symmetric_wrap(part) if len(own.shape) == 2 and node.is_hermitian() else part

    def _named(self, value: LinearMap) -> LinearMap:
        name = self.rows.unknowns(value.shape)
        self.rows.zero(name - value)
        return name

    def _opaque(self, node: Any) -> LinearMap:
        """Its value takes a solve, so the map that bounds it stands for it in the proof too."""
        if isinstance(node, compat.PERSPECTIVE):
            return self._perspective(node)
        if inner := compat.inner_model(node):
            self._add_all(inner[1])
            return self.output(inner[0])
        return self._by_cvxpy(node, [self._expression_for(arg, self.output(arg)) for arg in node.args]).reshape()

    def _perspective(self, node: Any) -> LinearMap:
        """``s f(x / s)`` has the cones of f, with each of their constants multiplied by s."""
        s = self.output(node.args[0]).reshape()
        variables = {key_of(variable): self._map(variable) for variable in node.f.variables()}

        def homogeneous(value: LinearMap) -> LinearMap:
            return LinearMap(value.entries, value.columns, value.values, 0 * value.offset) + s * value.offset

        inner = Compiler()
        inner.rows, inner._maps, first = self.rows, variables, len(self.rows.blocks)
        value = inner.output(node.f)
        inner.add_domains()
        self.rows.replace_since(first, homogeneous)
        return homogeneous(value).reshape(*node.shape)

    def _add_choice(self, value: LinearMap, choices: Array) -> None:
        """Each entry of `value` is one of `choices`."""
        chosen = self.rows.unknowns((value.size, len(choices)))
        self.whole.append((chosen.columns, True))
        by_entry, zeros = chosen.numbered // len(choices), np.zeros(value.size)
        self.rows.zero(chosen.summed(by_entry, zeros - 1))
        self.rows.zero((chosen * dense(choices)).summed(by_entry, zeros) - value.reshape(-1))
