"""The second-order cone, in the rotated form in which its two sides may have different units."""

import numpy as np

from cvx_mimo._conic.cones.base import VectorDirection
from cvx_mimo._conic.cones.power import Power
from cvx_mimo._core.arrays import Array

ROOT_HALF = np.sqrt(0.5)


class SecondOrder(Power):
    """Rows ``(u, v, w)`` with ``√(u v) ≥ ‖w‖``. That is ``t ≥ ‖(x, w)‖``, with ``u = t + x`` and ``v = t − x``."""

    name = "second-order cones"

    def __init__(self, count: int, size: int) -> None:
        super().__init__(np.full(count, 0.5), size)

    def centre(self) -> "SecondOrderPair":
        axis = np.zeros((self.count, self.size))
        axis[:, 0] = 1
        return SecondOrderPair(axis, axis)


class SecondOrderPair:
    """Nesterov and Todd's scaling, in the coordinates ``(t, x, w)``. W is a hyperbolic rotation times a number.

    It stretches one direction and shrinks another. As for a semidefinite cone, each is made a coordinate.
    """

    def __init__(self, primal: Array, dual: Array) -> None:
        self._primal, self._dual, self.degree = primal, dual, len(primal)
        self.s, self.z = _sum_and_difference(primal, 1.0), _sum_and_difference(dual, 0.5)
        primal_radius, dual_radius = _radius(primal), _radius(dual)
        cosh = 1 + (primal * dual).sum(axis=1, keepdims=True) / (primal_radius * dual_radius)
        tail = (dual / dual_radius - primal / primal_radius) / np.sqrt(2 * cosh)  # of the rotation's axis
        tail[:, 0] = 0
        length, side = np.linalg.norm(tail, axis=1), np.copysign(1, tail[:, 1])
        tail[:, 1] += side * (length + 1e-100)
        self._mirror = tail / np.linalg.norm(tail, axis=1, keepdims=True)  # it takes that tail to the second coordinate

        stretch = (np.sqrt(1 + length**2) + length) ** -side
        self._weights = np.sqrt(dual_radius / primal_radius) * np.ones_like(primal)
        self._weights[:, 0] *= stretch
        self._weights[:, 1] /= stretch
        self.level = self._weights * self._along_axes(primal)
        self._level = _sum_and_difference(self.level, ROOT_HALF)
        self._radius = _radius(self._level)

    def scale(self, ds: Array) -> Array:
        return self._weights * self._along_axes(_sum_and_difference(ds, 0.5))

    def direction(self, ds: Array, dz: Array) -> VectorDirection:
        steps = _sum_and_difference(np.array([ds, dz]), ROOT_HALF)
        relative = _rotated(_reflected(self._level) / self._radius, steps) / self._radius
        return VectorDirection(float((np.linalg.norm(relative[..., 1:], axis=-1) - relative[..., 0]).max()), ds, dz)

    def centring(self, mu: float, guess: VectorDirection, length: float) -> Array:
        """Solves ``level ∘ result = μ e − level ∘ level − ds ∘ dz`` in the cone's Jordan product."""
        steps = _sum_and_difference(length * np.array([guess.ds, guess.dz]), ROOT_HALF)
        level, wanted = self._level, -_jordan_product(*steps)
        wanted[:, 0] += mu
        first = (_reflected(level) * wanted).sum(axis=1, keepdims=True) / self._radius**2
        result = (wanted - first * level) / level[:, :1]
        result[:, :1] = first
        return _sum_and_difference(result - level, ROOT_HALF)

    def moved(self, direction: VectorDirection, length: float) -> "SecondOrderPair":
        steps = length * np.array([direction.ds / self._weights, direction.dz * self._weights])
        ds, dz = self._mirrored(_sum_and_difference(steps, ROOT_HALF))
        return SecondOrderPair(self._primal + ds, self._dual + dz)

    def _mirrored(self, x: Array) -> Array:
        return x - 2 * self._mirror * (self._mirror * x).sum(axis=-1, keepdims=True)

    def _along_axes(self, x: Array) -> Array:
        return _sum_and_difference(self._mirrored(x), ROOT_HALF)


def _sum_and_difference(x: Array, factor: float) -> Array:
    """With these, times `factor`, in place of the first two entries."""
    result = x.copy()
    result[..., 0], result[..., 1] = factor * (x[..., 0] + x[..., 1]), factor * (x[..., 0] - x[..., 1])
    return result


def _reflected(x: Array) -> Array:
    result = -x
    result[..., 0] = x[..., 0]
    return result


def _radius(x: Array) -> Array:
    length = np.linalg.norm(x[:, 1:], axis=1, keepdims=True)
    return np.sqrt((x[:, :1] - length) * (x[:, :1] + length))


def _rotated(axis: Array, x: Array) -> Array:
    """By the symmetric hyperbolic rotation that takes ``(1, 0, ...)`` to `axis`."""
    first = (axis * x).sum(axis=-1, keepdims=True)
    result = x + axis * (x[..., :1] + first) / (1 + axis[:, :1])
    result[..., :1] = first
    return result


def _jordan_product(a: Array, b: Array) -> Array:
    product = a[:, :1] * b + b[:, :1] * a
    product[:, 0] = (a * b).sum(axis=1)
    return product
