"""Capacity terms: the array problems inside a model, and how each one's answer goes back into it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo._core.certificate import multipliers
from cvx_mimo._core.problem import Channels, Problem
from cvx_mimo._core.rate import traces
from cvx_mimo._core.solution import Solution
from cvx_mimo._inputs.problem import read_problem
from cvx_mimo._plugin.recognise.affine import Affine
from cvx_mimo._plugin.recognise.constraints import StandardConstraint


class TermSolution(NamedTuple):
    """A term's answer, and what the objective would gain from a nat of its rate and from a unit of its power."""

    solution: Solution
    rate_price: float
    power_price: float


class Limit(NamedTuple):
    """A row of a constraint that says ``slope · power <= slope · amount``, or ``==``."""

    statement: StandardConstraint
    row: int
    slope: float
    amount: float

    @property
    def exact(self) -> bool:
        return self.statement.sense == "=="

    def pay(self, price: float) -> None:
        self.statement.owed().reshape(-1)[self.row] += price / self.slope


class ChangeOfVariables(NamedTuple):
    """How the blocks of a term become covariances with a plain budget: ``block = root⁻¹ Q root⁻¹``."""

    blocks: Array
    root: Array
    inverse_root: Array
    conjugated: Array

    def covariances(self, blocks: Array) -> Array:
        side = self.root.shape[-1]
        return (self.root @ self._turned(blocks[self.blocks, :side, :side]) @ self.root)[None]

    def place(self, blocks: Array, Q: Array, *, dual: bool = False) -> None:
        root = self.root if dual else self.inverse_root
        blocks[self.blocks, : root.shape[-1], : root.shape[-1]] = self._turned(root @ Q[0] @ root)

    def _turned(self, matrices: Array) -> Array:
        return np.where(self.conjugated[:, None, None], matrices.conj(), matrices)


@dataclass(eq=False)
class Term:
    kind: str
    channels: Channels
    outputs: dict[int, tuple[float, float]]
    """For each node that shows this rate: its value is ``scale · rate + offset``."""
    weights: Array | None = None
    caps: Array | None = None
    power: float | None = None
    """The budget, if it is a constant."""
    supply: Affine | None = None
    """For the atom: its argument."""
    users: ChangeOfVariables | None = None
    """For other terms: their blocks."""
    variables: Sequence[int] = ()
    """The `id` of each variable that holds its blocks."""
    variable_unit: float = 1.0
    """The power that those variables count in."""
    spending: dict[int, Array] = field(default_factory=dict)
    """For each affine expression that holds the power spent, by its `id`: the coefficients."""
    budget: Limit | None = None
    cap_limits: dict[int, Limit] = field(default_factory=dict)

    @property
    def most_power(self) -> float:
        return np.inf if self.caps is None else float(self.caps.sum())

    @property
    def is_infeasible(self) -> bool:
        if (self.caps is not None and self.caps.min() < 0) or (self.power or 0) < 0:
            return True
        return self.budget is not None and self.budget.exact and self.budget.amount > self.most_power * (1 + 1e-12)

    def problem(self, power: float) -> Problem:
        return read_problem(self.channels, power, self.weights, self.caps)

    def shown(self, rate: Any) -> dict[int, Any]:
        return {key: scale * rate + offset for key, (scale, offset) in self.outputs.items()}

    def write(self, solved: TermSolution, blocks: Array, slack: Array) -> None:
        """Fills in this term's `blocks` and their multipliers, and credits its budget and caps."""
        solution, rate_price, power_price = solved
        if self.users is None:
            return
        cap_prices, multiplier = multipliers(solution.problem, solution.Q, power_price, rate_price)
        self.users.place(blocks, self._spent_in_full(solution))
        self.users.place(slack, multiplier, dual=True)
        if self.budget is not None:
            self.budget.pay(power_price)
        for user, limit in self.cap_limits.items():
            limit.pay(cap_prices[user])

    def _spent_in_full(self, solution: Solution) -> Array:
        """The covariances, plus any power that must be spent although it earns nothing."""
        Q = solution.Q
        room = (
            solution.problem.power if self.caps is None else np.minimum(self.caps, solution.problem.power)
        ) - traces(Q)
        extra = np.zeros(len(room))
        forced = [user for user, limit in self.cap_limits.items() if limit.exact]
        extra[forced] = room[forced]
        left = solution.problem.power - traces(Q).sum()
        if (
            self.power is None or (self.budget is not None and self.budget.exact)
        ) and left > 1e-12 * solution.problem.power:
            extra = room * min(left / room.sum(), 1)
        if not extra.any():
            return Q
        Q = Q.copy()
        Q[0, :, 0, 0] += np.maximum(extra, 0)
        return Q

    def describe(self) -> str:
        _, users, rx, tx = self.channels.H.shape
        power = "a variable power" if self.power is None else f"power {self.power:g}"
        extras = [", weights"] * (self.weights is not None) + [", per-user caps"] * (self.caps is not None)
        return f"{self.kind}: {users} user{'s' * (users > 1)}, rx = {rx}, tx = {tx}, {power}{''.join(extras)}"
