"""One problem, with or without tones."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from cvx_mimo._api.hints import PerUser
from cvx_mimo._api.result import Result, result_of
from cvx_mimo._api.uncertified import warn_unless_finished
from cvx_mimo._inputs.channels import read_channels
from cvx_mimo._inputs.problems import read_problem, read_settings
from cvx_mimo._inputs.uplink import refuse_noise_at_the_users
from cvx_mimo._solvers.router import solve_problem


def solve(
    H: PerUser,
    power: float | None,
    *,
    noise: ArrayLike = 1.0,
    noise_cov: PerUser | None = None,
    weights: ArrayLike | None = None,
    user_power: ArrayLike | None = None,
    algorithm: str = "cgp",
    tol: float = 1e-8,
    max_iters: int | None = None,
    time_limit: float | None = None,
    start: PerUser | None = None,
    history: bool = False,
    verbose: bool = False,
    options: Mapping[str, Any] | None = None,
) -> Result:
    r"""The sum capacity of a multi-user MIMO channel, in nats, with a proof.

    .. math:: \max \log\det\Big(I + \sum_k H_k^H Q_k H_k / \sigma_k^2\Big)
        \quad \text{with} \quad Q_k \succeq 0, \quad \sum_k \operatorname{tr} Q_k \le P

    Args:
        H: Downlink channels, ``(users, rx, tx)`` or a sequence of ``(rx_k, tx)`` matrices.
        power: The total power, linear and in the unit of `noise`. May be None with `user_power`.
        noise: The noise power: a scalar, or one value for each user.
        noise_cov: One ``(rx, rx)`` noise covariance for each user, instead of `noise`. Not with `user_power`.
            ``Q`` then refers to the whitened channels.
        weights: One weight for each user's rate.
        user_power: A cap on each user's ``tr Q_k``. `solve_uplink` states such a real uplink in its own terms.
        algorithm: ``"cgp"``, ``"cgp-numpy"``, or one of the published methods.
        tol: The relative gap that ``"optimal"`` proves.
        max_iters: A limit on iterations.
        time_limit: A limit on seconds, checked between iterations.
        start: Covariances shaped like ``Q``, projected if they are not feasible.
        history: Record the value and the bound at each iteration.
        verbose: Print them.
        options: The algorithm's own constants.

    Returns:
        The covariances, the rate that they attain, and a bound. Its `status` says whether the gap is within `tol`.

    Raises:
        ValueError: If an argument is bad, the SNR is outside −600 to 180 dB, or the work would not fit in memory.
        TypeError: If an argument does not hold numbers.
        FloatingPointError: If the algorithm breaks down numerically.

    Example:
        >>> result = cm.solve([[[1, 0.8], [0.5, 2]], [[0.2, 1], [2, 0.5]]], 1.0)
        >>> result.status, round(result.value, 4)
        ('optimal', 2.2615)
    """
    refuse_noise_at_the_users(noise_cov, user_power)
    problem = read_problem(read_channels(H, noise, noise_cov), power, weights, user_power)
    settings = read_settings(problem, algorithm, tol, max_iters, time_limit, start, history, verbose, options)
    found = solve_problem(problem, settings)
    if found.status != "optimal":
        warn_unless_finished("solve", found.status)
    return result_of(found)


def solve_tones(
    H: ArrayLike,
    power: float | None,
    *,
    noise: ArrayLike = 1.0,
    noise_cov: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    user_power: ArrayLike | None = None,
    algorithm: str = "cgp",
    tol: float = 1e-8,
    max_iters: int | None = None,
    time_limit: float | None = None,
    start: ArrayLike | None = None,
    history: bool = False,
    verbose: bool = False,
    options: Mapping[str, Any] | None = None,
) -> Result:
    r"""The capacity of parallel tones that share one budget.

    .. math:: \max \sum_n \log\det\Big(I + \sum_k H_{nk}^H Q_{nk} H_{nk} / \sigma_{nk}^2\Big)
        \quad \text{with} \quad Q_{nk} \succeq 0, \quad \sum_{n,k} \operatorname{tr} Q_{nk} \le P

    The arguments are those of `solve`, with a leading axis of tones: `H` is ``(tones, users, rx, tx)``, ``Q`` and
    `noise_cov` are ``(tones, users, rx, rx)``, and `noise` is a scalar or ``(tones, users)``, where either length may
    be 1. The power, the caps, the value and each user's rate are totals over the tones.

    Returns:
        The covariances, the rate that they attain, and a bound. Its `status` says whether the gap is within `tol`.

    Raises:
        ValueError: If an argument is bad, the SNR is outside −600 to 180 dB, or the work would not fit in memory.
        TypeError: If an argument does not hold numbers.
        FloatingPointError: If the algorithm breaks down numerically.

    Example:
        >>> result = cm.solve_tones([[[[1.0]]], [[[0.5]]]], 5.0)
        >>> result.Q.ravel().round(6)
        array([4., 1.])
    """
    refuse_noise_at_the_users(noise_cov, user_power)
    problem = read_problem(read_channels(H, noise, noise_cov, toned=True), power, weights, user_power)
    settings = read_settings(problem, algorithm, tol, max_iters, time_limit, start, history, verbose, options)
    found = solve_problem(problem, settings)
    if found.status != "optimal":
        warn_unless_finished("solve_tones", found.status)
    return result_of(found)
