"""The least power for a rate."""

import math
from collections.abc import Sequence

from numpy.typing import ArrayLike

from cvx_mimo._inputs.channels import read_channels
from cvx_mimo._inputs.numbers import scalar
from cvx_mimo._inputs.problem import SNR_RANGE, Settings, read_problem
from cvx_mimo._result import Result
from cvx_mimo._solve.dispatch import solve_problem

OVERSHOOT = 1e-10  # the most by which the answer's rate exceeds the one asked for, relatively
MAX_STEPS = 500


def min_power(
    H: ArrayLike | Sequence[ArrayLike],
    *,
    sum_rate: float,
    noise: ArrayLike = 1.0,
    noise_cov: ArrayLike | Sequence[ArrayLike] | None = None,
) -> Result:
    r"""The result at the least power whose capacity reaches `sum_rate`.

    .. math:: \min \{P : C(P) \ge R\}

    Args:
        H: Downlink channels, ``(users, rx, tx)`` or a sequence of ``(rx_k, tx)`` matrices.
        sum_rate: The rate R, in nats.
        noise: The noise power: a scalar, or one value for each user. ``result.power`` is in its unit.
        noise_cov: One noise covariance for each user, instead of `noise`.

    Example:
        >>> round(cm.min_power([[[2.0]]], sum_rate=np.log(9)).power, 6)
        2.0
    """
    channels, sum_rate = read_channels(H, noise, noise_cov), scalar(sum_rate, "sum_rate")
    streams, most_power = min(channels.H.shape[3], sum(channels.rx)), SNR_RANGE[1] / (channels.energy or 1)
    result = solve_problem(read_problem(channels, 0.0), Settings())
    for _ in range(MAX_STEPS):
        if sum_rate <= result.value <= sum_rate * (1 + OVERSHOOT):
            return result
        # C(P) ≤ value + n·log(1 + λ(P − P₀)/n), so the power at which that bound reaches the rate is never too much.
        missing = min((sum_rate * (1 + OVERSHOOT / 2) - result.value) / streams, 100)
        power = result.power + streams * math.expm1(missing) / result.marginal if result.marginal else math.inf
        if power >= most_power:
            raise ValueError(f"no power within the supported SNR of 180 dB reaches sum_rate = {sum_rate:g} nats on H")
        start = result._blocks * (power / result.power) if result.power else None
        result = solve_problem(read_problem(channels, power), Settings(start=start))
    raise FloatingPointError(f"the search for the least power did not settle; it reached {result}")
