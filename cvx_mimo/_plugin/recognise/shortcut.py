"""A model that has been recognised: its hand-written capacity terms, and the rest."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np

from cvx_mimo._core.arrays import Array, hermitian_part
from cvx_mimo._core.solutions import Solution
from cvx_mimo._plugin.formulation import typical_power
from cvx_mimo._plugin.recognise.assembly import assemble
from cvx_mimo._plugin.recognise.groups import Groups
from cvx_mimo._plugin.recognise.inventory import Inventory
from cvx_mimo._plugin.recognise.matching import NoMatch, require
from cvx_mimo._plugin.recognise.rows import ModelRows
from cvx_mimo._plugin.recognise.terms import Placement, Term, TermSolution
from cvx_mimo._plugin.recognise.uplink import Uplink

_uplinks: WeakKeyDictionary[Inventory, dict[bool, Uplink]] = WeakKeyDictionary()


class Output(NamedTuple):
    """A node whose flat value is ``scale · rates[terms] + offset``, as far as the model can tell."""

    node: Any
    terms: Array
    scale: Array
    offset: Array


def recognise(inventory: Inventory) -> "Shortcut | None":
    """Each ``log`` is first left to the rest, as a utility. Failing that, all are rates and there is no rest."""
    has_only_rates = all(key in inventory.logs or key in inventory.log_dets for key in inventory.objective.nonlinear)
    for has_scalar_rates in (False, True) if inventory.logs and (has_only_rates or inventory.rate_atoms) else (False,):
        with suppress(NoMatch):
            shortcut = Shortcut(inventory, _uplink(inventory, has_scalar_rates))
            is_for_master = not has_scalar_rates and all(term.own_rows is None for term in shortcut.terms)
            require(is_for_master or shortcut.rate_coefficients is not None)
            return shortcut
    return None


def _uplink(inventory: Inventory, has_scalar_rates: bool) -> Uplink:
    """It is kept between solves, unless a Parameter has a say in it."""
    known = _uplinks.setdefault(inventory, {})
    if has_scalar_rates not in known or known[has_scalar_rates].parametric:
        known[has_scalar_rates] = Uplink(inventory, inventory.log_dets | (inventory.logs if has_scalar_rates else {}))
    for constraint in known[has_scalar_rates].constraints:
        constraint.refresh()
    return known[has_scalar_rates]


class Shortcut:
    """At the current values of the Parameters.

    Attributes:
        terms: Those of log_dets, then of logs, and then each ``prob.rate``.
        outputs: The nodes that stand for their rates, by their key.
        rest: The constraints that no term accounts for.
        rate_coefficients: If the objective is a sum of rates at constant powers and there is no rest: what it gains
            from each. Otherwise None.
    """

    def __init__(self, inventory: Inventory, uplink: Uplink) -> None:
        self.inventory, self.layout, self._uplink, self._blocks = inventory, uplink.layout, uplink, uplink.blocks
        require(len(self._blocks.sides))
        self._rows = ModelRows(uplink, inventory.objective)
        groups = Groups(uplink, self._rows)
        is_whole_model = not (inventory.capacity_atoms or inventory.regions)
        self.terms, terms, scale = assemble(self._blocks, groups, self._rows, is_whole_model)
        require(all(term.has_a_point for term in self.terms))
        starts = groups.logs.starts.tolist()
        self.outputs = {
            id(node): Output(node, terms[own], scale[own], groups.logs.offset[own])
            for node, own in zip(groups.logs.nodes, map(slice, starts, starts[1:]), strict=True)
        }
        self._rest = dict.fromkeys(self._rows.rest())
        self.rest: list[cp.Constraint] = [constraint.original for constraint in self._rest]
        self.rate_coefficients = self._rate_coefficients()

    @property
    def constraints(self) -> list[cp.Constraint]:
        """The problem's, and those that the covariances' attributes imply."""
        return [constraint.original for constraint in self.inventory.constraints] + self._uplink.attributes

    def output_values(self, rates: Sequence[float] | Array) -> dict[int, Array]:
        """The values of the `outputs` when the terms have these rates."""
        rates = np.asarray(rates)
        return {
            key: (scale * rates[terms] + offset).reshape(node.shape)
            for key, (node, terms, scale, offset) in self.outputs.items()
        }

    def value(self, rates: Sequence[float]) -> float:
        """Of an objective that holds nothing else, when the terms have these rates."""
        return float(self.inventory.objective.at(self.output_values(rates)).real.item())

    def covariances(self) -> list[Array | None]:
        """Each term's covariances at the variables' current values, if they have any."""
        x = self.layout.read()
        if x is None:
            return [None] * len(self.terms)
        blocks, covariances = self._blocks.read(x), []
        for term, placement in self._placed():
            Q = placement.covariances(blocks, (*term.channels.H.shape[:3], term.channels.H.shape[2]))
            covariances.append(Q if np.iscomplexobj(term.channels.H) else Q.real)
        return list(covariances)

    def unit_powers(self) -> tuple[Array, Array]:
        """Values of the layout at which each term has a power of 1; and the term of each entry."""
        blocks, term_of_block = self._zero_blocks(), np.zeros(len(self._blocks.sides), int)
        for index, (_, placement) in enumerate(self._placed()):
            blocks[placement.block_indices[0], 0, 0] = 1 / placement.costs[0]
            term_of_block[placement.block_indices] = index
        return self._blocks.lift(blocks), term_of_block[self._blocks.block_of_entry]

    def probe(self, solutions: Sequence[Solution]) -> dict[int, Array]:
        """A random change of each covariance variable, about as large as the power that each entry could get."""
        reach = np.ones(len(self._blocks.sides))
        for (term, placement), solution in zip(self._placed(), solutions, strict=False):
            power = solution.problem.spendable or typical_power(term.channels)
            caps = power if term.caps is None else term.caps[placement.users]
            reach[placement.block_indices] = np.where((caps > 0) & (caps < power), caps, power) / placement.costs
        return self.layout.split(self.layout.test_point * self._blocks.entry_sizes(reach), self.layout.spans)

    def write_values(self, solutions: Sequence[Solution]) -> None:
        """Sets the covariances."""
        blocks = self._zero_blocks()
        for (term, placement), solution in zip(self._placed(), solutions, strict=False):
            placement.write(blocks, term.covariances(solution, placement))
        self.layout.write(self._blocks.lift(hermitian_part(blocks)))
        self.inventory.leaves.update_copies()

    def write_duals(self, answers: Sequence[TermSolution]) -> None:
        """Of all constraints but the `rest`."""
        cone_duals, row_duals = self._zero_blocks(), np.zeros(len(self._rows.bounds))
        for (term, placement), answer in zip(self._placed(), answers, strict=False):
            placement.write(cone_duals, term.duals(answer, row_duals), is_dual=True)
        self._rows.add_duals(row_duals)
        self._uplink.save_duals(cone_duals)
        for constraint in self._uplink.constraints:
            if constraint not in self._rest:
                constraint.save_dual()

    def _placed(self) -> list[tuple[Term, Placement]]:
        return [(term, term.placement) for term in self.terms if term.placement is not None]

    def _zero_blocks(self) -> Array:
        return np.zeros((len(self._blocks.sides), self._blocks.side, self._blocks.side), complex)

    def _rate_coefficients(self) -> list[float] | None:
        objective, outputs = self.inventory.objective, self.outputs
        has_variable_power = any(term.power is None for term in self.terms)
        if self.rest or has_variable_power or not objective.inputs.keys() <= outputs.keys():
            return None
        coefficients = np.zeros(len(self.terms))
        for key, gradient in objective.pull_back(np.full((1, *objective.root.shape), self.inventory.sign)).items():
            np.add.at(coefficients, outputs[key].terms, outputs[key].scale * gradient.real.ravel())
        require(np.all(coefficients >= 0))
        return list(coefficients.tolist())
