"""Finds the *blocks*: the matrices that the constraints hold positive semidefinite, one for each user.

A block is a whole variable, or a nonnegative entry of one. Arrays of blocks are padded to ``(blocks, side, side)``.
"""

from collections.abc import Iterable
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from cvx_mimo._core.arrays import Array, hermitian_part
from cvx_mimo._memory import require_memory
from cvx_mimo._plugin.errors import TooLargeError
from cvx_mimo._plugin.formulation import Formulation
from cvx_mimo._plugin.nodes import key_of
from cvx_mimo._plugin.recognise.layout import Layout
from cvx_mimo._plugin.recognise.matching import MATCH_TOL, ZERO_ENTRY, require
from cvx_mimo._plugin.recognise.standard_constraint import StandardConstraint

BYTES_PER_ENTRY = 64  # of the matrices that `restrict` returns, with their copies


class _Map(NamedTuple):
    """The sparse linear maps between one block and the layout's vector x, as four arrays of equal length.

    ``x[entries]`` sums ``lift · block.flat[positions]``, and ``block.flat[positions]`` sums ``read · x[entries]``.
    """

    entries: Array
    positions: Array
    lift: Array
    read: Array


class _Signs(NamedTuple):
    """The `rows` of a constraint that say ``slope · block >= 0`` for some scalar blocks."""

    constraint: StandardConstraint
    rows: Array
    block_indices: Array
    slopes: Array


class Blocks:
    """The blocks, and the maps between them and the variables. Call the `add_` methods, then `finish`, then the rest.

    Attributes:
        covered: For each entry of the layout, whether it belongs to a block.
        sides: Each block's number of rows.
        side: The largest, to which all are padded.
        is_real: For each block, whether the variables keep it real.
        block_of_entry: For each entry of the layout; 0 if it has none.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.covered = np.zeros(layout.size, bool)
        self._sides: list[int] = []
        self._is_real: list[bool] = []
        self._maps: list[_Map] = []
        self._entry_counts: list[int] = []  # each block's share of the maps
        # The constraints that define the blocks, and so get their duals.
        self._cones: dict[int, StandardConstraint] = {}
        self._whole_variables: set[int] = set()
        self._signs: list[_Signs] = []

    def are_covered(self, keys: Iterable[int]) -> bool:
        """Whether every entry of these variables belongs to a block."""
        return all(self.covered[self.layout.spans[key]].all() for key in keys)

    def is_one_block(self, key: int) -> bool:
        """Whether this variable is."""
        return key in self._whole_variables

    def add_psd_variable(self, constraint: StandardConstraint) -> None:
        """Takes ``variable >> 0`` as a block. If it repeats another such constraint, its dual stays zero."""
        variable: Any = constraint.psd_variable
        key, side = key_of(variable), variable.shape[0]
        if key in self._whole_variables:
            return
        span = self.layout.spans[key]
        require(len(variable.shape) == 2 and not variable.attributes["diag"])
        positions, ones = _identity_map(side)
        is_real = not self.layout.is_complex[span.start]
        self._cones[self._add(side, is_real, _Map(span.start + positions, positions, ones, ones))] = constraint
        self._whole_variables.add(key)

    def add_sum_power_mac(self, formulation: Formulation) -> range:
        """Adds and returns the blocks of a `SumPowerMAC`, whose variable holds coordinates in an orthonormal basis."""
        start = self.layout.spans[key_of(formulation.variable)].start
        is_real = not formulation.coordinates.is_complex
        first = len(self._sides)
        for user in range(formulation.data.H.shape[1]):
            where, basis = formulation.coordinates.of_user(user)
            flat_basis = basis.reshape(len(basis), -1)
            coordinates, positions = np.nonzero(flat_basis)
            values = flat_basis[coordinates, positions]
            lift, read = values.conj() / formulation.unit, values * formulation.unit
            self._add(basis.shape[1], is_real, _Map(start + where.start + coordinates, positions, lift, read))
        return range(first, len(self._sides))

    def add_signs(self, constraint: StandardConstraint, candidates: Array, *, are_floors: bool) -> Array:
        """Takes those `candidates` rows that say ``entry >= 0`` as scalar blocks; returns a mask of them.

        A positive floor on an entry makes a block too. Its sign then never binds, and gets no dual.
        """
        J = self.layout.jacobians([constraint.affine])
        rows = np.flatnonzero(candidates & (np.diff(J.indptr) == 1))
        entries = J.indices[J.indptr[rows]]
        slopes = -J.data[J.indptr[rows]]  # the standard form is ``−slope · entry <= 0``
        is_positive = (slopes.real > 0) & (slopes.imag == 0)
        is_first_mention = np.zeros(len(rows), bool)
        is_first_mention[np.flatnonzero(is_positive)[np.unique(entries[is_positive], return_index=True)[1]]] = True
        is_block = is_first_mention & ~self.covered[entries] & self.layout.is_free_scalar(entries)

        first, count = len(self._sides), int(np.count_nonzero(is_block))
        self._add(1, True, _Map(entries[is_block], np.zeros(count, int), np.ones(count), np.ones(count)), count)
        if not are_floors:
            self._signs.append(_Signs(constraint, rows[is_block], first + np.arange(count), slopes[is_block].real))
        taken = np.zeros(len(candidates), bool)
        taken[rows[is_block]] = True
        return taken

    def finish(self) -> None:
        """Joins the blocks' maps into two sparse matrices, between x and the flattened array of padded blocks."""
        self.sides = np.array(self._sides, int)
        self.is_real = np.array(self._is_real, bool)
        self.side = int(self.sides.max(initial=1))
        empty = _Map(*np.zeros((4, 0), int))
        entries, positions, lift, read = map(np.concatenate, zip(empty, *self._maps, strict=True))
        block = np.repeat(np.arange(len(self.sides)), self._entry_counts)
        self.block_of_entry = np.zeros(self.layout.size, int)
        self.block_of_entry[entries] = block
        self._entry_sizes = np.ones(self.layout.size)
        self._entry_sizes[entries] = np.abs(lift)
        row, column = np.divmod(positions, self.sides[block])
        padded_positions = (block * self.side + row) * self.side + column
        shape = (self.layout.size, len(self.sides) * self.side**2)
        self._lift = scipy.sparse.csr_array((lift, (entries, padded_positions)), shape)
        self._read = scipy.sparse.csr_array((read, (padded_positions, entries)), shape[::-1])

    def lift(self, Q: Array) -> Array:
        """Values of the variables at which the blocks are Q."""
        return self._lift @ Q.ravel()

    def read(self, x: Array) -> Array:
        """The blocks when the variables are x."""
        return hermitian_part((self._read @ x).reshape(-1, self.side, self.side))

    @cached_property
    def at_test_point(self) -> Array:
        return self.read(self.layout.test_point)

    def entry_sizes(self, sizes: Array) -> Array:
        """Of the layout, when the blocks have these."""
        return np.asarray(self._entry_sizes * sizes[self.block_of_entry])

    def restrict(self, gradients: scipy.sparse.csr_array) -> tuple[Array, Array, Array]:
        """Writes each row of `gradients` as ``Σ_k tr(M_k Q_k)``; returns the row, the k and the M of each nonzero M."""
        area, count = self.side**2, max(len(self.sides), 1)
        entries = (gradients.conj() @ self._lift).tocoo()
        keys = entries.row.astype(np.int64) * count + entries.col // area  # one for each pair of a row and a block
        starts_run = np.diff(keys, prepend=-1) != 0  # a block's entries lie together, so few keys are left to sort
        pairs, pair_of_run = np.unique(keys[starts_run], return_inverse=True)
        pair_of_entry = pair_of_run[starts_run.cumsum() - 1]
        what = f"reading {len(pairs)} limits and channels on covariances of side {self.side}"
        require_memory(BYTES_PER_ENTRY * len(pairs) * area, what, "use fewer antennas or limits", TooLargeError)
        matrices = np.zeros((len(pairs), area), complex)
        matrices[pair_of_entry, entries.col % area] = entries.data.conj()
        matrices = hermitian_part(matrices.reshape(-1, self.side, self.side))
        nonzero = matrices.any(axis=(1, 2))
        rows, block_indices = np.divmod(pairs[nonzero], count)
        return rows, block_indices, matrices[nonzero]

    def prices(self, gradients: scipy.sparse.csr_array) -> tuple[Array, Array, Array, Array | None]:
        """The same, with the mean of each M's diagonal as its price. Last come the M, unless each is its price times I.

        Only a model with one block may have such an M.
        """
        is_one_link, lengths = len(self.sides) == 1, np.diff(gradients.indptr)
        # A diagonal that is not whole shows before any matrix is formed.
        require(is_one_link or lengths[lengths > 0].min(initial=self.side) >= self.sides.min())
        rows, block_indices, M = self.restrict(gradients)
        prices = np.einsum("nii->n", M).real / self.sides[block_indices]
        exists = np.arange(self.side) < self.sides[block_indices, None]
        error = np.abs(M - (prices[:, None] * exists)[..., None] * np.eye(self.side)).max(axis=(1, 2))
        if np.all(error <= MATCH_TOL * np.abs(prices)):
            return rows, block_indices, M[:, 0, 0].real, None
        require(is_one_link and np.all(prices > 0))
        return rows, block_indices, prices, M.real if self.is_real[0] else M

    def hold_all_of(self, gradients: scipy.sparse.csr_array) -> bool:
        """Whether each row depends only on the blocks: not on other entries, nor on a part that is not Hermitian."""
        elsewhere = self.layout.test_point - self.lift(self.at_test_point)
        if np.abs(elsewhere).max(initial=0) <= MATCH_TOL:
            return True
        sizes = abs(gradients) @ np.abs(self.layout.test_point)
        return bool(np.all(np.abs((gradients.conj() @ elsewhere).real) <= ZERO_ENTRY * sizes))

    def add_duals(self, cone_duals: Array) -> None:
        """Adds the dual of each ``block ⪰ 0`` to the constraint that defined the block."""
        for block, constraint in self._cones.items():
            constraint.add_dual(cone_duals[block, : self._sides[block], : self._sides[block]])
        for constraint, rows, block_indices, slopes in self._signs:
            constraint.add_row_duals(cone_duals[block_indices, 0, 0].real / slopes, rows)

    def _add(self, side: int, is_real: bool, block_map: _Map, count: int = 1) -> int:
        """Several blocks of one kind may come in one map, in equal parts."""
        block = len(self._sides)
        self._sides += [side] * count
        self._is_real += [is_real] * count
        self._entry_counts += [len(block_map.entries) // max(count, 1)] * count
        self._maps.append(block_map)
        self.covered[block_map.entries] = True
        return block


@cache
def _identity_map(side: int) -> tuple[Array, Array]:
    """The positions and the coefficients of a block that is its own entries."""
    return np.arange(side * side), np.ones(side * side)
