"""The downlink under limits on what the base station sends."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cvx_mimo._api.answer import Certified
from cvx_mimo._api.hints import PerUser
from cvx_mimo._api.link import Link, link_fields
from cvx_mimo._api.uncertified import warn_uncertified
from cvx_mimo._core.arrays import Array, frozen
from cvx_mimo._core.duality import received_rates
from cvx_mimo._inputs.channels import read_channels
from cvx_mimo._inputs.limits import read_linear
from cvx_mimo._inputs.numbers import count
from cvx_mimo._inputs.problems import read_settings, shaped_problem
from cvx_mimo._solvers.router import solve_problem
from cvx_mimo.stored import stored_as


@stored_as("LimitedLink")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LimitedLink(Certified, Link):
    """A `Link` that keeps every limit, and its proof: ``value <= optimum <= upper_bound``, whatever the status.

    Attributes:
        upper_bound: The capacity under the one limit ``Σ price · tr(A Γ) <= Σ price · b``.
        prices: d value / d b for the power, each antenna and each of `limits`, in that order; infinite where b is
            zero. If nothing at all can be earned, they are merely positive, which proves the bound too.
        iterations: The inner solves.
        status: As for a `Result`, and so is `algorithm`.
    """

    prices: Array


def solve_downlink(
    H: PerUser,
    power: float | None = None,
    *,
    antenna_power: ArrayLike | None = None,
    limits: Iterable[tuple[ArrayLike, float]] = (),
    noise: ArrayLike = 1.0,
    noise_cov: PerUser | None = None,
    weights: ArrayLike | None = None,
    tones: bool = False,
    tol: float = 1e-6,
    max_iters: int | None = 500,
    time_limit: float | None = None,
    verbose: bool = False,
) -> LimitedLink:
    r"""The best dirty-paper downlink under limits on :math:`\Gamma`, the sum of the users' covariances.

    .. math:: \max \sum_k w_k R_k \quad \text{with} \quad \operatorname{tr} \Gamma \le P, \quad
        \Gamma_{tt} \le p_t, \quad \operatorname{tr}(A_i \Gamma) \le b_i

    Args:
        H: Downlink channels, ``(users, rx, tx)`` or a sequence of ``(rx_k, tx)`` matrices.
        power: The total power, in the unit of `noise`.
        antenna_power: Each antenna's power: a scalar or ``(tx,)``. An infinite entry is no limit.
        limits: Pairs ``(A, b)``, with A ``(tx, tx)`` and positive semidefinite.
        noise: The noise power: a scalar, or one value for each user.
        noise_cov: One noise covariance for each user, instead of `noise`.
        weights: One weight for each user's rate.
        tones: Whether H has a leading axis of tones, as in `solve_tones`. Each limit is then on the sum over them.
        tol: The relative gap that ``"optimal"`` proves.
        max_iters: A limit on the inner solves, of which there is at least one.
        time_limit: A limit on seconds, checked between iterations.
        verbose: Print the value and the bound after each inner solve.

    Returns:
        Precoders that keep every limit, with their rates, a bound and the price of each limit.

    Raises:
        ValueError: If an argument is bad, or the limits leave the power unbounded in some direction.
        TypeError: If an argument does not hold numbers.

    Example:
        >>> link = cm.solve_downlink([[[2.0, 1.0]]], antenna_power=1.0)
        >>> link.status, round(float(np.exp(link.value)), 4)
        ('optimal', 10.0)
    """
    channels = read_channels(H, noise, noise_cov, toned=tones)
    linear = read_linear(channels.H.shape[-1], antenna_power, limits, has_total=power is not None)
    problem = shaped_problem(channels, power, weights, None, linear, many=False)
    max_iters = None if max_iters is None else count(max_iters, "max_iters", least=1)
    settings = read_settings(None, tol=tol, max_iters=max_iters, time_limit=time_limit, verbose=verbose)
    found = solve_problem(problem, settings)
    if found.status != "optimal":
        warn_uncertified("solve_downlink", found.status)
    W, order = np.asarray(found.precoders), problem.default_order
    return LimitedLink(
        **link_fields(problem, W, received_rates(problem.H, W, order), order),
        upper_bound=found.upper_bound,
        status=found.status,
        iterations=found.iterations,
        algorithm=found.algorithm,
        prices=frozen(np.append([found.marginal] * (power is not None), np.asarray(found.prices))),
    )
