"""The variable, the rate and the constraints behind `SumPowerMAC` and `sum_capacity`."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse

from cvx_mimo._core.arrays import Array
from cvx_mimo._core.certificate import multipliers
from cvx_mimo._core.channels import Channels
from cvx_mimo._core.hermitian import embedded
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.solutions import Solution
from cvx_mimo._inputs.numbers import scalar
from cvx_mimo._inputs.problems import at_power, read_problem
from cvx_mimo._plugin import compat
from cvx_mimo._plugin.coordinates import Coordinates
from cvx_mimo._plugin.parameters import ParametricData, parameters_of, value_of
from cvx_mimo._plugin.rate_atom import UplinkRate
from cvx_mimo._plugin.scaled_dual import at_most
from cvx_mimo.stored import stored_as

TYPICAL_SNR = 10.0


@stored_as("formulation")
class Formulation:
    """One capacity problem in CVXPY's terms. Each part is built when first read, and then holds the last solution."""

    source: ParametricData | None = None
    """What `data` is read from again at each solve, if it holds Parameters."""

    def __init__(
        self, channels: Channels, power: Any, weights: Any = None, user_power: Any = None, nominal_power: Any = None
    ) -> None:
        if isinstance(power, cp.Expression):
            if power.size != 1 or not power.is_real():
                raise ValueError(f"power must be a real scalar, got an expression of shape {power.shape}")
            self.power: cp.Expression | float = power if power.ndim == 0 else cp.sum(power)
            self.data = read_problem(channels, 0.0, weights, user_power)
        else:
            self.data = read_problem(channels, power, weights, user_power)
            self.power = self.data.power
        self.nominal_power = None if nominal_power is None else scalar(nominal_power, "nominal_power", positive=True)
        self.solution: Solution | None = None

    @property
    def has_fixed_power(self) -> bool:
        return isinstance(self.power, float) or not self.power.variables()

    @property
    def parameters(self) -> list[cp.Parameter]:
        """Those of the channels, the noise and the weights."""
        return [] if self.source is None else self.source.parameters

    def refresh(self) -> None:
        """Reads their current values."""
        if self.source is not None:
            channels, weights = self.source.read()
            limits = self.data.limits
            self.data = read_problem(channels, limits.power, weights, limits.caps)._replace(limits=limits)

    def problem(self) -> Problem:
        """At the current value of a fixed power."""
        self.refresh()
        if isinstance(self.power, float):
            return self.data
        return at_power(self.data, value_of(self.power))

    @cached_property
    def unit(self) -> float:
        """The power that the variable counts in, and at which the conic model is well scaled."""
        if self.nominal_power is not None:
            return self.nominal_power
        if self.has_fixed_power and all(p.value is not None for p in parameters_of(self.power)):
            spendable = self.data.with_power(scalar(value_of(self.power), "power")).spendable
            return spendable or typical_power(self.data.channels)
        return typical_power(self.data.channels)

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.data.channels)

    @cached_property
    def variable(self) -> cp.Variable:
        variable = cp.Variable(self.coordinates.size)
        self._write_variable(variable)
        return variable

    @cached_property
    def rate(self) -> UplinkRate:
        return UplinkRate(self.variable, self)

    @property
    def traces(self) -> cp.Expression:
        """Each user's power, in `unit`."""
        return self._trace_matrix @ self.variable

    @cached_property
    def limits(self) -> list[cp.Constraint]:
        """The budget, and the caps if there are any."""
        limits = [at_most(self._identity @ self.variable, self.power, self.unit)]
        if self._capped.any():
            traces = self._trace_matrix[np.flatnonzero(self._capped)] @ self.variable
            limits.append(at_most(traces, np.asarray(self.data.caps)[self._capped], self.unit))
        self._write_limits(limits)
        return limits

    @cached_property
    def cones(self) -> list[cp.Constraint]:
        """``Q_k ⪰ 0`` for each user, or one inequality for all if each has one antenna."""
        if self.data.H.shape[2] == 1:
            cones = [self.variable >= 0]
        else:
            by_user = map(self.coordinates.of_user, range(self.data.H.shape[1]))
            cones = [_combination(embedded(basis), self.variable[where]) >> 0 for where, basis in by_user]
        self._write_cones(cones)
        return cones

    @property
    def constraints(self) -> list[cp.Constraint]:
        return self.limits + self.cones

    def covariances(self) -> Array | None:
        """The variable's value, in the units of power."""
        if "variable" not in self.__dict__:
            return None if self.solution is None else self.solution.Q
        return None if self.variable.value is None else self.unit * self.coordinates.blocks(self.variable.value)

    def hold(self, solution: Solution) -> None:
        """Writes `solution` into the parts that exist, and keeps it for those that do not yet."""
        self.solution = solution
        built = self.__dict__
        if "variable" in built:
            self._write_variable(self.variable)
        if "limits" in built:
            self._write_limits(self.limits)
        if "cones" in built:
            self._write_cones(self.cones)

    def set_cone_duals(self, slack: Array) -> None:
        """Sets the duals of `cones` from the multipliers of the covariances."""
        self.solution = None
        self._write_cone_duals(self.cones, slack)

    def copy_solution(self, other: "Formulation") -> None:
        """Takes over what a solver found for the same problem in another unit."""
        x = other.variable.value
        self.variable.save_value(None if x is None else x * (other.unit / self.unit))
        for ours, theirs in zip(self.constraints, other.constraints, strict=True):
            unit = self.unit if any(ours is limit for limit in self.limits) else self.unit / other.unit
            ours.save_dual_value(None if theirs.dual_value is None else theirs.dual_value * unit)

    @property
    def _identity(self) -> Array:
        return self.coordinates.vector(self.data.zeros() + np.eye(self.data.H.shape[2]))

    @property
    def _trace_matrix(self) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array((self._identity, np.arange(self.coordinates.size), self.coordinates.offsets))

    @property
    def _capped(self) -> Array:
        return np.isfinite(np.inf if self.data.caps is None else self.data.caps)

    def _write_variable(self, variable: cp.Variable) -> None:
        if self.solution is not None:
            variable.save_value(self.coordinates.vector(self.solution.Q) / self.unit)

    def _write_limits(self, limits: list[cp.Constraint]) -> None:
        if self.solution is not None:
            limits[0].save_dual_value(self.unit * self.solution.marginal)
            for caps in limits[1:]:
                prices, _ = multipliers(self.solution.problem, self.solution.Q, self.solution.marginal)
                caps.save_dual_value(self.unit * prices[self._capped])

    def _write_cones(self, cones: list[cp.Constraint]) -> None:
        if self.solution is not None:
            self._write_cone_duals(
                cones, multipliers(self.solution.problem, self.solution.Q, self.solution.marginal)[1][0]
            )

    def _write_cone_duals(self, cones: list[cp.Constraint], slack: Array) -> None:
        slack = self.unit * (slack if self.coordinates.is_complex else slack.real)
        if self.data.H.shape[2] == 1:
            cones[0].save_dual_value(slack[:, 0, 0].real)
            return
        for cone, block, rx in zip(cones, slack, self.data.channels.rx, strict=True):
            cone.save_dual_value(embedded(block[:rx, :rx]) / (2 if self.coordinates.is_complex else 1))


@stored_as("covariances")
class Covariances(Sequence[cp.Expression]):
    """Each user's covariance, as an expression in the units of power."""

    def __init__(self, formulation: Formulation) -> None:
        self._formulation = formulation

    def __len__(self) -> int:
        return self._formulation.data.H.shape[1]

    def __getitem__(self, index: Any) -> Any:
        user = range(len(self))[index]
        if isinstance(user, range):
            return [self[k] for k in user]
        where, basis = self._formulation.coordinates.of_user(user)
        x, basis = self._formulation.variable[where], self._formulation.unit * basis
        if not np.iscomplexobj(basis) or basis.size == 1:
            return compat.symmetric_wrap(_combination(basis.real, x))
        return compat.hermitian_wrap(_combination(basis.real, x) + 1j * _combination(basis.imag, x))


def typical_power(channels: Channels) -> float:
    """A power at which an average link has an ordinary SNR, whatever the units."""
    return TYPICAL_SNR * channels.H.size / channels.energy if channels.energy else 1.0


def _combination(matrices: Array, x: cp.Expression) -> cp.Expression:
    return cp.reshape(matrices.reshape(len(matrices), -1).T @ x, matrices.shape[1:], order="C")
