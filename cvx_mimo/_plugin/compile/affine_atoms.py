"""The linear map of each kind of affine atom: a small rule for most, and a numeric probe for the rest.

Each argument is a `LinearMap`, or an array if it is constant.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from cvx_mimo._core.arrays import Array
from cvx_mimo._memory import require_memory
from cvx_mimo._plugin import compat
from cvx_mimo._plugin.compile.linear_map import LinearMap
from cvx_mimo._plugin.errors import TooLargeError
from cvx_mimo._plugin.evaluation import numeric
from cvx_mimo._plugin.nodes import dense

Rule: TypeAlias = Callable[[Any, list[Any]], LinearMap]

BYTES_PER_COEFFICIENT = 100  # with the copies that are made on the way to the program


def as_map(argument: Any) -> LinearMap:
    return argument if type(argument) is LinearMap else LinearMap.constant(dense(argument))


def map_of_affine_atom(node: Any, args: list[Any]) -> LinearMap:
    return RULES.get(type(node), _probe)(node, args)


def _slot(args: list[Any]) -> int:
    """Of the one argument that varies."""
    return next(slot for slot, argument in enumerate(args) if type(argument) is LinearMap)


def _with(args: list[Any], slot: int, value: Any) -> list[Any]:
    return [*args[:slot], value, *args[slot + 1 :]]


def _require_room(coefficients: float) -> None:
    what = f"an expression with {coefficients:.3g} coefficients"
    require_memory(BYTES_PER_COEFFICIENT * coefficients, what, "use fewer antennas", TooLargeError)


def _multiply(node: Any, args: list[Any]) -> LinearMap:
    slot = _slot(args)
    return (args[slot] * dense(args[1 - slot])).reshape(*node.shape)


def _matmul(node: Any, args: list[Any]) -> LinearMap:
    slot = _slot(args)
    varying, constant = args[slot], args[1 - slot]
    if () in (varying.shape, constant.shape):
        return _multiply(node, args)
    offset = numeric(node, _with(args, slot, varying.offset))
    if max(len(varying.shape), constant.ndim) > 2:
        return _stacked_matmul(_with(args, 1 - slot, dense(constant)), slot, offset)

    # ``X @ B`` is ``(Bᵀ Xᵀ)ᵀ``. A vector counts as a row on the left, and as a column on the right.
    inner = node.args[1].shape[0]
    sources, constant = (varying.numbered.T, constant.T) if slot == 0 else (varying.numbered, constant)
    sources, constant = sources.reshape(inner, -1), constant.reshape(-1, inner)
    entries = np.arange(offset.size)
    targets = entries.reshape(-1, constant.shape[0]).T if slot == 0 else entries.reshape(constant.shape[0], -1)
    rows, columns, weights = _nonzeros(constant)
    _require_room(len(weights) * len(varying.values) / inner)
    weights = weights.repeat(sources.shape[1])
    return varying.combined(targets[rows].ravel(), sources[columns].ravel(), weights, offset).compacted()


def _nonzeros(matrix: Any) -> tuple[Array, Array, Array]:
    if type(matrix) is not np.ndarray:
        return scipy.sparse.find(matrix)
    rows, columns = matrix.nonzero()
    return rows, columns, matrix[rows, columns]


def _stacked_matmul(args: list[Any], slot: int, offset: Array) -> LinearMap:
    """As products along ``(..., row, inner, column)``, which are then summed over the inner axis."""
    left, right = _with(args, slot, args[slot].numbered)
    left, right = np.atleast_2d(left)[..., None], (right[:, None] if right.ndim == 1 else right)[..., None, :, :]
    factors = np.broadcast_arrays(left, right)
    *stack, rows, inner, columns = factors[0].shape
    targets = np.arange(offset.size).reshape(*stack, rows, 1, columns).repeat(inner, axis=-2)
    return args[slot].combined(targets.ravel(), factors[slot].ravel(), factors[1 - slot].ravel(), offset).compacted()


def _kron(node: Any, args: list[Any]) -> LinearMap:
    slot = _slot(args)
    varying, constant = args[slot], dense(args[1 - slot])
    sources = numeric(node, _with([np.ones(constant.shape)] * 2, slot, varying.numbered)).astype(int)
    return varying.take(sources) * numeric(node, _with([constant] * 2, slot, np.ones(varying.shape)))


def _sum(node: Any, args: list[Any]) -> LinearMap:
    (varying,) = args
    axes = None if node.axis is None else tuple(np.atleast_1d(node.axis))
    offset = varying.offset.sum(axis=axes, keepdims=True)
    targets = np.broadcast_to(np.arange(offset.size).reshape(np.shape(offset)), varying.shape)
    return varying.summed(targets, np.reshape(offset, node.shape))


def _trace(node: Any, args: list[Any]) -> LinearMap:
    (varying,) = args
    sources = varying.numbered.diagonal(axis1=-2, axis2=-1).ravel()
    targets = np.arange(len(sources)) // varying.shape[-1]
    return varying.combined(targets, sources, None, numeric(node, [varying.offset])).compacted()


def _rearrange(node: Any, args: list[Any]) -> LinearMap:
    """For nodes that only move entries about: they are run on numbered entries, to see where each lands."""
    parts = [as_map(argument) for argument in args]
    # Numbers start at 1, so that 0 marks an entry that the node fills in itself, as `diag` does.
    firsts = np.cumsum([1] + [part.size for part in parts]).tolist()
    sources = numeric(node, [first + part.numbered for part, first in zip(parts, firsts, strict=False)])
    sources = sources.ravel().astype(int)
    targets, whole = sources.nonzero()[0], parts[0] if len(parts) == 1 else LinearMap.joined(parts)
    return whole.combined(targets, sources[targets] - 1, None, numeric(node, [part.offset for part in parts]))


def _probe(node: Any, args: list[Any]) -> LinearMap:
    """For any other linear node: it is run on each unit entry of the argument that varies, which gives its matrix."""
    slot = _slot(args)
    varying = args[slot]
    _require_room(float(node.size) * max(varying.size, len(varying.values)) / 4)
    units = (np.eye(1, varying.size, entry).reshape(varying.shape) for entry in range(varying.size))
    sources, targets, weights = _nonzeros(np.array([numeric(node, _with(args, slot, unit)).ravel() for unit in units]))
    return varying.combined(targets, sources, weights, numeric(node, _with(args, slot, varying.offset))).compacted()


_BY_NAME: dict[Rule, str] = {
    lambda node, args: LinearMap.sum([as_map(argument) for argument in args]).reshape(*node.shape): "AddExpression",
    _multiply: "multiply",
    lambda node, args: (args[0] * (1 / dense(args[1]))).reshape(*node.shape): "DivExpression",
    _matmul: "MulExpression",
    _kron: "kron",
    _sum: "Sum",
    _trace: "Trace",
    _rearrange: "index special_index reshape transpose Hstack Vstack Concatenate diag_vec diag_mat upper_tri "
    "Promote broadcast_to",
    lambda node, args: -args[0]: "NegExpression",
    lambda node, args: args[0].conj(): "conj",
    lambda node, args: args[0].real: "real",
    lambda node, args: (args[0] * -1j).real_without_rounding(): "imag",
}
RULES = {compat.AFFINE_ATOMS[name]: rule for rule, names in _BY_NAME.items() for name in names.split()}
RULES |= dict.fromkeys(compat.WRAPS, lambda node, args: args[0])
