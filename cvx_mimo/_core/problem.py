"""The one form of a problem that every solver reads. `_inputs` makes it, and nothing checks it again."""

from typing import NamedTuple

import numpy as np

from cvx_mimo._core.arrays import Array, inner, is_nonzero
from cvx_mimo._core.rows import Rows

SNR_RANGE = (1e-60, 1e18)
"""For the strongest user's power·‖H_k‖²/noise. Above it, rounding errors in H rise over the noise."""


class Channels(NamedTuple):
    """Channels padded to one shape and whitened, so that the noise is 1."""

    H: Array
    """A private copy, ``(tones, users, rx, tx)``. Missing antennas are rows of zeros."""
    whitener: Array | float
    """What the caller's channels were multiplied by: a number, ``(tones, users, 1, 1)``, or a matrix a user."""
    energy: float
    """The squared norm of H."""
    antennas: tuple[int, ...] | None = None
    """Each user's antennas, if the caller passed a sequence."""
    toned: bool = False
    """Whether the caller passed the axis of tones."""

    @classmethod
    def of_whitened(cls, H: Array, whitener: Array | float = 1.0) -> "Channels":
        return cls(H, whitener, inner(H, H))

    @property
    def rx(self) -> tuple[int, ...]:
        """Each user's antennas."""
        return self.antennas or (self.H.shape[2],) * self.H.shape[1]

    @property
    def has_antenna(self) -> Array:
        """``(users, rx)``: False for the rows that are padding."""
        return np.arange(self.H.shape[2]) < np.array(self.rx)[:, None]

    @property
    def most_streams(self) -> int:
        """The largest rank that one tone's ``Σ Hᴴ Q H`` can have."""
        return min(self.H.shape[3], sum(self.rx))

    def most_weighted_streams(self, weights: Array | None) -> float:
        """No Q has a larger ``tr(G Q)``, which is a weighted sum of e / (1 + e) over the eigenvalues e of S − I."""
        return len(self.H) * self.most_streams * (1.0 if weights is None else float(weights.max()) or 1.0)

    def as_given(self, blocks: Array, *, square: bool = True) -> Array | tuple[Array, ...]:
        """Per-user matrices, read-only, in the container and the sizes that the caller used."""
        blocks.setflags(write=False)
        if self.antennas is None:
            return blocks if self.toned else blocks[0]
        return tuple(b[:rx, :rx] if square else b[:rx] for b, rx in zip(blocks[0], self.antennas, strict=True))


class Problem(NamedTuple):
    """Maximise the weighted sum rate, over covariances whose traces keep to the budget and to each user's cap."""

    channels: Channels
    power: float
    weights: Array | None = None
    caps: Array | None = None
    rows: Rows | None = None
    """The limits of a single link; or the masks and floors of a water-filling, and then its budget.
    Only with rows may the weights be ``(tones, users)``."""

    @property
    def H(self) -> Array:
        return self.channels.H

    @property
    def plain(self) -> bool:
        """Whether this is the sum rate under one budget."""
        return self.weights is None and self.caps is None and self.rows is None

    @property
    def weights_by_tone(self) -> Array:
        """``(tones, users)``"""
        return np.broadcast_to(1.0 if self.weights is None else self.weights, self.H.shape[:2])

    @property
    def spendable(self) -> float:
        """The budget, or the sum of the caps if that is less."""
        return self.power if self.caps is None else min(self.power, float(self.caps.sum()))

    @property
    def useful(self) -> Array:
        """Whether each user has a channel, a weight and a cap that are not zero."""
        useful = is_nonzero(self.H, (0, 2, 3))
        for factor in (self.weights, self.caps):
            useful = useful if factor is None else useful & (factor > 0)
        return useful

    @property
    def is_futile(self) -> bool:
        """Whether no power can earn anything."""
        if self.power == 0 or self.channels.energy == 0:
            return True
        for limit in (self.weights, self.caps):
            if limit is not None and np.count_nonzero(limit) < len(limit):
                return not self.useful.any()
        return False

    @property
    def default_order(self) -> Array:
        """The dirty-paper encoding order: heaviest first, ties by index."""
        if self.weights is None:
            return np.arange(self.H.shape[1])
        return np.argsort(-self.weights, kind="stable")

    def among(self, users: Array) -> "Problem":
        """With only these users. Their channels count as given, so it cannot undo the whitening."""
        antennas = self.channels.antennas and tuple(self.channels.antennas[user] for user in users)
        channels = Channels.of_whitened(np.ascontiguousarray(self.H[:, users]))._replace(antennas=antennas)
        weights, caps = (None if each is None else each[users] for each in (self.weights, self.caps))
        return Problem(channels, self.power, weights, caps)

    def weighted_sum(self, rates: Array) -> float:
        return float(rates.sum() if self.weights is None else rates @ self.weights)

    def zeros(self) -> Array:
        """Covariances with no power."""
        tones, users, rx, _ = self.H.shape
        return np.zeros((tones, users, rx, rx), self.H.dtype)


class Limits(NamedTuple):
    """Limits ``tr(A Γ) ≤ b`` on what the base station sends.

    With ``Γ = basis · X · basisᴴ``, each limit that can bind says ``Σ row X rowᴴ ≤ 1`` over its rows.
    """

    basis: Array
    """The directions that no limit of zero forbids."""
    rows: Array
    starts: Array
    """The first row of each limit that can bind."""
    places: Array
    """Where those limits stand among all."""
    amounts: Array
    """b, for all limits."""


def whitened(H: Array, whitener: Array | float) -> Array:
    """`whitener` holds a number or a matrix for each user."""
    return whitener @ H if np.ndim(whitener) and np.shape(whitener)[-1] > 1 else whitener * H
