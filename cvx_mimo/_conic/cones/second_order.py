"""The second-order cone, in the rotated form in which its two sides may have different units."""

import numpy as np

from cvx_mimo._conic.cones.base import VectorDirection
from cvx_mimo._conic.cones.power import Power
from cvx_mimo._core.arrays import Array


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
        middle = dual / dual_radius + _reflected(primal) / primal_radius
        cosh = 1 + (primal * dual).sum(axis=1, keepdims=True) / (primal_radius * dual_radius)
        self._axis = middle / np.sqrt(2 * cosh)
        self._factor, self._radius = np.sqrt(dual_radius / primal_radius), np.sqrt(primal_radius * dual_radius)
        self._level = self._factor * _rotated(self._axis, primal)
        mirror = self._axis.copy()  # its reflection takes the axis's tail to the first of those coordinates
        mirror[:, 0] = 0
        mirror[:, 1] += np.copysign(np.linalg.norm(mirror, axis=1) + 1e-100, mirror[:, 1])
        self._mirror = mirror / np.linalg.norm(mirror, axis=1, keepdims=True)
        self.level = self._along_axes(self._level)

    def scale(self, ds: Array) -> Array:
        scaled = self._factor * _sum_and_difference(self._mirrored(_sum_and_difference(ds, 0.5)), np.sqrt(0.5))
        stretch = (self._axis[:, 0] + np.linalg.norm(self._axis[:, 1:], axis=1)) ** -np.sign(self._mirror[:, 1])
        scaled[..., 0] *= stretch
        scaled[..., 1] /= stretch
        return scaled

    def direction(self, ds: Array, dz: Array) -> VectorDirection:
        steps = self._mirrored(_sum_and_difference(np.array([ds, dz]), np.sqrt(0.5)))
        relative = _rotated(_reflected(self._level) / self._radius, steps) / self._radius
        return VectorDirection(float((np.linalg.norm(relative[..., 1:], axis=-1) - relative[..., 0]).max()), *steps)

    def centring(self, mu: float, guess: VectorDirection, length: float) -> Array:
        """Solves ``level ∘ result = μ e − level ∘ level − ds ∘ dz`` in the cone's Jordan product."""
        level, wanted = self._level, -(length**2) * _jordan_product(guess.ds, guess.dz)
        wanted[:, 0] += mu
        first = (_reflected(level) * wanted).sum(axis=1, keepdims=True) / self._radius**2
        result = (wanted - first * level) / level[:, :1]
        result[:, :1] = first
        return self._along_axes(result - level)

    def moved(self, direction: VectorDirection, length: float) -> "SecondOrderPair":
        primal = self._primal + length / self._factor * _rotated(_reflected(self._axis), direction.ds)
        return SecondOrderPair(primal, self._dual + length * self._factor * _rotated(self._axis, direction.dz))

    def _mirrored(self, x: Array) -> Array:
        return x - 2 * self._mirror * (self._mirror * x).sum(axis=-1, keepdims=True)

    def _along_axes(self, x: Array) -> Array:
        return _sum_and_difference(self._mirrored(x), np.sqrt(0.5))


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
