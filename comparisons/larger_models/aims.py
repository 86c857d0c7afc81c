"""What a model is for: its main objective, and the rows that go with it."""

import cvxpy as cp
import numpy as np

from larger_models.quantity import Quantity

FLAT_LOGISTIC = 25.0
"""From here on, ``logistic(-x)`` is ``exp(-x)`` to eleven digits."""


def add_budget(model, net, may_be_spent=False):
    """A total, a mask for each cell, or both."""
    net.has_budget = True
    has_total = model.chance(0.8)
    if has_total and may_be_spent and net.size > 1 and model.habit("a budget spent in full", 0.1):
        model.equal(net.powers.total(), 1.0)
    elif has_total:
        model.at_most(net.powers.total(), model.rng.uniform(1.02, 1.5))
    is_uneven = np.ptp(net.powers.units) > 0
    if not has_total or is_uneven or model.chance(0.3):
        masks = model.rng.uniform(1.1, 3, net.size)
        if has_total and not is_uneven and model.has_loose_bounds:
            masks = np.where(model.rng.random(net.size) < 0.5, masks, model.loose_limit(net.size))
        model.at_most(net.powers, masks)


def add_floors(model, net):
    model.at_least(net.rates, net.rates_at(model.rng.uniform(0.3, 0.95, net.size)))


def add_flows(model, net):
    """Traffic that the rates carry, in a unit of its own. Unlike a rate, it may go into any atom."""
    factor = model.any_unit() if model.chance(0.5) else 1.0
    flows = model.nonneg_variable(model.rng.uniform(0.5, 0.9, net.size), factor * net.rates.unit)
    model.at_most(flows, net.rates.times(factor))
    return flows


def weighted(model, quantity):
    """The sum of the entries, at times with weights."""
    return (quantity.times(model.rng.uniform(0.5, 2, quantity.size)) if model.chance(0.5) else quantity).total()


def sum_rate(model, net):
    model.reward(weighted(model, net.rates))


def priced_power(model, net):
    """The price is near the marginal rate, so that it matters at any SNR."""
    slopes = (1 - net.rates_at(0.9)) / 0.1
    model.reward(net.rates.total())
    price = slopes @ net.rates.units / net.rates.units.sum() * model.decades(-0.3, 0.5)
    model.charge(net.powers.total(), price)


def max_min(model, net):
    least = net.rates.counted_in(net.rates.units.min())
    if model.chance(0.5):
        model.reward(least.apply(cp.min))
        return
    level = model.variable(0.5, least.unit)
    model.at_least(net.rates, level)
    model.bound_loosely(level)
    model.reward(level)


def proportional_fairness(model, net):
    model.reward(net.rates.log().total())


def log1p_of_bit_rates(model, net):
    bit_rates = net.rates.times(3e7 / net.nat)
    twin = cp.log(1 / bit_rates.unit + bit_rates.twin) + np.log(bit_rates.unit)
    model.reward(Quantity(cp.log1p(bit_rates.stated), twin, 1.0).total())


def alpha_fairness(model, net):
    exponent = float(model.rng.choice([0.25, 0.5, 0.75]))
    model.reward(net.rates.apply(lambda rates: cp.power(rates, exponent), exponent).total())


def download_time(model, net):
    model.charge(weighted(model, net.rates.apply(cp.inv_pos, -1)))


def queueing_delay(model, net):
    model.charge((net.rates - model.rng.uniform(0.2, 0.8, net.size)).apply(cp.inv_pos, -1).total())


def squared_shortfalls(model, net):
    shortfalls = (-net.rates + model.rng.uniform(1.2, 2.5, net.size)).apply(cp.pos)
    model.charge(shortfalls.apply(cp.square, 2).total())


def backhaul(model, net):
    flows = add_flows(model, net)
    for _ in range(model.rng.integers(1, 4)):
        load = flows[np.flatnonzero(model.rng.permutation(net.size) <= net.size // 2)].total()
        model.at_most(load, load.anchor * model.rng.uniform(1.05, 1.5))
    model.reward(flows.log().total() if model.chance(0.4) else weighted(model, flows))
    model.charge(net.powers.total(), model.decades(-3, -0.5))


def routing(model, net):
    """Each cell's traffic splits over a free narrow path and a wide one that costs."""
    flows = add_flows(model, net)
    narrow, wide = (model.nonneg_variable(flows.anchor / 2, flows.unit) for _ in range(2))
    model.equal(narrow + wide, flows)
    model.at_most(narrow.total(), 0.5)
    model.reward(flows.total())
    model.charge(wide.apply(cp.square, 2).total(), model.rng.uniform(0.2, 2))


def least_power(model, net):
    add_floors(model, net)
    model.charge(weighted(model, net.powers))


def least_power_for_a_total(model, net):
    total = net.rates.total()
    model.at_least(total, net.rates_at(model.rng.uniform(0.5, 0.95)) @ net.rates.units / total.unit)
    model.charge(weighted(model, net.powers))


def least_peak_power(model, net):
    add_floors(model, net)
    model.charge(net.powers.evened().apply(cp.max))


def floors_near_capacity(model, net):
    model.at_most(net.powers, 1.0 + model.decades(-3, -2))
    model.at_least(net.rates, 1.0 - model.decades(-3, -2))
    model.charge(weighted(model, net.powers))


def penalised_slack(model, net):
    """The twin counts the slack by what it costs."""
    slack = model.nonneg_variable(np.zeros(net.size), net.rates.unit / model.decades(2, 10))
    model.at_least(net.rates + slack, net.rates_at(model.rng.uniform(0.3, 0.95, net.size)))
    model.charge(net.powers.total())
    model.charge(slack.total())


def outage(model, net):
    nats = net.rates.times(1 / net.nat)
    least = nats.units.min()
    twin = cp.sum(cp.exp(least - nats.counted_in(1.0).twin))
    model.charge(Quantity(cp.sum(cp.exp(-nats.stated)), twin, np.exp(-least)))


def logistic_tail(model, net):
    """CVXPY's cones hold this cost t as ``exp(−t)``, where too few of its digits are left for any proof."""
    steepness = FLAT_LOGISTIC * model.rng.uniform(1, 1.5)
    stated = cp.logistic(-net.rates.converted_to(steepness).stated)
    model.charge(Quantity(stated, cp.exp(steepness * (1 - net.rates.twin)), np.exp(-steepness)).total())


def small_exponent(model, net):
    model.reward(net.rates.apply(lambda rates: cp.power(rates, 1 / 64), 1 / 64).total())


def large_offset(model, net):
    total = net.rates.total()
    model.reward(total)
    model.charge(total.constant(model.rng.choice([-1, 1]) * model.decades(1, 3)))


def satisfied_users(model, net):
    ceilings = net.rates_at(model.rng.uniform(0.3, 1.3, net.size))
    stated = cp.minimum(net.rates.stated, ceilings * net.rates.unit)
    model.reward(Quantity(stated, cp.minimum(net.rates.twin, ceilings), net.rates.unit).total())


def no_shortfall(model, net):
    shortfalls = (-net.rates + net.rates_at(model.rng.uniform(0.3, 0.9, net.size))).apply(cp.pos)
    model.charge((shortfalls.apply(cp.square, 2) if model.chance(0.5) else shortfalls).total())


def unused_slack(model, net):
    slack = model.nonneg_variable(np.zeros(net.size), net.rates.unit)
    model.at_least(net.rates + slack, net.rates_at(model.rng.uniform(0.3, 0.9, net.size)))
    model.charge(slack.total())


def power_too_dear(model, net):
    """The price exceeds every marginal rate at zero power, so all the cells stay idle."""
    sites = net.capacities.sites
    weight = max(1.0 if site.cell.weights is None else site.cell.weights.max() for site in sites)
    slope = weight * max(np.linalg.norm(site.cell.H, 2, axis=(1, 2)).max() ** 2 / site.power_unit for site in sites)
    price = net.nat * slope * model.decades(0.05, 1)
    # At a high SNR the twin cannot resolve so small a power, so it is told what the price implies.
    model.inner_rows.append(net.rates.twin <= 0)
    model.charge(net.powers.total())
    model.reward(net.rates.total(), net.rates.units.sum() / (price * net.powers.units.sum()))


def nothing_asked(model, net):
    model.at_least(net.rates, 0.0)
    model.charge(net.powers.total())


def feasibility(model, net):
    add_floors(model, net)
    model.charge(Quantity(cp.Constant(0.0), cp.Constant(0.0), 1.0))


def named(*functions):
    return {function.__name__.replace("_", " "): function for function in functions}


THROUGHPUT = named(sum_rate, priced_power, backhaul, routing, satisfied_users)
FAIRNESS = named(
    max_min, proportional_fairness, log1p_of_bit_rates, alpha_fairness, download_time, queueing_delay,
    squared_shortfalls,
)  # fmt: skip
LEAST_POWER = named(least_power, least_power_for_a_total, least_peak_power, floors_near_capacity, penalised_slack)
FLAT = named(outage, small_exponent, large_offset)
ZERO = named(no_shortfall, unused_slack, power_too_dear, nothing_asked, feasibility)
EVERYDAY = THROUGHPUT | FAIRNESS | LEAST_POWER
WITHOUT_FLOORS = THROUGHPUT | named(least_power_for_a_total, squared_shortfalls)
"""Aims that leave sense in a cell with no rate."""
SELF_LIMITING = [least_power, least_peak_power, floors_near_capacity, penalised_slack, power_too_dear, nothing_asked]
"""Aims that need no budget to keep the powers near their usual size."""
