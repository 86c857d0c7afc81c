"""A real uplink, in its own terms."""

from __future__ import annotations

import math
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property, partial

from numpy.typing import ArrayLike

from cvx_mimo._api.answer import Certified, Indexed
from cvx_mimo._api.draws import Pool
from cvx_mimo._api.hints import PerUser
from cvx_mimo._api.link import trimmed
from cvx_mimo._api.result import result_of
from cvx_mimo._api.uncertified import warn_unless_finished
from cvx_mimo._core.arrays import Array, frozen
from cvx_mimo._core.channels import whitened
from cvx_mimo._core.duality import uplink_filters
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.rate import traces
from cvx_mimo._core.solutions import Settings
from cvx_mimo._inputs.problems import read_draws, read_settings
from cvx_mimo._inputs.uplink import read_uplink
from cvx_mimo._solvers.router import solve_problem
from cvx_mimo.stored import stored_as


@stored_as("Uplink")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Uplink(Certified, Indexed):
    """What each user sends, how the base station decodes it, and the proof ``value <= optimum <= upper_bound``.

    Rates are in nats. With tones, they and the powers are totals, and each user's matrices are ``[tone][k]``. For
    many draws each field is one array that leads with their axes, and an index gives one draw's Uplink.

    Attributes:
        value: The weighted sum of `rates`.
        rates: Each user's rate, unweighted.
        status: As for a `Result`, and so are `upper_bound`, `iterations` and `algorithm`.
    """

    rates: Array
    _order: Array
    _problem: Problem
    _Q: Array
    _precoders: Array
    _receivers: Array

    @property
    def order(self) -> tuple[int, ...] | Array:
        """The decoding order: ``order[0]`` is decoded first, and hears all the others. The heaviest user is last."""
        return self._order if self.shape else tuple(self._order.tolist())

    @property
    def bits(self) -> float | Array:
        """`value` in bits."""
        return self.value / math.log(2)

    @property
    def spent(self) -> Array:
        """Each user's power."""
        return frozen(traces(self._Q).copy())

    @property
    def covariances(self) -> Array | tuple[Array, ...]:
        """Each user's transmit covariance, in the units of power. A tuple if G was a sequence, else an array."""
        return self._problem.channels.as_given(self._Q)

    @cached_property
    def precoders(self) -> tuple[Array, ...] | tuple[tuple[Array, ...], ...] | Array:
        """Orthogonal beams that carry the power, strongest first. User k's are ``(user antennas, streams)``."""
        if self.shape:
            return self._precoders
        if isinstance(self.covariances, tuple):
            return tuple(V[: len(Q)] for V, Q in zip(trimmed(self._precoders), self.covariances, strict=True))
        return trimmed(self._precoders)

    @cached_property
    def receivers(self) -> tuple[Array, ...] | tuple[tuple[Array, ...], ...] | Array:
        """``receivers[k]`` is the MMSE filter U, ``(base-station antennas, streams)``.

        ``Uᴴ y`` estimates user k's symbols, once the users before it in `order` have been cancelled from y.
        """
        return self._receivers if self.shape else trimmed(self._receivers, like=self._precoders)


def solve_uplink(
    G: PerUser,
    user_power: ArrayLike | None,
    *,
    power: ArrayLike | None = None,
    noise: ArrayLike = 1.0,
    noise_cov: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    tones: bool = False,
    tol: float = 1e-8,
    max_iters: int | None = None,
    time_limit: float | None = None,
    verbose: bool = False,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Uplink:
    r"""The largest weighted sum rate of the uplink :math:`y = \sum_k G_k x_k + n`, with successive cancellation.

    Args:
        G: **Uplink** channels, ``(..., users, base-station antennas, user antennas)``, or a sequence of matrices.
        user_power: The most that a user may send: a scalar, or one value for each. May be None with `power`.
        power: A limit on all users together. Like `user_power` and `weights`, it may have leading axes.
        noise: The base station's noise power, in the unit of the powers; with tones, a scalar or one value for each.
        noise_cov: The covariance of its noise and interference, instead of `noise`; with tones, one or one for each.
        weights: One weight for each user's rate.
        tones: Whether the axis before the users holds tones, over which each user spreads its power.
        tol: The relative gap that ``"optimal"`` proves.
        max_iters: A limit on iterations.
        time_limit: A limit on seconds, checked between iterations.
        verbose: Print the value and the bound at each iteration.
        workers: For many draws, as in `solve_batch`; and so are `executor` and `progress`.

    Returns:
        Each user's covariance, precoder, receiver and rate, the decoding order, and a bound.

    Raises:
        ValueError: If an argument is bad, the SNR is outside −600 to 180 dB, or the work would not fit in memory.
        TypeError: If an argument does not hold numbers.

    Example:
        >>> up = cm.solve_uplink([[[1.0]], [[1.0]]], [1.0, 2.0], weights=[2, 1])
        >>> up.order, (up.rates / np.log(2)).round(6)
        ((1, 0), array([1., 1.]))
    """
    pool = Pool.read(workers, executor, progress, verbose)
    channels, whitener = read_uplink(G, noise, noise_cov, toned=tones)
    problems = read_draws(channels, power, weights, user_power)
    settings = read_settings(None, tol=tol, max_iters=max_iters, time_limit=time_limit)
    uplink = pool.solve_each(Uplink, partial(_solved, whitener), problems, settings)
    warn_unless_finished("solve_uplink", uplink.status)
    return uplink


def _solved(whitener: Array, problem: Problem, settings: Settings) -> Uplink:
    found = solve_problem(problem, settings)
    V, U = uplink_filters(problem.H, found.Q, problem.default_order)
    V, U = (frozen(each if problem.channels.toned else each[0]) for each in (V, whitened(U, whitener)))
    return Uplink(
        value=found.value,
        upper_bound=found.upper_bound,
        status=found.status,
        iterations=found.iterations,
        algorithm=found.algorithm,
        rates=result_of(found).rates,
        _order=problem.default_order[::-1],
        _problem=problem,
        _Q=found.Q,
        _precoders=V,
        _receivers=U,
    )
