"""What a problem holds, as it was written. It is read once, whatever values its Parameters take."""

from collections.abc import Iterator
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import cvxpy as cp

from cvx_mimo._plugin.capacity_atom import SumCapacity
from cvx_mimo._plugin.formulation import Formulation
from cvx_mimo._plugin.nodes import LOGARITHMS, key_of
from cvx_mimo._plugin.rate_atom import UplinkRate
from cvx_mimo._plugin.recognise.affine import Affine
from cvx_mimo._plugin.recognise.leaves import Leaves
from cvx_mimo._plugin.recognise.standard_constraint import StandardConstraint
from cvx_mimo._plugin.region_atom import LeastPower

_cache: WeakKeyDictionary[cp.Problem, "Inventory"] = WeakKeyDictionary()


class WrittenLog(NamedTuple):
    """A ``log_det``, a ``log`` or a ``log1p``, and its argument."""

    node: Any
    argument: Affine


class Inventory:
    """A problem's objective and constraints, and the nodes in them that may be rates. Nodes are by their key.

    Attributes:
        sign: 1 if the objective is maximised, and −1 if it is minimised.
        constraints: The problem's own. One that is listed twice has one dual, and counts once.
        log_dets: Each log_det that holds a variable.
        logs: Each ``log`` or ``log1p`` that does.
        rate_atoms: The ``prob.rate`` nodes of each `SumPowerMAC`.
        capacity_atoms: Each ``cm.sum_capacity`` node, with its power.
        regions: The atom of each ``cm.RateRegion``.
        leaves: All variables and Parameters.
    """

    def __init__(self, problem: cp.Problem) -> None:
        self.objective = Affine(problem.objective.expr)
        self.sign = 1.0 if isinstance(problem.objective, cp.Maximize) else -1.0
        self.constraints = [StandardConstraint(each) for each in {id(c): c for c in problem.constraints}.values()]
        self.log_dets: dict[int, WrittenLog] = {}
        self.logs: dict[int, WrittenLog] = {}
        self.rate_atoms: dict[Formulation, list[UplinkRate]] = {}
        self.capacity_atoms: dict[int, tuple[SumCapacity, Affine]] = {}
        self.regions: dict[int, LeastPower] = {}
        self._formulations: dict[int, Formulation] = {}  # the first with each variable
        self._searched: set[int] = set()

        self.leaves = Leaves(self._all_leaves())
        self._search(self.objective)
        for constraint in self.constraints:
            for argument in constraint.arguments if constraint.psd_variable is None else ():
                self._search(argument)

    @classmethod
    def of(cls, problem: cp.Problem) -> "Inventory":
        """At the current values of its Parameters."""
        if problem not in _cache:
            _cache[problem] = cls(problem)
        _cache[problem].refresh()
        return _cache[problem]

    def refresh(self) -> None:
        """Forgets the values of Parameters."""
        self.leaves.require_parameters_to_agree()
        for formulation in self.rate_atoms:
            formulation.refresh()
        self.objective.refresh()
        for constraint in self.constraints:
            constraint.refresh()

    def _all_leaves(self) -> Iterator[Any]:
        yield from self.objective.leaves
        for constraint in self.constraints:
            if constraint.psd_variable is not None:
                yield constraint.psd_variable
            else:
                for argument in constraint.arguments:
                    yield from argument.leaves

    def _search(self, affine: Affine) -> None:
        for key, arguments in affine.nonlinear.items():
            node = affine.inputs[key]
            if key in self._searched:
                continue
            self._searched.add(key)
            if type(node) in LOGARITHMS:
                (self.log_dets if type(node) is cp.log_det else self.logs)[key] = WrittenLog(node, arguments[0])
            elif type(node) is UplinkRate and key_of(node.args[0]) == key_of(node.formulation.variable):
                formulation = self._formulations.setdefault(key_of(node.args[0]), node.formulation)
                self.rate_atoms.setdefault(formulation, []).append(node)
            elif type(node) is SumCapacity:
                self.capacity_atoms[key] = node, arguments[0]
            elif type(node) is LeastPower:
                self.regions[key] = node
            for argument in arguments:
                self._search(argument)
