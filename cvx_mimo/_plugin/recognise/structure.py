"""The structure of a model: what can be read once, whatever values its Parameters take."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import cvxpy as cp

from cvx_mimo._plugin import compat
from cvx_mimo._plugin.capacity_atom import SumCapacity
from cvx_mimo._plugin.errors import StructureError, quote
from cvx_mimo._plugin.formulation import Formulation
from cvx_mimo._plugin.rate_atom import UplinkRate
from cvx_mimo._plugin.recognise.affine import Affine, key_of
from cvx_mimo._plugin.recognise.constraints import StandardConstraint
from cvx_mimo._plugin.recognise.layout import Layout
from cvx_mimo._plugin.recognise.leaves import Leaves
from cvx_mimo._plugin.region_atom import LeastPower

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
    """A problem's objective, constraints, capacity nodes and covariance variables.

    Attributes:
        sign: 1 if the objective is maximised, and −1 if it is minimised.
        constraints: The problem's own, then those that the covariances' attributes imply. Those of hypographs and the
            cones of each `SumPowerMAC` are left out, since their meaning is known.
        log_dets: Each log_det that holds a variable.
        hypographs: Those log_dets' hypographs, by their variable.
        rate_atoms: The ``prob.rate`` nodes of each `SumPowerMAC`.
        capacity_atoms: Each ``cm.sum_capacity`` node, with its power.
        capacity_nodes: All three kinds, by their key.
        regions: The atom of each ``cm.RateRegion``, with its rates.
        leaves: All variables and Parameters.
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
        self.capacity_nodes: dict[int, Any] = {}
        self.regions: dict[int, tuple[LeastPower, Affine]] = {}
        self._rate_nodes: dict[int, Any] = {}  # the log_dets and the rate atoms, whose arguments are covariances
        self._formulations: dict[int, Formulation] = {}  # the first with each variable
        self._opaque_nodes: list[Any] = []
        self._cone_copies: list[tuple[cp.Constraint, cp.Constraint]] = []  # each with the formulation's own

        self.leaves = Leaves(self._all_leaves())
        self._find_capacity_nodes()
        self._set_cones_aside()
        self._set_hypographs_aside()
        self.layout = Layout(self.leaves.variables[key] for key in self._covariance_keys())
        self._require_no_hidden_covariance()
        for variable in self.layout.variables.values():
            self.constraints += [StandardConstraint(constraint, None) for constraint in variable.domain]

    @property
    def all_constraints(self) -> list[StandardConstraint]:
        """`constraints`, and those of the hypographs."""
        return self.constraints + [hypograph.constraint for hypograph in self.hypographs.values()]

    def refresh(self) -> None:
        """Forgets the duals and the values of Parameters in the objective and the constraints."""
        self.leaves.require_parameters_to_agree()
        for formulation in self.rate_atoms:
            formulation.refresh()
        self.objective.refresh()
        for constraint in self.all_constraints:
            constraint.refresh()

    def update_copies_of_cones(self) -> None:
        """Gives the duals of each `SumPowerMAC`'s cones to any copies that came back through pickle."""
        for copy, cone in self._cone_copies:
            copy.save_dual_value(cone.dual_value)

    def outer_expressions(self, constraints: Iterable[StandardConstraint]) -> Iterator[OuterExpression]:
        """Every affine expression in the objective and in these constraints, except inside a rate."""
        for affine in self.objective.walk(skip=self._rate_nodes):
            yield OuterExpression(affine, None)
        for constraint in constraints:
            for argument in constraint.arguments:
                for affine in argument.walk(skip=self._rate_nodes):
                    yield OuterExpression(affine, constraint)

    def _all_leaves(self) -> Iterator[Any]:
        yield from self.objective.leaves
        for constraint in self.constraints:
            if constraint.psd_variable is not None:
                yield constraint.psd_variable
            else:
                for argument in constraint.arguments:
                    yield from argument.leaves

    def _find_capacity_nodes(self) -> None:
        roots = [self.objective]
        for constraint in self.constraints:
            if constraint.psd_variable is None:
                roots += constraint.arguments
        for root in roots:
            self._search(root)
        self.capacity_nodes = self._rate_nodes | {key: atom for key, (atom, _) in self.capacity_atoms.items()}
        if not self.capacity_nodes and not self.regions:
            raise StructureError(
                "the model has no capacity term: no `cp.log_det(np.eye(n) + ...)`, `cm.sum_capacity`, `prob.rate`, "
                "or the `constraints` of a `cm.RateRegion`"
            )

    def _search(self, affine: Affine) -> None:
        for node in affine.opaque.values():
            _require_no_capacity_inside(node)
            self._opaque_nodes.append(node)
        for key, arguments in affine.nonlinear.items():
            node = affine.inputs[key]
            if key in self._rate_nodes:
                continue
            if isinstance(node, cp.log_det):
                self._rate_nodes[key] = node
                self.log_dets[key] = WrittenLogDet(node, arguments[0])
            elif isinstance(node, UplinkRate) and key_of(node.args[0]) == key_of(node.formulation.variable):
                self._rate_nodes[key] = node
                formulation = self._formulations.setdefault(key_of(node.args[0]), node.formulation)
                self.rate_atoms.setdefault(formulation, []).append(node)
            else:
                if isinstance(node, SumCapacity):
                    self.capacity_atoms.setdefault(key, (node, arguments[0]))
                if isinstance(node, LeastPower):
                    self.regions.setdefault(key, (node, arguments[0]))
                for argument in arguments:
                    self._search(argument)

    def _set_cones_aside(self) -> None:
        cones = {cone.id: cone for formulation in self.rate_atoms for cone in formulation.cones}
        if not cones:
            return
        found = {constraint for constraint in self.constraints if _is_among(constraint.original, cones)}
        if len({constraint.original.id for constraint in found}) < len(cones):
            raise StructureError("the model holds `prob.rate` without all of `prob.constraints`; add them")
        self.constraints = [constraint for constraint in self.constraints if constraint not in found]
        pairs = [(constraint.original, cones[constraint.original.id]) for constraint in found]
        self._cone_copies = [(copy, cone) for copy, cone in pairs if copy is not cone]

    def _set_hypographs_aside(self) -> None:
        for key, (node, argument, _) in self.log_dets.items():
            hypograph = self._find_hypograph(argument)
            if hypograph is not None:
                if key_of(hypograph.variable) in self.hypographs:
                    raise reused_hypograph_error(hypograph.variable)
                self.log_dets[key] = WrittenLogDet(node, hypograph.constraint.affine, hypograph)
                self.hypographs[key_of(hypograph.variable)] = hypograph
                self.constraints.remove(hypograph.constraint)

    def _find_hypograph(self, argument: Affine) -> Hypograph | None:
        """If a log_det's `argument` is a bare variable: the first matrix constraint that ties it to another."""
        variable = argument.root
        if not isinstance(variable, cp.Variable):
            return None
        for constraint in self.constraints:
            if constraint.sense in (">>", "==") and constraint.psd_variable is None:
                inputs = constraint.affine.inputs
                if key_of(variable) in inputs and len(inputs) > 1:
                    _require_hypograph_attributes(variable)
                    return Hypograph(self.leaves.variables[key_of(variable)], constraint)
        return None

    def _covariance_keys(self) -> Iterator[int]:
        yield from self._formulations
        for node, affine, hypograph in self.log_dets.values():
            for key, item in affine.inputs.items():
                if key in affine.nonlinear or key in affine.opaque:
                    raise StructureError(f"{quote(item)} inside {quote(node)} is not affine in the covariances")
                if hypograph is not None and key == key_of(hypograph.variable):
                    continue
                if key in self.hypographs:
                    raise reused_hypograph_error(item)
                yield key

    def _require_no_hidden_covariance(self) -> None:
        for node in self._opaque_nodes:
            for variable in node.variables():
                if key_of(variable) in self.layout.spans or key_of(variable) in self.hypographs:
                    raise StructureError(
                        f"{quote(variable)} is inside both a log_det and {compat.kind_of(node)}; "
                        "bound a new variable by the total power, and use that variable there"
                    )


def reused_hypograph_error(variable: cp.Variable) -> StructureError:
    return StructureError(f"{quote(variable)} may appear only in one log_det and in its bound")


def _distinct_constraints(problem: cp.Problem) -> list[StandardConstraint]:
    """A constraint that is listed twice has one dual, and counts at its first position."""
    distinct = {}
    for position, constraint in enumerate(problem.constraints):
        if id(constraint) not in distinct:
            distinct[id(constraint)] = StandardConstraint(constraint, position)
    return list(distinct.values())


def _is_among(constraint: cp.Constraint, cones: dict[int, cp.Constraint]) -> bool:
    """Whether it is one of `cones`, or a copy. An id alone may have been given out twice, by two processes."""
    cone = cones.get(constraint.id)
    if cone is None or cone is constraint:
        return cone is constraint
    return str(cone) == str(constraint)


def _require_no_capacity_inside(opaque: Any) -> None:
    for node in compat.nodes_inside(opaque):
        if isinstance(node, cp.log_det | SumCapacity | UplinkRate | LeastPower):
            raise StructureError(
                f"{quote(node)} is inside {compat.kind_of(opaque)}, where it cannot be solved apart from the rest; "
                'state it outside, or pass fallback="CLARABEL"'
            )


def _require_hypograph_attributes(variable: cp.Variable) -> None:
    for name, value in variable.attributes.items():
        if name not in HYPOGRAPH_ATTRIBUTES and value is not False and value is not None:
            raise StructureError(f"{quote(variable)} cannot have the attribute {name} in a log_det")
