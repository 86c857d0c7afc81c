"""The grammar's variables: one of each attribute, and what keeps it bounded."""

import cvxpy as cp
import numpy as np
from larger_models.aims import named

from matrix_models.covariances import Covariance, definite


def any_shape(model):
    return tuple(model.integer(2, 4) for _ in range(model.any_of([0, 1, 1, 2])))


def real_variable(model):
    return model.variable(0.5 * model.rng.normal(size=any_shape(model)))


def complex_variable(model):
    anchor = 0.5 * model.gaussian(model.integer(2, 5), *any_shape(model)[:1])
    return model.variable(anchor, complex=model.is_complex)


def nonneg_variable(model):
    return model.nonneg_variable(model.rng.uniform(0.2, 1, any_shape(model)))


def nonpos_variable(model):
    x = model.variable(-model.rng.uniform(0.2, 1, any_shape(model)), nonpos=True)
    model.twin_rows.append(x.twin <= 0)
    return x


def variable_with_bounds(model):
    """Some of the upper bounds are infinite."""
    size, unit = model.integer(2, 5), model.any_unit()
    anchor, margins = model.rng.normal(size=size) / 2, model.rng.uniform(0.1, 1, (2, size))
    lower, upper = anchor - margins[0], np.where(model.rng.random(size) < 0.3, np.inf, anchor + margins[1])
    x = model.variable(anchor, unit, bounds=[unit * lower, unit * upper])
    model.twin_rows += [x.twin >= lower, *(x.twin[j] <= upper[j] for j in np.flatnonzero(upper < np.inf))]
    return x


def diagonal_variable(model):
    side = model.integer(2, 4)
    X = model.variable(np.diag(model.rng.uniform(0.2, 1, side)), diag=True)
    model.twin_rows.append(X.twin[np.nonzero(1 - np.eye(side))] == 0)
    return X


def hermitian_variable(model):
    side = model.integer(2, 4)
    return model.hermitian_variable(definite(model, side) - definite(model, side), model.any_unit())


def real_matrix(model, sign, **attribute):
    """A symmetric matrix, which is semidefinite unless `sign` is 0."""
    anchor = definite(model, model.integer(2, 4)).real
    X = model.hermitian_variable((sign or 1) * anchor, model.any_unit(), **attribute)
    if sign:
        model.twin_rows.append(sign * X.twin >> 0)
    return X


ATTRIBUTES = named(
    real_variable, complex_variable, nonneg_variable, nonpos_variable, variable_with_bounds, diagonal_variable,
    hermitian_variable,
) | {
    "symmetric variable": lambda model: real_matrix(model, 0, symmetric=True),
    "PSD variable": lambda model: real_matrix(model, 1, PSD=True),
    "NSD variable": lambda model: real_matrix(model, -1, NSD=True),
}  # fmt: skip
SIZES = {
    "in a ball": lambda x: cp.norm(cp.vec(x, order="F")),
    "in a box": lambda x: cp.max(cp.abs(x)),
    "in a diamond": lambda x: cp.sum(cp.abs(x)),
}


def add_variable(model):
    x = model.pick(ATTRIBUTES)(model)
    if model.habit("charged for", 0.3):
        model.charge(x.apply(cp.sum_squares, 2), model.rng.uniform(0.5, 2))
    else:
        size = x.apply(model.pick(SIZES))
        model.at_most(size, size.anchor + model.rng.uniform(0.1, 1))
    return x


def power_budget(model, Q):
    model.at_most(Q.power(), model.rng.uniform(1.05, 2))


def exact_power(model, Q):
    model.equal(Q.power(), 1.0)


def antenna_limits(model, Q):
    model.at_most(Q.antenna_powers(), Q.antenna_powers().anchor * model.rng.uniform(1.05, 2, Q.side))


def fixed_diagonal(model, Q):
    model.equal(Q.antenna_powers(), Q.antenna_powers().anchor)


def matrix_mask(model, Q):
    model.semidefinite(-Q.matrix + (Q.anchor + definite(model, Q.side)))


BUDGETS = named(power_budget, exact_power, antenna_limits, fixed_diagonal, matrix_mask)


def add_covariance(model):
    Q = Covariance(model, definite(model, model.any_of([2, 2, 3, 3, 4, 5])), model.any_unit())
    model.pick(BUDGETS)(model, Q)
    return Q
