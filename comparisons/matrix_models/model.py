"""A model that may hold Hermitian matrices, and Parameters inside atoms."""

import cvxpy as cp
import numpy as np
from larger_models.model import Link, Model
from larger_models.quantity import Quantity
from reference import gaussian


class MatrixModel(Model):
    def __init__(self, rng, mixed_units, parameters):
        super().__init__(rng, mixed_units, loose_bounds=0.1, parameters=parameters, pickled_rows=0)
        self.is_complex = not self.habit("real", 0.25)
        self.comparisons = []

    def integer(self, lowest, highest):
        return int(self.rng.integers(lowest, highest + 1))

    def any_of(self, options):
        return options[self.rng.integers(len(options))]

    def gaussian(self, *shape):
        return gaussian(self.rng, *shape) if self.is_complex else self.rng.normal(size=shape)

    def contraction(self, rows, columns):
        """A matrix whose largest singular value is 1."""
        matrix = self.gaussian(rows, columns)
        return matrix / np.linalg.norm(matrix, 2)

    def hermitian_variable(self, anchor, unit, **attributes):
        """Symmetric if the anchor is real. The caller states any further attribute as a row of the twin."""
        structure = {"hermitian" if np.iscomplexobj(anchor) else "symmetric": True}
        stated, twin = cp.Variable(anchor.shape, **(attributes or structure)), cp.Variable(anchor.shape, **structure)
        twin.value = anchor
        self.links.append(Link(stated, twin, unit, is_nonneg=False))
        self.loose_rows.append(twin == twin.H)
        return Quantity(stated, twin, unit)

    def semidefinite(self, matrix):
        self.require(matrix.stated >> 0 if self.chance(0.8) else -matrix.stated << 0, matrix.twin >> 0)

    def given(self, value):
        """CVXPY keeps an exponent, and the threshold of `huber`, outside the atom's arguments."""
        if not (self.has_parameters and np.isfinite(value).all() and self.chance(0.25)):
            return super().given(value)
        atom = self.any_of([cp.power, cp.huber])
        factor = atom(cp.Constant(self.rng.uniform(3, 5)), cp.Parameter(pos=True, value=self.rng.uniform(1.2, 2)))
        return factor * (value / factor.value)

    def _compare(self, left, right, relation):
        self.comparisons.append((left, right, relation))
        super()._compare(left, right, relation)

    def redundant_row(self):
        """An earlier row in another unit, and at times a little looser."""
        left, right, relation = self.any_of(self.comparisons)
        direction = int(relation(0, 1)) - int(relation(1, 0))
        self._compare(left, right + direction * self.any_of([0, self.decades(-10, 0)]), relation)
        return self.stated_rows[-1]
