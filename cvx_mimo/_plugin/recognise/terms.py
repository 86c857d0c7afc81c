"""Capacity terms: the array problems inside a model, and how each one's answer goes back into it."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo._core.certificate import multipliers
from cvx_mimo._core.problem import Channels, Problem
from cvx_mimo._core.rate import traces
from cvx_mimo._core.solution import Solution
from cvx_mimo._inputs.problem import read_problem
from cvx_mimo._plugin.recognise.constraints import StandardConstraint

POWER_ROUNDING = 1e-12  # the relative error of a sum of powers


class TermSolution(NamedTuple):
    """A term's solution, and what the objective would gain from a nat of its rate and from a unit of its power."""

    solution: Solution
    rate_dual: float
    power_dual: float


class Output(NamedTuple):
    """A node of the model whose value is ``scale · rate + offset``; for a vector of rates, its `entry`."""

    scale: float = 1.0
    offset: float = 0.0
    entry: int = 0


class Limit(NamedTuple):
    """A row of a constraint that says ``slope · power <= slope · amount``, or ``==``."""

    constraint: StandardConstraint
    row: int
    slope: float
    amount: float

    @property
    def is_equality(self) -> bool:
        return self.constraint.sense == "=="

    def add_dual(self, dual: float) -> None:
        """Takes the dual of ``power <= amount``."""
        self.constraint.add_row_duals(dual / self.slope, self.row)


class ChangeOfVariables(NamedTuple):
    """``Q = root · block · root``, which makes ``tr(C · block)`` the plain trace of Q.

    Attributes:
        block_indices: The block of each of the term's users.
        root: The square root of each user's cost matrix C.
        conjugated: For each user, whether the block is conjugated first.
    """

    block_indices: Array
    root: Array
    inverse_root: Array
    conjugated: Array

    def covariances(self, blocks: Array) -> Array:
        """The term's Q, ``(1, users, rx, rx)``, from all the model's blocks."""
        return (self.root @ self._conjugate(blocks[self._index]) @ self.root)[None]

    def write_covariances(self, blocks: Array, Q: Array) -> None:
        blocks[self._index] = self._conjugate(self.inverse_root @ Q[0] @ self.inverse_root)

    def write_duals(self, cone_duals: Array, Z: Array) -> None:
        """A dual Z of ``Q ⪰ 0`` changes the other way, which keeps ``tr(Z Q)``."""
        cone_duals[self._index] = self._conjugate(self.root @ Z[0] @ self.root)

    @property
    def _index(self) -> tuple[Array, slice, slice]:
        rx = self.root.shape[-1]
        return self.block_indices, slice(rx), slice(rx)

    def _conjugate(self, matrices: Array) -> Array:
        return np.where(self.conjugated[:, None, None], matrices.conj(), matrices)


@dataclass(eq=False)
class Term:
    """One sum-power MAC inside a model, which meets the rest only through its rate and its total power.

    Attributes:
        kind: How it was written, for `explain`.
        channels: With the noise and the cost matrices absorbed.
        outputs: The nodes that depend on its rate, by their key.
        power: The total power, if it is a constant.
        change_of_variables: Between its covariances and the model's blocks. A ``cm.sum_capacity`` has neither this nor
            the attributes below.
        power_coefficients: For each `Affine` of the rest that holds the total power, by its `id`: the coefficient in
            each entry.
        budget: The row that limits the total power to a constant.
        cap_limits: The row behind each user's cap.
    """

    kind: str
    channels: Channels
    outputs: dict[int, Output]
    weights: Array | None = None
    caps: Array | None = None
    power: float | None = None
    change_of_variables: ChangeOfVariables | None = None
    power_coefficients: dict[int, Array] = field(default_factory=dict)
    budget: Limit | None = None
    cap_limits: dict[int, Limit] = field(default_factory=dict)

    @property
    def most_power(self) -> float:
        """What the caps allow in all."""
        return np.inf if self.caps is None else float(self.caps.sum())

    @property
    def is_infeasible(self) -> bool:
        """Whether a limit is negative, or the budget must be spent and the caps forbid it."""
        if self.caps is not None and self.caps.min() < 0:
            return True
        if self.power is not None and self.power < 0:
            return True
        if self.budget is None or not self.budget.is_equality:
            return False
        return self.budget.amount > self.most_power * (1 + POWER_ROUNDING)

    def problem(self, power: float) -> Problem:
        return read_problem(self.channels, power, self.weights, self.caps)

    def write_covariances(self, solution: Solution, blocks: Array) -> None:
        """Fills in this term's part of `blocks`."""
        if self.change_of_variables is not None:
            self.change_of_variables.write_covariances(blocks, self._with_forced_power(solution))

    def write_duals(self, answer: TermSolution, cone_duals: Array) -> None:
        """Fills in this term's part of `cone_duals`, and adds the duals of its budget and caps."""
        if self.change_of_variables is None:
            return
        solution, rate_dual, power_dual = answer
        cap_duals, own_cone_duals = multipliers(solution.problem, solution.Q, power_dual, rate_dual)
        self.change_of_variables.write_duals(cone_duals, own_cone_duals)
        if self.budget is not None:
            self.budget.add_dual(power_dual)
        for user, limit in self.cap_limits.items():
            limit.add_dual(cap_duals[user])

    def describe(self) -> str:
        """A line for `explain`."""
        _, users, rx, tx = self.channels.H.shape
        facts = [
            f"{users} users" if users > 1 else f"{users} user",
            f"rx = {rx}",
            f"tx = {tx}",
            "a variable power" if self.power is None else f"power {self.power:g}",
        ]
        if self.weights is not None:
            facts.append("weights")
        if self.caps is not None:
            facts.append("per-user caps")
        return f"{self.kind}: {', '.join(facts)}"

    def _with_forced_power(self, solution: Solution) -> Array:
        """The covariances, plus any power that must be spent although it earns nothing. More never lowers a rate."""
        Q, power = solution.Q, solution.problem.power
        spent = traces(Q)
        room = (power if self.caps is None else np.minimum(self.caps, power)) - spent
        unspent = power - spent.sum()
        # The rest of the model counts on all of a variable power.
        must_spend_all = self.power is None or (self.budget is not None and self.budget.is_equality)
        if must_spend_all and unspent > POWER_ROUNDING * power:
            extra = room * min(unspent / room.sum(), 1)
        else:
            forced = [user for user, limit in self.cap_limits.items() if limit.is_equality]
            extra = np.zeros(len(room))
            extra[forced] = room[forced]
        if not extra.any():
            return Q
        Q = Q.copy()
        Q[0, :, 0, 0] += np.maximum(extra, 0)  # every user has a first antenna
        return Q
