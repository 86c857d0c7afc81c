"""CVXPY's atoms, each as a further term of the objective or as a row."""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import partial_optimize

from larger_models.aims import add_flows, named
from larger_models.quantity import Quantity, joined

LEAST_ENTRIES, MOST_ENTRIES = 3, 6
COUPLING = np.array([[0.9, 0.3, -0.2], [0.3, 0.6, 0.25], [-0.2, 0.25, 0.8]])
MIXING = np.array([[1.0, -0.4], [0.5, 0.8], [-0.7, 0.6]])


@dataclass(frozen=True)
class Atom:
    """A scalar function of a vector `x` whose entries are near the unit `u`.

    Attributes:
        stated: Takes `x` and `u`. Scaling both scales it by that factor to the power `degree`.
        twin: Takes ``x / u`` and `u`, where `stated` does not scale so.
        is_positive: Whether its domain ends at zero.
    """

    stated: Callable
    degree: float
    twin: Callable | None = None
    is_positive: bool = False

    def __call__(self, x):
        twin = self.twin(x.twin, x.unit) if self.twin else self.stated(x.twin, 1.0)
        return Quantity(self.stated(x.stated, x.unit), twin, x.unit**self.degree)


def positive(stated, degree, twin=None):
    return Atom(stated, degree, twin, is_positive=True)


def covariance(x, u):
    return cp.diag(x[:3]) + u * COUPLING


def tall_matrix(x):
    return cp.diag(x[:3]) @ MIXING


def profile(x):
    return np.linspace(0.6, 1.4, x.size)


ATOMS = {
    "log": positive(lambda x, u: cp.sum(cp.log(x)), 0, lambda x, u: cp.sum(cp.log(x) + np.log(u))),
    "log1p": Atom(lambda x, u: cp.sum(cp.log1p(3 / u * x)), 0),
    "log1p of a large number": positive(
        lambda x, u: cp.sum(cp.log1p(3e7 / u * x)), 0, lambda x, u: cp.sum(cp.log(1 / 3e7 + x) + np.log(3e7))
    ),
    "sqrt": positive(lambda x, u: cp.sum(cp.sqrt(x)), 0.5),
    "power 0.3": positive(lambda x, u: cp.sum(cp.power(x, 0.3)), 0.3),
    "power 1.5": positive(lambda x, u: cp.sum(cp.power(x, 1.5)), 1.5),
    "power 3": positive(lambda x, u: cp.sum(cp.power(x, 3)), 3),
    "power -2": positive(lambda x, u: cp.sum(cp.power(x, -2)), -2),
    "power by its own cone": positive(lambda x, u: cp.sum(cp.power(x, 0.7, approx=False)), 0.7),
    "inv_pos": positive(lambda x, u: cp.sum(cp.inv_pos(x)), -1),
    "exp": Atom(lambda x, u: cp.sum(cp.exp(x / u - 1)), 0),
    "falling exp": Atom(lambda x, u: cp.sum(cp.exp(-2 / u * x)), 0),
    "logistic": Atom(lambda x, u: cp.sum(cp.logistic(3 - 3 / u * x)), 0),
    "entr": positive(lambda x, u: cp.sum(cp.entr(x)), 1, lambda x, u: cp.sum(cp.entr(x) - np.log(u) * x)),
    "entr of shares": positive(lambda x, u: cp.sum(cp.entr(x / (3 * u))), 0),
    "kl_div": positive(lambda x, u: cp.sum(cp.kl_div(x, u * profile(x))), 1),
    "rel_entr": positive(lambda x, u: cp.sum(cp.rel_entr(x, u * profile(x))), 1),
    "falling rel_entr": positive(lambda x, u: cp.sum(cp.rel_entr(u * profile(x), x)), 1),
    "xexp": positive(lambda x, u: cp.sum(cp.xexp(cp.pos(x) / (2 * u))), 0),
    "huber": Atom(lambda x, u: cp.sum(cp.huber(x, 0.7 * u)), 2),
    "abs": Atom(lambda x, u: cp.sum(cp.abs(x - u * profile(x))), 1),
    "pos": Atom(lambda x, u: cp.sum(cp.pos(x - u * profile(x))), 1),
    "neg": Atom(lambda x, u: cp.sum(cp.neg(x - u * profile(x))), 1),
    "scalene": Atom(lambda x, u: cp.sum(cp.scalene(x - u * profile(x), 2, 0.5)), 1),
    "square": Atom(lambda x, u: cp.sum(cp.square(x)), 2),
    "square of max": Atom(lambda x, u: cp.square(cp.pos(cp.max(x))), 2),
    "sum_squares": Atom(lambda x, u: cp.sum_squares(x), 2),
    "quad_form": Atom(lambda x, u: cp.quad_form(x[:3], COUPLING), 2),
    "quad_over_lin": Atom(lambda x, u: cp.quad_over_lin(x[1:], x[0] + u), 1),
    "falling quad_over_lin": positive(lambda x, u: cp.quad_over_lin(1, x[0]), -1),
    "norm 1": Atom(lambda x, u: cp.norm(x, 1), 1),
    "norm 2": Atom(lambda x, u: cp.norm(x, 2), 1),
    "norm 3": Atom(lambda x, u: cp.pnorm(x, 3), 1),
    "norm 1/2": positive(lambda x, u: cp.pnorm(x, 0.5) / x.size, 1),
    "norm inf": Atom(lambda x, u: cp.norm(x, "inf"), 1),
    "norm fro": Atom(lambda x, u: cp.norm(tall_matrix(x), "fro"), 1),
    "norm nuc": Atom(lambda x, u: cp.norm(tall_matrix(x), "nuc"), 1),
    "mixed_norm": Atom(lambda x, u: cp.mixed_norm(cp.vstack([x[:-1], x[1:]]), 2, 1), 1),
    "tv": Atom(lambda x, u: cp.tv(x), 1),
    "tv of a matrix": Atom(lambda x, u: cp.tv(covariance(x, u)), 1),
    "geo_mean": positive(lambda x, u: cp.geo_mean(x), 1),
    "weighted geo_mean": positive(lambda x, u: cp.geo_mean(x[:3], [1, 2, 4]), 1),
    "harmonic_mean": positive(lambda x, u: cp.harmonic_mean(x), 1),
    "inv_prod": positive(lambda x, u: cp.inv_prod(x[:2]), -2),
    "log_sum_exp": Atom(lambda x, u: cp.log_sum_exp(3 / u * x), 0),
    "soft minimum": Atom(lambda x, u: -cp.log_sum_exp(-5 / u * x), 0),
    "max": Atom(lambda x, u: cp.max(x), 1),
    "min": Atom(lambda x, u: cp.min(x), 1),
    "max along an axis": Atom(lambda x, u: cp.sum(cp.max(cp.vstack([x[:-1], x[1:]]), axis=0)), 1),
    "maximum": Atom(lambda x, u: cp.sum(cp.maximum(x, u * profile(x))), 1),
    "minimum": Atom(lambda x, u: cp.sum(cp.minimum(x, u * profile(x))), 1),
    "minimum with a loose ceiling": Atom(lambda x, u: cp.sum(cp.minimum(x, 1e12 * u)), 1, lambda x, u: cp.sum(x)),
    "sum_largest": Atom(lambda x, u: cp.sum_largest(x, 2), 1),
    "sum_smallest": Atom(lambda x, u: cp.sum_smallest(x, 2), 1),
    "cvar": Atom(lambda x, u: cp.cvar(x, 0.6), 1),
    "dotsort": Atom(lambda x, u: cp.dotsort(x, profile(x)), 1),
    "cumsum": Atom(lambda x, u: cp.max(cp.cumsum(u * profile(x) - x)), 1),
    "cummax": Atom(lambda x, u: cp.sum(cp.cummax(x)), 1),
    "ptp": Atom(lambda x, u: cp.ptp(x), 1),
    "std": Atom(lambda x, u: cp.std(x), 1),
    "var": Atom(lambda x, u: cp.var(x), 2),
    "lambda_max": Atom(lambda x, u: cp.lambda_max(covariance(x, u)), 1),
    "lambda_min": Atom(lambda x, u: cp.lambda_min(covariance(x, u)), 1),
    "lambda_sum_largest": Atom(lambda x, u: cp.lambda_sum_largest(covariance(x, u), 2), 1),
    "lambda_sum_smallest": Atom(lambda x, u: cp.lambda_sum_smallest(covariance(x, u), 2), 1),
    "sigma_max": Atom(lambda x, u: cp.sigma_max(tall_matrix(x)), 1),
    "matrix_frac": Atom(lambda x, u: cp.matrix_frac(MIXING[:, 0], covariance(x, u)), -1),
    "tr_inv": Atom(lambda x, u: cp.tr_inv(covariance(x, u)), -1),
}


def shortfalls(model, net):
    """Convex and nonnegative, so an atom takes them only by the rules of signs."""
    return (-net.rates + model.rng.uniform(1.2, 2, net.size)).apply(cp.pos)


ARGUMENTS = {
    "rates": lambda model, net: net.rates,
    "shortfalls": shortfalls,
    "powers": lambda model, net: net.powers,
    "flows": add_flows,
}


def entries_for(model, atom, argument, net):
    """A few entries in one unit. Where cells are few, fixed loads stand beside them."""
    x = argument.evened()
    if x.size > MOST_ENTRIES:
        x = x[np.sort(model.rng.choice(x.size, MOST_ENTRIES, replace=False))].evened()
    if x.size < LEAST_ENTRIES:
        x = joined(x, x.constant(model.rng.uniform(0.5, 1.5, LEAST_ENTRIES - x.size))).evened()
    return x + 0.3 if atom.is_positive and net.has_dark_cells else x


def add_term(model, net, term):
    """A scalar goes into the objective, or gets a limit that the anchor just meets."""
    cost = term if term.twin.is_convex() and term.stated.is_convex() else -term
    # With no budget, a further term could draw the powers far from where the twin is well scaled.
    if net.has_budget and model.chance(0.6):
        model.charge(cost, model.decades(-1.7, 0))
    else:
        model.at_most(cost, cost.anchor + model.decades(-2, -0.5))


def add_atom(model, net):
    if model.chance(len(CONSTRUCTIONS) / len(ATOMS)):
        model.pick(CONSTRUCTIONS)(model, net)
        return
    atom = model.pick(ATOMS)
    # Flows suit every atom, so they come last.
    names = [*model.rng.permutation(["rates", "shortfalls", "powers"]), "flows"]
    for name in names[model.rng.integers(2) :] if model.chance(0.85) else ["flows"]:
        term = atom(entries_for(model, atom, ARGUMENTS[name](model, net), net))
        if term.stated.is_dcp() and term.twin.is_dcp():
            model.ingredients[-1] += f" of {name}"
            add_term(model, net, term)
            return
    raise AssertionError(f"no argument suits {model.ingredients[-1]}")


def perspective(model, net):
    """The energy of a load that is sent in a share of the time."""
    load = model.variable(np.full(2, 0.4), nonneg=True)
    model.at_least(load.total() + net.rates.total().converted_to(load.total().unit), 1.3)
    share = model.variable(0.8, nonneg=True)
    model.at_most(share, 1.0)
    model.at_least(share, 0.1)
    stated = cp.perspective(cp.sum_squares(load.stated), share.stated)
    add_term(model, net, Quantity(stated, cp.quad_over_lin(load.twin, share.twin), load.unit**2 / share.unit))


def suppfunc(model, net):
    """The cost of power at the worst prices in a ball or a box."""
    powers, prices, price_unit = net.powers.evened(), cp.Variable(net.size), model.any_unit()
    order, dual_order = [(2, 2), ("inf", 1)][model.rng.integers(2)]
    stated = cp.suppfunc(prices, [cp.norm(prices, order) <= price_unit])(powers.stated)
    add_term(model, net, Quantity(stated, cp.norm(powers.twin, dual_order), powers.unit * price_unit))


def partial_optimum(model, net):
    """The least cost of buying the power that an allowance does not cover."""
    excess, bought = net.powers.evened() - 0.5, cp.Variable(net.size)
    purchase = cp.Problem(cp.Minimize(cp.sum_squares(bought)), [bought >= excess.stated])
    stated = partial_optimize(purchase, opt_vars=[bought])
    add_term(model, net, Quantity(stated, cp.sum_squares(cp.pos(excess.twin)), excess.unit**2))


def indicator_of_masks(model, net):
    excess = net.powers - model.rng.uniform(1.02, 1.3, net.size)
    model.twin_rows.append(excess.twin <= 0)
    model.charge(Quantity(indicator([excess.stated <= 0]), cp.Constant(0.0), 1.0))


CONSTRUCTIONS = named(perspective, suppfunc, partial_optimum, indicator_of_masks)
