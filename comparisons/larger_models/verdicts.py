"""What makes a feasible, bounded model infeasible or unbounded."""

import cvxpy as cp
import numpy as np

from larger_models.aims import add_flows, named
from larger_models.network import add_network
from larger_models.variables import whole_numbers


def contradictory_powers(model, net, excess):
    model.at_least(net.powers, 1.0)
    model.at_most(net.powers.total(), 1 / excess)


def negative_power(model, net, excess):
    model.at_most(net.powers[0], 1 / excess - 1)


def floor_beyond_a_mask(model, net, excess):
    cell = model.rng.integers(net.size)
    model.at_most(net.powers[cell], 1.0)
    model.at_least(net.rates[cell], excess)


def total_beyond_the_masks(model, net, excess):
    model.at_most(net.powers, 1.0)
    model.at_least(net.rates.total(), excess)


def floors_beyond_the_budget(model, net, excess):
    model.at_least(net.rates, 1.0)
    model.at_most(net.powers.total(), 1 / excess)


def demand_beyond_the_backhaul(model, net, excess):
    flows = add_flows(model, net)
    model.at_least(flows, 0.5)
    model.at_most(flows.total(), 0.5 / excess)


def contradictory_chain(model, net, excess):
    first, second = model.variable(1.0), model.variable(1.0)
    model.at_least(first, excess)
    model.at_least(second, first.converted_to(second.unit))
    model.at_most(second, 1.0)


def contradictory_equalities(model, net, excess):
    x = model.variable(np.ones(2))
    model.equal(x[0], x[1])
    model.equal(x.total(), 1.0)
    model.equal(x[0], excess)


def ball_and_half_space(model, net, excess):
    x = model.variable(np.zeros(4))
    model.at_most(x.apply(cp.norm), 1.0)
    model.at_least(x.total(), excess / 2)


def impossible_correlation(model, net, excess):
    X = model.variable(np.eye(2), PSD=True)
    model.twin_rows += [X.twin[0, 1] == X.twin[1, 0], X.twin >> 0]
    model.at_most(X.apply(cp.diag), 1.0)
    model.at_least(X[0, 1], excess)


def no_whole_number(model, net, excess):
    count = whole_numbers(model, np.ones(1), 0, 3).times(model.any_unit())
    gap = 0.4 * (1 - 1 / excess) + 1e-3
    model.at_least(count, 1 + gap)
    model.at_most(count, 2 - gap)


CONTRADICTIONS = named(
    contradictory_powers, negative_power, floor_beyond_a_mask, total_beyond_the_masks, floors_beyond_the_budget,
    demand_beyond_the_backhaul, contradictory_chain, contradictory_equalities, ball_and_half_space,
    impossible_correlation, no_whole_number,
)  # fmt: skip


def add_contradiction(model, net):
    contradiction, margin = model.pick(CONTRADICTIONS), model.decades(-3, 1)
    model.ingredients[-1] += f" by {margin:.1e}"
    contradiction(model, net, 1 + margin)


# Each of these gives a gain with no limit. Its variables are new, and its rows leave the others as free as they were.


def linear_ray(model, net):
    x = model.variable(1.0)
    model.at_least(x, net.powers.total().converted_to(x.unit))
    return x


def ray_along_an_equality(model, net):
    bought, sold = model.variable(1.0, nonneg=True), model.variable(1.0, nonneg=True)
    power = net.powers.total()
    model.equal(bought.converted_to(power.unit), sold.converted_to(power.unit) + power)
    return sold.converted_to(bought.unit * (1 + model.decades(-2, 0))) - bought


def ray_in_a_cone(model, net):
    x = model.variable(np.ones(3))
    model.at_most(x[1:].evened().apply(cp.norm), x[0])
    return x[1].times(2.0) - x[0]


def semidefinite_ray(model, net):
    X = model.variable(np.eye(2), PSD=True)
    return X[0, 1].times(3.0) - X.apply(cp.trace)


def whole_ray(model, net):
    count = model.variable(1.0, 1.0, integer=True)
    model.at_least(count, net.powers.total().converted_to(1.0))
    return count


def log_of_a_free_variable(model, net):
    return model.variable(1.0).log()


def sqrt_of_a_free_variable(model, net):
    return model.variable(1.0).apply(cp.sqrt, 0.5)


def rate_with_no_budget(model, net):
    return add_network(model, 1, must_grow=True).rates.total()


def flow_with_no_budget(model, net):
    rate = rate_with_no_budget(model, net)
    flow = model.variable(0.5, rate.unit)
    model.at_most(flow, rate)
    return flow


def one_cell_left_out_of_the_budget(model, net):
    further = add_network(model, 3, must_grow=True)
    model.at_most(further.powers[:2].total(), 1.0)
    return further.rates.total()


RAYS = named(
    linear_ray, ray_along_an_equality, ray_in_a_cone, semidefinite_ray, whole_ray, log_of_a_free_variable,
    sqrt_of_a_free_variable, rate_with_no_budget, flow_with_no_budget, one_cell_left_out_of_the_budget,
)  # fmt: skip


def add_ray(model, net):
    ray = model.pick(RAYS)
    weight = model.decades(-6, 0) if model.chance(0.3) else 1.0
    model.ingredients[-1] += f" of weight {weight:.0e}"
    model.reward(ray(model, net), weight)
