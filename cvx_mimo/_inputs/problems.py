"""Checks the power, the weights, the caps and the settings, of one problem or of many."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from cvx_mimo._core.arrays import Array, first_false, from_fields, index_of
from cvx_mimo._core.channels import Channels
from cvx_mimo._core.limits import Limits
from cvx_mimo._core.linear import Linear
from cvx_mimo._core.problems import SNR_RANGE, Problem
from cvx_mimo._core.solutions import Settings
from cvx_mimo._inputs.channels import LEAST_ENERGY, MOST_ENERGY, read_squares
from cvx_mimo._inputs.numbers import count, name_user, numeric, one_each, read_orders, scalar
from cvx_mimo._memory import require_memory

BYTES_PER_PROBLEM = 200  # for the numbers and the words of its answer
NO_POWER = "power may be None only when another limit of the call bounds it"


def read_problem(channels: Channels, power: Any, weights: Any = None, user_power: Any = None) -> Problem:
    return require_in_range(shaped_problem(channels, power, weights, user_power, None, False))


def read_draws(
    channels: Channels, power: Any, weights: Any = None, user_power: Any = None, linear: Linear | None = None
) -> Problem:
    """For the calls that take one problem or many. One power for one draw is a single problem, even in an array."""
    if power is not None and channels.H.ndim == 4 and numeric(power, "power", real=True).size == 1:
        power = scalar(power, "power")
    return require_in_range(shaped_problem(channels, power, weights, user_power, linear, many=True))


def shaped_problem(
    channels: Channels, power: Any, weights: Any, user_power: Any, linear: Linear | None, many: bool
) -> Problem:
    """All that need not read H. For `many` problems, the power, the weights and the caps may have leading axes too."""
    users, caps = channels.H.shape[-3], None
    if weights is not None:
        weights = one_each(weights, "weights", users, many=many)
    if user_power is not None:
        caps = one_each(user_power, "user_power", users, infinite=power is not None, many=many)
    if power is not None:
        power = _read_powers(power) if many else scalar(power, "power")
    elif caps is not None:
        power = caps.sum(axis=-1) if caps.ndim > 1 else scalar(caps.sum(), "user_power")
    elif linear is not None:
        power = math.inf
    else:
        raise ValueError(NO_POWER)
    if many:
        others = {"user_power": caps, "weights": weights, "power": np.expand_dims(power, -1)}
        if shape := _leading_axes(channels.H.shape[:-4], others):
            power = np.broadcast_to(power, shape)
    is_uplink = caps is not None
    if caps is not None and caps.min(initial=math.inf) == math.inf:
        caps = None
    return from_fields(Problem, (channels, from_fields(Limits, (power, caps, is_uplink, linear, None)), weights))


def at_power(problem: Problem, power: Any) -> Problem:
    return require_in_range(problem.with_power(scalar(power, "power")))


def require_in_range(problem: Problem) -> Problem:
    """Refuses an SNR that no solver supports. For many problems it reads all of H once, and names a bad draw."""
    channels, limits, _ = problem
    if type(limits.power) is np.ndarray:
        _require_draws_in_range(problem)
        return problem
    spendable = limits.power if limits.caps is None and limits.linear is None else problem.spendable
    snr = spendable * channels.energy
    if not SNR_RANGE[0] * channels.H.size < snr < SNR_RANGE[1] and spendable and channels.energy:
        require_snr_in_range(spendable, float((np.abs(channels.H) ** 2).sum(axis=(2, 3)).max()))
    return problem


def _read_powers(power: Any) -> Any:
    powers = numeric(power, "power", real=True).astype(float)
    if not powers.ndim:
        return scalar(powers, "power")
    good = (powers >= 0) & np.isfinite(powers)
    if not good.all():
        index = first_false(good)
        raise ValueError(f"power must be finite and not negative, but entry {index} is {powers[index]}")
    return powers


def _leading_axes(shape: tuple[int, ...], others: Mapping[str, Array | None]) -> tuple[int, ...]:
    """`shape`, broadcast against all but the last axis of each of the `others`."""
    for name, array in others.items():
        own = () if array is None else array.shape[:-1]
        try:
            shape = np.broadcast_shapes(shape, own)
        except ValueError:
            raise ValueError(
                f"{name} has the leading axes {own}, which must broadcast against the batch's {shape}; "
                f"for every draw at every {name}, pass H[:, None]"
            ) from None
    require_memory(BYTES_PER_PROBLEM * math.prod(shape), f"a batch of {math.prod(shape)} problems", "split it")
    return shape


def _require_draws_in_range(problems: Problem) -> None:
    limits = problems.limits
    spendable = np.minimum(limits.power, limits.most_power if limits.caps is None else limits.caps.sum(axis=-1))
    gains, spendable = np.broadcast_arrays(_peak_gains(problems.channels), spendable)
    with np.errstate(over="ignore"):
        snr = gains * spendable
    good = (gains == 0) | (spendable == 0) | ((SNR_RANGE[0] <= snr) & (snr <= SNR_RANGE[1]))
    if not good.all():
        index = first_false(good)
        require_snr_in_range(spendable[index], gains[index], f"the strongest user of draw {index}")


def _peak_gains(channels: Channels) -> Array:
    """The largest ‖H_k‖²/noise of each draw."""
    shape = channels.H.shape[:-4]
    draws, peaks = Problem(channels, Limits(np.broadcast_to(1.0, shape))), np.empty(math.prod(shape))  # type: ignore[arg-type]
    with np.errstate(over="ignore", invalid="ignore"):
        for place, part in draws.parts():
            entries = part.channels.all_tones.view(float)
            peaks[place] = np.einsum("nkat,nkat->nk", entries, entries).reshape(len(peaks[place]), -1).max(axis=1)
    for position in np.flatnonzero(~((peaks > LEAST_ENERGY) & (peaks < MOST_ENERGY))):
        draw = index_of(position, shape)
        if channels.H[draw].any():
            is_finite = np.isfinite(channels.H[draw]).all(axis=(0, 2, 3))
            fault = "is beyond the range of double precision" if is_finite.all() else "has a NaN or an infinity"
            raise ValueError(f"H must be finite, but {name_user((*draw, int(is_finite.argmin())), 'draw')} {fault}")
    return peaks.reshape(shape)


def require_snr_in_range(power: float, gain: float, whose: str = "the strongest user") -> None:
    if not SNR_RANGE[0] <= power * gain <= SNR_RANGE[1]:
        low, high = (10 * math.log10(limit) for limit in SNR_RANGE)
        raise ValueError(
            f"power, H and noise give {whose} an SNR of {10 * (math.log10(power) + math.log10(gain)):.0f} dB, "
            f"outside the supported {low:.0f} to {high:.0f} dB; check their units"
        )


def with_demands(problems: Problem, value: Any, name: str) -> Problem:
    """Each user's weight or target takes the place of the weights. It may have leading axes too."""
    demands = one_each(value, name, problems.H.shape[-3], many=True)
    shape = _leading_axes(problems.shape, {name: demands})
    power: Any = np.broadcast_to(problems.power, shape) if shape else problems.power
    return problems.with_power(power)._replace(weights=demands)


def take_demands(problem: Problem, name: str) -> tuple[Problem, Array]:
    """Undoes `with_demands` for a single problem. A user that can get no rate must have none."""
    problem, demands = problem._replace(weights=None), np.asarray(problem.weights)
    is_in_vain = (demands > 0) & ~problem.useful
    if is_in_vain.any():
        user, cause = is_in_vain.argmax(), "a channel of zero"
        if problem.H[:, user].any():
            cause = "a user_power of zero" if problem.limits.is_uplink else "a channel that a limit of zero forbids"
        raise ValueError(f"{name} must be 0 for user {user}, who has {cause} and can get no rate")
    return problem, demands


def read_order(order: Any, problem: Problem) -> Array:
    """A dirty-paper encoding order, in which no user comes before a heavier one."""
    users = problem.H.shape[1]
    weights = np.ones(users) if problem.weights is None else problem.weights
    order = read_orders(order, users)
    if order.ndim > 1:
        raise ValueError(f"order must list each of the users once, got shape {order.shape}")
    rises = np.diff(weights[order]) > 0
    if rises.any():
        place = rises.argmax()
        raise ValueError(f"order puts user {order[place]} before the heavier user {order[place + 1]}")
    return order


def read_settings(
    problem: Problem | None,
    algorithm: str = "cgp",
    tol: Any = 1e-8,
    max_iters: Any = None,
    time_limit: Any = None,
    start: Any = None,
    history: bool = False,
    verbose: bool = False,
    options: Mapping[str, Any] | None = None,
) -> Settings:
    if max_iters is not None:
        max_iters = count(max_iters, "max_iters")
    time_limit = math.inf if time_limit is None or time_limit == math.inf else scalar(time_limit, "time_limit")
    if start is not None and problem is not None:
        start = read_squares(problem.channels, start, "start", problem.shape)
        start = start.astype(complex, copy=False) if problem.channels.dtype is complex else start.real.astype(float)
        if start.shape[-4] < problem.H.shape[-4]:
            start = start.repeat(problem.H.shape[-4], axis=-4)
    if options is not None and not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict, got a {type(options).__name__}")
    tol = scalar(tol, "tol", positive=True)
    return from_fields(Settings, (algorithm, tol, max_iters, time_limit, start, history, verbose, options, None))
