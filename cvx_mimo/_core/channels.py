"""The users' channels, in the one shape that every solver reads."""

import math
from typing import NamedTuple

import numpy as np

from cvx_mimo._core.arrays import Array, double, inner
from cvx_mimo.stored import stored_as


@stored_as("channels")
class Channels(NamedTuple):
    """Channels padded to one shape and whitened, so that the noise is 1."""

    H: Array
    """``(..., tones, users, rx, tx)``. Missing antennas are rows of zeros."""
    whitener: Array | float
    """What the caller's channels are multiplied by: a number; or for each user, a number ``(1, 1)`` or a matrix."""
    energy: float
    """The squared norm of H; NaN for many draws."""
    antennas: tuple[int, ...] | None = None
    """Each user's antennas, if the caller passed a sequence."""
    toned: bool = False
    """Whether the caller passed the axis of tones."""
    is_whitened: bool = True
    """Many draws stay as the caller gave them, perhaps memory-mapped, until a part of them is `whitened`."""

    @classmethod
    def of_whitened(cls, H: Array) -> "Channels":
        return cls(H, 1.0, inner(H, H))

    def whitened(self) -> "Channels":
        """In double precision too."""
        H = self.H if self.is_whitened else whitened(double(self.H, copy=False), self.whitener)
        return self._replace(H=H, energy=inner(H, H) if H.ndim == 4 else math.nan, is_whitened=True)

    @property
    def dtype(self) -> type:
        """Of the whitened channels, and so of Q."""
        return complex if np.iscomplexobj(self.H) or np.iscomplexobj(self.whitener) else float

    @property
    def all_tones(self) -> Array:
        """``(draws · tones, users, rx, tx)``"""
        return self.H.reshape(-1, *self.H.shape[-3:])

    @property
    def rx(self) -> tuple[int, ...]:
        """Each user's antennas."""
        return self.antennas or (self.H.shape[-2],) * self.H.shape[-3]

    @property
    def has_antenna(self) -> Array:
        """``(users, rx)``: False for the rows that are padding."""
        return np.arange(self.H.shape[-2]) < np.array(self.rx)[:, None]

    @property
    def most_streams(self) -> int:
        """The largest rank that one tone's ``Σ Hᴴ Q H`` can have."""
        return min(self.H.shape[-1], sum(self.rx))

    def most_weighted_streams(self, weights: Array | None) -> float:
        """No Q has a larger ``tr(G Q)``, which is a weighted sum of e / (1 + e) over the eigenvalues e of S − I."""
        return len(self.H) * self.most_streams * (1.0 if weights is None else float(weights.max()) or 1.0)

    def as_given(self, blocks: Array, *, square: bool = True) -> Array | tuple[Array, ...]:
        """Each user's matrices, read-only, in the container and the sizes that the caller used."""
        blocks.setflags(write=False)
        if self.antennas is None or blocks.ndim > 4:
            return blocks if self.toned else blocks[..., 0, :, :, :]
        return tuple(b[:rx, :rx] if square else b[:rx] for b, rx in zip(blocks[0], self.antennas, strict=True))


def whitened(H: Array, whitener: Array | float) -> Array:
    """`whitener` holds a number or a matrix for each user."""
    is_matrix = isinstance(whitener, np.ndarray) and whitener.shape[-1:] > (1,)
    return whitener @ H if is_matrix else whitener * H
