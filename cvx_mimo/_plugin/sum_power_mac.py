"""``cm.SumPowerMAC``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
from numpy.typing import ArrayLike

from cvx_mimo._api.hints import PerUser
from cvx_mimo._inputs.channels import read_channels
from cvx_mimo._inputs.uplink import refuse_noise_at_the_users
from cvx_mimo._plugin.formulation import Covariances, Formulation
from cvx_mimo._plugin.parameters import ParametricData, holds_expressions
from cvx_mimo._plugin.state import LazyProblem, record
from cvx_mimo.stored import stored_as

RESCALE_BEYOND = 10.0
"""A conic model is built anew once a Parameter has moved the power by this factor from where it is scaled."""


@stored_as("SumPowerMAC")
class SumPowerMAC(LazyProblem):
    r"""The sum capacity in nats, as a ``cp.Problem`` for ``method="cgp"`` or any conic solver.

    .. math:: \max \log\det\Big(I + \sum_k H_k^H Q_k H_k / \sigma_k^2\Big)
        \quad \text{with} \quad Q_k \succeq 0, \quad \sum_k \operatorname{tr} Q_k \le P

    Args:
        H: Downlink channels, ``(users, rx, tx)`` or a sequence of ``(rx_k, tx)`` matrices. They may be Parameters,
            and so may `noise` and `weights`; a conic solver then compiles the model anew at each solve.
        power: The total power: a number, a Parameter, or a concave expression.
        noise: The noise power: a scalar, or one value for each user.
        noise_cov: One noise covariance for each user, instead of `noise`. Not with `user_power`.
        weights: One weight for each user's rate.
        user_power: A cap on each user's ``tr Q_k``.
        nominal_power: For a variable power, a guess at it. Conic solvers are most accurate near it.

    Raises:
        ValueError: If an argument is bad, or the SNR is outside −600 to 180 dB.
        TypeError: If an argument does not hold numbers.

    Example:
        >>> prob = cm.SumPowerMAC([[[1, 0.8], [0.5, 2]], [[0.2, 1], [2, 0.5]]], 1.0)
        >>> round(prob.solve(method="cgp"), 4), prob.status
        (2.2615, 'optimal')
    """

    def __init__(
        self,
        H: PerUser | cp.Expression | Sequence[cp.Expression],
        power: float | cp.Expression | None,
        *,
        noise: ArrayLike | cp.Expression = 1.0,
        noise_cov: PerUser | None = None,
        weights: ArrayLike | cp.Expression | None = None,
        user_power: ArrayLike | None = None,
        nominal_power: float | None = None,
    ) -> None:
        super().__init__()
        refuse_noise_at_the_users(noise_cov, user_power)
        source = ParametricData(H, noise, noise_cov, weights) if holds_expressions(H, noise, weights) else None
        channels, weights = source.read(shapes_only=True) if source else (read_channels(H, noise, noise_cov), weights)
        self._formulation = Formulation(channels, power, weights, user_power, nominal_power)
        self._formulation.source = source

    @property
    def Q(self) -> Sequence[cp.Expression]:
        """Each user's covariance on the dual uplink, in the units of power."""
        return Covariances(self._formulation)

    @property
    def rate(self) -> cp.Expression:
        """The objective's expression. With ``constraints``, it goes into a larger model."""
        return self._formulation.rate

    @property
    def power_constraint(self) -> cp.Constraint:
        """The budget. Its ``dual_value`` is d capacity / d power."""
        return self._formulation.limits[0]

    def solve(self, *args: Any, **kwargs: Any) -> Any:
        """Solves with ``method="cgp"``, as `cgp` describes, or with ``solver=`` as any CVXPY problem does."""
        formulation = self._formulation
        if kwargs.get("method") is not None or not _needs_new_conic_model(formulation):
            return super().solve(*args, **kwargs)
        twin = at_current_power(formulation)
        twin.solve(*args, **kwargs)
        formulation.copy_solution(formulation_of(twin))
        record(self, twin.status, twin.value, twin.solver_stats)
        return self.value

    def _state(self) -> tuple[cp.Maximize, list[cp.Constraint]]:
        return cp.Maximize(self.rate), self._formulation.constraints

    def __repr__(self) -> str:
        _, users, rx, tx = self._formulation.data.H.shape
        return f"SumPowerMAC(users={users}, rx={rx}, tx={tx}, power={self._formulation.power})"


def _needs_new_conic_model(formulation: Formulation) -> bool:
    """Whether Parameters have changed what the conic model is made of, or have left it badly scaled."""
    if not formulation.has_fixed_power:
        return False
    if formulation.parameters:
        return True
    power = formulation.problem().spendable
    is_well_scaled = not power or 1 / RESCALE_BEYOND <= power / formulation.unit <= RESCALE_BEYOND
    return formulation.nominal_power is None and not is_well_scaled


def formulation_of(prob: SumPowerMAC) -> Formulation:
    return prob._formulation  # noqa: SLF001


def fixed_formulation(prob: cp.Problem) -> Formulation | None:
    """The formulation, if `prob` is a `SumPowerMAC` whose power holds no variable. It then needs no reading."""
    if isinstance(prob, SumPowerMAC) and (formulation := formulation_of(prob)).has_fixed_power:
        return formulation
    return None


def at_current_power(formulation: Formulation) -> SumPowerMAC:
    """An unsolved problem on the same channels."""
    data, twin = formulation.problem(), object.__new__(SumPowerMAC)
    LazyProblem.__init__(twin)
    copy = Formulation(data.channels, data.power, data.weights, data.caps, formulation.nominal_power)
    twin._formulation = copy
    return twin
