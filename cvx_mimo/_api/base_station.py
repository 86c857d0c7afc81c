"""The downlink under limits on what the base station sends."""

from __future__ import annotations

from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cvx_mimo._api.answer import Certified
from cvx_mimo._api.draws import Pool
from cvx_mimo._api.hints import PerUser
from cvx_mimo._api.link import Link, link_fields
from cvx_mimo._api.uncertified import warn_unless_finished
from cvx_mimo._core.arrays import Array, frozen
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.solutions import Settings
from cvx_mimo._inputs.channels import read_channels
from cvx_mimo._inputs.limits import read_linear
from cvx_mimo._inputs.numbers import count
from cvx_mimo._inputs.problems import read_draws, read_settings
from cvx_mimo._solvers.router import solve_problem
from cvx_mimo.stored import stored_as


@stored_as("LimitedLink")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LimitedLink(Certified, Link):
    """A `Link` that keeps every limit, and its proof: ``value <= optimum <= upper_bound``, whatever the status.

    Attributes:
        upper_bound: The capacity under the one limit ``Σ price · tr(A Γ) <= Σ price · b``.
        prices: d value / d b for each limit that was given: the power, each antenna, each of `limits` and each of
            `floors`, in that order. A floor's is at most zero, and that of a limit of zero is infinite. If nothing at
            all can be earned, they merely prove the bound.
        iterations: The inner solves, and any Newton steps.
        status: As for a `Result`, and so is `algorithm`.
    """

    prices: Array
    _probe: Array | None = None

    @property
    def probe(self) -> Array:
        """The covariance ``(tx, tx)`` that is sent for the floors alone, beside the users'. It is usually zero.

        The encoder knows it, so it disturbs nobody. With tones it is their total, and any tone may carry it.
        """
        tx = self._precoders.shape[-2]
        return np.broadcast_to(0.0, (*self.shape, tx, tx)) if self._probe is None else self._probe


def solve_downlink(
    H: PerUser,
    power: ArrayLike | None = None,
    *,
    antenna_power: ArrayLike | None = None,
    limits: Iterable[tuple[ArrayLike, float]] = (),
    floors: Iterable[tuple[ArrayLike, float]] = (),
    noise: ArrayLike = 1.0,
    noise_cov: PerUser | None = None,
    weights: ArrayLike | None = None,
    tones: bool = False,
    tol: float = 1e-6,
    max_iters: int | None = 500,
    time_limit: float | None = None,
    verbose: bool = False,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> LimitedLink:
    r"""The best dirty-paper downlink under limits on :math:`\Gamma`, the sum of the users' covariances.

    .. math:: \max \sum_k w_k R_k \quad \text{with} \quad \operatorname{tr} \Gamma \le P, \quad
        \Gamma_{tt} \le p_t, \quad \operatorname{tr}(A_i \Gamma) \le b_i, \quad \operatorname{tr}(F_j \Gamma) \ge f_j

    Args:
        H: Downlink channels, ``(..., users, rx, tx)`` or a sequence of ``(rx_k, tx)`` matrices.
        power: The total power, in the unit of `noise`. It broadcasts against the leading axes of H.
        antenna_power: Each antenna's power: a scalar or ``(tx,)``. An infinite entry is no limit.
        limits: Pairs ``(A, b)``, with A ``(tx, tx)`` and positive semidefinite.
        floors: Such pairs too, for what must at least be sent, as to a radar's target or a harvester.
        noise: The noise power: a scalar, or one value for each user; with leading axes, as in `solve_batch`.
        noise_cov: One noise covariance for each user, instead of `noise`.
        weights: One weight for each user's rate, ``(users,)`` or ``(..., users)``.
        tones: Whether the axis before the users holds tones. Each limit is then on the sum over them.
        tol: The relative gap that ``"optimal"`` proves.
        max_iters: A limit on the iterations, of which there is at least one.
        time_limit: A limit on seconds, checked between iterations.
        verbose: Print the value and the bound after each iteration.
        workers: For many draws, as in `solve_batch`; and so are `executor` and `progress`.

    Returns:
        Precoders that keep every limit, with their rates, a bound and the price of each limit.

    Raises:
        ValueError: If an argument or a draw is bad, the limits leave the power unbounded in some direction, or the
            floors are out of reach.
        TypeError: If an argument does not hold numbers.

    Example:
        >>> link = cm.solve_downlink([[[2.0, 1.0]]], antenna_power=1.0)
        >>> link.status, round(float(np.exp(link.value)), 4)
        ('optimal', 10.0)
    """
    pool = Pool.read(workers, executor, progress, verbose)
    channels = read_channels(H, noise, noise_cov, toned=tones, many=True)
    linear = read_linear(channels.H.shape[-1], antenna_power, limits, floors, has_total=power is not None)
    problems = read_draws(channels, power, weights, linear=linear)
    max_iters = None if max_iters is None else count(max_iters, "max_iters", least=1)
    settings = read_settings(None, tol=tol, max_iters=max_iters, time_limit=time_limit)
    link = pool.solve_each(LimitedLink, _solved, problems, settings)
    warn_unless_finished("solve_downlink", link.status)
    return link


def _solved(problem: Problem, settings: Settings) -> LimitedLink:
    found, order = solve_problem(problem, settings), problem.default_order
    assert found.sent is not None and found.sent.rates is not None
    W, probe, rates = found.sent.precoders, found.sent.probe, found.sent.rates
    return LimitedLink(
        **link_fields(problem, W, rates, order),
        upper_bound=found.upper_bound,
        status=found.status,
        iterations=found.iterations,
        algorithm=found.algorithm,
        prices=frozen(found.limit_prices),
        _probe=None if probe is None else frozen(probe),
    )
