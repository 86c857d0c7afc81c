"""The least power for a sum rate, or for each user's rate."""

from __future__ import annotations

from collections.abc import Iterable
from concurrent.futures import Executor
from functools import partial
from typing import Any, overload

from numpy.typing import ArrayLike

from cvx_mimo._api.draws import Pool
from cvx_mimo._api.hints import PerUser
from cvx_mimo._api.result import Batch, Result, result_of
from cvx_mimo._api.schedule import Schedule, schedule_of
from cvx_mimo._api.uncertified import warn_unless_finished
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.solutions import Settings
from cvx_mimo._inputs.channels import read_channels
from cvx_mimo._inputs.limits import read_base_station
from cvx_mimo._inputs.numbers import scalar
from cvx_mimo._inputs.problems import read_draws, read_settings, take_demands, with_demands
from cvx_mimo._inputs.uplink import refuse_noise_at_the_users
from cvx_mimo._solvers import least_power
from cvx_mimo._solvers.sharing import targets

DOUBT = "its power may be too little for the rates, or not the least"


@overload
def min_power(H: PerUser, *, sum_rate: float, **keywords: Any) -> Result | Batch: ...
@overload
def min_power(H: PerUser, *, rates: ArrayLike, **keywords: Any) -> Schedule: ...
def min_power(  # type: ignore[misc]
    H: PerUser,
    *,
    sum_rate: float | None = None,
    rates: ArrayLike | None = None,
    antenna_power: ArrayLike | None = None,
    limits: Iterable[tuple[ArrayLike, float]] = (),
    noise: ArrayLike = 1.0,
    noise_cov: PerUser | None = None,
    user_power: ArrayLike | None = None,
    tones: bool = False,
    tol: float | None = None,
    max_iters: int | None = None,
    time_limit: float | None = None,
    verbose: bool = False,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Result | Batch | Schedule:
    r"""The least power at which the capacity reaches `sum_rate`, or at which each user gets its own of `rates`.

    .. math:: \min \{P : C(P) \ge R\} \quad \text{or} \quad \min \{P : r \in \mathcal C(P)\}

    Args:
        H: Downlink channels, ``(..., users, rx, tx)`` or a sequence of ``(rx_k, tx)`` matrices.
        sum_rate: The rate R, in nats.
        rates: Each user's target in nats, or one for all, instead of `sum_rate`. Some may be zero. They may have
            leading axes.
        antenna_power: With `rates`: each antenna's power, as in `solve_downlink`; and so are `limits`.
        noise: The noise power: a scalar, or one value for each user. The power is in its unit.
        noise_cov: One noise covariance for each user, instead of `noise`. Not with `user_power`.
        user_power: A cap on each user's ``tr Q_k``, for a real uplink.
        tones: Whether the axis before the users holds tones. Rates and powers are then totals.
        tol: The relative gap that ``"optimal"`` proves. With `sum_rate` that is the gap in the capacity, 1e-8 by
            default. With `rates` it is the gap in the power, 1e-6 by default.
        max_iters: A limit on the powers that are tried.
        time_limit: A limit on seconds, checked between iterations.
        verbose: Print each power and what it attains.
        workers: For many draws, as in `solve_batch`; and so are `executor` and `progress`.

    Returns:
        For `sum_rate`, the `Result` at that power, or a `Batch` for many draws. For `rates`, a `Schedule` that meets
        every target in full. The search comes from below: if a limit ends it, the status says so, and the rates may
        still fall short.

    Raises:
        ValueError: If an argument or a draw is bad, or no supported power within the limits reaches the rates.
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
    pool = Pool.read(workers, executor, progress, verbose)
    channels = read_channels(H, noise, noise_cov, toned=tones, many=True)
    linear = read_base_station(channels.H.shape[-1], 0.0, antenna_power, limits, user_power)
    problems = read_draws(channels, 0.0, None, user_power, linear)
    if tol is None:
        tol = 1e-8 if rates is None else 1e-6
    settings = read_settings(None, tol=tol, max_iters=max_iters, time_limit=time_limit)
    found: Batch | Schedule
    if rates is not None:
        found = pool.solve_each(Schedule, _for_rates, with_demands(problems, rates, "rates"), settings)
    elif linear is None:
        found = pool.solve_each(Batch, partial(_for_sum_rate, scalar(sum_rate, "sum_rate")), problems, settings)
    else:
        raise ValueError("antenna_power and limits go with rates=, and not with sum_rate=")
    warn_unless_finished("min_power", found.status, DOUBT)
    return found


def _for_sum_rate(sum_rate: float, problem: Problem, settings: Settings) -> Result:
    return result_of(least_power.solve(problem, sum_rate, settings))


def _for_rates(problem: Problem, settings: Settings) -> Schedule:
    sharing = targets.solve(*take_demands(problem, "rates"), settings)
    return schedule_of(sharing, price_unit=sharing.proof.marginal)
