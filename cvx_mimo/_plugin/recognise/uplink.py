"""The users of a model: their blocks and their channels, and the constraints that those leave to account for."""

from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo._plugin.nodes import key_of
from cvx_mimo._plugin.recognise.affine import Affine
from cvx_mimo._plugin.recognise.blocks import Blocks
from cvx_mimo._plugin.recognise.inventory import Inventory, WrittenLog
from cvx_mimo._plugin.recognise.layout import Layout
from cvx_mimo._plugin.recognise.logs import Logs, of_log_det, of_rate_atom, of_scalar_logs
from cvx_mimo._plugin.recognise.matching import require
from cvx_mimo._plugin.recognise.standard_constraint import StandardConstraint


class Uplink:
    """Every user's covariance and channel, if the `written` logarithms and each ``prob.rate`` are rates.

    Attributes:
        layout: The covariance variables.
        blocks: The covariances.
        mac_blocks: Those of each `SumPowerMAC`.
        constraints: The problem's, and those that the covariances' attributes imply; but no cone of a `SumPowerMAC`.
        attributes: Only those that the attributes imply.
        remaining: The constraints that do not define blocks, each with a mask of such rows.
        parametric: Whether any of this depends on a Parameter, and so must be read again at the next solve.
    """

    def __init__(self, inventory: Inventory, written: dict[int, WrittenLog]) -> None:
        self._written, self._rate_atoms, self._objective = written, inventory.rate_atoms, inventory.objective
        self._rate_keys = {*written, *(id(node) for nodes in self._rate_atoms.values() for node in nodes)}
        require(self._rate_keys and not any(log.argument.nonlinear or log.argument.opaque for log in written.values()))
        keys = [key_of(formulation.variable) for formulation in self._rate_atoms]
        keys += [key for log in written.values() for key in log.argument.inputs]
        self.layout = Layout(inventory.leaves.variables[key] for key in dict.fromkeys(keys))
        self.attributes = [each for variable in self.layout.variables.values() for each in variable.domain]
        self.constraints = [*self._without_mac_cones(inventory.constraints), *map(StandardConstraint, self.attributes)]
        self.parametric = any(log.argument.parametric for log in written.values())

        self.remaining: dict[StandardConstraint, Array] = {}
        self.blocks = Blocks(self.layout)
        self.mac_blocks = {mac: self.blocks.add_sum_power_mac(mac) for mac in self._rate_atoms}
        # Cones come first: `diag(Q) >= 0` defines powers only if nothing makes Q a covariance.
        self._take_cones()
        self._require_only_linear_uses()
        self._take_signs(are_floors=False)
        self._take_signs(are_floors=True)
        self.blocks.finish()

    @property
    def logs(self) -> Logs:
        """A `SumPowerMAC` keeps its own channels up to date."""
        atoms = [(node, mac) for mac, nodes in self._rate_atoms.items() for node in nodes]
        of_atoms = [of_rate_atom(node, mac, self.mac_blocks[mac]) for node, mac in atoms]
        return Logs.joined([self._written_logs, *of_atoms], self.blocks.side)

    def outer_expressions(self) -> list[Affine]:
        """Every affine expression in the objective and in the `remaining` constraints, except inside a rate."""
        roots = [self._objective, *(argument for constraint in self.remaining for argument in constraint.arguments)]
        return [affine for root in roots for affine in root.walk(skip=self._rate_keys)]

    def is_on_covariances_only(self, constraint: StandardConstraint) -> bool:
        """Whether `constraint` is an inequality or an equality that is affine in the covariances alone."""
        inputs = constraint.affine.inputs
        return constraint.sense in ("<=", "==") and bool(inputs) and all(key in self.layout.spans for key in inputs)

    def save_duals(self, cone_duals: Array) -> None:
        """Adds the dual of each ``block ⪰ 0`` to those of the rows, and saves all that are not left to a master."""
        self.blocks.add_duals(cone_duals)
        for formulation, block_indices in self.mac_blocks.items():
            formulation.set_cone_duals(cone_duals[block_indices])
        for copy, cone in self._cone_copies:
            copy.save_dual_value(cone.dual_value)

    def _without_mac_cones(self, constraints: list[StandardConstraint]) -> list[StandardConstraint]:
        """Their meaning is known. Copies may have come back through pickle."""
        cones = {cone.id: cone for formulation in self._rate_atoms for cone in formulation.cones}
        found = {constraint for constraint in constraints if _is_among(constraint.original, cones)}
        require(len({constraint.original.id for constraint in found}) == len(cones))
        pairs = [(constraint.original, cones[constraint.original.id]) for constraint in found]
        self._cone_copies = [(copy, cone) for copy, cone in pairs if copy is not cone]
        return [constraint for constraint in constraints if constraint not in found]

    def _take_cones(self) -> None:
        """Makes a block of each ``covariance >> 0``, and puts all other constraints in `remaining`."""
        for constraint in self.constraints:
            if constraint.psd_variable is not None and key_of(constraint.psd_variable) in self.layout.spans:
                self.blocks.add_psd_variable(constraint)
            else:
                self.remaining[constraint] = np.ones(constraint.affine.root.size, bool)

    def _require_only_linear_uses(self) -> None:
        """Outside its rate, a covariance may be only in the objective, an inequality or an equality, and in no atom."""
        linear = {id(self._objective), *(id(each.affine) for each in self.remaining if each.sense in ("<=", "=="))}
        for affine in self.outer_expressions():
            keys = [key_of(variable) for node in affine.opaque.values() for variable in node.variables()]
            keys += [] if id(affine) in linear else affine.inputs
            require(self.layout.spans.keys().isdisjoint(keys))

    def _take_signs(self, *, are_floors: bool) -> None:
        """Makes scalar blocks of the rows that say ``entry >= 0``; or of those with a floor, which remain."""
        for constraint, rows in [] if self.blocks.covered.all() else list(self.remaining.items()):
            if constraint.sense != "<=" or not self.is_on_covariances_only(constraint):
                continue
            offset = constraint.affine.offset.ravel()
            candidates = offset > 0 if are_floors else offset == 0
            if candidates.any() and not self.blocks.are_covered(constraint.affine.inputs):
                taken = self.blocks.add_signs(constraint, candidates, are_floors=are_floors)
                self.parametric |= bool(taken.any()) and constraint.affine.parametric
                rows[taken] &= are_floors
            if not rows.any():
                del self.remaining[constraint]

    @cached_property
    def _written_logs(self) -> Logs:
        log_dets = [log for log in self._written.values() if type(log.node) is cp.log_det]
        # Several log_dets of one link, as in multicast, are no weighted rate. Reading them would only waste time.
        links = [key for _, argument in log_dets if len(argument.inputs) == 1 for key in argument.inputs]
        links = [key for key in links if self.blocks.is_one_block(key)]
        require(len(set(links)) == len(links))
        scalars = [log for log in self._written.values() if type(log.node) is not cp.log_det]
        of_scalars = [of_scalar_logs(scalars, self.blocks)] if scalars else []
        return Logs.joined([*(of_log_det(log, self.blocks) for log in log_dets), *of_scalars], self.blocks.side)


def _is_among(constraint: Any, cones: dict[int, cp.Constraint]) -> bool:
    """Whether it is one of `cones`, or a copy. An id alone may have been given out twice, by two processes."""
    cone = cones.get(constraint.id)
    if cone is None or cone is constraint:
        return cone is constraint
    return str(cone) == str(constraint)
