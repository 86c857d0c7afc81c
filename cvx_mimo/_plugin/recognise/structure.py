"""The structure of a model: what can be read once, whatever values its Parameters take."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import cvxpy as cp

from cvx_mimo._plugin.capacity_atom import SumCapacity
from cvx_mimo._plugin.errors import StructureError, quote
from cvx_mimo._plugin.formulation import Formulation
from cvx_mimo._plugin.rate_atom import UplinkRate
from cvx_mimo._plugin.recognise.affine import Affine
from cvx_mimo._plugin.recognise.constraints import StandardConstraint
from cvx_mimo._plugin.recognise.layout import Layout

HYPOGRAPH_ATTRIBUTES = ("symmetric", "hermitian", "PSD", "complex")  # any other could keep X from its bound


class Hypograph(NamedTuple):
    """The X of ``log_det(X)``, and the constraint ``X << S`` or ``X == S`` that ties it to the covariances."""

    variable: cp.Variable
    constraint: StandardConstraint


class WrittenLogDet(NamedTuple):
    """A log_det as the model has it. `affine` is its argument, or the left side of its hypograph's constraint."""

    node: cp.log_det
    affine: Affine
    hypograph: Hypograph | None = None


class OuterExpression(NamedTuple):
    """An affine expression outside the rates, and the constraint that it lies in; None for the objective."""

    affine: Affine
    constraint: StandardConstraint | None


class Structure:
    """A problem's objective, constraints, capacity nodes and covariance variables. Nodes are keyed by their `id`.

    Attributes:
        sign: 1 if the objective is maximised, and −1 if it is minimised.
        constraints: The problem's own, then those that the covariances' attributes imply. Those of hypographs and the
            cones of each `SumPowerMAC` are left out, since their meaning is known.
        log_dets: Each log_det that holds a variable.
        hypographs: Those log_dets' hypographs, by their variable.
        rate_atoms: The ``prob.rate`` nodes of each `SumPowerMAC`.
        capacity_atoms: Each ``cm.sum_capacity`` node, with its power.
        layout: The covariance variables.
    """

    def __init__(self, problem: cp.Problem) -> None:
        self.objective = Affine(problem.objective.expr)
        self.sign = 1.0 if isinstance(problem.objective, cp.Maximize) else -1.0
        self.constraints = _distinct_constraints(problem)
        self.log_dets: dict[int, WrittenLogDet] = {}
        self.hypographs: dict[int, Hypograph] = {}
        self.rate_atoms: dict[Formulation, list[UplinkRate]] = {}
        self.capacity_atoms: dict[int, tuple[SumCapacity, Affine]] = {}
        self._rate_nodes: dict[int, Any] = {}  # the log_dets and the rate atoms, whose arguments are covariances

        self._find_capacity_nodes()
        self._set_cones_aside()
        self._set_hypographs_aside()
        self.layout = Layout(self._covariance_variables())
        for variable in self.layout.variables.values():
            self.constraints += [StandardConstraint(constraint, None) for constraint in variable.domain]

    @property
    def all_constraints(self) -> list[StandardConstraint]:
        """`constraints`, and those of the hypographs."""
        return self.constraints + [hypograph.constraint for hypograph in self.hypographs.values()]

    def refresh(self) -> None:
        """Forgets the duals and the values of Parameters in the objective and the constraints."""
        self.objective.refresh()
        for constraint in self.all_constraints:
            constraint.refresh()

    def outer_expressions(self, constraints: Iterable[StandardConstraint]) -> Iterator[OuterExpression]:
        """Every affine expression in the objective and in these constraints, except inside a rate."""
        for affine in self.objective.walk(skip=self._rate_nodes):
            yield OuterExpression(affine, None)
        for constraint in constraints:
            for argument in constraint.arguments:
                for affine in argument.walk(skip=self._rate_nodes):
                    yield OuterExpression(affine, constraint)

    def _find_capacity_nodes(self) -> None:
        roots = [self.objective]
        for constraint in self.constraints:
            if constraint.psd_variable is None:
                roots += constraint.arguments
        for root in roots:
            self._search(root)
        if not (self._rate_nodes or self.capacity_atoms):
            raise StructureError(
                "the model has no capacity term: no `cp.log_det(np.eye(n) + ...)`, `cm.sum_capacity` or `prob.rate`"
            )

    def _search(self, affine: Affine) -> None:
        for key, arguments in affine.nonlinear.items():
            node = affine.inputs[key]
            if key in self._rate_nodes:
                continue
            if isinstance(node, cp.log_det):
                self._rate_nodes[key] = node
                self.log_dets[key] = WrittenLogDet(node, arguments[0])
            elif isinstance(node, UplinkRate) and node.args[0] is node.formulation.variable:
                self._rate_nodes[key] = node
                self.rate_atoms.setdefault(node.formulation, []).append(node)
            else:
                if isinstance(node, SumCapacity):
                    self.capacity_atoms.setdefault(key, (node, arguments[0]))
                for argument in arguments:
                    self._search(argument)

    def _set_cones_aside(self) -> None:
        cones = {id(cone) for formulation in self.rate_atoms for cone in formulation.cones}
        if not cones <= {id(constraint.original) for constraint in self.constraints}:
            raise StructureError("the model holds `prob.rate` without all of `prob.constraints`; add them")
        self.constraints = [constraint for constraint in self.constraints if id(constraint.original) not in cones]

    def _set_hypographs_aside(self) -> None:
        for key, (node, argument, _) in self.log_dets.items():
            hypograph = self._find_hypograph(argument)
            if hypograph is not None:
                if id(hypograph.variable) in self.hypographs:
                    raise reused_hypograph_error(hypograph.variable)
                self.log_dets[key] = WrittenLogDet(node, hypograph.constraint.affine, hypograph)
                self.hypographs[id(hypograph.variable)] = hypograph
                self.constraints.remove(hypograph.constraint)

    def _find_hypograph(self, argument: Affine) -> Hypograph | None:
        """If a log_det's `argument` is a bare variable: the first matrix constraint that ties it to another."""
        variable = argument.root
        if not isinstance(variable, cp.Variable):
            return None
        for constraint in self.constraints:
            if constraint.sense in (">>", "==") and constraint.psd_variable is None:
                inputs = constraint.affine.inputs
                if id(variable) in inputs and len(inputs) > 1:
                    _require_hypograph_attributes(variable)
                    return Hypograph(variable, constraint)
        return None

    def _covariance_variables(self) -> Iterator[cp.Variable]:
        yield from (formulation.variable for formulation in self.rate_atoms)
        for node, affine, hypograph in self.log_dets.values():
            for key, item in affine.inputs.items():
                if key in affine.nonlinear:
                    raise StructureError(f"{quote(item)} inside {quote(node)} is not affine in the covariances")
                if hypograph is not None and item is hypograph.variable:
                    continue
                if key in self.hypographs:
                    raise reused_hypograph_error(item)
                yield item


def reused_hypograph_error(variable: cp.Variable) -> StructureError:
    return StructureError(f"{quote(variable)} may appear only in one log_det and in its bound")


def _distinct_constraints(problem: cp.Problem) -> list[StandardConstraint]:
    """A constraint that is listed twice has one dual, and counts at its first position."""
    distinct = {}
    for position, constraint in enumerate(problem.constraints):
        if id(constraint) not in distinct:
            distinct[id(constraint)] = StandardConstraint(constraint, position)
    return list(distinct.values())


def _require_hypograph_attributes(variable: cp.Variable) -> None:
    for name, value in variable.attributes.items():
        if name not in HYPOGRAPH_ATTRIBUTES and value is not False and value is not None:
            raise StructureError(f"{quote(variable)} cannot have the attribute {name} in a log_det")
