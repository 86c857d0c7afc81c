"""The downlink under limits on what the base station sends."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from numpy.typing import ArrayLike

from cvx_mimo._api.hints import PerUser
from cvx_mimo._api.link import Link, link_fields
from cvx_mimo._api.uncertified import warn_uncertified
from cvx_mimo._core.arrays import Array, frozen
from cvx_mimo._core.solution import Status
from cvx_mimo._inputs.channels import read_channels
from cvx_mimo._inputs.limits import read_limits
from cvx_mimo._inputs.numbers import count
from cvx_mimo._inputs.problem import read_problem, read_settings
from cvx_mimo._solvers import price_search
from cvx_mimo._solvers.router import solve_problem


@dataclass(frozen=True, eq=False, repr=False)
class LimitedLink(Link):
    """A `Link` that keeps every limit, and its proof: ``value <= optimum <= upper_bound``, whatever the status.

    Attributes:
        status: As for a `Result`.
        upper_bound: The capacity under the one limit ``Σ price · tr(A Γ) <= Σ price · b``.
        prices: d value / d b for the power, each antenna and each of `limits`, in that order; infinite where b is
            zero. If nothing at all can be earned, they are merely positive, which proves the bound too.
        iterations: The inner solves.
        algorithm: What ran.
    """

    status: Status
    upper_bound: float
    prices: Array
    iterations: int
    algorithm: str = price_search.NAME

    def __repr__(self) -> str:
        gap = self.upper_bound - self.value
        return f"Link({self.status}, value={self.value:.9g} nats ({self.bits:.6g} bits), gap={gap:.1e})"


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
    problem = read_problem(read_channels(H, noise, noise_cov, toned=tones), 0.0, weights)
    given = read_limits(problem.H.shape[3], power, antenna_power, limits)
    max_iters = None if max_iters is None else count(max_iters, "max_iters", least=1)
    settings = read_settings(None, tol=tol, max_iters=max_iters, time_limit=time_limit, verbose=verbose)
    found = price_search.solve(problem, given, settings, solve_problem)
    if found.status != "optimal":
        warn_uncertified("solve_downlink", found.status)
    link = link_fields(problem, found.W, found.rates, problem.default_order)
    return LimitedLink(*link, found.status, found.upper_bound, frozen(found.prices), found.solves)
