"""The one form of a problem that every solver reads. `_inputs` makes it, and nothing checks it again."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from cvx_mimo._core.arrays import Array, is_nonzero, taken
from cvx_mimo._core.channels import Channels
from cvx_mimo._core.limits import Limits
from cvx_mimo.stored import stored_as

SNR_RANGE = (1e-60, 1e18)
"""For the strongest user's power·‖H_k‖²/noise. Above it, rounding errors in H rise over the noise."""

PART_BYTES = 2**21
"""Many problems are read in parts of this size, so that H may be memory-mapped."""


@stored_as("problem")
class Problem(NamedTuple):
    """Maximise the weighted sum rate within the limits.

    Many problems of one size have leading axes, which broadcast to `shape`. A single one has the shape ``()``.
    """

    channels: Channels
    limits: Limits
    weights: Array | None = None
    """``(..., users)``. Under masks they are ``(tones, 1)``."""

    @classmethod
    def of_each(cls, problems: Sequence["Problem"]) -> "Problem":
        """With one leading axis. All must have one size, and agree in which of their arrays are None."""

        def stacked(name: str) -> Any:
            arrays = [getattr(problem, name) for problem in problems]
            return None if arrays[0] is None else np.array(arrays)

        channels = Channels(stacked("H"), 1.0, math.nan, toned=problems[0].channels.toned)
        return cls(channels, Limits(stacked("power"), stacked("caps")), stacked("weights"))

    @property
    def H(self) -> Array:
        return self.channels.H

    @property
    def power(self) -> float:
        return self.limits.power

    @property
    def caps(self) -> Array | None:
        return self.limits.caps

    @property
    def shape(self) -> tuple[int, ...]:
        return getattr(self.limits.power, "shape", ())

    @property
    def is_plain(self) -> bool:
        """Whether this is the sum rate under one budget."""
        _, caps, _, linear, masks = self.limits
        return self.weights is None and caps is None and masks is None and linear is None

    @property
    def default_order(self) -> Array:
        """The dirty-paper encoding order, ``(..., users)``: heaviest first, ties by index."""
        if self.weights is None:
            return np.arange(self.H.shape[-3])
        return np.argsort(-self.weights, kind="stable")

    def weighted_sum(self, rates: Array) -> Any:
        """Over the last axis."""
        total = (rates if self.weights is None else rates * self.weights).sum(axis=-1)
        return total if total.ndim else float(total)

    def with_power(self, power: float) -> "Problem":
        return Problem(self.channels, Limits(power, *self.limits[1:]), self.weights)

    # These take many problems apart.

    @property
    def part_size(self) -> int:
        """How many problems have about `PART_BYTES` in their channels and covariances."""
        tones, users, rx, tx = self.H.shape[-4:]
        return max(1, PART_BYTES // (16 * tones * users * rx * (rx + tx)))

    def take(self, positions: Any) -> "Problem":
        """A copy of those at these flat positions, in the shape of `positions`."""

        def own(array: Any, axes: int) -> Any:
            return None if array is None else taken(array, self.shape, positions, axes)

        H, whitener, *_ = self.channels
        whitener = own(whitener, 4) if np.ndim(whitener) else whitener
        channels = self.channels._replace(H=own(H, 4), whitener=whitener, energy=math.nan)
        limits = self.limits._replace(power=own(self.power, 0), caps=own(self.caps, 1))
        problem = Problem(channels, limits, own(self.weights, 1))
        return problem if problem.shape else problem.whitened()

    def whitened(self) -> "Problem":
        return self._replace(channels=self.channels.whitened())

    def parts(self) -> Iterator[tuple[slice, "Problem"]]:
        """All problems, whitened, `PART_BYTES` at a time, with their flat positions. A single one is its own."""
        if not self.shape:
            yield slice(0, 1), self
            return
        total, size = math.prod(self.shape), self.part_size
        for first in range(0, total, size):
            place = slice(first, min(first + size, total))
            yield place, self.take(np.r_[place]).whitened()

    def for_each_tone(self, by_user: Array) -> Array:
        """Of one of the `parts`: an array ``(..., users)``, made to broadcast against its `Channels.all_tones`."""
        return by_user.repeat(self.H.shape[1], axis=0) if by_user.ndim > 1 else by_user

    # The rest is for a single problem.

    @property
    def weights_by_tone(self) -> Array:
        """``(tones, users)``"""
        return np.broadcast_to(1.0 if self.weights is None else self.weights, self.H.shape[:2])

    @property
    def spendable(self) -> float:
        """The budget, or what the other limits allow if that is less."""
        return min(self.limits.power, self.limits.most_power)

    @property
    def allowed_H(self) -> Array:
        """H, but zero for a user inside the nulls: what is left of its channel there is only rounding error."""
        H, linear = self.H, self.limits.linear
        if linear is None or linear.basis.shape[1] == H.shape[3]:
            return H
        allowed = np.abs(H @ linear.basis).max(axis=(0, 2, 3), initial=0)
        return H * (allowed > 1e-14 * np.abs(H).max(axis=(0, 2, 3)))[:, None, None]

    @property
    def useful(self) -> Array:
        """Whether each user has a channel that the limits allow, and a weight and a cap that are not zero."""
        useful = is_nonzero(self.allowed_H, (0, 2, 3))
        for factor in (self.weights, self.caps):
            useful = useful if factor is None else useful & (factor > 0)
        return useful

    @property
    def is_futile(self) -> bool:
        """Whether no power can earn anything."""
        channels, limits, weights = self
        if limits.power == 0 or channels.energy == 0:
            return True
        if weights is None and limits.caps is None:
            return False
        for factor in (weights, limits.caps):
            if factor is not None and np.count_nonzero(factor) < len(factor):
                return not self.useful.any()
        return False

    def among(self, users: Array) -> "Problem":
        """With only these users. Their channels count as given, so it cannot undo the whitening."""
        antennas = self.channels.antennas and tuple(self.channels.antennas[user] for user in users)
        channels = Channels.of_whitened(np.ascontiguousarray(self.H[:, users]))._replace(antennas=antennas)
        weights, caps = (None if each is None else each[users] for each in (self.weights, self.caps))
        return Problem(channels, self.limits._replace(caps=caps), weights)

    def zeros(self) -> Array:
        """Covariances with no power."""
        tones, users, rx, _ = self.H.shape
        return np.zeros((tones, users, rx, rx), self.H.dtype)
