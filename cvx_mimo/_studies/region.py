"""The capacity region of two users."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from cvx_mimo._downlink.duality import uplink_rates
from cvx_mimo._inputs.channels import read_channels
from cvx_mimo._inputs.numbers import Array, count, frozen, scalar
from cvx_mimo._inputs.problem import Settings, read_problem
from cvx_mimo._solve.dispatch import solve_problem


@dataclass(frozen=True, eq=False, repr=False)
class Region:
    """The boundary of a two-user capacity region."""

    rates: Array
    """``(points, 2)`` in nats, from user 0's axis to user 1's."""
    weights: Array
    """``(points, 2)``: the weights whose sum each point maximises."""

    @property
    def bits(self) -> Array:
        """`rates` in bits."""
        return self.rates / math.log(2)

    def __repr__(self) -> str:
        return (
            f"Region({len(self.rates)} points, from ({self.rates[0, 0]:.6g}, 0) to (0, {self.rates[-1, 1]:.6g}) nats)"
        )


def capacity_region(
    H: ArrayLike | Sequence[ArrayLike],
    power: float,
    *,
    noise: ArrayLike = 1.0,
    noise_cov: ArrayLike | Sequence[ArrayLike] | None = None,
    points: int = 33,
) -> Region:
    r"""The boundary of the rates that two users can get together.

    Each point maximises :math:`w_0 R_0 + w_1 R_1`. Four of them are the two axes and the two ends of the flat
    face of the sum capacity; the others go where the boundary bends most.

    Args:
        H: Two users' downlink channels, ``(2, rx, tx)`` or two ``(rx_k, tx)`` matrices.
        power: The total power, in the unit of `noise`.
        noise: The noise power: a scalar, or one value for each user.
        noise_cov: One noise covariance for each user, instead of `noise`.
        points: The number of points, at least 4.

    Example:
        >>> cm.capacity_region([[[1.0, 0]], [[0, 1.0]]], 2.0, points=4).bits.round(3).tolist()
        [[1.585, 0.0], [1.0, 1.0], [1.0, 1.0], [0.0, 1.585]]
    """
    channels, points = read_channels(H, noise, noise_cov), count(points, "points", least=4)
    power = scalar(power, "power")
    if channels.H.shape[1] != 2:
        raise ValueError(f"H must hold two users for a capacity region, got {channels.H.shape[1]}")

    def point(share: float, first: int) -> tuple[float, Array]:
        result = solve_problem(read_problem(channels, power, _weights(share)), Settings())
        if result.status != "optimal":
            raise FloatingPointError(f"the point for the weights {_weights(share)} could not be certified: {result}")
        return share, uplink_rates(channels.H, result._blocks, np.array([first, 1 - first]))

    boundary = [point(0, 0), point(0.5, 0), point(0.5, 1), point(1, 1)]
    while len(boundary) < points:
        # The boundary can leave a chord by no more than its length times the turn between its ends.
        doubts = [(b - a) * (np.linalg.norm(y - x) + 1e-300) for (a, x), (b, y) in pairwise(boundary)]
        index = int(np.argmax(doubts))
        share = (boundary[index][0] + boundary[index + 1][0]) / 2
        boundary.insert(index + 1, point(share, int(share > 0.5)))
    return Region(frozen(np.array([x for _, x in boundary])), frozen(np.array([_weights(a) for a, _ in boundary])))


def _weights(share: float) -> Array:
    return np.array([1 - share, share])
