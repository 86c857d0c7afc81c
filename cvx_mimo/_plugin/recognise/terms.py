"""Capacity terms: the array problems inside a model, and how each one's answer goes back into it."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo._core.certificate import multipliers
from cvx_mimo._core.channels import Channels
from cvx_mimo._core.limits import Limits
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.rate import traces
from cvx_mimo._core.solutions import Solution
from cvx_mimo._inputs.problems import read_problem
from cvx_mimo._plugin.recognise.budgets import Limit
from cvx_mimo._plugin.recognise.own_rows import OwnRows

POWER_ROUNDING = 1e-12  # the relative error of a sum of powers


class TermSolution(NamedTuple):
    """A term's solution, and what the objective would gain from a nat of its rate and from a unit of its power."""

    solution: Solution
    rate_dual: float
    power_dual: float


class Placement(NamedTuple):
    """``Q[tone, user] = cost · block``, which makes a budget with prices the plain trace of Q.

    Attributes:
        block_indices: The term's blocks. The other arrays have an entry for each.
    """

    block_indices: Array
    tones: Array
    users: Array
    costs: Array

    def covariances(self, blocks: Array, shape: tuple[int, ...]) -> Array:
        """The term's Q, from all the model's blocks."""
        Q, side = np.zeros(shape, complex), shape[-1]
        Q[self.tones, self.users] = self.costs[:, None, None] * blocks[self.block_indices, :side, :side]
        return Q

    def write(self, blocks: Array, Q: Array, *, is_dual: bool = False) -> None:
        """A dual Z of ``Q ⪰ 0`` changes the other way, which keeps ``tr(Z Q)``."""
        factors, side = self.costs if is_dual else 1 / self.costs, Q.shape[-1]
        blocks[self.block_indices, :side, :side] = factors[:, None, None] * Q[self.tones, self.users]


@dataclass(eq=False)
class Term:
    """One array problem inside a model, which meets the rest only through its rate and its total power.

    Attributes:
        kind: How it was written, for `explain`.
        channels: With the noise and the costs absorbed.
        power: The total power, if it is a constant.
        placement: Of its covariances among the model's blocks. A ``cm.sum_capacity`` has neither this nor the
            attributes below.
        budget: The row that limits the total power to a constant.
        cap_limits: The row behind each user's cap.
        own_rows: If it is a water-filling or a single link, and has more than a budget.
        limits: What they come to.
    """

    kind: str
    channels: Channels
    weights: Array | None = None
    caps: Array | None = None
    power: float | None = None
    placement: Placement | None = None
    budget: Limit | None = None
    cap_limits: dict[int, Limit] = field(default_factory=dict)
    own_rows: OwnRows | None = None
    limits: Limits | None = None

    @property
    def most_power(self) -> float:
        """No more than this fits within the caps."""
        return np.inf if self.caps is None else float(self.caps.sum())

    @property
    def has_a_point(self) -> bool:
        """Not if a cap or the budget is negative, or the budget must be spent and the caps forbid it."""
        if (self.caps is not None and self.caps.min() < 0) or (self.power is not None and self.power < 0):
            return False
        must_be_spent = self.budget is not None and self.budget.is_equality
        return not must_be_spent or (self.power or 0) <= self.most_power * (1 + POWER_ROUNDING)

    def problem(self, power: float) -> Problem:
        if self.limits is None:
            return read_problem(self.channels, power, self.weights, self.caps)
        return Problem(self.channels, self.limits, self.weights)

    def covariances(self, solution: Solution, placement: Placement) -> Array:
        """With any power that must be spent although it earns nothing. More never lowers a rate."""
        Q, power = solution.Q, solution.problem.power
        if self.limits is not None:
            return Q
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
        users, firsts = np.unique(placement.users, return_index=True)
        Q[placement.tones[firsts], users, 0, 0] += np.maximum(extra, 0)  # every block has a first antenna
        return Q

    def duals(self, answer: TermSolution, row_duals: Array) -> Array:
        """Fills in this term's part of `row_duals`, and returns the duals of its ``Q ⪰ 0``."""
        solution, rate_dual, power_dual = answer
        if self.budget is not None:
            row_duals[self.budget.row] = power_dual / self.budget.slope
        if self.own_rows is not None:
            prices, cone_duals = self.own_rows.duals(solution)
            row_duals[self.own_rows.numbers] = rate_dual * prices
            return rate_dual * cone_duals
        cap_duals, cone_duals = multipliers(solution.problem, solution.Q, power_dual, rate_dual)
        for user, cap in self.cap_limits.items():
            row_duals[cap.row] = cap_duals[user] / cap.slope
        return cone_duals

    def describe(self) -> str:
        """A line for `explain`."""
        tones, users, rx, tx = self.channels.H.shape
        facts = [f"{tones} tones"] if tones > 1 else []
        facts += [f"{users} users" if users > 1 else f"{users} user", f"rx = {rx}", f"tx = {tx}"]
        if self.power != np.inf:
            facts.append("a variable power" if self.power is None else f"power {self.power:g}")
        if self.weights is not None:
            facts.append("weights")
        if self.caps is not None:
            facts.append("per-user caps")
        if self.own_rows is not None and len(self.own_rows.numbers):
            facts.append("masks or floors" if rx == 1 else "linear limits")
        return f"{self.kind}: {', '.join(facts)}"
