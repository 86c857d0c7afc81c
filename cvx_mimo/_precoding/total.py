"""The designs under a total power, which the tones share."""

from typing import NamedTuple

import numpy as np

from cvx_mimo._core.arrays import Array, is_nonzero
from cvx_mimo._core.monitor import Monitor
from cvx_mimo._precoding.regularised import regularised_zero_forcing
from cvx_mimo._precoding.selection import greedy_modes
from cvx_mimo._precoding.small import by_tone, spending
from cvx_mimo._precoding.wmmse import Climbed, UnitPower, wmmse_from
from cvx_mimo._precoding.zero_forcing import Nulling, private_modes, water_filled


class UnderTotal(NamedTuple):
    """Some draws. `antennas` counts those of all users, without any padding."""

    H: Array
    power: Array
    weights: Array
    antennas: int

    def zero_forcing(self, *, is_greedy: bool) -> Nulling:
        """Each tone chooses its users at an equal share of the power."""
        gains, axes = self.modes(is_greedy=is_greedy)
        return Nulling(
            water_filled(gains, axes, self.power, self.weights, self.H.shape[3]), is_nonzero(gains, (1, 2, 3))
        )

    def modes(self, *, is_greedy: bool) -> tuple[Array, Array]:
        """As `private_modes` gives them, with the axis of tones."""
        alone = self._tones_alone()
        H = alone.H[:, 0]
        gains, axes = greedy_modes(H, alone.power, alone.weights) if is_greedy else private_modes(H)
        return by_tone(gains, self.H), by_tone(axes, self.H)

    def regularised(self) -> Array:
        """Each tone that has a channel gets the same power."""
        alone = self._tones_alone()
        W = by_tone(regularised_zero_forcing(alone.H[:, 0], alone.power, self.antennas), self.H)
        return spending(W, self.power)

    def wmmse(self, start: Array | None, tol: float, monitor: Monitor) -> Climbed:
        starts = [self.regularised(), self.zero_forcing(is_greedy=True).W] if start is None else [start]
        if start is None and self.H.shape[1] > 1:
            starts.append(by_tone(self._tones_alone().wmmse(None, tol, monitor).W[:, 0], self.H))
        roots = np.sqrt(self.power)[:, None, None, None, None]
        found = wmmse_from(starts, self.H * roots, self.weights, UnitPower(), tol, monitor)
        return found._replace(W=found.W * roots)

    def _tones_alone(self) -> "UnderTotal":
        tones, with_channels = self.H.shape[1], is_nonzero(self.H, (2, 3, 4)).sum(axis=1)
        power = self.power / np.maximum(with_channels, 1)
        H = self.H.reshape(-1, 1, *self.H.shape[2:])
        return UnderTotal(H, power.repeat(tones), self.weights.repeat(tones, axis=0), self.antennas)
