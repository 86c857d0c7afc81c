"""The entries of the covariance variables as one long vector x, and sparse gradients in it."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse

from cvx_mimo._core.arrays import Array, hermitian_part
from cvx_mimo._plugin.nodes import Values, dense, has_attribute, key_of
from cvx_mimo._plugin.recognise.affine import Affine, Pick
from cvx_mimo._plugin.recognise.matching import MATCH_TOL, require

CHUNK_ENTRIES = 2**22  # of the weights that are pulled back at once: 64 MB if they are complex
FORBIDDEN_ATTRIBUTES = ("boolean", "integer", "imag", "sparsity")


class _Entries(NamedTuple):
    """A sparse matrix with a column for each entry of x. Values at the same place add up."""

    rows: Array
    columns: Array
    values: Array


class Layout:
    """Where each covariance variable lies in x. A gradient g stands for the linear function ``Re ⟨g, x⟩``.

    Attributes:
        variables: The variables, by their key.
        spans: The slice of x that holds each one, row by row.
        size: The length of x.
        is_complex: For each entry of x.
        test_point: A random x with the variables' symmetries. Two linear maps that agree there are almost surely equal.
    """

    def __init__(self, variables: Iterable[cp.Variable]) -> None:
        self.variables = {key_of(variable): variable for variable in variables}
        for variable in self.variables.values():
            require(variable.size and not any(has_attribute(variable, name) for name in FORBIDDEN_ATTRIBUTES))
        sizes = [math.prod(variable.shape) for variable in self.variables.values()]
        ends = np.cumsum([0, *sizes]).tolist()
        self.spans = dict(zip(self.variables, map(slice, ends, ends[1:]), strict=True))
        self.size = ends[-1]
        self.is_complex = np.repeat([variable.is_complex() for variable in self.variables.values()], sizes).astype(bool)
        self.test_point = self._random_point()
        self._indices = np.arange(self.size)

    def split(self, x: Array, keys: Iterable[int]) -> dict[int, Array]:
        """The values in x of those `keys` that are covariance variables."""
        values = {}
        for key in keys:
            if key in self.spans:
                span = self.spans[key]
                entries = x[span] if self.is_complex[span.start] else x[span].real
                values[key] = entries.reshape(self.variables[key].shape)
        return values

    def at_test_point(self, affine: Affine, *, offset: bool = True) -> Array:
        """The value of `affine` at the test point, with its other inputs at zero."""
        return affine.at(self.split(self.test_point, affine.inputs), offset=offset)

    def is_free_scalar(self, entries: Array) -> Array:
        """Whether each entry is real and free: not mirrored across a diagonal, nor held at zero."""
        # Random numbers repeat only where a symmetry ties them together.
        values, counts = self._test_values
        samples = self.test_point[entries]
        return (samples.imag == 0) & (counts[values.searchsorted(samples.real)] == 1)

    def read(self) -> Array | None:
        """The variables' current values, if all have one."""
        values = [variable.value for variable in self.variables.values()]
        if any(value is None for value in values):
            return None
        return np.concatenate([np.zeros(0), *(dense(value).ravel() for value in values)])

    def write(self, x: Array) -> None:
        """Sets the variables' values."""
        for key, value in self.split(x, self.spans).items():
            variable = self.variables[key]
            variable.save_value(scipy.sparse.dia_array(value) if variable.attributes["diag"] else value)

    def gather(self, pulled: Values, batch: int, picks: Sequence[Pick]) -> tuple[Array, Array]:
        """The entries of x that some gradients touch, and those gradients as ``(batch, entries)``."""
        parts = [(self._indices[self.spans[key]], part) for key, part in pulled.items() if key in self.spans]
        for key, index, part in picks:
            if key in self.spans:
                parts.append((self._indices[self.spans[key]].reshape(self.variables[key].shape)[index].ravel(), part))
        entries = np.concatenate([np.zeros(0, int), *(where for where, _ in parts)])
        rows = np.concatenate([np.zeros((batch, 0)), *(part.reshape(batch, -1) for _, part in parts)], axis=1)
        rows = np.where(self.is_complex[entries], rows, rows.real)
        touched = rows.any(axis=0)
        return entries[touched], rows[:, touched]

    def gradients(self, affine: Affine, weights: Array) -> scipy.sparse.csr_array:
        """The gradient of ``Re ⟨w, affine⟩`` for each flat row w of `weights`."""
        return self._stacked([self._gradients(affine, weights)], [len(weights)])

    def jacobians(self, parts: Sequence[Affine]) -> scipy.sparse.csr_array:
        """The gradient of the real part of each entry of each expression, checked against its arithmetic."""
        return self._stacked(list(map(self._jacobian, parts)), [affine.root.size for affine in parts])

    def _gradients(self, affine: Affine, weights: Array | scipy.sparse.csr_array) -> _Entries:
        parts = []
        for rows in _chunks(weights.shape[0], affine):
            W = dense(weights[rows]).reshape(rows.stop - rows.start, *affine.root.shape)
            picks: list[Pick] = []
            entries, values = self.gather(affine.pull_back(W, picks=picks), len(W), picks)
            own_rows, places = values.nonzero()
            parts.append(_Entries(rows.start + own_rows, entries[places], values[own_rows, places]))
        return parts[0] if len(parts) == 1 else _Entries(*map(np.concatenate, zip(*parts, strict=True)))

    def _jacobian(self, affine: Affine) -> _Entries:
        size = affine.root.size
        if not size:
            return _Entries(*np.zeros((3, 0), int))
        expected = self.at_test_point(affine, offset=False).real.ravel()
        if size > 2:  # this way itself takes two gradients
            J = self._jacobian_of_disjoint_rows(affine)
            if self._reproduces(J, expected):
                return J
        J = self._gradients(affine, np.ones((1, 1)) if size == 1 else scipy.sparse.eye_array(size).tocsr())
        require(self._reproduces(J, expected))
        return J

    def _jacobian_of_disjoint_rows(self, affine: Affine) -> _Entries:
        """The Jacobian if no entry of x is in two rows, as in ``p >= 0``.

        The sum of the rows then holds each coefficient. With row i weighted by i, it holds i times that.
        """
        size = affine.root.size
        picks: list[Pick] = []
        W = np.array([np.ones(size), np.arange(size)]).reshape(2, *affine.root.shape)
        entries, (plain, numbered) = self.gather(affine.pull_back(W, picks=picks), 2, picks)
        entries, plain, numbered = (each[plain != 0] for each in (entries, plain, numbered))
        return _Entries(np.rint((numbered / plain).real).clip(0, size - 1).astype(int), entries, plain)

    def _reproduces(self, J: _Entries, expected: Array) -> bool:
        """Whether J gives the `expected` values at the test point, each against the size of its own terms."""
        terms = J.values.conj() * self.test_point[J.columns]
        error = np.abs(np.bincount(J.rows, terms.real, len(expected)) - expected)
        return bool(np.all(error <= MATCH_TOL * np.bincount(J.rows, np.abs(terms), len(expected))))

    def _stacked(self, parts: list[_Entries], heights: list[int]) -> scipy.sparse.csr_array:
        starts = np.cumsum([0, *heights])
        rows, columns, values = map(np.concatenate, zip(_Entries(*np.zeros((3, 0), int)), *parts, strict=True))
        rows += np.repeat(starts[:-1], [len(part.rows) for part in parts])
        matrix = scipy.sparse.csr_array((values.astype(complex), (rows, columns)), (starts[-1], self.size))
        matrix.eliminate_zeros()
        return matrix

    def _random_point(self) -> Array:
        rng = np.random.default_rng(0)
        real, imaginary = rng.normal(size=(2, self.size))
        x = real + 1j * np.where(self.is_complex, imaginary, 0)
        for key, span in self.spans.items():
            variable = self.variables[key]
            x[span] = _with_symmetry_of(variable, x[span].reshape(variable.shape)).ravel()
        return x

    @cached_property
    def _test_values(self) -> tuple[Array, Array]:
        """The test point's distinct real parts, and their counts. An extra zero makes every zero count as repeated."""
        return np.unique(np.append(self.test_point.real, 0), return_counts=True)


def _with_symmetry_of(variable: cp.Variable, value: Array) -> Array:
    """The nearest values that are diagonal or Hermitian if `variable` is."""
    has = variable.attributes
    if has["diag"]:
        return value * np.eye(value.shape[-1])
    return hermitian_part(value) if has["hermitian"] or has["symmetric"] or has["PSD"] or has["NSD"] else value


def _chunks(batch: int, affine: Affine) -> Iterator[slice]:
    """Parts of a batch of weights that are small enough to pull back at once."""
    widest = max(math.prod(node.shape) for node in [affine.root, *affine.inputs.values()]) if batch > 1 else 1
    step = max(1, CHUNK_ENTRIES // widest)
    return (slice(first, min(first + step, batch)) for first in range(0, batch, step))
