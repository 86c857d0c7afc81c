"""The grammar's nested expressions, constraints and whole models."""

from functools import partial

import cvxpy as cp
import numpy as np
from larger_models.aims import named
from larger_models.families import Family
from larger_models.quantity import Quantity

from matrix_models import verdicts
from matrix_models.affine import Affine, in_one_unit
from matrix_models.atoms import ATOMS, clipped
from matrix_models.covariances import real
from matrix_models.rates import EVERYDAY_DB, HIGH_DB, LOW_DB, draw_snr, rate
from matrix_models.terms import add_capacities, add_region
from matrix_models.variables import add_covariance, add_variable

DEEPEST = 2
"""How many atoms may hold another."""


def stacked(quantities, unit):
    parts = in_one_unit(quantities, unit)
    return Quantity(cp.hstack([part.stated for part in parts]), cp.hstack([part.twin for part in parts]), unit)


class Grammar(Affine):
    """Draws convex and concave expressions. `rates` holds concave scalars that the package's own terms supply."""

    def __init__(self, model, snr):
        super().__init__(model)
        self.snr, self.covariances, self.rates, self.depth = snr, [], [], 0

    def rate(self):
        model, side = self.model, self.model.integer(1, 3)
        heard = [Q for Q in self.covariances if model.chance(0.6)] or self.covariances[:1]
        model.ingredients.append("rate")
        return rate(model, [(model.contraction(side, Q.side), Q) for Q in heard], self.snr)

    def convex(self):
        model = self.model
        if self.rates and model.chance(0.3):
            return -model.any_of(self.rates)
        if self.covariances and model.chance(0.15):
            return -self.rate()
        atom = model.pick(ATOMS)
        value = atom(model, getattr(self, atom.argument)())
        return value if value.stated.is_convex() else -value

    def convex_vector(self):
        if self.depth == DEEPEST or self.model.chance(0.4 + 0.3 * self.depth):
            return self.vector()
        self.depth += 1
        entries = [self.convex(), self.convex() if self.model.chance(0.4) else self.vector(1)]
        self.depth -= 1
        return self.positive(stacked(entries, self.model.any_unit()))

    def concave_vector(self):
        return self.positive(-self.convex_vector())

    positive_concave_vector = concave_vector


def slack(model, size=None):
    return model.decades(-1.5, 0, size)


def convex_limit(model, grammar):
    value = grammar.convex()
    model.at_most(value, value.anchor + slack(model))


def convex_below_concave(model, grammar):
    lower, upper = in_one_unit([grammar.convex(), -grammar.convex()], model.any_unit())
    model.at_most(lower, upper + (lower.anchor - upper.anchor + slack(model)))


def linear_limits(model, grammar):
    x = grammar.vector()
    model.at_least(x, x.anchor - slack(model, x.size))


def equality(model, grammar):
    """Its weights are dense, since a row that vanishes but for rounding would be ill posed."""
    x = model.any_of(grammar.variables)
    weights = model.gaussian(*x.twin.shape)
    level = x.apply(lambda x: real(cp.sum(cp.multiply(weights, x))))
    model.equal(level, level.anchor)


def definition(model, grammar):
    """A new variable equals an expression."""
    value = grammar.matrix() if model.chance(0.5) else grammar.complex_vector()
    x = model.variable(value.anchor, value.unit, complex=value.stated.is_complex())
    model.equal(x, value)
    grammar.variables.append(x)


def matrix_inequality(model, grammar):
    model.semidefinite(grammar.definite())


def block_matrix_inequality(model, grammar):
    rows, columns = model.integer(2, 3), model.integer(1, 2)
    parts = [grammar.hermitian(rows), grammar.matrix(rows, columns), grammar.vector(columns)]
    A, B, c = in_one_unit(parts, model.any_unit())

    def block(A, B, c):
        return cp.bmat([[A, B], [B.H, cp.diag(c) if columns > 1 else c[:, None]]])

    M = Quantity(block(A.stated, B.stated, c.stated), block(A.twin, B.twin, c.twin), A.unit)
    model.semidefinite(grammar.lifted(M))


def second_order_cones(model, grammar):
    count = model.integer(1, 3)
    X, t = in_one_unit([grammar.matrix(None, count).apply(real), grammar.vector(count)], model.any_unit())
    t = t + (np.linalg.norm(X.anchor, axis=0) - t.anchor + slack(model, count))
    model.require(cp.SOC(t.stated, X.stated), cp.norm(X.twin, 2, axis=0) <= t.twin)


def three_vectors(model, grammar):
    """Two positive vectors and a free one, in one unit."""
    size = model.integer(1, 2)
    parts = [grammar.positive_vector(size), grammar.positive_vector(size), grammar.vector(size)]
    first, second, free = in_one_unit(parts, model.any_unit())
    model.loose_rows += [first.twin >= 0, second.twin >= 0]
    return first, second, free


def exponential_cones(model, grammar):
    y, z, x = three_vectors(model, grammar)
    entropy = cp.rel_entr(clipped(y.twin), clipped(z.twin))
    x = x - (x.anchor + entropy.value + slack(model, x.size))
    model.require(cp.ExpCone(x.stated, y.stated, z.stated), x.twin + entropy <= 0)


def power_cones(model, grammar):
    x, y, z = three_vectors(model, grammar)
    shares = [model.integer(1, 4), model.integer(1, 4)]
    means = cp.hstack([cp.geo_mean(clipped(cp.hstack([x.twin[j], y.twin[j]])), shares) for j in range(z.size)])
    z = z + (means.value * model.rng.uniform(-0.95, 0.95, z.size) - z.anchor)
    model.require(cp.PowCone3D(x.stated, y.stated, z.stated, shares[0] / sum(shares)), cp.abs(z.twin) <= means)


CONES = named(matrix_inequality, block_matrix_inequality, second_order_cones, exponential_cones, power_cones)
ROWS = named(convex_limit, convex_below_concave, linear_limits, equality, definition)


def sentence(model, covariances=(1, 1, 2), variables=(0, 1), decibels=EVERYDAY_DB, cones=(0, 0, 0, 1), term=None):
    """Each tuple holds the counts to draw from. `term` adds rates of the package's own."""
    count = model.any_of(covariances)
    grammar = Grammar(model, draw_snr(model, decibels) if count else None)
    grammar.covariances = [add_covariance(model) for _ in range(count)]
    grammar.variables = [Q.variable for Q in grammar.covariances]
    grammar.variables += [add_variable(model) for _ in range(model.any_of(variables))]
    if term:
        powers, grammar.rates = term(model)
        grammar.variables.append(powers)
        model.reward(model.any_of(grammar.rates))
    for table, counts in [(ROWS, (0, 1, 1, 2)), (CONES, cones)]:
        for _ in range(model.any_of(counts)):
            model.pick(table)(model, grammar)
    if count and (decibels != EVERYDAY_DB or model.chance(0.6)):
        model.reward(grammar.rate())
    for _ in range(model.any_of([1, 1, 2])):
        model.charge(grammar.convex(), model.decades(-1, 0.3))
    return grammar


def infeasible(model):
    M = sentence(model).definite()
    model.at_most(M.apply(lambda M: real(cp.trace(M))), M.twin.shape[0])
    model.pick(verdicts.BEYOND_THE_TRACE)(model, M, verdicts.draw_excess(model))


def unbounded(model):
    verdicts.add_ray(model, sentence(model).vector().total())


FAMILIES = {
    "covariances": Family(0.27, sentence),
    "attributes": Family(0.14, partial(sentence, covariances=(0, 1, 1), variables=(2, 3))),
    "explicit cones": Family(0.14, partial(sentence, covariances=(1,), cones=(1, 2))),
    "no covariance": Family(0.08, partial(sentence, covariances=(0,), variables=(1, 2), cones=(0, 1))),
    "low SNR": Family(0.07, partial(sentence, decibels=LOW_DB)),
    "high SNR": Family(0.07, partial(sentence, decibels=HIGH_DB)),
    "with sum_capacity": Family(0.07, partial(sentence, covariances=(0, 1, 1), term=add_capacities)),
    "with RateRegion": Family(0.04, partial(sentence, covariances=(0, 1, 1), term=add_region)),
    "infeasible": Family(0.07, infeasible, cp.INFEASIBLE),
    "unbounded": Family(0.05, unbounded, cp.UNBOUNDED),
}
