"""What a proof and the interior-point method ask of a cone.

An object stands for a batch of cones of one size. Vectors are ``(..., cones, size)``.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from cvx_mimo._core.arrays import Array


class Ties(NamedTuple):
    """The unit of each `tied` row is ``first^share · second^(1 − share)``, or the cone would change.

    All other rows are nonnegative, and each may have a unit of its own.
    """

    tied: Array
    first: Array
    second: Array
    share: Array | float


class Direction(Protocol):
    @property
    def fall(self) -> float:
        """The reciprocal of the longest move along it that stays inside."""


class VectorDirection(NamedTuple):
    fall: float
    ds: Array
    dz: Array


class Pair(Protocol):
    """A slack s inside the cone and a dual z inside its dual, with a linear map W for which ``W s = W⁻ᵀ z``.

    A step is given as ``W ds`` and ``W⁻ᵀ dz``. In those coordinates every cone's Newton equation is the same: the two
    add up to `centring`.

    Attributes:
        level: ``W s``, whose squared norm is the gap ``s · z``.
        degree: That gap at the central point for μ = 1.
    """

    s: Array
    z: Array
    level: Array
    degree: int

    def scale(self, ds: Array) -> Array:
        """``W ds``"""

    def direction(self, ds: Array, dz: Array) -> Direction:
        """A step, in the form that the next two take."""

    def centring(self, mu: float, guess: Any, length: float) -> Array:
        """Towards the central point for `mu`. Terms of second order are those of this `length` of the `guess`."""

    def moved(self, direction: Any, length: float) -> Self:
        """After this much of the step."""


class OwningPair(Pair, Protocol):
    """A pair whose slack can serve as the unknown itself."""

    def scale_dual(self, dz: Array) -> Array:
        """``W⁻ᵀ dz``, as far as it is `movable`."""

    def movable(self, ds: Array) -> Array:
        """The nearest scaled step that leaves the slack's constant entries alone. Most slacks have none."""


class Cone(ABC):
    """`count` cones of `size` rows each."""

    name: str
    count: int
    size: int

    @abstractmethod
    def ties(self) -> Ties:
        """Within one cone."""

    @abstractmethod
    def misses(self, s: Array, allowance: Array) -> Array:
        """For each cone, whether s lies outside it even when each entry may move by its `allowance`."""

    @abstractmethod
    def misses_dual(self, z: Array, share: float) -> Array:
        """The same for the dual cone. Each entry may move by this share of itself."""

    def inward(self) -> Array:
        """A direction that leads into one cone from anywhere."""
        direction = np.ones(self.size)
        direction[self.ties().tied] = 0
        return direction

    def centre(self) -> Pair:
        """The central point for μ = 1, at which the rows are about 1."""
        raise NotImplementedError(f"{self.name} must be restated before the interior-point method takes them")
