"""A model at the current values of its Parameters: capacity terms, and the rest."""

from collections.abc import Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np

from cvx_mimo._core.arrays import Array, herm, hermitian_part
from cvx_mimo._core.problem import Channels
from cvx_mimo._core.solution import Sharing, Solution
from cvx_mimo._inputs.channels import read_channels
from cvx_mimo._plugin.errors import NotConvexError, StructureError
from cvx_mimo._plugin.recognise.budgets import PowerRows, PowerUse, padding_identity
from cvx_mimo._plugin.recognise.evaluation import Evaluation
from cvx_mimo._plugin.recognise.groups import Group, group_log_dets
from cvx_mimo._plugin.recognise.log_dets import real_covariance_error
from cvx_mimo._plugin.recognise.structure import OuterExpression, Structure, reused_hypograph_error
from cvx_mimo._plugin.recognise.terms import ChangeOfVariables, Output, Term, TermSolution
from cvx_mimo._plugin.recognise.tolerances import ZERO_ENTRY, same
from cvx_mimo._plugin.recognise.uplink import Uplink

NO_GROUP = -1

_cache: WeakKeyDictionary[cp.Problem, tuple[Structure, Uplink]] = WeakKeyDictionary()


class Outputs(NamedTuple):
    """A node whose flat value is ``scale · rates[terms] + offset``."""

    terms: Array
    scale: float
    offset: float


class Model:
    """A problem that has been recognised. Making one raises a `StructureError` if ``"cgp"`` does not cover it.

    Attributes:
        terms: Those that are written with log_dets, then each ``prob.rate``, then each ``cm.sum_capacity``.
        outputs: For each node that stands for rates, by its key: which terms', and how.
        rest: The constraints that no term accounts for, each with a mask of such rows.
    """

    def __init__(self, problem: cp.Problem) -> None:
        self.structure, self._uplink = _structure_and_uplink(problem)
        self._blocks = self._uplink.blocks
        expressions = list(self.structure.outer_expressions(self._uplink.remaining))
        self._require_no_hypograph_variable(expressions)
        power_rows = PowerRows(self._uplink, expressions)
        self._groups = group_log_dets(self._uplink, [e.affine for e in expressions]) + self._mac_groups()
        self.terms = self._terms_of_groups(power_rows) + self._terms_of_capacity_atoms()
        self.outputs = _outputs_by_node(self.terms)
        self.rest = {constraint: rows for constraint, rows in power_rows.remaining.items() if rows.any()}

    def rate_coefficients(self) -> list[float] | None:
        """If the objective is a sum of rates at constant powers and there is no rest: what it gains from each."""
        objective = self.structure.objective
        constant_power_outputs = {key for term in self.terms if term.power is not None for key in term.outputs}
        if self.rest or not objective.inputs.keys() <= constant_power_outputs:
            return None
        gradient = objective.pull_back(np.full((1, *objective.root.shape), self.structure.sign))
        coefficients = []
        for term in self.terms:
            outputs = [(gradient[key].flat, output) for key, output in term.outputs.items() if key in gradient]
            coefficient = sum(output.scale * weights[output.entry].real for weights, output in outputs)
            # A `cm.sum_capacity` at a constant power is a constant, which may have either sign.
            if coefficient < 0 and term.change_of_variables is not None:
                raise NotConvexError("the objective minimises a rate, which is concave; maximise it instead")
            coefficients.append(float(coefficient))
        return coefficients

    @property
    def is_all_covariances(self) -> bool:
        """Whether the model has no other variables."""
        return not self.structure.hypographs and self.rate_coefficients() is not None

    def output_values(self, rates: Sequence[float] | Array) -> dict[int, Array]:
        """The values of the capacity nodes when the terms have these rates."""
        rates = np.asarray(rates)
        return {key: scale * rates[terms] + offset for key, (terms, scale, offset) in self.outputs.items()}

    def parts_of(self, answers: Sequence[Any]) -> tuple[Sequence[Any], dict[int, Sharing]]:
        """`answers` has one for each term, and then one for each region. Returns the latter by the region's key."""
        count = len(self.terms)
        return answers[:count], dict(zip(self.structure.regions, answers[count:], strict=True))

    def node_values(self, answers: Sequence[Solution | Sharing]) -> dict[int, Array]:
        """The values of the capacity nodes, and the power of each region."""
        solutions, sharings = self.parts_of(answers)
        powers = {key: np.array(sharing.problem.power) for key, sharing in sharings.items()}
        return self.output_values([solution.value for solution in solutions]) | powers

    def hold_schedules(self, answers: Sequence[Any]) -> None:
        """Leaves each region its schedule. The values must be set."""
        for key, sharing in self.parts_of(answers)[1].items():
            atom, _ = self.structure.regions[key]
            atom.region.held = atom.args[0].value, sharing

    def value(self, rates: Sequence[float]) -> float:
        """The objective when the terms have these rates, and the other variables their current values."""
        return float(Evaluation(self.output_values(rates)).of(self.structure.objective).value.real.item())

    def covariances(self) -> list[Array | None]:
        """Each term's covariances at the variables' current values, where it has any."""
        x = self.structure.layout.read()
        blocks = None if x is None else self._blocks.read(x)
        covariances: list[Array | None] = []
        for term in self.terms:
            if blocks is None or term.change_of_variables is None:
                covariances.append(None)
            else:
                Q = term.change_of_variables.covariances(blocks)
                covariances.append(Q if np.iscomplexobj(term.channels.H) else Q.real)
        return covariances

    def write_values(self, solutions: Sequence[Solution]) -> None:
        """Sets the covariance and hypograph variables."""
        blocks = self._zero_blocks()
        for term, solution in zip(self.terms, solutions, strict=True):
            term.write_covariances(solution, blocks)
        x = self._blocks.lift(hermitian_part(blocks))
        self._uplink.confirm_redundant(x)
        self.structure.layout.write(x)
        for log_det in self._uplink.log_dets:
            log_det.write_hypograph(x)
        self.structure.leaves.update_copies()

    def write_duals(self, answers: Sequence[TermSolution]) -> None:
        """Adds the terms' duals to any that the rest has added, and saves them all. The values must be set."""
        cone_duals = self._zero_blocks()
        for term, answer in zip(self.terms, answers, strict=True):
            term.write_duals(answer, cone_duals)
        for group, answer in zip(self._groups, answers, strict=False):  # the last terms are atoms, with no group
            for log_det, coefficient in group.coefficients.items():
                log_det.add_hypograph_dual(coefficient * answer.rate_dual)

        self._blocks.add_duals(cone_duals)
        for formulation, block_indices in self._uplink.mac_blocks.items():
            formulation.set_cone_duals(cone_duals[block_indices])
        self.structure.update_copies_of_cones()
        for constraint in self.structure.all_constraints:
            if constraint.position is not None and constraint.sense != "other":  # the master saves other cones'
                constraint.save_dual()

    def _zero_blocks(self) -> Array:
        return np.zeros((len(self._blocks.sides), self._blocks.side, self._blocks.side), complex)

    def _require_no_hypograph_variable(self, expressions: list[OuterExpression]) -> None:
        for affine, _ in expressions:
            reused = affine.inputs.keys() & self.structure.hypographs.keys()
            if reused:
                raise reused_hypograph_error(affine.inputs[reused.pop()])

    def _mac_groups(self) -> list[Group]:
        """A group for each `SumPowerMAC` whose rate is in the model."""
        groups = []
        for formulation, block_indices in self._uplink.mac_blocks.items():
            if any(np.isin(log_det.block_indices, block_indices).any() for log_det in self._uplink.log_dets):
                raise StructureError("a log_det holds the covariances `prob.Q` of a rate that is also in the model")
            group = Group(
                kind="prob.rate",
                block_indices=np.array(block_indices),
                H=formulation.data.H[0],
                conjugated=np.zeros(len(block_indices), bool),
                outputs={id(node): Output() for node in self.structure.rate_atoms[formulation]},
                coefficients={},
                weights=formulation.data.weights,
            )
            groups.append(group)
        return groups

    def _terms_of_capacity_atoms(self) -> list[Term]:
        terms = []
        for key, (atom, argument) in self.structure.capacity_atoms.items():
            powers = [None] * atom.size if argument.inputs else argument.offset.astype(float).ravel().tolist()
            for cell, (channels, power) in enumerate(zip(atom.curve.cells, powers, strict=True)):
                terms.append(Term("cm.sum_capacity", channels, {key: Output(entry=cell)}, power=power))
        return terms

    def _terms_of_groups(self, power_rows: PowerRows) -> list[Term]:
        group_of_block = self._group_of_each_block(power_rows)
        blocks_by_group = _positions_by_label(group_of_block, len(self._groups))
        summands_by_group = _positions_by_label(group_of_block[power_rows.block_indices], len(self._groups))
        return [
            self._term(group, block_indices, power_rows.power_use(block_indices, summands))
            for group, block_indices, summands in zip(self._groups, blocks_by_group, summands_by_group, strict=True)
        ]

    def _group_of_each_block(self, power_rows: PowerRows) -> Array:
        """A block with a zero channel is in no log_det, and joins a group that it shares a budget with."""
        group_of_block = np.full(len(self._blocks.sides), NO_GROUP)
        for index, group in enumerate(self._groups):
            group_of_block[group.block_indices] = index
        # Failing that, it joins the first group whose channels are all zero, or else the very first.
        fallback = next((index for index, group in enumerate(self._groups) if not len(group.block_indices)), 0)
        for block in np.flatnonzero(group_of_block == NO_GROUP):
            own_rows = power_rows.rows[power_rows.block_indices == block]
            neighbours = power_rows.block_indices[np.isin(power_rows.rows, own_rows)]
            groups = group_of_block[neighbours]
            groups = groups[groups != NO_GROUP]
            group_of_block[block] = groups[0] if len(groups) else fallback
        return group_of_block

    def _term(self, group: Group, block_indices: Array, use: PowerUse) -> Term:
        """`block_indices` are those of the group, and any with a zero channel that have joined it."""
        if not len(block_indices):
            raise StructureError("a log_det has all-zero channels and no covariance of its own; leave it out")
        channels, change_of_variables = self._absorb_costs(group, block_indices, use.cost_matrices)
        term = Term(
            group.kind,
            channels,
            group.outputs,
            change_of_variables=change_of_variables,
            power_coefficients=use.coefficients,
            budget=use.budget,
            cap_limits=use.caps,
        )
        if group.weights is not None:
            term.weights = np.zeros(len(block_indices))
            term.weights[block_indices.searchsorted(group.block_indices)] = group.weights
        if use.caps:
            term.caps = np.full(len(block_indices), np.inf)
            for user, cap in use.caps.items():
                term.caps[user] = cap.amount
        if use.budget is not None and use.budget.amount < np.inf:
            term.power = use.budget.amount
        elif not use.coefficients and term.most_power < np.inf:  # only the caps limit it
            term.power = term.most_power
        return term

    def _absorb_costs(self, group: Group, block_indices: Array, costs: Array) -> tuple[Channels, ChangeOfVariables]:
        """With ``Q = C^(1/2) · block · C^(1/2)`` the budget is a plain trace, and the channel is ``C^(-1/2) H``."""
        sides = self._blocks.sides[block_indices]
        side = sides.max()
        in_rate = block_indices.searchsorted(group.block_indices)
        H = np.zeros((len(block_indices), side, group.H.shape[2]), complex)
        H[in_rate, : group.H.shape[1]] = group.H[:, :side]
        conjugated = np.zeros(len(block_indices), bool)
        conjugated[in_rate] = group.conjugated

        costs = costs[:, :side, :side]
        costs = np.where(conjugated[:, None, None], costs.conj(), costs)
        if any(log_det.one_sided for log_det in group.coefficients) and not same(costs[in_rate], np.eye(side)):
            raise StructureError("`Q @ H.conj().T @ H` needs a plain trace budget; write `H @ Q @ H.conj().T`")
        root, inverse_root = _square_roots(costs + padding_identity(sides, side))

        if _is_real(H) and _is_real(root):
            H, root, inverse_root = H.real, root.real, inverse_root.real
        else:
            self._require_complex_blocks(group, block_indices)
        H = inverse_root @ H
        channels = read_channels(H if sides.min() == side else [h[:rx] for h, rx in zip(H, sides, strict=True)])
        return channels, ChangeOfVariables(block_indices, root, inverse_root, conjugated)

    def _require_complex_blocks(self, group: Group, block_indices: Array) -> None:
        """With complex data the optimum is complex, and a real block cannot reach it, unless it is a scalar."""
        in_real_log_det = any(log_det.is_real for log_det in group.coefficients)
        is_matrix = self._blocks.sides[block_indices] > 1
        is_real_matrix = is_matrix & (self._blocks.is_real[block_indices] | in_real_log_det)
        if is_real_matrix.any():
            raise real_covariance_error(self._blocks.name(block_indices[np.argmax(is_real_matrix)]))


def _structure_and_uplink(problem: cp.Problem) -> tuple[Structure, Uplink]:
    """From an earlier solve of `problem`, as far as Parameters allow."""
    structure, uplink = _cache.get(problem) or (Structure(problem), None)
    structure.refresh()
    if uplink is None or uplink.parametric:
        uplink = Uplink(structure)
    _cache[problem] = structure, uplink
    return structure, uplink


def _outputs_by_node(terms: list[Term]) -> dict[int, Outputs]:
    indices: dict[int, list[int]] = {}
    for index, term in enumerate(terms):
        for key in term.outputs:
            indices.setdefault(key, []).append(index)
    return {key: Outputs(np.array(own), *terms[own[0]].outputs[key][:2]) for key, own in indices.items()}


def _positions_by_label(labels: Array, count: int) -> list[Array]:
    """For each label under `count`, where it occurs, in rising order."""
    if count == 0:
        return []
    order = np.argsort(labels, kind="stable")
    return np.split(order, labels[order].searchsorted(np.arange(1, count)))


def _square_roots(C: Array) -> tuple[Array, Array]:
    """``C^(1/2)`` and ``C^(-1/2)`` for a stack of positive definite matrices."""
    eigenvalues, eigenvectors = np.linalg.eigh(C)
    roots = np.sqrt(eigenvalues)[:, None]
    return (eigenvectors * roots) @ herm(eigenvectors), (eigenvectors / roots) @ herm(eigenvectors)


def _is_real(A: Array) -> bool:
    """Whether each matrix of a stack is real, up to its own rounding."""
    return bool(np.all(np.abs(A.imag) <= ZERO_ENTRY * np.abs(A).max(axis=(1, 2), keepdims=True)))
