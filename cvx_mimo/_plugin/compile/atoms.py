"""Cones for the atoms that CVXPY would embed, lift or approximate. Each rule returns what stands for the atom.

A rule may return None, to leave its atom to CVXPY after all.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np

from cvx_mimo._core.arrays import hermitian_part
from cvx_mimo._memory import require_memory
from cvx_mimo._plugin import compat
from cvx_mimo._plugin.compile.linear_map import LinearMap
from cvx_mimo._plugin.compile.rows import Rows
from cvx_mimo._plugin.compile.variables import hermitian_unknowns
from cvx_mimo._plugin.conic import BYTES_PER_COEFFICIENT, whitened_log_dets
from cvx_mimo._plugin.errors import TooLargeError
from cvx_mimo._plugin.rate_atom import UplinkRate

Rule: TypeAlias = Callable[..., LinearMap | None]

NEGLIGIBLE_EIGENVALUE = 1e-15  # of a matrix with a unit diagonal, for each of its rows


def _ones(shape: tuple[int, ...]) -> LinearMap:
    return LinearMap.constant(np.ones(shape))


def _trace(S: LinearMap) -> LinearMap:
    diagonal = S.take(S.numbered.diagonal(axis1=-2, axis2=-1)).real
    return diagonal.summed(diagonal.numbered // S.shape[-1], np.asarray(diagonal.offset.sum(axis=-1)))


def _times_identity(t: LinearMap, side: int) -> LinearMap:
    return t.reshape(*t.shape, 1, 1) * np.eye(side)


def _blocks(first: LinearMap, X: LinearMap, last: LinearMap) -> LinearMap:
    """``[[first, Xᴴ], [X, last]]``"""
    return LinearMap.arranged(lambda parts: np.block([parts[:2], parts[2:]]), first, X.H, X, last)


def _log_det(node: Any, rows: Rows, S: LinearMap) -> LinearMap:
    t = rows.unknowns(())
    rows.log_det(t, _ones(()), S)
    return t


def _log(node: Any, rows: Rows, x: LinearMap) -> LinearMap:
    t, x = rows.unknowns(x.shape), x + _ones(()) if type(node) is cp.log1p else x
    rows.log_det(t, _ones(x.shape), x.reshape(-1, 1, 1))
    return t


def _uplink_rate(node: UplinkRate, rows: Rows, x: LinearMap) -> LinearMap:
    formulation = node.formulation
    formulation.refresh()
    data, coordinates = formulation.data, formulation.coordinates
    levels = 1 if data.weights is None else len(np.unique(data.weights))
    needed = BYTES_PER_COEFFICIENT * levels * x.size * float(data.channels.most_streams) ** 2
    require_memory(needed, "`prob.rate` under these limits", "use fewer antennas", TooLargeError)
    rate = LinearMap.constant(0.0)
    for height, noise, signals, offset in whitened_log_dets(data, coordinates, formulation.unit):
        sources, targets = np.divmod(np.arange(signals.size), noise.size)
        S = x.combined(targets, sources, signals.ravel(), noise)
        rate += (_log_det(node, rows, S) + LinearMap.constant(offset)) * height
    return rate


def _matrix_frac(node: Any, rows: Rows, X: LinearMap, P: LinearMap) -> LinearMap:
    """``tr T`` for a T with ``T ⪰ Xᴴ P⁻¹ X``, which is a Schur complement."""
    X, is_complex = X.reshape(P.shape[0], -1), X.is_complex or P.is_complex
    T = hermitian_unknowns(rows, (X.shape[1],) * 2, is_complex=is_complex)
    rows.semidefinite(_blocks(T, X, P), is_complex)
    return _trace(T)


def _tr_inv(node: Any, rows: Rows, P: LinearMap) -> LinearMap:
    return _matrix_frac(node, rows, LinearMap.constant(np.eye(P.shape[0])), P)


def _largest_eigenvalues(node: Any, rows: Rows, S: LinearMap) -> LinearMap:
    """The sum of the k largest is the least ``k t + tr Z`` with ``Z ⪰ 0`` and ``t I + Z ⪰ S``. For one, Z is zero."""
    t = rows.unknowns(node.shape)
    total, above = t, _times_identity(t, S.shape[-1])
    if type(node) is cp.lambda_sum_largest:
        Z = hermitian_unknowns(rows, S.shape, is_complex=S.is_complex)
        rows.semidefinite(Z, S.is_complex)
        total, above = t * float(node.k) + _trace(Z), above + Z
    rows.semidefinite(above - S, S.is_complex)
    if not S.is_hermitian:  # CVXPY takes that for the atom's domain
        rows.zero(LinearMap.joined([S - S.H, (S - S.H) * 1j]))
    return total


def _sigma_max(node: Any, rows: Rows, X: LinearMap) -> LinearMap:
    t = rows.unknowns(())
    rows.semidefinite(_blocks(_times_identity(t, X.shape[1]), X, _times_identity(t, X.shape[0])), X.is_complex)
    return t


def _nuclear_norm(node: Any, rows: Rows, X: LinearMap) -> LinearMap:
    V, U = (hermitian_unknowns(rows, (side, side), is_complex=X.is_complex) for side in X.shape)
    rows.semidefinite(_blocks(U, X, V), X.is_complex)
    return (_trace(U) + _trace(V)) * 0.5


def _fibres(x: LinearMap, axis: Any) -> LinearMap:
    """With these axes, or all for None, moved to the end."""
    axes = range(len(x.shape)) if axis is None else np.atleast_1d(axis).tolist()
    return x.take(np.moveaxis(x.numbered, axes, range(-len(axes), 0)))


def _abs(node: Any, rows: Rows, x: LinearMap) -> LinearMap:
    t = rows.unknowns(node.shape)
    if x.is_complex:
        rows.second_order(t, t, x)
    else:
        rows.nonnegative(LinearMap.joined([t - x, t + x]))
    return t


def _norm(node: Any, rows: Rows, x: LinearMap) -> LinearMap | None:
    if node.p != 2:
        return None
    t = rows.unknowns(node.shape)
    rows.second_order(t, t, _fibres(x, node.axis))
    return t


def _quad_over_lin(node: Any, rows: Rows, x: LinearMap, y: LinearMap) -> LinearMap:
    t = rows.unknowns(node.shape)
    rows.second_order(t, y.reshape().broadcast_to(t.shape), _fibres(x, getattr(node, "axis", None)))
    return t


def _quad_form(node: Any, rows: Rows, x: LinearMap, P: LinearMap) -> LinearMap:
    """CVXPY drops the eigenvalues under 1e-10 of the largest, which a correlated channel has."""
    sign = 1.0 if P.offset.trace().real >= 0 else -1.0
    matrix = sign * hermitian_part(P.offset)
    scales = np.sqrt(np.where(matrix.diagonal().real > 0, matrix.diagonal().real, 1))
    gains, axes = np.linalg.eigh(matrix / np.outer(scales, scales))
    root = ((axes * np.sqrt(np.abs(gains))).conj().T * scales)[gains > NEGLIGIBLE_EIGENVALUE * len(gains)]
    targets, sources = root.nonzero()
    t = rows.unknowns(node.shape)
    rows.second_order(t, _ones(t.shape), x.combined(targets, sources, root[targets, sources], root @ x.offset.ravel()))
    return t * sign


def _power(node: Any, rows: Rows, x: LinearMap) -> LinearMap | None:
    """With the exponent that CVXPY evaluates, where it would compile a nearby fraction."""
    p, ones = float(node.p.value), _ones(x.shape)
    if p in (0, 1) or (p not in (2, 0.5, -1) and compat.has_exact_second_order_form(node)):
        return None
    t = rows.unknowns(x.shape)
    u, v, w, alpha = (t, ones, x, 1 / p) if p > 1 else (x, ones, t, p) if p > 0 else (t, x, ones, 1 / (1 - p))
    if alpha == 0.5:
        rows.second_order(u, v, w)
    else:
        rows.power(u, v, w, np.array(alpha))
    if p > 1 and p % 2:
        rows.nonnegative(x)
    return t


RULES: dict[type, Rule] = {
    cp.log_det: _log_det,
    cp.log: _log,
    cp.log1p: _log,
    UplinkRate: _uplink_rate,
    cp.atoms.MatrixFrac: _matrix_frac,
    cp.tr_inv: _tr_inv,
    cp.lambda_max: _largest_eigenvalues,
    cp.lambda_sum_largest: _largest_eigenvalues,
    cp.sigma_max: _sigma_max,
    cp.normNuc: _nuclear_norm,
    cp.abs: _abs,
    cp.quad_over_lin: _quad_over_lin,
    cp.atoms.QuadForm: _quad_form,
    **dict.fromkeys(compat.NORMS, _norm),
    **dict.fromkeys(compat.POWERS, _power),
}
