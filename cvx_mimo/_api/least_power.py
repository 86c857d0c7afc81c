"""The least power for a rate."""

from __future__ import annotations

from numpy.typing import ArrayLike

from cvx_mimo._api.hints import PerUser
from cvx_mimo._api.result import Result, result_of
from cvx_mimo._inputs.channels import read_channels
from cvx_mimo._inputs.numbers import scalar
from cvx_mimo._inputs.problem import read_settings
from cvx_mimo._solvers import least_power


def min_power(
    H: PerUser,
    *,
    sum_rate: float,
    noise: ArrayLike = 1.0,
    noise_cov: PerUser | None = None,
    tol: float = 1e-8,
    max_iters: int | None = None,
    time_limit: float | None = None,
    verbose: bool = False,
) -> Result:
    r"""The result at the least power whose capacity reaches `sum_rate`.

    .. math:: \min \{P : C(P) \ge R\}

    Args:
        H: Downlink channels, ``(users, rx, tx)`` or a sequence of ``(rx_k, tx)`` matrices.
        sum_rate: The rate R, in nats.
        noise: The noise power: a scalar, or one value for each user. ``result.power`` is in its unit.
        noise_cov: One noise covariance for each user, instead of `noise`.
        tol: The relative gap that ``"optimal"`` proves for the capacity at that power.
        max_iters: A limit on the powers that are tried.
        time_limit: A limit on seconds, checked between iterations.
        verbose: Print each power and its rate.

    Returns:
        The `Result` at that power. The search comes from below: if a limit ends it, the status says so, and `value` is
        still short of `sum_rate`.

    Raises:
        ValueError: If an argument is bad, or no supported power reaches `sum_rate`.
        TypeError: If an argument does not hold numbers.

    Example:
        >>> round(cm.min_power([[[2.0]]], sum_rate=np.log(9)).power, 6)
        2.0
    """
    channels = read_channels(H, noise, noise_cov)
    settings = read_settings(None, tol=tol, max_iters=max_iters, time_limit=time_limit, verbose=verbose)
    return result_of(least_power.solve(channels, scalar(sum_rate, "sum_rate"), settings))
