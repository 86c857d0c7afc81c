"""A model under construction, written twice at once: the subject in mixed units, and its well-scaled twin.

Every variable of the twin starts at the *anchor*, a point that each ingredient keeps feasible.
"""

import pickle
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from larger_models.quantity import Quantity, scaled

DECADES = 9
"""How far from 1 the unit of a variable, a row or the objective may lie."""
LOOSE = 1e3
"""A limit of this many times the usual size never binds, so the twin is solved without it."""


@dataclass
class Link:
    """Carries a value from the subject to the twin."""

    stated: cp.Expression
    twin: cp.Variable
    unit: float | np.ndarray
    is_nonneg: bool


@dataclass
class Choice:
    """An entry of the twin that takes one of a few values, which are tried in turn."""

    variable: cp.Variable
    index: int
    values: np.ndarray
    tried: cp.Parameter


class Model:
    """The two statements, and the habits of the imagined author, which hold for the whole model."""

    def __init__(self, rng, mixed_units=0.85, loose_bounds=0.3, parameters=0.2, pickled_rows=0.08):
        """The numbers are the chances of the habits."""
        self.rng = rng
        self.ingredients = []
        self.stated_rows = []
        self.twin_rows = []
        self.loose_rows = []  # of the twin: checked at a point, but not solved for
        self.inner_rows = []  # of the twin: solved for, but with no counterpart in the subject
        self.costs = []
        self.links = []
        self.choices = []
        self.capacities = []
        self.checks = []  # each returns a violation at the twin's point that no row shows
        self.mixes_units = self.habit("mixed units", mixed_units)
        self.has_loose_bounds = self.habit("loose bounds", loose_bounds)
        self.has_parameters = self.habit("parameters", parameters)
        self.pickles = self.habit("pickled rows", pickled_rows)

    def chance(self, probability):
        return self.rng.random() < probability

    def habit(self, name, probability):
        """Whether the model has a trait, which then goes into its description."""
        if has_it := self.chance(probability):
            self.ingredients.append(name)
        return has_it

    def pick(self, table):
        """An entry of a table, whose name goes into the description."""
        name = str(self.rng.choice(list(table)))
        self.ingredients.append(name)
        return table[name]

    def decades(self, low, high, size=None):
        return 10 ** self.rng.uniform(low, high, size)

    def any_unit(self, size=None):
        return self.decades(-DECADES, DECADES, size) if self.mixes_units else 1.0

    def loose_limit(self, size=None):
        """Some multiple of the usual size that cannot bind."""
        return np.where(self.rng.random(size) < 0.2, np.inf, self.decades(3, 15, size))

    def link(self, stated, anchor, unit, is_nonneg=False):
        """Gives an expression of the subject a twin: a variable with no attribute that could hide a constraint."""
        twin = cp.Variable(stated.shape, complex=stated.is_complex())
        twin.value = np.broadcast_to(anchor, stated.shape)
        self.links.append(Link(stated, twin, unit, is_nonneg))
        if is_nonneg:
            self.twin_rows.append(twin >= 0)
        return Quantity(stated, twin, unit)

    def variable(self, anchor, unit=None, **attributes):
        """The caller states the attributes as rows of the twin, but for `nonneg`."""
        unit = self.any_unit() if unit is None else unit
        stated = cp.Variable(np.shape(anchor), **attributes)
        return self.link(stated, anchor, unit, is_nonneg="nonneg" in attributes)

    def nonneg_variable(self, anchor, unit=None):
        """A variable that the rest of the model keeps within a few units of zero."""
        unit = self.any_unit() if unit is None else unit
        shape = np.shape(anchor)
        if self.has_loose_bounds and self.chance(0.4):
            stated = cp.Variable(shape, bounds=[np.zeros(shape), unit * self.loose_limit(shape)])
        elif self.chance(0.7):
            stated = cp.Variable(shape, nonneg=True)
        else:
            stated = cp.Variable(shape)
            self.state(stated >= 0)
        quantity = self.link(stated, anchor, unit, is_nonneg=True)
        self.bound_loosely(quantity)
        return quantity

    def bound_loosely(self, quantity):
        if self.has_loose_bounds and self.chance(0.6):
            self.at_most(quantity, self.loose_limit(quantity.twin.shape))
        if self.has_loose_bounds and self.chance(0.2):
            self.at_least(quantity, -self.loose_limit())

    def choose(self, quantity, indices, values):
        """Notes which values the subject allows at some entries of a vector variable."""
        for index in indices:
            choice = Choice(quantity.twin, index, np.array(values, float), cp.Parameter())
            self.choices.append(choice)
            self.inner_rows.append(quantity.twin[index] == choice.tried)

    def given(self, value):
        """A number of the subject, at times as a Parameter."""
        if not (self.has_parameters and np.isfinite(value).all() and self.chance(0.6)):
            return cp.Constant(value)
        return cp.Parameter(np.shape(value), nonneg=bool(np.all(value >= 0)), value=value)

    def state(self, row):
        if self.pickles and self.chance(0.5):
            row = pickle.loads(pickle.dumps(row))
        self.stated_rows.append(row)

    def require(self, stated, twin):
        self.state(stated)
        self.twin_rows.append(twin)

    def at_most(self, left, right):
        self._compare(left, right, lambda a, b: a <= b)

    def at_least(self, left, right):
        self._compare(left, right, lambda a, b: a >= b)

    def equal(self, left, right):
        self._compare(left, right, lambda a, b: a == b)

    def _compare(self, left, right, relation):
        """`right` is a quantity, or a number in the unit of `left`."""
        row_unit = self.any_unit(left.twin.shape if self.chance(0.3) else None) if self.chance(0.5) else 1.0
        if isinstance(right, Quantity):
            left, right = left.beside(right)
            self.require(
                relation(scaled(row_unit, left.stated), scaled(row_unit, right.stated)), relation(left.twin, right.twin)
            )
            return
        self.state(relation(scaled(row_unit, left.stated), self.given(row_unit * left.unit * right)))
        entries = cp.vec(left.twin, order="C")
        limits = np.broadcast_to(right, left.twin.shape).ravel()
        is_loose = np.abs(limits) >= LOOSE
        for rows, chosen in [(self.loose_rows, is_loose), (self.twin_rows, ~is_loose)]:
            if chosen.any():
                rows.append(relation(entries[np.flatnonzero(chosen)], limits[chosen]))

    def charge(self, cost, weight=1.0):
        """Adds a convex scalar to what is minimised."""
        self.costs.append((weight, cost))

    def reward(self, gain, weight=1.0):
        self.charge(-gain, weight)

    def twin_cost(self):
        return sum(weight * cost.twin for weight, cost in self.costs)

    def subject(self):
        """The problem, and the factor that turns the twin's cost into its objective."""
        first_weight, first_cost = self.costs[0]
        unit = self.any_unit() if self.chance(0.6) else float(first_cost.unit) / first_weight
        total = sum(self.given(weight * unit / float(cost.unit)) * cost.stated for weight, cost in self.costs)
        rows = [self.stated_rows[index] for index in self.rng.permutation(len(self.stated_rows))]
        if self.chance(0.5):
            return cp.Problem(cp.Minimize(total), rows), unit
        return cp.Problem(cp.Maximize(-total), rows), -unit
