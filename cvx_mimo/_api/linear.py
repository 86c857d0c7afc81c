"""Linear precoders, and the rates of anyone's, for one draw or many."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from cvx_mimo._api.answer import shaped, shaped_or_plain
from cvx_mimo._api.hints import PerUser
from cvx_mimo._api.link import Link, link_fields
from cvx_mimo._api.uncertified import warn_unless_finished
from cvx_mimo._core.arrays import Array, index_of, is_nonzero
from cvx_mimo._core.channels import Channels
from cvx_mimo._core.duality import received_rates
from cvx_mimo._core.monitor import Monitor
from cvx_mimo._core.problems import Problem
from cvx_mimo._inputs.channels import read_channels
from cvx_mimo._inputs.limits import read_base_station
from cvx_mimo._inputs.numbers import read_orders
from cvx_mimo._inputs.precoders import for_each_draw, read_precoders
from cvx_mimo._inputs.problems import read_draws, read_settings
from cvx_mimo._memory import require_memory
from cvx_mimo._precoding.limited import UnderLimits
from cvx_mimo._precoding.total import UnderTotal
from cvx_mimo._precoding.wmmse import linear_rates
from cvx_mimo._precoding.zero_forcing import WORKING_COPIES
from cvx_mimo.stored import stored_as


@stored_as("LocalLink")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LocalLink(Link):
    """A linear `Link` at a local optimum. Nothing proves that no other linear precoder does better.

    Attributes:
        status: ``"converged"``, ``"iteration_limit"`` or ``"time_limit"``; never ``"optimal"``.
        iterations: From the start that ended highest.
    """

    status: str | Array
    iterations: int | Array

    def _facts(self) -> list[str]:
        converged = np.equal(self.status, "converged")
        ending = f"{converged.sum()} of {converged.size} converged" if converged.ndim else str(self.status)
        return [*super()._facts(), ending, "a local optimum"]


def zero_forcing(
    H: PerUser,
    power: ArrayLike | None = None,
    *,
    antenna_power: ArrayLike | None = None,
    limits: Iterable[tuple[ArrayLike, float]] = (),
    noise: ArrayLike = 1.0,
    noise_cov: PerUser | None = None,
    weights: ArrayLike | None = None,
    tones: bool = False,
    select: Literal["greedy"] | None = None,
) -> Link:
    r"""Block diagonalisation with water-filling: linear precoders with :math:`H_j W_k = 0` for users :math:`j \ne k`.

    Args:
        H: Downlink channels, ``(..., users, rx, tx)`` or a sequence of ``(rx_k, tx)`` matrices.
        power: The total power, in the unit of `noise`. It broadcasts against the leading axes of H.
        antenna_power: Each antenna's power, as in `solve_downlink`; and so are `limits`. The beams are then the best
            within them, to 1e-6, and `power` may be left out.
        noise: The noise power: a scalar, or one value for each user; with leading axes, as in `solve_batch`.
        noise_cov: One noise covariance for each user, instead of `noise`.
        weights: One weight for each user's rate, ``(users,)`` or ``(..., users)``.
        tones: Whether the axis before the users holds tones, which share the power and every limit.
        select: With ``"greedy"``, adds the user who most raises the weighted rate until nobody does, and nulls only
            those. With None, nulls all users; one who cannot be separated from the others gets rate 0.

    Returns:
        The precoders and their rates, led by any leading axes.

    Raises:
        ValueError: If an argument is bad, the work would not fit in memory, or no user can be separated and none are
            selected.
        TypeError: If an argument does not hold numbers.

    Example:
        >>> cm.zero_forcing([[[1.0, 0]], [[0, 1.0]], [[0.6, 0.6]]], 2.0, select="greedy").rates / np.log(2)
        array([1., 1., 0.])
    """
    if not (select is None or (isinstance(select, str) and select == "greedy")):
        raise ValueError(f'select must be "greedy" or None, got {select!r}')
    draws = _read(read_channels(H, noise, noise_cov, toned=tones, many=True), power, antenna_power, limits, weights)
    designs, is_proven = _Designs(draws), True
    for place, part, designer in designs.parts():
        found = designer.zero_forcing(is_greedy=select is not None)
        if select is None:
            _require_separable(draws, place, ~found.is_separable & is_nonzero(part, (1, 2, 3, 4)))
        designs.put(place, part, found.W)
        is_proven &= found.is_proven
    warn_unless_finished("zero_forcing", "optimal" if is_proven else "stalled", "other beams may be better")
    return Link(**designs.link_fields())


def rzf(
    H: PerUser,
    power: ArrayLike | None = None,
    *,
    antenna_power: ArrayLike | None = None,
    limits: Iterable[tuple[ArrayLike, float]] = (),
    noise: ArrayLike = 1.0,
    noise_cov: PerUser | None = None,
    tones: bool = False,
) -> Link:
    r"""Regularised zero forcing, also called the MMSE precoder. The arguments are those of `zero_forcing`.

    .. math:: W \propto A^H \big(A A^H + (n / P) I\big)^{-1}

    A holds all users' n whitened rows, and one factor makes W spend the power. No users are selected. Tones get equal
    shares of it. Under other limits it is the best of such designs for several merges of them, each scaled to fit.

    Returns:
        The precoders and their rates, led by any leading axes.

    Raises:
        ValueError: If an argument is bad, or the work would not fit in memory.
        TypeError: If an argument does not hold numbers.

    Example:
        >>> cm.rzf(cm.rayleigh(4, 1, 8, draws=100, rng=0), 10.0).precoders.shape
        (100, 4, 8, 1)
    """
    draws = _read(read_channels(H, noise, noise_cov, toned=tones, many=True), power, antenna_power, limits, None)
    designs = _Designs(draws)
    for place, part, designer in designs.parts():
        designs.put(place, part, designer.regularised())
    return Link(**designs.link_fields())


def wmmse(
    H: PerUser,
    power: ArrayLike | None = None,
    *,
    antenna_power: ArrayLike | None = None,
    limits: Iterable[tuple[ArrayLike, float]] = (),
    noise: ArrayLike = 1.0,
    noise_cov: PerUser | None = None,
    weights: ArrayLike | None = None,
    tones: bool = False,
    start: PerUser | None = None,
    tol: float = 1e-6,
    max_iters: int | None = None,
    time_limit: float | None = None,
    verbose: bool = False,
) -> LocalLink:
    """Linear precoders at a **local** optimum of the weighted sum rate, by the weighted MMSE iteration.

    It climbs from both `rzf` and greedy `zero_forcing`, and is never below either. Under other limits than a total
    it also climbs from zero forcing among all users. The other arguments are theirs.

    Args:
        start: Precoders to climb from instead, scaled to spend the power. A stream that is zero stays so.
        tol: A climb ends once a step gains less than this share of the value.
        max_iters: A limit on each climb's steps; 1,000 by default.
        time_limit: A limit on seconds for all draws. Those that it cuts short keep the best point so far.
        verbose: Print the mean value at each step, and how many climbs go on.

    Returns:
        The precoders and their rates, led by any leading axes.

    Raises:
        ValueError: If an argument is bad, or the work would not fit in memory.
        TypeError: If an argument does not hold numbers.

    Example:
        >>> H = cm.rayleigh(20, 1, 4, rng=0)
        >>> cm.rzf(H, 10.0).value < cm.wmmse(H, 10.0).value < cm.solve(H, 10.0).value
        True
    """
    settings = read_settings(None, tol=tol, max_iters=max_iters, time_limit=time_limit, verbose=verbose)
    draws = _read(read_channels(H, noise, noise_cov, toned=tones, many=True), power, antenna_power, limits, weights)
    given = None if start is None else _read_start(start, draws)
    designs = _Designs(draws, is_complex=given is not None and np.iscomplexobj(given))
    iterations, status = np.zeros(designs.count, int), np.full(designs.count, "converged", object)
    monitor = Monitor(settings, "wmmse, nats", columns=("mean value", "still climbing"))
    for place, part, designer in designs.parts():
        own_start: Array | None = None if given is None else given[place].astype(designs.dtype)
        W, iterations[place], status[place] = designer.wmmse(own_start, settings.tol, monitor)
        designs.put(place, part, W)
    status, iterations = (shaped_or_plain(each, draws.shape) for each in (status, iterations))
    warn_unless_finished("wmmse", status)
    return LocalLink(**designs.link_fields(), status=status, iterations=iterations)


def downlink_rates(
    H: PerUser,
    precoders: PerUser,
    *,
    noise: ArrayLike = 1.0,
    noise_cov: PerUser | None = None,
    order: ArrayLike | None = None,
) -> Array:
    r"""Each user's rate in nats under the given precoders, with :math:`\Gamma_k = W_k W_k^H`.

    .. math:: R_k = \log\det\big(N_k + H_k \Gamma_k H_k^H\big) - \log\det N_k, \quad
        N_k = \sigma_k^2 I + \sum_{j \text{ heard}} H_k \Gamma_j H_k^H

    Args:
        H: Downlink channels, ``(..., users, rx, tx)`` or a sequence of ``(rx_k, tx)`` matrices.
        precoders: ``(..., users, tx, streams)`` or a sequence of ``(tx, streams_k)`` matrices. They carry the power.
            Their leading axes broadcast against those of H.
        noise: The noise power: a scalar, or one value for each user; with leading axes, as in `solve_batch`.
        noise_cov: One noise covariance for each user, instead of `noise`.
        order: A dirty-paper encoding order, ``(users,)`` or ``(..., users)``, in which a user hears only those after
            it. With None the precoding is linear, and a user hears all others.

    Returns:
        ``(..., users)``.

    Raises:
        ValueError: If an argument has the wrong shape, or is not finite.
        TypeError: If an argument does not hold numbers.

    Example:
        >>> np.exp(cm.downlink_rates([[[1.0]], [[1.0]]], [[[1.0]], [[2.0]]], order=[0, 1])).round(9)
        array([1.2, 5. ])
    """
    draws = read_draws(read_channels(H, noise, noise_cov, many=True), 0.0)
    users, _, tx = draws.H.shape[-3:]
    W = read_precoders(precoders, "precoders", users, tx)
    try:
        shape = np.broadcast_shapes(draws.shape, W.shape[:-3])
    except ValueError:
        raise ValueError(f"precoders has the leading axes {W.shape[:-3]}, but H has {draws.shape}") from None
    draws = draws.with_power(np.zeros(shape))  # type: ignore[arg-type]
    W = for_each_draw(W, "precoders", draws.shape, 3)
    orders = None if order is None else for_each_draw(read_orders(order, users), "order", draws.shape, 1)
    rates = np.empty((len(W), users))
    for place, part in draws.parts():
        rates[place] = received_rates(part.channels.all_tones, W[place], None if orders is None else orders[place])
    return rates.reshape(*draws.shape, users)


def _read(channels: Channels, power: Any, antenna_power: Any, limits: Any, weights: Any) -> Problem:
    linear = read_base_station(channels.H.shape[-1], power, antenna_power, limits)
    return read_draws(channels, power, weights, linear=linear)


class _Designs:
    """The precoders and the rates of all draws, filled in a part at a time."""

    def __init__(self, draws: Problem, *, is_complex: bool = False) -> None:
        self._draws, self.count, linear = draws, math.prod(draws.shape), draws.limits.linear
        tones, users, rx, tx = draws.H.shape[-4:]
        copies = self.count + WORKING_COPIES * min(self.count, draws.part_size)
        what = f"designing precoders for H of shape {(*draws.shape, *[tones] * draws.channels.toned, users, rx, tx)}"
        needed = 16 * copies * tones * users * rx * tx
        require_memory(needed, what, "use fewer antennas or users, or fewer draws at a time")
        is_complex |= linear is not None and np.iscomplexobj(linear.rows)
        self.dtype = complex if is_complex else draws.channels.dtype
        self._W: Array = np.zeros((self.count, tones, users, tx, rx), self.dtype)
        self._rates = np.zeros((self.count, tones, users))

    def parts(self) -> Iterator[tuple[slice, Array, UnderTotal | UnderLimits]]:
        """The flat positions and the channels of some draws, and what designs for them."""
        antennas = sum(self._draws.channels.rx)
        for place, part in self._draws.parts():
            H = part.H.reshape(-1, *part.H.shape[-4:])
            weights = np.broadcast_to(1.0 if part.weights is None else part.weights, (len(H), H.shape[2]))
            if part.limits.linear is None:
                yield place, H, UnderTotal(H, np.ravel(part.power), weights, antennas)
                continue
            for row, position in enumerate(range(place.start, place.stop)):
                draw = part.take(row) if part.shape else part
                if draw.spendable:
                    designer = UnderLimits(draw.allowed_H[None], draw.limits.all_linear, weights[[row]], antennas)
                    yield slice(position, position + 1), draw.allowed_H[None], designer

    def put(self, place: slice, H: Array, W: Array) -> None:
        self._W[place], self._rates[place] = W, linear_rates(H, W)

    def link_fields(self) -> dict[str, Any]:
        W, rates = (shaped(each, self._draws.shape) for each in (self._W, self._rates))
        return link_fields(self._draws, W, rates, None)


def _require_separable(draws: Problem, place: slice, is_crowded: Array) -> None:
    if is_crowded.any():
        index = index_of(place.start + is_crowded.argmax(), draws.shape)
        raise ValueError(
            f"zero forcing can separate no user of {f'draw {index}' if index else 'H'}: each channel lies in the span "
            f"of the others ({sum(draws.channels.rx)} receive antennas in all, tx = {draws.H.shape[-1]}); "
            'pass select="greedy"'
        )


def _read_start(start: Any, draws: Problem) -> Array:
    tones, users, rx, tx = draws.H.shape[-4:]
    leading = (*draws.shape, *[tones] * draws.channels.toned)
    W = for_each_draw(read_precoders(start, "start", users, tx), "start", leading, 3)
    if W.shape[3] > rx:
        raise ValueError(f"start has {W.shape[3]} streams for a user, but users have only rx = {rx} antennas")
    return np.pad(W, [(0, 0)] * 3 + [(0, rx - W.shape[3])]).reshape(-1, tones, users, tx, rx)
