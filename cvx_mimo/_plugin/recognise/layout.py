"""The entries of the covariance variables as one long vector, and sparse gradients in it."""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse

from cvx_mimo._core.arrays import Array, hermitian_part
from cvx_mimo._plugin.errors import StructureError, quote
from cvx_mimo._plugin.recognise.affine import Affine, Values, dense

MATCH = 1e-9
"""Two readings of one expression are the same if they differ by this share of their size."""

CHUNK_ENTRIES = 2**22
FORBIDDEN_ATTRIBUTES = ("boolean", "integer", "imag", "sparsity")


class Layout:
    def __init__(self, variables: Iterable[cp.Variable]) -> None:
        self.variables = {id(variable): variable for variable in variables}
        sizes = [math.prod(variable.shape) for variable in self.variables.values()]
        ends = np.cumsum([0, *sizes]).tolist()
        self.spans = dict(zip(self.variables, map(slice, ends, ends[1:]), strict=True))
        self.size, self._numbers = ends[-1], np.arange(ends[-1])
        self.is_complex = np.repeat([variable.is_complex() for variable in self.variables.values()], sizes) > 0
        for variable in self.variables.values():
            for name in FORBIDDEN_ATTRIBUTES:
                if variable.attributes[name] is not False and variable.attributes[name] is not None:
                    raise StructureError(f"the covariance {quote(variable)} cannot have the attribute {name}")

        # Rules are checked here, where the variables' attributes hold and nothing else is special.
        self.rng = np.random.default_rng(0)
        self.point = self.rng.normal(size=self.size) + 1j * self.rng.normal(size=self.size) * self.is_complex
        for key, span in self.spans.items():
            self.point[span] = conformed(
                self.variables[key], self.point[span].reshape(self.variables[key].shape)
            ).ravel()

    def split(self, x: Array, keys: Iterable[int]) -> dict[int, Array]:
        """The values in x of those `keys` that are covariance variables."""
        values = {}
        for key in keys:
            if span := self.spans.get(key):
                values[key] = (x[span] if self.is_complex[span.start] else x[span].real).reshape(
                    self.variables[key].shape
                )
        return values

    def owner(self, entry: int) -> cp.Variable:
        return next(self.variables[key] for key, span in self.spans.items() if entry < span.stop)

    def stands_alone(self, entries: Array) -> Array:
        """Whether each entry is real and free: not mirrored across a diagonal, nor held at zero."""
        values, counts = self._sampled
        return (self.point[entries].imag == 0) & (counts[values.searchsorted(self.point[entries].real)] == 1)

    @cached_property
    def _sampled(self) -> tuple[Array, Array]:
        return np.unique(np.append(self.point.real, 0), return_counts=True)

    def read(self) -> Array | None:
        """The variables' current values, if all have one."""
        values = [variable.value for variable in self.variables.values()]
        if any(value is None for value in values):
            return None
        return np.concatenate([np.zeros(0), *(dense(value).ravel() for value in values)])

    def write(self, x: Array) -> None:
        for key, value in self.split(x, self.spans).items():
            variable = self.variables[key]
            variable.save_value(scipy.sparse.dia_array(value) if variable.attributes["diag"] else value)

    def gather(self, pulled: Values, batch: int) -> tuple[Array, Array]:
        """The entries that some gradients touch, and those gradients as ``(batch, entries)``."""
        keys = [key for key in pulled if key in self.spans]
        entries = np.concatenate([self._numbers[:0], *(self._numbers[self.spans[key]] for key in keys)])
        rows = np.concatenate([np.zeros((batch, 0)), *(pulled[key].reshape(batch, -1) for key in keys)], axis=1)
        touched = (rows := np.where(self.is_complex[entries], rows, rows.real)).any(axis=0)
        return entries[touched], rows[:, touched]

    def gradients(self, affine: Affine, weights: Array | scipy.sparse.csr_array) -> scipy.sparse.csr_array:
        """The gradient of ``Re ⟨w, affine⟩`` for each flat row w of `weights`."""
        parts = []
        for rows in chunks(weights.shape[0], affine):
            W = dense(weights[rows]).reshape(rows.stop - rows.start, *affine.root.shape)
            entries, values = self.gather(affine.pull(W), len(W))
            layout = np.tile(entries, len(W)), len(entries) * np.arange(len(W) + 1)
            parts.append(scipy.sparse.csr_array((values.astype(complex).ravel(), *layout), (len(W), self.size)))
            parts[-1].eliminate_zeros()
        return parts[0] if len(parts) == 1 else scipy.sparse.vstack(parts, format="csr")

    def jacobian(self, affine: Affine) -> scipy.sparse.csr_array:
        """The gradient of the real part of each entry of `affine`, checked against its own arithmetic."""
        size = affine.root.size
        want = affine.at(self.split(self.point, affine.inputs), offset=False).real.ravel()

        def fits(J: scipy.sparse.csr_array) -> bool:
            return bool(np.all(np.abs((J.conj() @ self.point).real - want) <= MATCH * (abs(J) @ np.abs(self.point))))

        if size > 2:
            # If no entry is in two rows, as in `p >= 0`, two passes tell which row each is in.
            plain, numbered = self.gradients(affine, np.array([np.ones(size), np.arange(size)])).toarray()
            entries = np.flatnonzero(plain)
            rows = np.rint((numbered[entries] / plain[entries]).real).clip(0, size - 1).astype(int)
            if fits(J := scipy.sparse.csr_array((plain[entries], (rows, entries)), shape=(size, self.size))):
                return J
        if not fits(
            J := self.gradients(affine, np.ones((1, 1)) if size == 1 else scipy.sparse.eye_array(size).tocsr())
        ):
            raise StructureError(f"{quote(affine.root)} could not be read as a linear function of the covariances")
        return J


def conformed(variable: cp.Variable, value: Array) -> Array:
    """The nearest values with the symmetry that `variable` has."""
    has = variable.attributes
    if has["diag"]:
        return value * np.eye(value.shape[-1])
    return hermitian_part(value) if has["hermitian"] or has["symmetric"] or has["PSD"] or has["NSD"] else value


def chunks(batch: int, affine: Affine) -> Iterator[slice]:
    """Parts of a batch of weights that are small enough to pull back at once."""
    widest = max(math.prod(node.shape) for node in [affine.root, *affine.inputs.values()])
    step = max(1, CHUNK_ENTRIES // widest)
    return (slice(first, min(first + step, batch)) for first in range(0, batch, step))


def same(A: Array, B: Array) -> bool:
    return bool(np.abs(A - B).max(initial=0) <= MATCH * np.abs(B).max(initial=0))
