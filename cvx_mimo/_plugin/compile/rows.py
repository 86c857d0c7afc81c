"""Collects a program's columns and cones, in any order."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cvx_mimo._conic.cones.base import Cone
from cvx_mimo._conic.cones.log_det import LogDet
from cvx_mimo._conic.cones.power import Power
from cvx_mimo._conic.cones.second_order import SecondOrder
from cvx_mimo._conic.cones.semidefinite import Semidefinite
from cvx_mimo._conic.product import Product, Sparse
from cvx_mimo._conic.program import Program
from cvx_mimo._core.arrays import Array
from cvx_mimo._plugin.compile.linear_map import LinearMap, unless_rounding

EQUALITY, INEQUALITY = ("equality",), ("inequality",)


class Block(NamedTuple):
    """Some rows of one `kind`: a cone's class and its arguments after the count, or one of the two above."""

    kind: tuple
    rows: LinearMap
    alphas: Array | None = None


class Rows:
    """Each method that adds cones takes one cone for each row of its arguments, and returns the number of its block."""

    def __init__(self) -> None:
        self.blocks: list[Block] = []
        self.column_count = 0

    def copy(self) -> "Rows":
        twin = Rows()
        twin.blocks, twin.column_count = self.blocks.copy(), self.column_count
        return twin

    def new_columns(self, count: int) -> Array:
        self.column_count += count
        return np.arange(self.column_count - count, self.column_count)

    def unknowns(self, shape: tuple[int, ...]) -> LinearMap:
        return LinearMap.of_columns(self.new_columns(int(np.prod(shape))).reshape(shape))

    def zero(self, value: LinearMap) -> int:
        """Of the real part."""
        return self._add(EQUALITY, value.real_without_rounding())

    def nonnegative(self, value: LinearMap) -> int:
        return self._add(INEQUALITY, value.real)

    def second_order(self, u: LinearMap, v: LinearMap, w: LinearMap) -> int:
        """``u v ≥ ‖w‖²``. w may be complex."""
        rows = _side_by_side(u.size, u, v, *([w.real, w.imag] if w.is_complex else [w]))
        return self._add((SecondOrder, rows.shape[1]), rows)

    def power(self, u: LinearMap, v: LinearMap, w: LinearMap, alphas: Array) -> int:
        return self._add((Power,), _side_by_side(u.size, u, v, w), np.broadcast_to(np.ravel(alphas), u.size))

    def semidefinite(self, S: LinearMap, is_complex: bool) -> int:
        """Of the Hermitian part."""
        side = S.shape[-1]
        return self.nonnegative(S) if side == 1 else self._add((Semidefinite, side, is_complex), S.packed(is_complex))

    def log_det(self, t: LinearMap, v: LinearMap, S: LinearMap) -> int:
        """``t ≤ v log det(S / v)``"""
        is_complex = S.shape[-1] > 1 and S.is_complex
        return self._add((LogDet, S.shape[-1], is_complex), _side_by_side(t.size, t, v, S.packed(is_complex)))

    def replace_since(self, first: int, change: Callable[[LinearMap], LinearMap]) -> None:
        """Changes the rows of the blocks from this one on."""
        self.blocks[first:] = [block._replace(rows=change(block.rows)) for block in self.blocks[first:]]

    def program(self, objective: LinearMap) -> tuple[Program, list[slice]]:
        """Also returns where each block's rows lie."""
        by_kind: dict[tuple, list[int]] = {EQUALITY: []}
        for number, block in enumerate(self.blocks):
            by_kind.setdefault(block.kind, []).append(number)
        by_kind[INEQUALITY] = by_kind.pop(INEQUALITY, [])
        order = [number for numbers in by_kind.values() for number in numbers]
        whole = LinearMap.joined([LinearMap.constant(np.zeros(0)), *(self.blocks[number].rows for number in order)])
        ends = np.cumsum([0] + [self.blocks[number].rows.size for number in order]).tolist()
        spans = [slice(ends[place], ends[place + 1]) for place in np.argsort(order).tolist()]

        batches = [[self.blocks[number] for number in numbers] for numbers in list(by_kind.values())[1:-1]]
        equalities = sum(self.blocks[number].rows.size for number in by_kind[EQUALITY])
        cones = Product(equalities, [cone for cone in map(_batch, batches) if cone.count])
        A, b = _matrix(whole, cones.end, self.column_count)
        cost = _summed(objective.real.values, objective.entries, objective.columns, (1, A.shape[1])).toarray()[0]
        offset = float(objective.offset.real.item())
        if not (np.isfinite(A.data).all() and np.isfinite(np.concatenate([b, cost, [offset]])).all()):
            raise ValueError("the model's constants must be finite, except for the bound of an inequality")
        return Program(cost, offset, A, b, cones), spans

    def _add(self, kind: tuple, rows: LinearMap, alphas: Array | None = None) -> int:
        self.blocks.append(Block(kind, rows, alphas))
        return len(self.blocks) - 1


def _side_by_side(count: int, *parts: LinearMap) -> LinearMap:
    """The real parts, each as `count` rows."""
    offsets = [part.offset.real.reshape(count, part.size // max(count, 1)) for part in parts]
    offset, entries, first = np.concatenate(offsets, axis=1), [], 0
    for part, own in zip(parts, offsets, strict=True):
        width = own.shape[1]
        entries.append(part.entries + first + part.entries // max(width, 1) * (offset.shape[1] - width))
        first += width
    columns, values = [part.columns for part in parts], [part.values.real for part in parts]
    return LinearMap(np.concatenate(entries), np.concatenate(columns), np.concatenate(values), offset)


def _batch(blocks: list[Block]) -> Cone:
    kind: Any
    kind, *arguments = blocks[0].kind
    if kind is Power:
        return Power(np.concatenate([block.alphas for block in blocks if block.alphas is not None]))
    return kind(sum(block.rows.shape[0] for block in blocks), *arguments)


def _matrix(rows: LinearMap, first_inequality: int, column_count: int) -> tuple[Sparse, Array]:
    """An inequality with an infinite bound, or with no variable, is met by every point or by none. It becomes ±1."""
    b, is_inequality = rows.offset.astype(float), np.arange(rows.size) >= first_inequality
    is_infinite = np.isinf(b) & is_inequality
    values = np.where(is_infinite[rows.entries], 0.0, rows.values) if is_infinite.any() else rows.values.astype(float)
    A = _summed(values, rows.entries, rows.columns, (rows.size, column_count))
    is_settled = is_inequality & (np.diff(A.indptr) == 0) & ~np.isnan(b)
    return A, np.where(is_settled, np.where(b >= 0, 1.0, -1.0), b)


def _summed(values: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> Sparse:
    """The imaginary parts add up the sizes of the terms, in the same pass."""
    both = Sparse((values + 1j * np.abs(values), (rows, columns)), shape)
    A = Sparse((unless_rounding(both.data.real, both.data.imag), both.indices, both.indptr), shape)
    A.eliminate_zeros()
    return A
