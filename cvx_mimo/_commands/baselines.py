"""The curves that ``cvx-mimo sweep`` sets under the capacity. Each is in nats, ``(draws, powers)``."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from cvx_mimo._api.base_station import solve_downlink
from cvx_mimo._api.batches import solve_batch
from cvx_mimo._api.linear import rzf, wmmse, zero_forcing
from cvx_mimo._core.arrays import Array
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.projection import water_fill
from cvx_mimo._inputs.channels import read_channels
from cvx_mimo._inputs.problems import read_draws
from cvx_mimo._precoding.zero_forcing import private_modes

LABELS = {
    "wmmse": "WMMSE (a local optimum)",
    "greedy_zero_forcing": "greedy zero forcing",
    "zero_forcing": "zero forcing",
    "rzf": "RZF",
    "best_user": "best single user",
}


def curves(H: Any, powers: Array, antenna_power: Any, noise: Any, wants_all: bool) -> dict[str, Array]:
    """Without `wants_all`, zero forcing: for all users where that serves someone, and greedy in a crowded cell."""
    noise = noise[None] if np.ndim(noise) and not isinstance(H, tuple) else noise

    def curve(scheme: Callable[..., Any]) -> Array:
        return np.transpose(
            [np.ravel(scheme(H, power, antenna_power=antenna_power, noise=noise).value) for power in powers]
        )

    draws = read_draws(read_channels(H, noise, many=True), 0.0)
    users, _, tx = draws.H.shape[-3:]
    is_crowded = users > 1 and sum(draws.channels.rx) > tx
    nulling_all = _zero_forcing(draws, powers, is_crowded)
    found = {"wmmse": curve(wmmse)} if wants_all else {}
    if wants_all or is_crowded or nulling_all is None:
        found["greedy_zero_forcing"] = curve(partial(zero_forcing, select="greedy"))
    if nulling_all is not None:
        found["zero_forcing"] = nulling_all if antenna_power is None else curve(zero_forcing)
    if wants_all:
        found |= {"rzf": curve(rzf), "best_user": _best_user(draws, powers, antenna_power)}
    return found


def _zero_forcing(draws: Problem, powers: Array, is_crowded: bool) -> Array | None:
    """None if some draw has no such link. The modes are found once, for all the powers."""
    rates = []
    for place, part in draws.parts():
        gains = private_modes(part.channels.all_tones)[0].reshape(place.stop - place.start, -1)
        if not (is_separable := gains.any(axis=1)).all():
            if not is_crowded:
                cause = f"in draw {place.start + np.argmin(is_separable)}, no user can be separated from the others"
                print(f"cvx-mimo: zero forcing selects its users, since {cause}", file=sys.stderr)
            return None
        rates.append(np.transpose([np.log1p(gains * water_fill(gains, power)).sum(axis=1) for power in powers]))
    return np.concatenate(rates)


def _best_user(draws: Problem, powers: Array, antenna_power: Any) -> Array:
    rates = []
    solve: Any = (
        partial(solve_batch, keep_Q=False)
        if antenna_power is None
        else partial(solve_downlink, antenna_power=antenna_power)
    )
    for _, part in draws.parts():
        alone = part.channels.all_tones[:, :, None, None]
        rates.append(solve(alone, powers, progress=False).value.max(axis=1))
    return np.concatenate(rates)
