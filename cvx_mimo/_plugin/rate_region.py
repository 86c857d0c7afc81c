"""``cm.RateRegion``."""

from __future__ import annotations

from collections.abc import Iterable

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvx_mimo._api.hints import PerUser
from cvx_mimo._api.schedule import Schedule, schedule_of
from cvx_mimo._api.uncertified import warn_unless_finished
from cvx_mimo._core.fairness import Mean
from cvx_mimo._core.solutions import Settings, Sharing
from cvx_mimo._inputs.channels import read_channels
from cvx_mimo._inputs.limits import read_base_station
from cvx_mimo._inputs.problems import at_power
from cvx_mimo._inputs.uplink import refuse_noise_at_the_users
from cvx_mimo._plugin.formulation import Formulation
from cvx_mimo._plugin.parameters import value_of
from cvx_mimo._plugin.region_atom import LeastPower, RegionData
from cvx_mimo._plugin.scaled_dual import at_most
from cvx_mimo._solvers.router import solve_problem
from cvx_mimo._solvers.sharing import fairest
from cvx_mimo.stored import stored_as


@stored_as("RateRegion")
class RateRegion:
    r"""The rates that a cell's users can have together, as a set for any convex model.

    .. math:: \sum_{k \in A} r_k \le \log\det\Big(I + \sum_{k \in A} H_k^H Q_k H_k / \sigma_k^2\Big)
        \quad \text{for every set } A, \quad \sum_k \operatorname{tr} Q_k \le P

    ``method="cgp"`` needs only a few of those sets. A conic solver gets them all, and so takes at most 8 users.

    Args:
        H: Downlink channels, ``(users, rx, tx)`` or a sequence of ``(rx_k, tx)`` matrices.
        power: The total power: a number, a Parameter, or a concave expression. It may be left out if other limits
            bound it.
        antenna_power: Each antenna's power, as in `solve_downlink`; and so are `limits`. They are constants, and only
            ``method="cgp"`` takes them.
        noise: The noise power: a scalar, or one value for each user.
        noise_cov: One noise covariance for each user, instead of `noise`. Not with `user_power`.
        user_power: A cap on each user's ``tr Q_k``, for a real uplink.
        tones: Whether H is ``(tones, users, rx, tx)``, as for `solve_tones`. Rates and powers are then totals.
        nominal_power: For a variable power, a guess at it. Conic solvers are most accurate near it.

    Attributes:
        rates: A nonnegative variable ``(users,)``, in nats.
        constraints: A list for the model, which says that `rates` can be had at `power`. The dual of its first entry is
            what the objective gains from a unit of power.

    Raises:
        ValueError: If an argument is bad, or there are over 256 users.
        TypeError: If an argument does not hold numbers.

    Example:
        >>> cell = cm.RateRegion([[[1.0]], [[0.5]]], 6.0)
        >>> prob = cp.Problem(cp.Maximize(cell.rates[0]), [cell.rates[1] >= np.log(2), *cell.constraints])
        >>> round(prob.solve(method="cgp"), 4), cell.schedule.orders.tolist()
        (0.6931, [[1, 0]])
    """

    _has_total = True  # as in every pickle that does not say

    def __init__(
        self,
        H: PerUser,
        power: float | cp.Expression | None = None,
        *,
        antenna_power: ArrayLike | None = None,
        limits: Iterable[tuple[ArrayLike, float]] = (),
        noise: ArrayLike = 1.0,
        noise_cov: PerUser | None = None,
        user_power: ArrayLike | None = None,
        tones: bool = False,
        nominal_power: float | None = None,
    ) -> None:
        refuse_noise_at_the_users(noise_cov, user_power)
        channels = read_channels(H, noise, noise_cov, toned=tones)
        linear = read_base_station(channels.H.shape[-1], power, antenna_power, limits, user_power)
        self._has_total = power is not None or linear is None
        if power is None and linear is not None:
            power = 2 * linear.most_power  # it never binds, and so has no dual
        given = Formulation(channels, power, None, user_power, nominal_power)
        problem = given.data._replace(limits=given.data.limits._replace(linear=linear))
        fairest.require_room(problem)
        self._power, self._region = given.power, RegionData(problem, given.unit)
        self.rates = cp.Variable(channels.H.shape[1], nonneg=True)
        least_power = LeastPower(self.rates, self._region) / given.unit
        self.constraints: list[cp.Constraint] = [at_most(least_power, given.power, given.unit)]

    @property
    def schedule(self) -> Schedule | None:
        """How to attain ``rates.value``; None before a solve. After ``"cgp"``, its prices are the model's duals."""
        if self.rates.value is None:
            return None
        if self._region.held is not None and np.array_equal(self._region.held[0], self.rates.value):
            sharing = self._region.held[1]
            return schedule_of(sharing if self._has_total else _without_total(sharing))
        problem = at_power(self._region.problem, max(float(value_of(self._power)), 0.0))
        problem = problem if self._has_total else problem.with_power(np.inf)
        sharing = fairest.solve(problem, Mean(np.inf, self._region.wanted(self.rates.value)), Settings(tol=1e-6))
        warn_unless_finished("RateRegion.schedule", sharing.status)
        power_dual = self.constraints[0].dual_value
        return schedule_of(
            sharing, price_unit=sharing.proof.marginal / power_dual if power_dual and self._has_total else 1.0
        )

    def __repr__(self) -> str:
        return f"RateRegion({self.rates.size} users)"


def _without_total(sharing: Sharing) -> Sharing:
    """A model needs a finite power, but there only the other limits bind, and their prices alone are the proof."""
    proof = solve_problem(sharing.proof.problem.with_power(np.inf), Settings())
    return sharing._replace(problem=sharing.problem.with_power(np.inf), proof=proof)
