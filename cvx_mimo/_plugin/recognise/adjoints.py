"""The adjoint of each kind of affine node: one small rule for most, and a numeric probe for the rest.

A rule takes weights W on a node's value, ``(batch, *node.shape)``, and *pulls them back*: it returns the weights on
each argument that give the same ``Re ⟨W, value⟩``. `constants` holds the arguments' values, with None where one varies.
What a rule returns for a constant argument is ignored.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from cvx_mimo._core.arrays import Array, herm
from cvx_mimo._plugin import compat
from cvx_mimo._plugin.recognise.matching import require

Weights: TypeAlias = Sequence[Array | None]
Rule: TypeAlias = Callable[[Any, Array, Sequence[Any]], Weights]

MAX_PROBE_ENTRIES = 5e7  # of a probed node's dense matrix: 800 MB if it is complex


def _add(node: Any, W: Array, constants: Sequence[Any]) -> Weights:
    return [_unbroadcast(W, arg.shape) for arg in node.args]


def _multiply(node: Any, W: Array, constants: Sequence[Any]) -> Weights:
    left, right = constants
    if left is None:
        return _unbroadcast(W * right.conj(), node.args[0].shape), None
    return None, _unbroadcast(W * left.conj(), node.args[1].shape)


def _divide(node: Any, W: Array, constants: Sequence[Any]) -> Weights:
    return _unbroadcast(W / constants[1].conj(), node.args[0].shape), None


def _matmul(node: Any, W: Array, constants: Sequence[Any]) -> Weights:
    """``X @ B`` pulls W back to ``W Bᴴ``, and ``A @ X`` to ``Aᴴ W``."""
    left, right = constants
    left_shape, right_shape = node.args[0].shape, node.args[1].shape
    if len(left_shape) == len(right_shape) == 2:
        if left is None:
            return _times(W, herm(right)), None
        return None, _times(W.mT, left.conj()).mT
    if () in (left_shape, right_shape):
        return _multiply(node, W, constants)

    # As in NumPy, a vector on the right is a column, and one on the left is a row.
    is_column, is_row = len(right_shape) == 1, len(left_shape) == 1
    if is_column:
        W = W[..., None]
    if is_row:
        W = W[..., None, :]
    if left is None:
        pulled = W @ herm(right[:, None] if is_column else right)
        return _unbroadcast(pulled, left_shape), None
    pulled = herm(left[None] if is_row else left) @ W
    return None, _unbroadcast(pulled[..., 0] if is_column else pulled, right_shape)


def _times(W: Array, matrix: Array) -> Array:
    """``W @ matrix``, as one large product instead of one for each member of the batch."""
    return (W.reshape(-1, len(matrix)) @ matrix).reshape(len(W), -1, matrix.shape[1])


def _sum(node: Any, W: Array, constants: Sequence[Any]) -> Weights:
    shape = node.args[0].shape
    summed = range(len(shape)) if node.axis is None else np.atleast_1d(node.axis) % len(shape)
    kept = [1 if axis in summed else length for axis, length in enumerate(shape)]
    return [np.broadcast_to(W.reshape(len(W), *kept), (len(W), *shape))]


def _trace(node: Any, W: Array, constants: Sequence[Any]) -> Weights:
    return [W[..., None, None] * np.eye(node.args[0].shape[-1])]


def _rearrange(node: Any, W: Array, constants: Sequence[Any]) -> Weights:
    """For nodes that only move entries about: they are run on numbered entries, to see where each lands."""
    # Numbers start at 1, so that 0 marks an entry that the node fills in itself, as `diag` does.
    ends = np.cumsum([1] + [math.prod(arg.shape) for arg in node.args])
    spans = list(zip(ends[:-1], ends[1:], (arg.shape for arg in node.args), strict=True))
    numbered = [np.arange(start, stop, dtype=float).reshape(shape) for start, stop, shape in spans]
    source = np.ravel(node.numeric(numbered)).astype(int)
    moved = np.flatnonzero(source)
    pulled = np.zeros((len(W), ends[-1]), W.dtype)
    np.add.at(pulled.T, source[moved], W.reshape(len(W), -1).T[moved])
    return [pulled[:, start:stop].reshape(len(W), *shape) for start, stop, shape in spans]


def probe(node: Any, W: Array, constants: Sequence[Any]) -> Weights:
    """For any other linear node: it is run on each unit entry of the argument that varies, which gives its matrix."""
    slot = next(i for i, constant in enumerate(constants) if constant is None)
    shape = node.args[slot].shape
    size = math.prod(shape)
    require(size * node.size <= MAX_PROBE_ENTRIES)
    units = (np.eye(1, size, i).reshape(shape) for i in range(size))
    columns = [np.ravel(node.numeric([*constants[:slot], unit, *constants[slot + 1 :]])) for unit in units]
    pulled = (W.reshape(len(W), -1) @ herm(np.array(columns))).reshape(len(W), *shape)
    return [pulled if constant is None else None for constant in constants]


def _unbroadcast(W: Array, shape: tuple[int, ...]) -> Array:
    """The adjoint of broadcasting from `shape`: a sum over the axes that were stretched."""
    if W.shape[1:] == shape:
        return W
    padded = (1,) * (W.ndim - 1 - len(shape)) + shape
    stretched = tuple(axis + 1 for axis, length in enumerate(padded) if length == 1)
    return W.sum(stretched).reshape(len(W), *shape)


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
