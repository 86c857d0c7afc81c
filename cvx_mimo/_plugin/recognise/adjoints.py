"""One small rule for each kind of affine node, and a numeric probe for the rest.

A rule takes weights W on a node's value, ``(batch, *node.shape)``, and returns the weights on each
argument that give the same ``Re ⟨W, value⟩``. `constants` holds the arguments' values, None where one varies.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from cvx_mimo._core.arrays import Array, herm
from cvx_mimo._plugin import compat
from cvx_mimo._plugin.errors import StructureError, quote

Rule: TypeAlias = Callable[[Any, Array, Sequence[Any]], Sequence[Array]]

MAX_PROBE_ENTRIES = 5e7


def _add(node: Any, W: Array, constants: Sequence[Any]) -> list[Array]:
    return [_unbroadcast(W, arg.shape) for arg in node.args]


def _multiply(node: Any, W: Array, constants: Sequence[Any]) -> list[Array]:
    slot = int(constants[0] is not None)
    return [_unbroadcast(W * constants[1 - slot].conj(), node.args[slot].shape)] * 2


def _divide(node: Any, W: Array, constants: Sequence[Any]) -> list[Array]:
    return [_unbroadcast(W / constants[1].conj(), node.args[0].shape)] * 2


def _matmul(node: Any, W: Array, constants: Sequence[Any]) -> Sequence[Array]:
    left, right = constants
    shapes = node.args[0].shape, node.args[1].shape
    if len(shapes[0]) == len(shapes[1]) == 2:
        return [_times(W, herm(right)) if left is None else _times(W.mT, left.conj()).mT] * 2
    if () in shapes:
        return _multiply(node, W, constants)
    if len(shapes[1]) == 1:
        W, right = W[..., None], None if right is None else right[:, None]
    if len(shapes[0]) == 1:
        W, left = W[..., None, :], None if left is None else left[None]
    if left is None:
        return [_unbroadcast(W @ herm(right), shapes[0])] * 2
    pulled = herm(left) @ W
    return [_unbroadcast(pulled[..., 0] if len(shapes[1]) == 1 else pulled, shapes[1])] * 2


def _times(W: Array, matrix: Array) -> Array:
    """One large product instead of one for each weighting."""
    return (W.reshape(-1, len(matrix)) @ matrix).reshape(len(W), -1, matrix.shape[1])


def _sum(node: Any, W: Array, constants: Sequence[Any]) -> list[Array]:
    shape = node.args[0].shape
    summed = range(len(shape)) if node.axis is None else np.atleast_1d(node.axis) % len(shape)
    kept = [1 if axis in summed else length for axis, length in enumerate(shape)]
    return [np.broadcast_to(W.reshape(len(W), *kept), (len(W), *shape))]


def _trace(node: Any, W: Array, constants: Sequence[Any]) -> list[Array]:
    return [W[..., None, None] * np.eye(node.args[0].shape[-1])]


def _rearrange(node: Any, W: Array, constants: Sequence[Any]) -> list[Array]:
    """For nodes that only move entries about: they are run on numbered entries, to see where each lands."""
    ends = np.cumsum([1] + [math.prod(arg.shape) for arg in node.args])
    spans = list(zip(ends[:-1], ends[1:], (arg.shape for arg in node.args), strict=True))
    landed = np.ravel(node.numeric([np.arange(a, b, dtype=float).reshape(shape) for a, b, shape in spans])).astype(int)
    filled = np.flatnonzero(landed)
    pulled = np.zeros((len(W), ends[-1]), W.dtype)
    np.add.at(pulled.T, landed[filled], W.reshape(len(W), -1).T[filled])
    return [pulled[:, a:b].reshape(len(W), *shape) for a, b, shape in spans]


def probe(node: Any, W: Array, constants: Sequence[Any]) -> list[Array]:
    """For any other linear node: it is run on each unit entry of the argument that varies."""
    slot = next(i for i, constant in enumerate(constants) if constant is None)
    shape = node.args[slot].shape
    size = math.prod(shape)
    if size * node.size > MAX_PROBE_ENTRIES:
        raise StructureError(f"{quote(node)} is too large to probe; write it with sums and matrix products")
    units = (np.eye(1, size, i).reshape(shape) for i in range(size))
    columns = [np.ravel(node.numeric([*constants[:slot], unit, *constants[slot + 1 :]])) for unit in units]
    return [(W.reshape(len(W), -1) @ herm(np.array(columns))).reshape(len(W), *shape)] * len(constants)


def _unbroadcast(W: Array, shape: tuple[int, ...]) -> Array:
    if W.shape[1:] == shape:
        return W
    padded = (1,) * (W.ndim - 1 - len(shape)) + shape
    return W.sum(tuple(axis + 1 for axis, length in enumerate(padded) if length == 1)).reshape(len(W), *shape)


_BY_NAME: dict[Rule, str] = {
    _add: "AddExpression Promote broadcast_to",
    _multiply: "multiply",
    _divide: "DivExpression",
    _matmul: "MulExpression",
    _sum: "Sum",
    _trace: "Trace",
    _rearrange: "index special_index reshape transpose Hstack Vstack Concatenate diag_vec diag_mat upper_tri",
    lambda node, W, constants: [-W]: "NegExpression",
    lambda node, W, constants: [W.conj()]: "conj",
    lambda node, W, constants: [W.real]: "real",
    lambda node, W, constants: [1j * W.real]: "imag",
    lambda node, W, constants: [W]: "hermitian_wrap symmetric_wrap skew_symmetric_wrap psd_wrap nonneg_wrap",
}
RULES = {compat.AFFINE_ATOMS[name]: rule for rule, names in _BY_NAME.items() for name in names.split()}
ADDITIVE = {compat.AFFINE_ATOMS[name] for name in ("AddExpression", "Hstack", "Vstack", "Concatenate")}
"""Nodes that are linear in all their arguments together. The others are linear in one, given the rest."""
