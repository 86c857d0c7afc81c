"""A model at the current values of its Parameters: capacity terms, and the rest."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np

from cvx_mimo._core.arrays import Array, herm, hermitian_part
from cvx_mimo._inputs.channels import read_channels
from cvx_mimo._plugin.errors import NotConvexError, StructureError, quote
from cvx_mimo._plugin.recognise.affine import Values
from cvx_mimo._plugin.recognise.budgets import PowerRows, PowerUse
from cvx_mimo._plugin.recognise.groups import Group, group_signals
from cvx_mimo._plugin.recognise.log_dets import real_covariance
from cvx_mimo._plugin.recognise.structure import Structure
from cvx_mimo._plugin.recognise.terms import ChangeOfVariables, Term, TermSolution
from cvx_mimo._plugin.recognise.tolerances import same
from cvx_mimo._plugin.recognise.uplink import Uplink

_read_before: WeakKeyDictionary[cp.Problem, tuple[Structure, Uplink]] = WeakKeyDictionary()


class Model:
    def __init__(self, problem: cp.Problem) -> None:
        structure, uplink = _read_before.get(problem) or (Structure(problem), None)
        structure.refresh()
        if uplink is None or uplink.parametric:
            uplink = Uplink(structure)
        _read_before[problem] = structure, uplink
        self.structure, self._uplink, self._blocks = structure, uplink, uplink.blocks

        sites = list(structure.sites(list(uplink.open)))
        for affine, _ in sites:
            for key in affine.inputs.keys() & structure.hypographs.keys():
                raise StructureError(f"{quote(affine.inputs[key])} may appear only in one log_det and in its bound")
        rows = PowerRows(uplink, sites)
        self._groups = group_signals(uplink, [affine for affine, _ in sites]) + self._groups_of_formulations()
        owner = self._owners(rows)
        entries = _members(owner[rows.blocks], len(self._groups))
        self.terms = [
            self._term(group, blocks, rows.read(blocks, about))
            for group, blocks, about in zip(self._groups, _members(owner, len(self._groups)), entries, strict=True)
        ]
        for key, (atom, supply) in structure.atoms.items():
            power = None if supply.inputs else float(supply.offset.item())
            self.terms.append(
                Term("cm.sum_capacity", atom.curve.channels, {key: (1.0, 0.0)}, power=power, supply=supply)
            )
        self.rest = {statement: open_rows for statement, open_rows in rows.open.items() if open_rows.any()}
        """The constraints that no term accounts for, and which of their rows."""

    def rate_prices(self) -> list[float] | None:
        """If the objective is a sum of rates at constant powers and there is no rest: what it gains from each."""
        objective = self.structure.objective
        shown = {key for term in self.terms if term.power is not None for key in term.outputs}
        if self.rest or not objective.inputs.keys() <= shown:
            return None
        pulled = objective.pull_back(np.full((1, *objective.root.shape), self.structure.sign))
        prices = []
        for term in self.terms:
            price = sum(scale * pulled[key].real.item() for key, (scale, _) in term.outputs.items() if key in pulled)
            if price < 0 and term.users is not None:
                raise NotConvexError("the objective minimises a rate, which is concave; maximise it instead")
            prices.append(float(price))
        return prices

    @property
    def is_all_covariances(self) -> bool:
        """Whether the model has no other variables."""
        return not self.structure.hypographs and self.rate_prices() is not None

    def shown(self, rates: Sequence[float]) -> dict[int, float]:
        """The values of the capacity nodes when the terms have these rates."""
        return {
            key: value for term, rate in zip(self.terms, rates, strict=True) for key, value in term.shown(rate).items()
        }

    def value(self, rates: Sequence[float]) -> float:
        return float(self.structure.objective.value(self.shown(rates)).real.item())

    def breach(self, rates: Sequence[float], sizes: Values) -> float:
        """The worst `StandardConstraint.breach` of the rest, when the terms have these rates."""
        shown = self.shown(rates)
        return max((statement.breach(shown, sizes, rows) for statement, rows in self.rest.items()), default=0.0)

    def covariances(self) -> list[Array | None]:
        """Each term's covariances at the variables' current values, where it has any."""
        x = self.structure.layout.read()
        blocks = None if x is None else self._blocks.read(x)
        found = [None if blocks is None or t.users is None else t.users.covariances(blocks) for t in self.terms]
        return [
            Q if Q is None or np.iscomplexobj(t.channels.H) else Q.real for t, Q in zip(self.terms, found, strict=True)
        ]

    def write(self, answers: Sequence[TermSolution], *, duals: bool = True) -> None:
        """Sets the covariance variables, and all duals."""
        blocks, slack = np.zeros((2, len(self._blocks.sides), self._blocks.side, self._blocks.side), complex)
        for term, solved in zip(self.terms, answers, strict=True):
            term.write(solved, blocks, slack)
        x = self._blocks.lift(hermitian_part(blocks))
        self._uplink.confirm_implied(x)
        self.structure.layout.write(x)
        self._blocks.pay(slack)
        for group, solved in zip(self._groups, answers, strict=False):
            for signal, share in group.shares.items():
                signal.settle_hypograph(x, share * solved.rate_price)
        for formulation, users in self._uplink.of_formulations.items():
            formulation.set_cone_duals(slack[users] if duals else None)
        for statement in [*self.structure.statements, *(h.statement for h in self.structure.hypographs.values())]:
            if not duals:
                clear_dual(statement.constraint)
            elif statement.number is not None and statement.sense != "other":
                statement.pay()

    def _groups_of_formulations(self) -> list[Group]:
        groups = []
        for formulation, users in self._uplink.of_formulations.items():
            if any(np.isin(signal.heard, users).any() for signal in self._uplink.signals):
                raise StructureError("a log_det holds the covariances `prob.Q` of a rate that is also in the model")
            outputs = {id(node): (1.0, 0.0) for node in self.structure.rates[formulation]}
            H, plain = formulation.data.H[0], np.zeros(len(users), bool)
            groups.append(
                Group("prob.rate", np.array(users), H, plain, outputs, {}, formulation.data.weights, formulation.unit)
            )
        return groups

    def _owners(self, rows: PowerRows) -> Array:
        """The group of each block. One that nobody hears joins those it shares a budget with."""
        owner = np.full(len(self._blocks.sides), -1)
        for index, group in enumerate(self._groups):
            owner[group.blocks] = index
        for block in np.flatnonzero(owner < 0):
            peers = owner[rows.blocks[np.isin(rows.rows, rows.rows[rows.blocks == block])]]
            silent = [index for index, group in enumerate(self._groups) if not len(group.blocks)]
            owner[block] = next(iter([*peers[peers >= 0], *silent, 0]))
        return owner

    def _term(self, group: Group, blocks: Array, spending: PowerUse) -> Term:
        if not len(blocks):
            raise StructureError("a log_det has all-zero channels and no covariance of its own; leave it out")
        sides, heard = self._blocks.sides[blocks], blocks.searchsorted(group.blocks)
        side = sides.max()
        H, conjugated = np.zeros((len(blocks), side, group.H.shape[2]), complex), np.zeros(len(blocks), bool)
        H[heard, : group.H.shape[1]], conjugated[heard] = group.H[:, :side], group.conjugated
        prices = spending.prices[:, :side, :side]
        prices = np.where(conjugated[:, None, None], prices.conj(), prices)
        if any(signal.one_sided for signal in group.shares) and not same(prices[heard], np.eye(side)):
            raise StructureError("`Q @ H.conj().T @ H` needs a plain trace budget; write `H @ Q @ H.conj().T`")
        root, inverse_root = _roots(prices + (np.arange(side) >= sides[:, None, None]) * np.eye(side))

        # A real covariance loses nothing only if the whole problem is real.
        is_real = all(np.all(np.abs(A.imag) <= 1e-13 * np.abs(A).max(axis=(1, 2), keepdims=True)) for A in (H, root))
        restricted = (sides > 1) & (self._blocks.is_real[blocks] | any(signal.is_real for signal in group.shares))
        if is_real:
            H, root, inverse_root = H.real, root.real, inverse_root.real
        elif restricted.any():
            raise real_covariance(self._blocks.name(blocks[np.argmax(restricted)]))
        H = inverse_root @ H
        channels = read_channels(H if sides.min() == side else [h[:rx] for h, rx in zip(H, sides, strict=True)])

        term = Term(
            group.kind, channels, group.outputs, users=ChangeOfVariables(blocks, root, inverse_root, conjugated)
        )
        term.spending, term.budget, term.cap_limits = spending.uses, spending.budget, spending.caps
        term.variables = self._blocks.variables(blocks) if spending.uses else ()
        term.variable_unit = group.unit
        if group.weights is not None:
            term.weights = np.zeros(len(blocks))
            term.weights[heard] = group.weights
        if spending.caps:
            term.caps = np.array([spending.caps[k].amount if k in spending.caps else np.inf for k in range(len(H))])
        if spending.budget is not None and spending.budget.amount < np.inf:
            term.power = spending.budget.amount
        elif not spending.uses and term.most_power < np.inf:
            term.power = term.most_power
        return term


def clear_dual(constraint: cp.Constraint) -> None:
    for variable in constraint.dual_variables:
        variable.save_value(None)


def _members(labels: Array, count: int) -> list[Array]:
    """The positions of each label, in order."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, labels[order].searchsorted(np.arange(1, count)))[:count]


def _roots(prices: Array) -> tuple[Array, Array]:
    levels, axes = np.linalg.eigh(prices)
    return (axes * np.sqrt(levels)[:, None]) @ herm(axes), (axes / np.sqrt(levels)[:, None]) @ herm(axes)
