"""The package's own terms, for the grammar. Each returns its powers, and a list of its rates."""

import cvxpy as cp
import numpy as np
from larger_models.aims import add_budget
from larger_models.network import add_network
from larger_models.quantity import Quantity
from reference import by_subsets, gaussian

import cvx_mimo as cm
from matrix_models.rates import draw_snr
from matrix_models.truth import SETTINGS


def add_capacities(model):
    net = add_network(model, model.integer(1, 3))
    add_budget(model, net)
    powers = Quantity(net.powers.stated, net.powers.twin, float(net.powers.units[0]))
    return powers, [net.rates[cell] for cell in range(net.size)]


def shortfall(H, power, wanted):
    """By how much some rate must fall to bring all into the region."""
    rates, limits = by_subsets(H, max(power, 0))
    problem = cp.Problem(cp.Minimize(cp.max(wanted - rates)), limits)
    for step in (0.99, 0.8):
        try:
            return problem.solve(cp.CLARABEL, max_step_fraction=step, **SETTINGS)
        except cp.SolverError:
            continue
    return problem.solve(cp.SCS, eps=1e-8)


def add_region(model):
    users = model.any_of([2, 2, 3])
    H = gaussian(model.rng, users, model.integer(1, 2), 2) * np.sqrt(draw_snr(model, (-5, 15)))
    power = model.nonneg_variable(1.0)
    model.at_most(power, model.rng.uniform(1.1, 2))
    region = cm.RateRegion(H / np.sqrt(power.unit), power.stated)
    model.stated_rows += region.constraints
    taking_turns = np.log1p(np.linalg.norm(H, 2, axis=(1, 2)) ** 2) / users
    rates = model.link(region.rates, 0.8 * taking_turns, 1.0, is_nonneg=True)
    attained, limits = by_subsets(H, power.twin)
    model.inner_rows += [*limits, rates.twin <= attained]
    model.checks.append(lambda: shortfall(H, power.anchor, rates.anchor))
    return power, [rates[user] for user in range(users)] + [rates.log().total()]
