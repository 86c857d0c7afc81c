"""The second-order cone, in the rotated form in which its two sides may have different units."""

import numpy as np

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
    """Nesterov and Todd's scaling, in the coordinates ``(t, x, w)``. W is a hyperbolic rotation times a number."""

    def __init__(self, primal: Array, dual: Array) -> None:
        self._primal, self._dual, self.degree = primal, dual, len(primal)
        self.s, self.z = _sum_and_difference(primal, 1.0), _sum_and_difference(dual, 0.5)
        primal_radius, dual_radius = _radius(primal), _radius(dual)
        middle = dual / dual_radius + _reflected(primal) / primal_radius
        cosh = 1 + (primal * dual).sum(axis=1, keepdims=True) / (primal_radius * dual_radius)
        self._axis = middle / np.sqrt(2 * cosh)
        self._factor, self._radius = np.sqrt(dual_radius / primal_radius), np.sqrt(primal_radius * dual_radius)
        self.level = self._factor * _rotated(self._axis, primal)

    def scale(self, ds: Array) -> Array:
        return self._factor * _rotated(self._axis, _sum_and_difference(ds, 0.5))

    def centring(self, mu: float, guess: tuple[Array, Array] | None) -> Array:
        """Solves ``level ∘ result = μ e − level ∘ level − ds ∘ dz`` in the cone's Jordan product."""
        level = self.level
        wanted = np.zeros_like(level) if guess is None else -_jordan_product(*guess)
        wanted[:, 0] += mu
        first = (_reflected(level) * wanted).sum(axis=1, keepdims=True) / self._radius**2
        result = (wanted - first * level) / level[:, :1]
        result[:, :1] = first
        return result - level

    def fastest_fall(self, ds: Array, dz: Array) -> float:
        steps = _rotated(_reflected(self.level) / self._radius, np.array([ds, dz])) / self._radius
        return float((np.linalg.norm(steps[..., 1:], axis=-1) - steps[..., 0]).max())

    def moved(self, ds: Array, dz: Array) -> "SecondOrderPair":
        primal = self._primal + _rotated(_reflected(self._axis), ds) / self._factor
        return SecondOrderPair(primal, self._dual + self._factor * _rotated(self._axis, dz))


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
