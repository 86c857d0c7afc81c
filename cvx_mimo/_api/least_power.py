"""The least power for a sum rate, or for each user's rate."""

from __future__ import annotations

from typing import Any, overload

from numpy.typing import ArrayLike

from cvx_mimo._api.hints import PerUser
from cvx_mimo._api.result import Result, result_of
from cvx_mimo._api.schedule import Schedule, schedule_of
from cvx_mimo._api.uncertified import warn_uncertified
from cvx_mimo._inputs.channels import read_channels
from cvx_mimo._inputs.numbers import scalar
from cvx_mimo._inputs.problems import read_demands, read_problem, read_settings
from cvx_mimo._inputs.uplink import refuse_noise_at_the_users
from cvx_mimo._solvers import least_power
from cvx_mimo._solvers.sharing import targets

DOUBT = "its power may be too little for the rates, or not the least"


@overload
def min_power(H: PerUser, *, sum_rate: float, **keywords: Any) -> Result: ...
@overload
def min_power(H: PerUser, *, rates: ArrayLike, **keywords: Any) -> Schedule: ...
def min_power(  # type: ignore[misc]
    H: PerUser,
    *,
    sum_rate: float | None = None,
    rates: ArrayLike | None = None,
    noise: ArrayLike = 1.0,
    noise_cov: PerUser | None = None,
    user_power: ArrayLike | None = None,
    tones: bool = False,
    tol: float | None = None,
    max_iters: int | None = None,
    time_limit: float | None = None,
    verbose: bool = False,
) -> Result | Schedule:
    r"""The least power at which the capacity reaches `sum_rate`, or at which each user gets its own of `rates`.

    .. math:: \min \{P : C(P) \ge R\} \quad \text{or} \quad \min \{P : r \in \mathcal C(P)\}

    Args:
        H: Downlink channels, ``(users, rx, tx)`` or a sequence of ``(rx_k, tx)`` matrices.
        sum_rate: The rate R, in nats.
        rates: Each user's target in nats, or one for all, instead of `sum_rate`. Some may be zero.
        noise: The noise power: a scalar, or one value for each user. The power is in its unit.
        noise_cov: One noise covariance for each user, instead of `noise`. Not with `user_power`.
        user_power: A cap on each user's ``tr Q_k``, for a real uplink.
        tones: Whether H is ``(tones, users, rx, tx)``, as for `solve_tones`. Rates and powers are then totals.
        tol: The relative gap that ``"optimal"`` proves. With `sum_rate` that is the gap in the capacity, 1e-8 by
            default. With `rates` it is the gap in the power, 1e-6 by default.
        max_iters: A limit on the powers that are tried.
        time_limit: A limit on seconds, checked between iterations.
        verbose: Print each power and what it attains.

    Returns:
        For `sum_rate`, the `Result` at that power. For `rates`, a `Schedule` that meets every target in full. The
        search comes from below: if a limit ends it, the status says so, and the rates may still fall short.

    Raises:
        ValueError: If an argument is bad, or no supported power within the caps reaches the rates.
        TypeError: If an argument does not hold numbers, or not exactly one of `sum_rate` and `rates` is given.

    Example:
        >>> round(cm.min_power([[[2.0]]], sum_rate=np.log(9)).power, 6)
        2.0
        >>> round(cm.min_power([[[1.0]], [[0.5]]], rates=np.log(2)).power, 4)
        6.0
    """
    if (sum_rate is None) == (rates is None):
        raise TypeError("min_power takes either sum_rate= or rates=")
    refuse_noise_at_the_users(noise_cov, user_power)
    problem = read_problem(read_channels(H, noise, noise_cov, toned=tones), 0.0, None, user_power)
    if tol is None:
        tol = 1e-8 if rates is None else 1e-6
    settings = read_settings(None, tol=tol, max_iters=max_iters, time_limit=time_limit, verbose=verbose)
    if rates is None:
        found = least_power.solve(problem, scalar(sum_rate, "sum_rate"), settings)
        if found.status != "optimal":
            warn_uncertified("min_power", found.status, DOUBT)
        return result_of(found)
    sharing = targets.solve(problem, read_demands(problem, rates, "rates"), settings)
    if sharing.status != "optimal":
        warn_uncertified("min_power", sharing.status, DOUBT)
    return schedule_of(sharing, price_unit=sharing.proof.marginal)
