"""The fairest rates."""

from __future__ import annotations

import math
from collections.abc import Iterable
from concurrent.futures import Executor
from functools import partial

from numpy.typing import ArrayLike

from cvx_mimo._api.draws import Pool
from cvx_mimo._api.hints import PerUser
from cvx_mimo._api.schedule import Schedule, schedule_of
from cvx_mimo._api.uncertified import warn_unless_finished
from cvx_mimo._core.fairness import Mean
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.solutions import Settings
from cvx_mimo._inputs.channels import read_channels
from cvx_mimo._inputs.limits import read_base_station
from cvx_mimo._inputs.numbers import numeric, scalar
from cvx_mimo._inputs.problems import read_draws, read_settings, take_demands, with_demands
from cvx_mimo._inputs.uplink import refuse_noise_at_the_users
from cvx_mimo._solvers.sharing import fairest


def fair_rates(
    H: PerUser,
    power: ArrayLike | None = None,
    *,
    antenna_power: ArrayLike | None = None,
    limits: Iterable[tuple[ArrayLike, float]] = (),
    alpha: float = 1.0,
    weights: ArrayLike | None = None,
    noise: ArrayLike = 1.0,
    noise_cov: PerUser | None = None,
    user_power: ArrayLike | None = None,
    tones: bool = False,
    tol: float = 1e-6,
    max_iters: int | None = None,
    time_limit: float | None = None,
    verbose: bool = False,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Schedule:
    r"""The fairest rates in the capacity region, how to attain them, and a proof.

    .. math:: \max \sum_k w_k \frac{r_k^{1 - \alpha}}{1 - \alpha} \quad \text{with} \quad r \in \mathcal C(P)

    Args:
        H: Downlink channels, ``(..., users, rx, tx)`` or a sequence of ``(rx_k, tx)`` matrices.
        power: The total power, linear and in the unit of `noise`. It may be left out if other limits bound it.
        antenna_power: Each antenna's power, as in `solve_downlink`; and so are `limits`. Every slot keeps them.
        alpha: Positive. 1 is proportional fairness, which maximises ``Σ w log r``; ``np.inf`` maximises ``min r / w``.
        weights: ``(users,)`` or ``(..., users)``. A user of weight 0 does not count, and gets nothing.
        noise: The noise power: a scalar, or one value for each user.
        noise_cov: One noise covariance for each user, instead of `noise`. Not with `user_power`.
        user_power: A cap on each user's ``tr Q_k``, for a real uplink.
        tones: Whether the axis before the users holds tones. Rates and powers are then totals.
        tol: The relative gap in the value that ``"optimal"`` proves.
        max_iters: A limit on Newton steps.
        time_limit: A limit on seconds, checked between steps.
        verbose: Print the value of each schedule that is tried.
        workers: For many draws, as in `solve_batch`; and so are `executor` and `progress`.

    Returns:
        The schedule. Its `value` is the weighted mean of the rates with the exponent ``1 − alpha``, which is geometric
        for 1, or ``min r / w``. With targets as the weights of max-min, ``value >= 1`` says that all can be met.

    Raises:
        ValueError: If an argument or a draw is bad, a user that counts can get no rate, or over 256 users count.
        TypeError: If an argument does not hold numbers.

    Example:
        >>> cm.fair_rates([[[1.0]], [[0.5]]], 6.0, alpha=np.inf).bits.round(4)
        array([1., 1.])
    """
    refuse_noise_at_the_users(noise_cov, user_power)
    pool = Pool.read(workers, executor, progress, verbose)
    channels = read_channels(H, noise, noise_cov, toned=tones, many=True)
    linear = read_base_station(channels.H.shape[-1], power, antenna_power, limits, user_power)
    problems = read_draws(channels, power, None, user_power, linear)
    problems = with_demands(problems, 1.0 if weights is None else weights, "weights")
    is_max_min = numeric(alpha, "alpha", real=True).tolist() == math.inf
    alpha = math.inf if is_max_min else scalar(alpha, "alpha", positive=True)
    settings = read_settings(None, tol=tol, max_iters=max_iters, time_limit=time_limit)
    schedule = pool.solve_each(Schedule, partial(_solved, alpha), problems, settings)
    warn_unless_finished("fair_rates", schedule.status)
    return schedule


def _solved(alpha: float, problem: Problem, settings: Settings) -> Schedule:
    problem, weights = take_demands(problem, "weights")
    if not weights.any():
        raise ValueError("weights must be positive for at least one user")
    sharing = fairest.solve(problem, Mean(alpha, weights), settings)
    return schedule_of(sharing, price_unit=sharing.proof.upper_bound / (sharing.upper_bound or 1.0))
