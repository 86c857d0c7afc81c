"""Directions of a semidefinite variable that the duals see only faintly.

A test of each entry lets the dual matrix err by a share of its largest terms, in every direction. Two channels at an
angle δ differ in such a matrix only by δ², so an error of that size can hide a better point, or the only one, far away.
Here each direction is held to its own terms: the gradient must be ``⪰ −accuracy · Σ |term|``.
"""

from collections.abc import Iterator

import numpy as np

from cvx_mimo._conic.cones.second_order import SecondOrder
from cvx_mimo._conic.cones.semidefinite import Semidefinite
from cvx_mimo._conic.program import Program
from cvx_mimo._core.arrays import Array, herm

MIXTURES = 3  # random sums of the terms. With the gradient, they stand for all the terms, which may be thousands
ROUNDING = 1e-14  # of a matrix with a unit diagonal
RESOLVED = 1e-9  # a direction with less of the terms has under seven good digits
SQUARED = 1e3  # an angle this many times its direction's share of the terms has lost digits by being squared


def errors_in_faint_directions(program: Program, z: Array, accuracy: float) -> Array:
    """For each column, what a unit of it may take from the bound that z proves, beyond `accuracy`. Most are zero."""
    errors = np.zeros(len(program.cost))
    for cone, columns, slopes, sums in _sums_of_terms(program, z):
        sizes = np.einsum("...ii->...i", _absolute(sums).sum(axis=0)).real
        scales = np.where(sizes > 0, sizes, np.inf) ** -0.5
        sums = scales[:, :, None] * sums * scales[:, None, :]
        gradient, mixtures, absolute = sums[0], sums[1:], _absolute(sums)

        deficits = -np.linalg.eigvalsh(gradient + accuracy * absolute.sum(axis=0))[:, 0]
        is_doubtful = (deficits > ROUNDING * cone.side) | _has_blurred_direction(mixtures, absolute[1:].sum(axis=0))
        shares = (deficits.clip(0) + ROUNDING) * is_doubtful
        errors[columns[:, cone.diagonal]] = shares[:, None] * sizes * slopes[:, cone.diagonal]
    return errors


def _sums_of_terms(program: Program, z: Array) -> Iterator[tuple[Semidefinite, Array, Array, Array]]:
    """For each batch of variables, their columns and slopes; and the Lagrangian's gradient, and then the mixtures.

    The cost is a term too. A variable's own cone gives none.
    """
    variables, z = list(program.semidefinite_variables()), z.copy()
    if not variables:
        return
    for _, rows, _ in variables:
        z[rows] = 0
    groups = _term_of_each_row(program)
    weights = np.random.default_rng(0).normal(size=(1 + MIXTURES, groups.max() + 2))
    weights[0] = 1
    gradients = weights[:, -1:] * program.cost - (weights[:, groups] * z) @ program.A
    for cone, rows, columns in variables:
        slopes = program.A.data[program.A.indptr[rows]]
        yield cone, columns, slopes, cone.unpack(gradients[:, columns] / slopes)


def _term_of_each_row(program: Program) -> Array:
    """A cone is one term, as is each other row. But a plain entry in a norm holds no channel, and stands alone."""
    terms, is_entry = program.cones.groups(len(program.b)), np.zeros(len(program.b), bool)
    for _, rows in program.cones.of_kind(SecondOrder):
        is_entry[rows] = program.lone_columns()[rows] >= 0
    return np.where(is_entry, terms[-1] + is_entry.cumsum(), terms)


def _absolute(M: Array) -> Array:
    """With each eigenvalue made positive."""
    levels, axes = np.linalg.eigh(M)
    return (axes * np.abs(levels)[..., None, :]) @ herm(axes)


def _has_blurred_direction(mixtures: Array, terms: Array) -> Array:
    """Whether δ² is lost to rounding. The mixtures, side by side, still show δ itself."""
    shares = np.linalg.eigvalsh(terms)[:, ::-1]
    if shares.min() > RESOLVED:
        return np.zeros(len(terms), bool)
    angles = np.linalg.svd(np.concatenate(list(mixtures), axis=-1), compute_uv=False)
    is_real = angles > ROUNDING * angles[:, :1]
    return np.asarray(np.any(is_real & (shares <= RESOLVED) & (angles > SQUARED * shares), axis=1))
