"""Capacity as a function of power."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from cvx_mimo._api.hints import PerUser
from cvx_mimo._core.arrays import Array
from cvx_mimo._core.problem import Channels
from cvx_mimo._core.solution import Settings, Solution
from cvx_mimo._inputs.channels import read_channels
from cvx_mimo._inputs.problem import read_problem
from cvx_mimo._plugin import compat
from cvx_mimo._plugin.conic import conic_rate
from cvx_mimo._plugin.formulation import Formulation, typical_power
from cvx_mimo._solvers.router import solve_problem

NEGLIGIBLE_POWER = 1e-6
"""A negative power within this share of the nominal one is a solver's rounding, and counts as zero."""


def sum_capacity(
    H: PerUser,
    power: float | cp.Expression,
    *,
    noise: ArrayLike = 1.0,
    noise_cov: PerUser | None = None,
    nominal_power: float | None = None,
) -> cp.Expression:
    r"""The sum capacity in nats, as a CVXPY atom: concave and increasing in `power`.

    .. math:: C(P) = \max \Big\{\log\det\Big(I + \sum_k H_k^H Q_k H_k / \sigma_k^2\Big) :
        Q_k \succeq 0, \ \sum_k \operatorname{tr} Q_k \le P \Big\}

    Args:
        H: Downlink channels, ``(users, rx, tx)`` or a sequence of ``(rx_k, tx)`` matrices.
        power: A concave scalar expression, in the unit of `noise`. The model holds it nonnegative.
        noise: The noise power: a scalar, or one value for each user.
        noise_cov: One noise covariance for each user, instead of `noise`.
        nominal_power: A guess at the power. Conic solvers are most accurate near it; ``"cgp"`` needs none.

    Returns:
        A scalar expression.

    Raises:
        ValueError: If an argument is bad.
        TypeError: If an argument does not hold numbers.

    Example:
        >>> p = cp.Variable()
        >>> prob = cp.Problem(cp.Minimize(p), [cm.sum_capacity([[[2.0]]], p) >= np.log(9)])
        >>> round(prob.solve(method="cgp"), 6)
        2.0
    """
    given = Formulation(read_channels(H, noise, noise_cov), power, nominal_power=nominal_power)
    return SumCapacity(given.power, CapacityCurve(given.data.channels, given.nominal_power))


class CapacityCurve:
    """An atom's data. CVXPY compares that when it merges equal terms, so it must not be a bare array."""

    def __init__(self, channels: Channels, nominal_power: float | None) -> None:
        self.channels, self.nominal_power = channels, nominal_power or typical_power(channels)

    def at(self, power: Array) -> Solution | None:
        if power.item() < -NEGLIGIBLE_POWER * self.nominal_power:
            return None
        return solve_problem(read_problem(self.channels, max(power.item(), 0)), Settings(tol=1e-10))


class SumCapacity(compat.ConcaveScalar):
    """The atom that `sum_capacity` returns."""

    def __init__(self, power: Any, curve: CapacityCurve) -> None:
        self.curve = curve
        super().__init__(power)

    def get_data(self) -> Any:
        return [self.curve]

    def name(self) -> str:
        return f"sum_capacity(H, {self.args[0].name()})"

    def is_incr(self, idx: int) -> bool:
        return True

    def numeric(self, values: list[Array]) -> float:
        solution = self.curve.at(np.asarray(values[0]))
        return -np.inf if solution is None else solution.value

    def _grad(self, values: list[Array]) -> list[Any]:
        solution = self.curve.at(np.asarray(values[0]))
        return [None if solution is None else scipy.sparse.csc_array([[solution.marginal]])]

    def _domain(self) -> list[cp.Constraint]:
        return [self.args[0] >= 0]


def canonicalize_capacity(
    atom: SumCapacity, args: list[cp.Expression], solver_context: Any = None
) -> tuple[cp.Expression, list[cp.Constraint]]:
    formulation = Formulation(atom.curve.channels, args[0], nominal_power=atom.curve.nominal_power)
    rate, cones = conic_rate(
        formulation.variable, formulation.coordinates, formulation.unit, None, compat.solver_name(solver_context)
    )
    return rate, cones + formulation.constraints
