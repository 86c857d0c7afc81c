"""Capacity as a function of power."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from cvx_mimo._api.hints import PerUser
from cvx_mimo._core.arrays import Array
from cvx_mimo._core.channels import Channels
from cvx_mimo._core.solutions import Settings
from cvx_mimo._inputs.channels import count_axes, read_channels
from cvx_mimo._inputs.numbers import one_each, scalar
from cvx_mimo._inputs.problems import read_draws, read_problem
from cvx_mimo._plugin import compat
from cvx_mimo._plugin.conic import conic_rate
from cvx_mimo._plugin.formulation import Formulation, typical_power
from cvx_mimo._plugin.rate_atom import ConcaveAtom
from cvx_mimo._solvers.router import solve_each
from cvx_mimo.stored import stored_as

NEGLIGIBLE_POWER = 1e-6
"""A negative power within this share of the nominal one is a solver's rounding, and counts as zero."""


def sum_capacity(
    H: PerUser,
    power: ArrayLike | cp.Expression,
    *,
    noise: ArrayLike = 1.0,
    noise_cov: PerUser | None = None,
    nominal_power: ArrayLike | None = None,
) -> cp.Expression:
    r"""The sum capacity in nats, as a CVXPY atom: concave and increasing in `power`.

    .. math:: C(P) = \max \Big\{\log\det\Big(I + \sum_k H_k^H Q_k H_k / \sigma_k^2\Big) :
        Q_k \succeq 0, \ \sum_k \operatorname{tr} Q_k \le P \Big\}

    Args:
        H: Downlink channels, ``(users, rx, tx)`` or a sequence of ``(rx_k, tx)`` matrices; or those of many cells,
            ``(cells, users, rx, tx)``.
        power: A concave expression in the unit of `noise`: a scalar, or ``(cells,)``. With many cells, a scalar is the
            power of each. The model holds it nonnegative.
        noise: The noise power: a scalar, or one value for each user; for many cells, ``(cells, users)``, where either
            length may be 1.
        noise_cov: One noise covariance for each user, instead of `noise`.
        nominal_power: A guess at the power. Conic solvers are most accurate near it; ``"cgp"`` needs none.

    Returns:
        A nonnegative expression: a scalar, or ``(cells,)``.

    Raises:
        ValueError: If an argument is bad.
        TypeError: If an argument does not hold numbers.

    Example:
        >>> p = cp.Variable()
        >>> prob = cp.Problem(cp.Minimize(p), [cm.sum_capacity([[[2.0]]], p) >= np.log(9)])
        >>> round(prob.solve(method="cgp"), 6)
        2.0
    """
    if count_axes(H) < 4:
        given = Formulation(read_channels(H, noise, noise_cov), power, nominal_power=nominal_power)
        return SumCapacity(given.power, CapacityCurve([given.data.channels], [given.nominal_power]))

    all_cells = read_draws(read_channels(H, noise, noise_cov, many=True), 0.0)
    if len(all_cells.shape) > 1 or all_cells.shape == (0,):
        shape = all_cells.shape
        raise ValueError(f"H must have shape (cells, users, rx, tx) with at least one cell, got {shape} cells")
    (count,) = all_cells.shape
    cells = [all_cells.take(cell).channels for cell in range(count)]
    nominal: Sequence[float | None] = [None] * count
    if nominal_power is not None:
        given_powers = one_each(nominal_power, "nominal_power", count, item="cell")
        nominal = [scalar(each, "nominal_power", positive=True) for each in given_powers]
    if not isinstance(power, cp.Expression):
        powers = zip(cells, one_each(power, "power", count, item="cell"), strict=True)
        power = cp.Constant(np.array([read_problem(channels, each).power for channels, each in powers]))
    elif power.shape not in ((), (count,)) or not power.is_real():
        raise ValueError(f"power must be real, and a scalar or of shape ({count},); got the shape {power.shape}")
    return SumCapacity(cp.promote(power, (count,)), CapacityCurve(cells, nominal))


@stored_as("capacity curve")
class CapacityCurve:
    """An atom's data. CVXPY compares that when it merges equal terms, so it must not be a bare array."""

    def __init__(self, cells: Sequence[Channels], nominal_powers: Sequence[float | None]) -> None:
        self.cells = list(cells)
        pairs = zip(cells, nominal_powers, strict=True)
        self.nominal_powers = np.array([nominal or typical_power(channels) for channels, nominal in pairs])

    def at(self, power: Array) -> tuple[Array, Array]:
        """Each cell's capacity, which is −∞ at a negative power, and its derivative."""
        powers = np.ravel(power)
        problems = [read_problem(channels, max(each, 0)) for channels, each in zip(self.cells, powers, strict=True)]
        solutions = solve_each(problems, Settings(tol=1e-10))
        values, marginals = np.array([(solution.value, solution.marginal) for solution in solutions]).T
        return np.where(powers < -NEGLIGIBLE_POWER * self.nominal_powers, -np.inf, values), marginals


@stored_as("capacity atom")
class SumCapacity(ConcaveAtom):
    """The atom that `sum_capacity` returns."""

    def __init__(self, power: Any, curve: CapacityCurve) -> None:
        self.curve = curve
        super().__init__(power)

    def get_data(self) -> Any:
        return [self.curve]

    def name(self) -> str:
        return f"sum_capacity(H, {self.args[0].name()})"

    def shape_from_args(self) -> tuple[int, ...]:
        return tuple(self.args[0].shape)

    def is_incr(self, idx: int) -> bool:
        return True

    def numeric(self, values: list[Array]) -> Any:
        capacities, _ = self.curve.at(values[0])
        return capacities if self.shape else capacities.item()

    def _grad(self, values: list[Array]) -> list[Any]:
        capacities, marginals = self.curve.at(values[0])
        return [scipy.sparse.diags_array(marginals).tocsc() if np.isfinite(capacities).all() else None]

    def _domain(self) -> list[cp.Constraint]:
        return [self.args[0] >= 0]


def canonicalize_capacity(
    atom: SumCapacity, args: list[cp.Expression], solver_context: Any = None
) -> tuple[cp.Expression, list[cp.Constraint]]:
    solver = compat.solver_name(solver_context)
    powers = [args[0][cell] for cell in range(atom.size)] if atom.shape else args
    rates, constraints = [], []
    for channels, power, nominal in zip(atom.curve.cells, powers, atom.curve.nominal_powers, strict=True):
        formulation = Formulation(channels, power, nominal_power=nominal)
        rate, cones = conic_rate(
            formulation.variable, formulation.data, formulation.coordinates, formulation.unit, solver
        )
        rates.append(rate)
        constraints += cones + formulation.constraints
    return cp.hstack(rates) if atom.shape else rates[0], constraints
