"""The grammar's affine expressions."""

import cvxpy as cp
import numpy as np
from larger_models.quantity import Quantity
from reference import dagger

from matrix_models.covariances import hermitian_part, real, total

LARGEST_SIDE = 6


def in_one_unit(quantities, unit):
    return [Quantity(quantity.converted_to(unit).stated, quantity.twin, unit) for quantity in quantities]


def as_matrix(x):
    return x if x.ndim == 2 else cp.reshape(x, (x.size, 1), order="F")


def linear_maps(model, rows, columns):
    """From a matrix of this shape to another matrix."""
    left, right = model.contraction(model.integer(1, 4), rows), model.contraction(columns, model.integer(1, 4))
    mask, pair = model.gaussian(rows, columns), model.rng.uniform(-1, 1, (2, 1))
    chosen = model.rng.integers(rows, size=model.integer(1, 4))
    maps = [
        lambda X: left @ X,
        lambda X: X @ right,
        lambda X: cp.multiply(mask, X),
        lambda X: X.T,
        lambda X: X.H,
        cp.conj,
        lambda X: X[chosen],
        lambda X: X[::-1, columns // 2 :],
        lambda X: cp.sum(X, axis=0, keepdims=True),
        lambda X: cp.reshape(X, (columns, rows), order="C"),
        real,
        lambda X: cp.imag(X) if X.is_complex() else -X,
    ]
    if 2 * rows <= LARGEST_SIDE:
        maps += [lambda X: cp.kron(pair, X), lambda X: cp.vstack([X, cp.multiply(mask, X)])]
    if 2 * columns <= LARGEST_SIDE:
        maps += [lambda X: cp.kron(X, pair.T), lambda X: cp.hstack([X, -X[::-1]])]
    if rows == columns > 1:
        maps += [cp.diag, lambda X: cp.trace(mask @ X) / rows, lambda X: cp.vec(cp.upper_tri(X), order="F")]
    return [lambda X, function=function: as_matrix(function(X)) for function in maps]


def fitted(model, X, rows):
    """With that many rows: some of its own, or mixtures of them."""
    present = X.twin.shape[0]
    if present == rows:
        return X
    if present > rows and model.chance(0.5):
        return X.apply(lambda X: X[:rows])
    mixing = model.contraction(rows, present)
    return X.apply(lambda X: mixing @ X)


class Affine:
    """Draws affine expressions of some variables. Their twins are of order 1."""

    def __init__(self, model):
        self.model, self.variables = model, []

    def _sum(self, term):
        terms = [term() for _ in range(self.model.any_of([1, 1, 2]))]
        return total(in_one_unit(terms, terms[0].unit))

    def _image(self):
        X = self.model.any_of(self.variables).apply(as_matrix)
        for _ in range(self.model.integer(0, 2)):
            X = X.apply(self.model.any_of(linear_maps(self.model, *X.twin.shape)))
        return X

    def _shaped(self, rows, columns):
        X = fitted(self.model, self._image(), rows)
        if X.twin.shape[1] == columns:
            return X
        return fitted(self.model, X.apply(cp.transpose), columns).apply(cp.transpose)

    def _entries(self, size):
        return fitted(self.model, self._image().apply(lambda X: cp.vec(X, order="F")), size)

    def _hermitian_term(self, side):
        model, X = self.model, self.model.any_of(self.variables)
        if X.twin.ndim == 2 and X.twin.is_hermitian():
            if X.twin.shape[0] >= side and model.chance(0.5):
                return X if X.twin.shape[0] == side else X.apply(lambda X: X[:side, :side])
            A = model.contraction(side, X.twin.shape[0])
            return X.apply(lambda X: A @ X @ dagger(A))
        if model.chance(0.3):
            return self._entries(side).apply(real).apply(cp.diag)
        return self._shaped(side, side).apply(hermitian_part)

    def side(self):
        return self.model.integer(2, 4)

    def matrix(self, rows=None, columns=None):
        shape = rows or self.side(), columns or self.side()
        return self._sum(lambda: self._shaped(*shape)) + 0.3 * self.model.gaussian(*shape)

    def complex_vector(self, size=None):
        size = size or self.side()
        return self._sum(lambda: self._entries(size)) + 0.3 * self.model.gaussian(size)

    def vector(self, size=None):
        return self.complex_vector(size).apply(real)

    def positive_vector(self, size=None):
        size = size or self.side()
        return self.positive(self._sum(lambda: self._entries(size)).apply(real))

    def positive(self, x):
        return x + (self.model.rng.uniform(0.5, 1.5, x.twin.shape) - x.anchor)

    def hermitian(self, side=None):
        side = side or self.side()
        return self._sum(lambda: self._hermitian_term(side))

    def definite(self, side=None):
        return self.lifted(self.hermitian(side))

    def lifted(self, M):
        """Plus the multiple of the identity that makes it definite at the anchor."""
        shift = self.model.rng.uniform(0.2, 1) - np.linalg.eigvalsh(M.anchor)[0]
        return M + shift * np.eye(M.twin.shape[0])
