"""Positive definite matrices S and their multipliers Z, in Nesterov and Todd's scaling.

One matrix R for each block makes both the same diagonal: ``S = R Λ Rᴴ`` and ``Z = R⁻ᴴ Λ R⁻¹``. A step is
``(R X Rᴴ, R⁻ᴴ Y R⁻¹)``, and the barrier's Hessian in X is the identity. Only R and Λ are kept, so rounding cannot take
a point out of the cone.
"""

from typing import NamedTuple

import numpy as np

from cvx_mimo._core.arrays import Array, herm


class ScaledPair(NamedTuple):
    """S and Z for a stack of blocks."""

    R: Array
    inverse: Array
    """R⁻¹"""
    levels: Array
    """The diagonal of Λ."""

    @classmethod
    def central(cls, powers: Array, mu: float, dtype: type | np.dtype) -> "ScaledPair":
        """``S = diag(powers)`` and ``Z = μ S⁻¹``."""
        roots, identity = np.sqrt(powers / np.sqrt(mu))[..., None], np.eye(powers.shape[-1], dtype=dtype)
        return cls(roots * identity, identity / roots, np.full(powers.shape, np.sqrt(mu)))

    @property
    def S(self) -> Array:
        return (self.R * self.levels[..., None, :]) @ herm(self.R)

    @property
    def Z(self) -> Array:
        return herm(self.inverse) @ (self.levels[..., None] * self.inverse)

    @property
    def diagonal(self) -> Array:
        return self.levels[..., None] * np.eye(self.levels.shape[-1])

    def centring(self, mu: Array | float, second_order: Array | None) -> Array:
        """X + Y, from the linearised ``(Λ + X)(Λ + Y) = μ I``; `second_order` is a guess at X Y."""
        wanted = (mu / self.levels - self.levels)[..., None] * np.eye(self.levels.shape[-1])
        if second_order is None:
            return wanted
        return wanted - (second_order + herm(second_order)) / (self.levels[..., None] + self.levels[..., None, :])

    def relative(self, steps: Array) -> Array:
        """``Λ^(-1/2) X Λ^(-1/2)``"""
        return steps / np.sqrt(self.levels[..., None] * self.levels[..., None, :])

    def fastest_fall(self, steps: Array) -> float:
        """The reciprocal of the longest move along any of `steps` that stays in the cone."""
        return float(-np.linalg.eigvalsh(self.relative(steps)).min())

    def moved(self, X: Array, Y: Array) -> "ScaledPair":
        primal, dual = np.linalg.cholesky(self.diagonal + np.array([X, Y]))
        left, levels, right = np.linalg.svd(herm(dual) @ primal)
        roots = np.sqrt(levels)
        R = self.R @ (primal @ herm(right)) / roots[..., None, :]
        return ScaledPair(R, herm(dual @ left) @ self.inverse / roots[..., None], levels)
