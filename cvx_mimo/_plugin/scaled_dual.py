"""A limit that is stated in one unit, and shows its dual in another."""

from typing import Any

import cvxpy as cp

from cvx_mimo.stored import stored_as


@stored_as("scaled dual")
class ScaledDual(cp.Variable):
    unit = 1.0

    def save_value(self, value: Any, *args: Any, **kwargs: Any) -> None:
        super().save_value(None if value is None else value / self.unit, *args, **kwargs)


def at_most(shares: cp.Expression, limit: Any, unit: float) -> cp.Constraint:
    """``unit * shares <= limit`` as far as its dual goes, but well scaled for the solver whatever the unit."""
    constraint = shares <= limit / unit
    constraint.dual_variables = [ScaledDual(constraint.shape)]
    constraint.dual_variables[0].unit = unit
    return constraint


def multiplier_of(constraint: cp.Constraint) -> Any:
    """The dual of the constraint as it is stated, which `at_most` shows in other units."""
    (dual,) = constraint.dual_variables
    return dual.value * dual.unit if type(dual) is ScaledDual else dual.value
