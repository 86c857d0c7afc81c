"""Capacity as a function of power."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from cvx_mimo._inputs.channels import Channels, read_channels
from cvx_mimo._inputs.numbers import Array, scalar
from cvx_mimo._inputs.problem import Settings, read_problem
from cvx_mimo._plugin import compat
from cvx_mimo._plugin.conic import conic_rate
from cvx_mimo._plugin.pieces import Pieces, typical_power
from cvx_mimo._result import Result
from cvx_mimo._solve.dispatch import solve_problem

NEGLIGIBLE_POWER = 1e-6
"""A negative power within this share of the nominal one is a solver's rounding, and counts as zero."""


def sum_capacity(
    H: ArrayLike | Sequence[ArrayLike],
    power: float | cp.Expression,
    *,
    noise: ArrayLike = 1.0,
    noise_cov: ArrayLike | Sequence[ArrayLike] | None = None,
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

    Example:
        >>> p = cp.Variable()
        >>> prob = cp.Problem(cp.Minimize(p), [cm.sum_capacity([[[2.0]]], p) >= np.log(9)])
        >>> round(prob.solve(method="cgp"), 6)
        2.0
    """
    given = Pieces(read_channels(H, noise, noise_cov), power, nominal_power=nominal_power)
    return SumCapacity(given.power, CapacityCurve(given.data.channels, given.nominal_power))


class CapacityCurve:
    """An atom's data. CVXPY compares that when it merges equal terms, so it must not be a bare array."""

    def __init__(self, channels: Channels, nominal_power: float | None) -> None:
        self.channels, self.nominal_power = channels, nominal_power or typical_power(channels)

    def at(self, power: Array) -> Result | None:
        if power.item() < -NEGLIGIBLE_POWER * self.nominal_power:
            return None
        return solve_problem(read_problem(self.channels, scalar(max(power.item(), 0), "power")), Settings(tol=1e-10))


class SumCapacity(compat.ConcaveScalar):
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
        result = self.curve.at(np.asarray(values[0]))
        return -np.inf if result is None else result.value

    def _grad(self, values: list[Array]) -> list[Any]:
        result = self.curve.at(np.asarray(values[0]))
        return [None if result is None else scipy.sparse.csc_array([[result.marginal]])]

    def _domain(self) -> list[cp.Constraint]:
        return [self.args[0] >= 0]


def canonicalize_capacity(
    atom: SumCapacity, args: list[cp.Expression], solver_context: Any = None
) -> tuple[cp.Expression, list[cp.Constraint]]:
    pieces = Pieces(atom.curve.channels, args[0], nominal_power=atom.curve.nominal_power)
    rate, cones = conic_rate(pieces.variable, pieces.coordinates, pieces.unit, None, compat.solver_name(solver_context))
    return rate, cones + pieces.constraints
