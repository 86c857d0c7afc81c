"""Takes the nulls out of a program (facial reduction).

A limit of zero, ``tr(N Q) ≤ 0`` with ``N ⪰ 0``, leaves ``Q ⪰ 0`` no interior and has no finite dual. No solver then
gets past the root of its accuracy. But it says just that ``Q = V X Vᴴ``, where V spans the null space of N.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from cvx_mimo._conic.cones.base import Cone
from cvx_mimo._conic.cones.semidefinite import Semidefinite
from cvx_mimo._conic.product import Product, Sparse
from cvx_mimo._conic.program import Program, TooLarge, selection
from cvx_mimo._core.arrays import Array, herm
from cvx_mimo._core.hermitian import deficit
from cvx_mimo._memory import require_memory

ROUNDING = 1e-14  # of a matrix with a unit diagonal, for each of its rows
LARGE_DUAL = 1e8
BYTES_PER_COEFFICIENT = 150  # of the rows on a nulled variable, which all become dense


class Block(NamedTuple):
    """A semidefinite variable: ``slopes · x[columns]`` are the `rows` of one `cone`."""

    cone: Semidefinite
    rows: Array
    columns: Array
    slopes: Array

    def matrices(self, A: Sparse) -> Array:
        """The M for which each row of A holds ``tr(M Q)``."""
        return self.cone.unpack(A[:, self.columns].toarray() / self.slopes)


class Face:
    """A program in fewer columns: first all that are in no nulled variable, and then each X.

    Attributes:
        given: The program with its nulls.
        program: The same as the given one, if that has no null.
        kept: A mask of the given columns that it keeps.
    """

    def __init__(self, program: Program) -> None:
        self.given = self.program = program
        self.kept = np.ones(len(program.cost), bool)
        self._bases: list[tuple[Block, Array, Semidefinite]] = []
        self._exposing, blocks = _exposing_duals(program)
        for block in blocks:
            self.kept[block.columns] = False
            V = _null_space(block.cone.unpack(self._exposing[block.rows]))
            self._bases.append((block, V, Semidefinite(1, V.shape[1], block.cone.is_complex)))
        if blocks:
            self.program = self._reduced()

    def point(self, x: Array) -> Array:
        """The given columns."""
        whole, first = np.empty(len(self.kept)), np.count_nonzero(self.kept)
        whole[self.kept] = x[:first]
        for block, V, cone in self._bases:
            X, first = cone.unpack(x[first : first + cone.size]), first + cone.size
            whole[block.columns] = block.cone.pack(V @ X @ herm(V)) / block.slopes
        return whole

    def duals(self, z: Array, multiple: float = LARGE_DUAL) -> Array:
        """Of the given rows. Those of the nulls are infinite, and are given as this `multiple` of the others."""
        if not self._bases:
            return z
        given, whole = self.given, np.zeros(len(self.given.b))
        whole[self._kept_rows] = z[self._places]
        residual, unit = given.cost - whole @ given.A, 0.0
        for block, _, _ in self._bases:
            whole[block.rows] = residual[block.columns] / block.slopes
            unit = max(unit, np.abs(whole[block.rows]).max() / np.abs(self._exposing[block.rows]).max())
        return whole + multiple * unit * self._exposing

    def _reduced(self) -> Program:
        given, old = self.given, self.given.cones
        is_kept = np.ones(len(given.b), bool)
        for block, _, _ in self._bases:
            is_kept[block.rows] = False
        self._kept_rows = np.flatnonzero(is_kept)
        with_cost = scipy.sparse.vstack([given.A[is_kept], Sparse(given.cost[None])], format="csr")
        parts = [with_cost[:, self.kept], *(_restricted(with_cost, *basis) for basis in self._bases if basis[2].size)]
        with_cost = scipy.sparse.hstack(parts, format="csr")

        cones: list[Cone] = []
        for cone, rows in old.batches:
            count = int(np.count_nonzero(is_kept[rows[:, 0]]))
            cones += [Semidefinite(count, cone.side, cone.is_complex) if isinstance(cone, Semidefinite) else cone]
        cones = [cone for cone in cones + [cone for _, _, cone in self._bases] if cone.count and cone.size]
        end, width, first = np.count_nonzero(is_kept[: old.end]), with_cost.shape[1], np.count_nonzero(self.kept)
        own_rows = scipy.sparse.eye_array(width - first, width, k=first)
        A = scipy.sparse.vstack([with_cost[:end], own_rows, with_cost[end:-1]], format="csr")
        self._places = np.r_[:end, end + width - first : A.shape[0]]
        b = np.zeros(A.shape[0])
        b[self._places] = given.b[is_kept]
        product = Product(old.equalities, cones)
        is_zero = (np.diff(A.indptr) == 0) & (b == 0)
        b[product.end :][is_zero[product.end :]] = 1  # 0 ≥ 0 has no interior
        for cone, rows in product.of_kind(Semidefinite):
            b[rows[is_zero[rows].all(axis=1)][:, cone.diagonal]] = 1
        return Program(with_cost[[-1]].toarray()[0], given.offset, A, b, product)


def _exposing_duals(program: Program) -> tuple[Array, list[Block]]:
    """Duals y in their cones with ``Aᵀ y = 0`` and ``b · y = 0``, and the variables on which they are not zero.

    Every feasible slack is orthogonal to y. Each null adds its own row, and N on the cones of the variables.
    """
    A, cones, lone = program.A, program.cones, program.lone_columns()
    is_linear = np.ones(len(program.b), bool)
    is_linear[cones.equalities : cones.end] = False
    candidates, traces = np.flatnonzero(is_linear & (program.b == 0)), _traces_of_limits(program, lone)
    y = np.zeros(len(program.b))
    if not len(candidates) and not traces:
        return y, []

    blocks: list[Block] = []
    block_of_column = np.full(len(program.cost), -1)
    for cone, all_rows, all_columns in program.semidefinite_variables():
        for rows, columns in zip(all_rows, all_columns, strict=True):
            if np.all(block_of_column[columns] < 0):
                block_of_column[columns] = len(blocks)
                blocks.append(Block(cone, rows, columns, A.data[A.indptr[rows]]))
    signs = candidates[(candidates >= cones.end) & (lone[candidates] >= 0)]
    signs = signs[A.data[A.indptr[signs]] > 0]
    sign_of_column = np.full(len(program.cost), -1)
    sign_of_column[lone[signs]] = signs

    is_unconfined = (block_of_column < 0) & (sign_of_column < 0)
    sums = scipy.sparse.vstack([selection(candidates, len(y)), *traces], format="csr")
    limits = sums @ A
    sizes = abs(limits)
    for limit in np.flatnonzero((sizes @ is_unconfined == 0) & (sizes @ (block_of_column >= 0) > 0)):
        own, rows = limits[[limit]], sums[[limit]].indices
        for sign in (1, -1) if rows[0] < cones.equalities else (1,):
            is_scalar = block_of_column[own.indices] < 0
            touched = [blocks[index] for index in np.unique(block_of_column[own.indices[~is_scalar]])]
            nulls = [-sign * block.matrices(own)[0] for block in touched]
            if np.all(sign * own.data[is_scalar] < 0) and all(map(_is_semidefinite, nulls)):
                weight, scalars = 1 / np.abs(own.data).max(), sign_of_column[own.indices[is_scalar]]
                y[rows] += sign * weight
                y[scalars] -= sign * weight * own.data[is_scalar] / A.data[A.indptr[scalars]]
                for block, N in zip(touched, nulls, strict=True):
                    y[block.rows] += weight * block.cone.pack(N)
    return y, [block for block in blocks if y[block.rows].any()]


def _traces_of_limits(program: Program, lone: Array) -> list[Sparse]:
    """Rows that add up the diagonal of each matrix inequality with no constant, such as ``G Q Gᴴ ⪯ 0``."""
    traces = []
    for cone, rows in program.cones.of_kind(Semidefinite):
        is_variable = np.all(lone[rows] >= 0, axis=1)
        diagonals = rows[~is_variable & ~program.b[rows].any(axis=1)][:, cone.diagonal]
        if diagonals.size:
            sums = scipy.sparse.kron(scipy.sparse.eye_array(len(diagonals)), np.ones((1, cone.side)), format="csr")
            traces.append(sums @ selection(diagonals.ravel(), len(program.b)))
    return traces


def _is_semidefinite(N: Array) -> bool:
    return bool(deficit(N, np.abs(N.diagonal())) <= ROUNDING * len(N))


def _null_space(N: Array) -> Array:
    """Whatever the units of N's rows."""
    is_seen = N.diagonal().real > 0
    scales = N.diagonal().real[is_seen] ** -0.5
    gains, axes = np.linalg.eigh(scales[:, None] * N[np.ix_(is_seen, is_seen)] * scales)
    identity = np.eye(len(N), dtype=N.dtype)
    within = scales[:, None] * axes[:, gains <= ROUNDING * len(N) * gains[-1]]
    return np.hstack([identity[:, ~is_seen], identity[:, is_seen] @ (within / np.linalg.norm(within, axis=0))])


def _restricted(A: Sparse, block: Block, V: Array, cone: Semidefinite) -> Sparse:
    """The coefficients of X in the rows of A. A row of which only rounding error is left becomes zero."""
    touched = np.flatnonzero(np.diff(A[:, block.columns].indptr))
    needed = BYTES_PER_COEFFICIENT * float(len(touched) * len(block.columns))
    require_memory(needed, f"a null under {len(touched)} rows", "use fewer antennas or limits", TooLarge)
    M = block.matrices(A[touched])
    restricted, terms = herm(V) @ M @ V, np.abs(herm(V)) @ np.abs(M) @ np.abs(V)
    is_left = np.any(np.abs(restricted) > 10 * ROUNDING * terms, axis=(1, 2))
    coefficients = scipy.sparse.coo_array(cone.pack(restricted[is_left]))
    return Sparse((coefficients.data, (touched[is_left][coefficients.row], coefficients.col)), (A.shape[0], cone.size))
