"""Covariances Q and their multipliers Z, both positive definite, in Nesterov and Todd's scaling.

One matrix R for each block makes both the same diagonal: ``Q = R Λ Rᴴ`` and ``Z = R⁻ᴴ Λ R⁻¹``. A step is
``(R X Rᴴ, R⁻ᴴ Y R⁻¹)``, and the barrier's Hessian in X is the identity. Only R and Λ are kept, so rounding cannot take
a point out of the cone.
"""

from typing import NamedTuple

import numpy as np

from cvx_mimo._core.arrays import Array, herm, hermitian_part


class ScaledPair(NamedTuple):
    """Q and Z for every tone and user."""

    R: Array
    levels: Array
    """The diagonal of Λ."""

    @classmethod
    def central(cls, powers: Array, mu: float, dtype: np.dtype) -> "ScaledPair":
        """``Q = diag(powers)`` and ``Z = μ Q⁻¹``."""
        R = np.sqrt(powers / np.sqrt(mu))[..., None] * np.eye(powers.shape[-1], dtype=dtype)
        return cls(R, np.full(powers.shape, np.sqrt(mu)))

    @property
    def root(self) -> Array:
        """V with ``Vᴴ V = Q``."""
        return np.sqrt(self.levels)[..., None] * herm(self.R)

    @property
    def Q(self) -> Array:
        return hermitian_part(herm(self.root) @ self.root)

    @property
    def diagonal(self) -> Array:
        return self.levels[..., None] * np.eye(self.levels.shape[-1])

    def centring(self, mu: float, second_order: Array | float) -> Array:
        """X + Y, from the linearised ``(Λ + X)(Λ + Y) = μ I``; `second_order` is a guess at X Y."""
        means = (self.levels[..., None] + self.levels[..., None, :]) / 2
        wanted = (mu - self.levels**2)[..., None] * np.eye(self.levels.shape[-1])
        return hermitian_part(wanted - second_order) / means

    def fastest_fall(self, steps: Array) -> float:
        """The reciprocal of the longest move along any of `steps` that stays in the cone."""
        scale = self.levels**-0.5
        return float(-np.linalg.eigvalsh(scale[..., None] * steps * scale[..., None, :]).min())

    def moved(self, X: Array, Y: Array) -> "ScaledPair":
        primal, dual = np.linalg.cholesky(self.diagonal + np.array([X, Y]))
        _, levels, turn = np.linalg.svd(herm(dual) @ primal)
        return ScaledPair(self.R @ primal @ herm(turn) / np.sqrt(levels)[..., None, :], levels)
