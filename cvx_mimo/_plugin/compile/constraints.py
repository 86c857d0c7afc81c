"""The rows of each kind of constraint. Each rule returns how to read its duals, as a conic solver would give them."""

from collections.abc import Callable
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo._core.hermitian import unpack
from cvx_mimo._plugin import compat
from cvx_mimo._plugin.compile.linear_map import LinearMap
from cvx_mimo._plugin.compile.rows import Rows

DualsOfBlock: TypeAlias = Callable[[int], Array]
Reader: TypeAlias = Callable[[DualsOfBlock], list[Array]]
"""Gives a value for each of the constraint's dual variables."""


def _inequality(constraint: Any, rows: Rows, value: LinearMap) -> Reader:
    block = rows.nonnegative(value if type(constraint) is cp.NonNeg else -value)
    return lambda duals: [duals(block)]


def _equality(constraint: Any, rows: Rows, value: LinearMap) -> Reader:
    real = rows.zero(-value)
    if not (value.is_complex or constraint.expr.is_complex()):
        return lambda duals: [duals(real)]
    imaginary = rows.zero(value * 1j)
    return lambda duals: [duals(real) + 1j * duals(imaginary)]


def _semidefinite(constraint: Any, rows: Rows, S: LinearMap) -> Reader:
    is_complex = S.is_complex and S.shape[-1] > 1
    block = rows.semidefinite(S, is_complex)
    factor = compat.COMPLEX_PSD_DUAL if constraint.args[0].is_complex() else 1
    return lambda duals: [factor * unpack(duals(block), S.shape[-1], is_complex).reshape(S.shape)]


def _by_cone(X: LinearMap, axis: int) -> Array:
    """The entries of X, with a row for each cone."""
    return (X.numbered.T if axis == 0 else X.numbered).reshape(1 if len(X.shape) < 2 else X.shape[1 - axis], -1)


def _scattered(z: Array, entries: Array, shape: tuple[int, ...]) -> Array:
    """The reverse. A complex argument's real parts come first."""
    real, imaginary = np.split(z, [entries.shape[1]], axis=1)
    return (real + 1j * imaginary if imaginary.size else real).ravel()[entries.ravel().argsort()].reshape(shape)


def _second_order(constraint: Any, rows: Rows, t: LinearMap, X: LinearMap) -> Reader:
    entries, t = _by_cone(X, constraint.axis), t.reshape(-1)
    if X.is_complex or entries.shape[1] < 2:
        block = rows.second_order(t, t, X.take(entries))
        return lambda duals: [duals(block)[:, :2].sum(axis=1), _scattered(duals(block)[:, 2:], entries, X.shape)]

    # CVXPY writes ``u v ≥ w²`` by u + v and u − v. Turning that back lets u and v have units of their own.
    first = X.take(entries[:, 0])
    block = rows.second_order(t + first, t - first, X.take(entries[:, 1:]))

    def read(duals: DualsOfBlock) -> list[Array]:
        (u, v), w = duals(block)[:, :2].T, duals(block)[:, 2:]
        return [u + v, _scattered(np.column_stack([u - v, w]), entries, X.shape)]

    return read


def _rotated(constraint: Any, rows: Rows, u: LinearMap, v: LinearMap, X: LinearMap) -> Reader:
    """``2 u v ≥ ‖X‖²``"""
    entries = _by_cone(X, constraint.axis) if u.size > 1 else X.numbered.reshape(1, -1)
    block = rows.second_order(u * 2.0, v, X.take(entries))

    def read(duals: DualsOfBlock) -> list[Array]:
        z = duals(block)
        return [2 * z[:, 0].reshape(u.shape), z[:, 1].reshape(v.shape), _scattered(z[:, 2:], entries, X.shape)]

    return read


def _exponential(constraint: Any, rows: Rows, x: LinearMap, y: LinearMap, z: LinearMap) -> Reader:
    block = rows.log_det(x, y, z.reshape(-1, 1, 1))
    return lambda duals: [column.reshape(x.shape) for column in duals(block).T]


def _power(constraint: Any, rows: Rows, u: LinearMap, v: LinearMap, w: LinearMap) -> Reader:
    block = rows.power(u, v, w, constraint.alpha.value)
    return lambda duals: [column.reshape(u.shape) for column in duals(block).T]


def _weighted_mean(constraint: Any, rows: Rows, W: LinearMap, z: LinearMap) -> Reader:
    """A chain of power cones, each of which takes one factor and the mean of all later ones."""
    entries = _by_cone(W, constraint.axis)
    alphas = np.ravel(constraint.alpha.value)[entries]
    shares = alphas / alphas[:, ::-1].cumsum(axis=1)[:, ::-1]
    count, links = len(entries), entries.shape[1] - 1
    means = LinearMap.arranged(
        np.column_stack, z.reshape(-1), rows.unknowns((count, links - 1)), W.take(entries[:, -1])
    )
    later, whole = means.take(means.numbered[:, 1:]), means.take(means.numbered[:, :-1])
    block = rows.power(W.take(entries[:, :-1]), later, whole, shares[:, :-1])

    def read(duals: DualsOfBlock) -> list[Array]:
        by_link = duals(block).reshape(count, links, 3)
        of_factors = np.column_stack([by_link[..., 0], by_link[:, -1, 1]])
        return [_scattered(of_factors, entries, W.shape), by_link[:, 0, 2].reshape(z.shape)]

    return read


RULES: dict[type, Callable[..., Reader]] = {
    **dict.fromkeys([cp.constraints.Inequality, cp.NonPos, cp.NonNeg], _inequality),
    **dict.fromkeys([cp.constraints.Equality, cp.Zero], _equality),
    cp.PSD: _semidefinite,
    cp.SOC: _second_order,
    cp.ExpCone: _exponential,
    cp.PowConeND: _weighted_mean,
    **dict.fromkeys(compat.constraint_kinds("RSOC"), _rotated),
    **dict.fromkeys(compat.constraint_kinds("PowCone3D", "PowCone3DApprox"), _power),
}
