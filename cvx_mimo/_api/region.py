"""The capacity region of two users."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cvx_mimo._api.answer import Certified
from cvx_mimo._api.hints import PerUser
from cvx_mimo._api.uncertified import warn_unless_finished
from cvx_mimo._core.arrays import Array, frozen
from cvx_mimo._core.solutions import Status, worst
from cvx_mimo._inputs.channels import read_channels
from cvx_mimo._inputs.numbers import count
from cvx_mimo._inputs.problems import read_problem, read_settings
from cvx_mimo._inputs.uplink import refuse_noise_at_the_users
from cvx_mimo._solvers import boundary
from cvx_mimo.stored import stored_as


@stored_as("Region")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Region(Certified):
    """The boundary of a two-user capacity region. Every point is attained, whatever the status.

    Attributes:
        rates: ``(points, 2)`` in nats, from user 0's axis to user 1's.
        weights: ``(points, 2)``: the weights whose sum each point maximises.
        value: ``(points,)``: that sum.
        upper_bound: ``(points,)``: no rates in the region are worth more under those weights.
        status: ``"optimal"`` if every point is within `tol` of its bound; otherwise why one is not.
        iterations: For all points together.
    """

    rates: Array
    weights: Array
    value: Array
    upper_bound: Array
    status: Status

    @property
    def bits(self) -> Array:
        """`rates` in bits."""
        return self.rates / math.log(2)

    def _facts(self) -> list[str]:
        ends = f"from ({self.rates[0, 0]:.6g}, 0) to (0, {self.rates[-1, 1]:.6g}) nats"
        return [self.status, f"{len(self.rates)} points", ends]


def capacity_region(
    H: PerUser,
    power: float | None,
    *,
    noise: ArrayLike = 1.0,
    noise_cov: PerUser | None = None,
    user_power: ArrayLike | None = None,
    tones: bool = False,
    points: int = 33,
    tol: float = 1e-8,
    max_iters: int | None = None,
    time_limit: float | None = None,
    verbose: bool = False,
) -> Region:
    r"""The boundary of the rates that two users can get together.

    Each point maximises :math:`w_0 R_0 + w_1 R_1`. Four of them are the two axes and the two ends of the flat
    face of the sum capacity; the others go where the boundary bends most.

    Args:
        H: Two users' downlink channels, ``(2, rx, tx)`` or two ``(rx_k, tx)`` matrices.
        power: The total power, in the unit of `noise`. May be None with `user_power`.
        noise: The noise power: a scalar, or one value for each user.
        noise_cov: One noise covariance for each user, instead of `noise`. Not with `user_power`.
        user_power: A cap on each user's ``tr Q_k``, for a real uplink.
        tones: Whether H is ``(tones, 2, rx, tx)``, as for `solve_tones`. The rates are then totals.
        points: The number of points, at least 4.
        tol: The relative gap that ``"optimal"`` proves at each point.
        max_iters: A limit on the iterations for each point.
        time_limit: A limit on seconds for all points, checked between iterations.
        verbose: Print a line for each point.

    Returns:
        The points, with their weights and bounds.

    Raises:
        ValueError: If an argument is bad, or H does not hold two users.
        TypeError: If an argument does not hold numbers.

    Example:
        >>> cm.capacity_region([[[1.0, 0]], [[0, 1.0]]], 2.0, points=4).bits.round(3).tolist()
        [[1.585, 0.0], [1.0, 1.0], [1.0, 1.0], [0.0, 1.585]]
    """
    refuse_noise_at_the_users(noise_cov, user_power)
    problem = read_problem(read_channels(H, noise, noise_cov, toned=tones), power, None, user_power)
    if problem.H.shape[1] != 2:
        raise ValueError(f"H must hold two users for a capacity region, got {problem.H.shape[1]}")
    settings = read_settings(None, tol=tol, max_iters=max_iters, time_limit=time_limit, verbose=verbose)
    found = boundary.trace(problem, count(points, "points", least=4), settings)
    status = worst(point.solution.status for point in found)
    warn_unless_finished("capacity_region", status, "some points may lie inside the boundary")
    return Region(
        rates=frozen(np.array([point.rates for point in found])),
        weights=frozen(np.array([point.solution.problem.weights for point in found])),
        upper_bound=frozen(np.array([point.solution.upper_bound for point in found])),
        value=frozen(np.array([point.solution.value for point in found])),
        status=status,
        iterations=sum(point.solution.iterations for point in found),
        algorithm="+".join(dict.fromkeys(name for point in found for name in point.solution.algorithm.split("+"))),
    )
