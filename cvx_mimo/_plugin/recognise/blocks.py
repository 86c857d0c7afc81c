"""Finds the *blocks*: the matrices that the constraints hold positive semidefinite, one for each user.

A block may be a whole variable, a nonnegative entry, a slice, a part of a block-diagonal matrix, or
the complex matrix behind a real embedding. Arrays of blocks are padded to ``(blocks, side, side)``.
"""

from collections.abc import Callable
from functools import cache, partial

import cvxpy as cp
import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from cvx_mimo._core.arrays import Array, herm, hermitian_part
from cvx_mimo._core.hermitian import embedded, hermitian_basis
from cvx_mimo._plugin.errors import StructureError, quote
from cvx_mimo._plugin.formulation import Formulation
from cvx_mimo._plugin.recognise.constraints import StandardConstraint
from cvx_mimo._plugin.recognise.layout import Layout, with_symmetry_of
from cvx_mimo._plugin.recognise.tolerances import same

MAX_PROBED_SIDE = 32


class Blocks:
    """Each `add_` method returns whether it took the constraint as the definition of blocks."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.covered = np.zeros(layout.size, bool)
        self._sides: list[int] = []
        self._real: list[bool] = []
        # For entry `position` of a block: the variables' entries, what it adds to them, and what they add to it.
        self._maps: list[tuple[Array, Array, Array, Array]] = []
        self._payments: list[Callable[[Array], None]] = []

    def add_whole(self, statement: StandardConstraint) -> bool:
        """``variable >> 0``."""
        variable = statement.whole
        if variable is None or len(variable.shape) != 2 or variable.attributes["diag"]:
            return False
        span, side = self.layout.spans[id(variable)], variable.shape[0]
        if np.count_nonzero(self.covered[span]):
            return False
        positions, ones = _identity_map(side)
        block = self._add(side, not self.layout.is_complex[span.start], span.start + positions, positions, ones, ones)
        self._payments.append(partial(_pay_cone, statement, (slice(None), slice(None)), block, side, False))
        return True

    def add_formulation(self, formulation: Formulation) -> range:
        """The blocks of a `SumPowerMAC`, whose variable holds their coordinates."""
        start, first = self.layout.spans[id(formulation.variable)].start, len(self._sides)
        for user in range(formulation.data.H.shape[1]):
            where, basis = formulation.coordinates.of_user(user)
            coordinate, position = np.nonzero(flat := basis.reshape(len(basis), -1))
            values, entries = flat[coordinate, position], start + where.start + coordinate
            is_real = not formulation.coordinates.is_complex
            self._add(
                basis.shape[1], is_real, entries, position, values.conj() / formulation.unit, values * formulation.unit
            )
        return range(first, len(self._sides))

    def add_probed(self, statement: StandardConstraint) -> bool:
        """Any other ``expression >> 0`` with no offset, whose parts range freely over entries that no block has."""
        affine = statement.affine
        if affine.offset.any():
            return False
        sample = affine.at(self.layout.split(self.layout.test_point, affine.inputs))
        found, taken = [], self.covered.copy()
        for outer in np.ndindex(sample.shape[:-2]):
            matrix, folded = fold(hermitian_part(sample[outer]))
            count, labels = connected_components(matrix != 0, directed=False)
            for members in (np.flatnonzero(labels == label) for label in range(count)):
                part = matrix[np.ix_(members, members)]
                rows = np.append(members, members + len(matrix)) if folded else members
                index = (*outer, *np.ix_(rows, rows))
                maps = self._probe(statement, index, part, folded)
                if maps is None or taken[maps[0]].any():
                    return False
                taken[maps[0]] = True
                found.append((index, part, folded, maps))
        for index, part, folded, maps in found:
            block = self._add(len(part), not part.imag.any(), *maps)
            self._payments.append(partial(_pay_cone, statement, index, block, len(part), folded))
        return True

    def add_signs(self, statement: StandardConstraint, J: scipy.sparse.csr_array, candidates: Array) -> Array:
        """Takes those of the `candidates` rows that say ``entry >= 0``; returns which."""
        rows = np.flatnonzero(candidates & (np.diff(J.indptr) == 1))
        entries, slopes = J.indices[J.indptr[rows]], -J.data[J.indptr[rows]]
        alone = np.zeros(len(rows), bool)
        alone[np.unique(entries, return_index=True)[1]] = True
        good = (
            alone
            & (slopes.real > 0)
            & (slopes.imag == 0)
            & ~self.covered[entries]
            & self.layout.is_free_scalar(entries)
        )
        rows, first, one = rows[good], len(self._sides), np.ones(1)
        for entry in entries[good]:
            self._add(1, True, np.array([entry]), np.zeros(1, int), one, one)
        self._payments.append(partial(_pay_signs, statement, rows, first + np.arange(len(rows)), slopes[good].real))
        return np.isin(np.arange(len(candidates)), rows)

    def finish(self) -> None:
        self.sides, self.is_real = np.array(self._sides, int), np.array(self._real, bool)
        self.side = side = int(self.sides.max(initial=1))
        nothing = (np.zeros(0, int),) * 4
        block = np.repeat(np.arange(len(self.sides)), [len(maps[0]) for maps in self._maps])
        entries, position, lift, read = map(np.concatenate, zip(nothing, *self._maps, strict=True))
        place = (block * side + position // self.sides[block]) * side + position % self.sides[block]
        shape = (self.layout.size, len(self.sides) * side * side)
        self._lift = scipy.sparse.csr_array((lift, (entries, place)), shape)
        self._read = scipy.sparse.csr_array((read, (place, entries)), shape[::-1])

    def lift(self, Q: Array) -> Array:
        """Values of the variables at which the blocks are Q."""
        return self._lift @ Q.ravel()

    def read(self, x: Array) -> Array:
        """The blocks when the variables are x."""
        return hermitian_part((self._read @ x).reshape(-1, self.side, self.side))

    def restrict(self, gradients: scipy.sparse.csr_array) -> tuple[Array, Array, Array]:
        """Gradients in the variables as gradients in the blocks: rows, blocks and matrices, where not zero."""
        area, count = self.side**2, max(len(self.sides), 1)
        entries = (gradients.conj() @ self._lift).tocoo()
        keys = entries.row.astype(np.int64) * count + entries.col // area
        starts_run = np.diff(keys, prepend=-1) != 0  # a block's entries lie together, so few keys are left to sort
        pairs, run = np.unique(keys[starts_run], return_inverse=True)
        pair = run[starts_run.cumsum() - 1]
        matrices = np.zeros((len(pairs), area), complex)
        matrices[pair, entries.col % area] = entries.data.conj()
        matrices = hermitian_part(matrices.reshape(-1, self.side, self.side))
        nonzero = matrices.any(axis=(1, 2))
        return pairs[nonzero] // count, pairs[nonzero] % count, matrices[nonzero]

    def stray(self, gradients: scipy.sparse.csr_array) -> cp.Variable | None:
        """A variable on which the gradients depend other than through a block, beyond rounding."""
        entries, sizes = gradients.indices, np.abs(gradients.data)
        outside = ~self.covered[entries] & (self.layout.test_point[entries] != 0)
        while outside.any():
            variable = self.layout.variable_at(entries[np.argmax(outside)])
            span = self.layout.spans[id(variable)]
            own = (span.start <= entries) & (entries < span.stop)
            if sizes[own & outside].max() > 1e-13 * sizes[own].max():
                return variable
            outside &= ~own
        return None

    def require_covered(self, gradients: scipy.sparse.csr_array) -> None:
        if (variable := self.stray(gradients)) is not None:
            advice = f"{variable.name()} >> 0" if len(variable.shape) == 2 else f"{variable.name()} >= 0"
            raise StructureError(
                f"{quote(variable)} is inside a log_det, but no constraint makes it a covariance or a power; "
                f"write `{advice}`, with nothing else on either side"
            )

    def name(self, block: int) -> str:
        return quote(self.layout.variable_at(self._maps[block][0][0]))

    def variables(self, blocks: Array) -> list[int]:
        """The `id` of each variable that holds some of these blocks."""
        keys, starts = list(self.layout.spans), [span.start for span in self.layout.spans.values()]
        entries = np.concatenate([self._maps[block][0] for block in blocks])
        return [keys[index] for index in np.unique(np.searchsorted(starts, entries, side="right") - 1)]

    def pay(self, slack: Array) -> None:
        """Credits each block's multiplier to the constraint that defined it."""
        for payment in self._payments:
            payment(slack)

    def _add(self, side: int, is_real: bool, entries: Array, positions: Array, lift: Array, read: Array) -> int:
        block = len(self._sides)
        self._sides.append(side)
        self._real.append(is_real)
        self._maps.append((entries, positions, lift, read))
        self.covered[entries] = True
        return block

    def _probe(
        self, statement: StandardConstraint, index: tuple, part: Array, folded: bool
    ) -> tuple[Array, ...] | None:
        """The maps between a part of a matrix and the variables, if the part can take any Hermitian value."""
        if len(part) > MAX_PROBED_SIDE:
            raise StructureError(f"{statement.name} is too large to probe; use one Hermitian variable for each user")
        basis = hermitian_basis(len(part), bool(part.imag.any()))
        weights = np.zeros((len(basis), *statement.affine.root.shape), basis.dtype)
        weights[:, *index] = embedded(basis.astype(complex)) / 2 if folded else basis
        pulled = {
            key: with_symmetry_of(self.layout.variables[key], g)
            for key, g in statement.affine.pull_back(weights).items()
        }
        entries, J = self.layout.gather(pulled, len(basis))
        gram, flat = (J @ herm(J)).real, basis.reshape(len(basis), -1)
        if not len(entries) or np.linalg.matrix_rank(gram) < len(basis):
            return None
        lift, read = J.T @ np.linalg.solve(gram, flat.conj()), herm(J) @ flat
        if not same(hermitian_part((self.layout.test_point[entries] @ read).reshape(part.shape)), part):
            return None
        entry, position = np.nonzero((np.abs(lift) > 1e-14 * np.abs(lift).max()) | (read != 0))
        return entries[entry], position, lift[entry, position], read[entry, position]


@cache
def _identity_map(side: int) -> tuple[Array, Array]:
    return np.arange(side * side), np.ones(side * side)


def fold(A: Array) -> tuple[Array, bool]:
    """The complex matrix that A is the real embedding of, and True; otherwise A itself, and False."""
    half = len(A) // 2
    if len(A) % 2 == 0 and A.any() and same(embedded(folded := A[:half, :half].real + 1j * A[half:, :half].real), A):
        return folded, True
    return A, False


def _pay_cone(statement: StandardConstraint, index: tuple, block: int, side: int, folded: bool, slack: Array) -> None:
    dual, owed = slack[block, :side, :side], statement.owed()
    owed[index] += embedded(dual.astype(complex)) / 2 if folded else dual if owed.dtype.kind == "c" else dual.real


def _pay_signs(statement: StandardConstraint, rows: Array, blocks: Array, slopes: Array, slack: Array) -> None:
    statement.owed().reshape(-1)[rows] += slack[blocks, 0, 0].real / slopes
