"""The structure of a model: what can be read once, whatever values its Parameters take."""

from collections.abc import Iterator
from typing import Any

import cvxpy as cp

from cvx_mimo._plugin.capacity_atom import SumCapacity
from cvx_mimo._plugin.errors import StructureError, quote
from cvx_mimo._plugin.formulation import Formulation
from cvx_mimo._plugin.rate_atom import UplinkRate
from cvx_mimo._plugin.recognise.affine import Affine
from cvx_mimo._plugin.recognise.constraints import StandardConstraint
from cvx_mimo._plugin.recognise.layout import Layout
from cvx_mimo._plugin.recognise.log_dets import Hypograph


class Structure:
    def __init__(self, problem: cp.Problem) -> None:
        self.objective = Affine(problem.objective.expr)
        self.sign = 1.0 if isinstance(problem.objective, cp.Maximize) else -1.0
        constraints = {id(c): (c, number) for number, c in reversed(list(enumerate(problem.constraints)))}
        self.statements = [
            StandardConstraint(*entry) for entry in sorted(constraints.values(), key=lambda entry: entry[1])
        ]
        self.log_dets: dict[int, tuple[Any, Affine, Hypograph | None]] = {}
        self.atoms: dict[int, tuple[SumCapacity, Affine]] = {}
        self.rates: dict[Formulation, list[UplinkRate]] = {}
        self.sealed: dict[int, Any] = {}
        """The nodes whose arguments hold covariances."""
        for root in [self.objective, *(part for s in self.statements if s.whole is None for part in s.parts)]:
            self._find_terms(root)
        if not (self.sealed or self.atoms):
            raise StructureError(
                "the model has no capacity term: no `cp.log_det(np.eye(n) + ...)`, `cm.sum_capacity` or `prob.rate`"
            )

        self._set_cones_aside()
        for key, (node, argument, _) in self.log_dets.items():
            if hypograph := self._find_hypograph(argument):
                self.log_dets[key] = (node, hypograph.statement.affine, hypograph)
                self.statements.remove(hypograph.statement)
        self.hypographs = {id(h.variable): h for _, _, h in self.log_dets.values() if h}
        self.layout = Layout(self._covariance_variables())
        for variable in self.layout.variables.values():
            self.statements += [StandardConstraint(constraint, None) for constraint in variable.domain]

    def refresh(self) -> None:
        self.objective.refresh()
        for statement in [*self.statements, *(hypograph.statement for hypograph in self.hypographs.values())]:
            statement.refresh()

    def sites(self, statements: list[StandardConstraint]) -> Iterator[tuple[Affine, StandardConstraint | None]]:
        """Every affine expression outside the capacity terms, with the constraint that it lies in."""
        yield from ((affine, None) for affine in self.objective.walk(self.sealed))
        for statement in statements:
            yield from ((affine, statement) for part in statement.parts for affine in part.walk(self.sealed))

    def _find_terms(self, affine: Affine) -> None:
        for key, arguments in affine.nonlinear.items():
            node = affine.inputs[key]
            if key in self.sealed:
                continue
            if isinstance(node, cp.log_det):
                self.sealed[key], self.log_dets[key] = node, (node, arguments[0], None)
            elif isinstance(node, UplinkRate) and node.args[0] is node.formulation.variable:
                self.sealed[key] = node
                self.rates.setdefault(node.formulation, []).append(node)
            else:
                if isinstance(node, SumCapacity):
                    self.atoms.setdefault(key, (node, arguments[0]))
                for argument in arguments:
                    self._find_terms(argument)

    def _set_cones_aside(self) -> None:
        cones = {id(cone) for formulation in self.rates for cone in formulation.cones}
        if not cones <= {id(statement.constraint) for statement in self.statements}:
            raise StructureError("the model holds `prob.rate` without all of `prob.constraints`; add them")
        self.statements = [statement for statement in self.statements if id(statement.constraint) not in cones]

    def _find_hypograph(self, argument: Affine) -> Hypograph | None:
        if not isinstance(variable := argument.root, cp.Variable):
            return None
        for statement in self.statements:
            if statement.sense in (">>", "==") and statement.whole is None:
                inputs = statement.affine.inputs
                if id(variable) in inputs and len(inputs) > 1:
                    allowed = ("symmetric", "hermitian", "PSD", "complex")
                    for name, has in variable.attributes.items():
                        if name not in allowed and has is not False and has is not None:
                            raise StructureError(f"{quote(variable)} cannot have the attribute {name} in a log_det")
                    return Hypograph(variable, statement)
        return None

    def _covariance_variables(self) -> Iterator[cp.Variable]:
        yield from (formulation.variable for formulation in self.rates)
        for node, argument, hypograph in self.log_dets.values():
            for key, item in argument.inputs.items():
                if key in argument.nonlinear:
                    raise StructureError(f"{quote(item)} inside {quote(node)} is not affine in the covariances")
                if hypograph is None or item is not hypograph.variable:
                    if key in self.hypographs:
                        raise StructureError(f"{quote(item)} may appear only in one log_det and in its bound")
                    yield item
