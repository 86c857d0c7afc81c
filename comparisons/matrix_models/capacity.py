"""Capacity models, hand-written and larger, with the ingredients that invite a false status."""

from dataclasses import dataclass
from functools import partial

import cvxpy as cp
import numpy as np
from larger_models import aims, families
from larger_models.aims import named
from larger_models.families import Family
from larger_models.quantity import joined
from larger_models.verdicts import add_contradiction, add_ray
from reference import dagger

from matrix_models import verdicts
from matrix_models.covariances import Covariance, Powers, correlation, definite, real, total
from matrix_models.rates import EVERYDAY_DB, HIGH_DB, LOW_DB, draw_snr, parallel_rate, rate


@dataclass
class System:
    """Covariances that spend a power of 1 at the anchor, each with a correlation matrix, and the rates they earn."""

    blocks: list
    correlations: list
    rates: list

    def power(self, matrices=None):
        matrices = matrices or [None] * len(self.blocks)
        return total([block.power(A) for block, A in zip(self.blocks, matrices, strict=True)])


def new_system(model, sides, kind=Covariance, is_beamed=False, is_weak=False):
    """An anchor that `is_beamed` lies near the correlations' main directions, so that a floor there is a high one."""
    unit, system = model.any_unit(), System([], [], [])
    spill = model.decades(-3, 0) if is_beamed else 1.0
    for side in sides:
        R = correlation(model, side)
        beam = np.linalg.eigh(R)[1][:, -1:]
        anchor = (spill * definite(model, side) + (1 - spill) * beam @ dagger(beam)) / len(sides)
        scales = model.decades(-5, 5, side) if is_weak and model.habit("a unit for each antenna", 0.6) else 1.0
        system.blocks.append(kind(model, anchor, unit, scales))
        system.correlations.append(R)
    return system


def any_snr(model):
    return draw_snr(model, model.any_of([EVERYDAY_DB, EVERYDAY_DB, EVERYDAY_DB, LOW_DB, HIGH_DB]))


def rate_of(model, blocks, side, snr, is_weak):
    """A weak channel's singular values span up to six decades."""
    links = [(model.contraction(side, block.side), block) for block in blocks]
    if is_weak and model.habit("weak modes", 0.6):
        axes = np.linalg.qr(model.gaussian(side, side))[0] * np.append(1, model.decades(-6, 0, side - 1))
        links = [(axes @ H, block) for H, block in links]
    return rate(model, links, snr, has_uneven_noise=is_weak and model.habit("uneven noise", 0.4))


def link(model, is_weak=False, **options):
    system = new_system(model, [model.any_of([2, 3, 3, 4, 4, 5, 6, 8])], is_weak=is_weak, **options)
    system.rates = [rate_of(model, system.blocks, model.integer(1, 3), any_snr(model), is_weak)]
    return system


def uplink(model, **options):
    """With weights, each set of the most favoured users has a log_det."""
    system = new_system(model, model.rng.integers(1, 4, model.integer(2, 3)), **options)
    side = model.integer(2, 4)
    links = [(model.contraction(side, block.side), block) for block in system.blocks]
    snr, first = any_snr(model), 1 if model.habit("weights", 0.3) else len(links)
    terms = [rate(model, links[:count], snr) for count in range(first, len(links) + 1)]
    system.rates = [total([term.apply(partial(cp.multiply, model.rng.uniform(0.3, 1))) for term in terms])]
    return system


def tones(model, is_weak=False, **options):
    system = new_system(model, [model.integer(2, 3)] * model.integer(2, 3), is_weak=is_weak, **options)
    side, snr = model.integer(1, 2), any_snr(model)
    system.rates = [rate_of(model, [block], side, snr, is_weak) for block in system.blocks]
    return system


def water_filling(model, is_weak=False, **options):
    system = new_system(model, [model.integer(2, 8)], Powers, is_weak=is_weak, **options)
    (powers,) = system.blocks
    gains = np.append(1, model.decades(-12 if is_weak else -2, 0, powers.side - 1))
    system.rates = [parallel_rate(model, gains, powers, any_snr(model))]
    return system


SYSTEMS = named(link, uplink, tones, water_filling)


def loosened(model, size=None):
    return 1 + model.decades(-2, 0, size)


def total_power(model, system):
    model.at_most(system.power(), 1 + model.decades(-3, -0.3))


def exact_total(model, system):
    model.equal(system.power(), 1.0)


def antenna_limits(model, system):
    for block in system.blocks:
        powers = block.antenna_powers()
        model.at_most(powers, powers.anchor * loosened(model, powers.size))


def caps(model, system):
    for block in system.blocks:
        model.at_most(block.power(), loosened(model) / len(system.blocks))


def beams(model, system):
    roots = [model.contraction(block.side, model.integer(1, block.side)) for block in system.blocks]
    return [root @ dagger(root) for root in roots]


def interference_limit(model, system):
    heard = system.power(beams(model, system))
    model.at_most(heard, heard.anchor * loosened(model))


def harvesting_floor(model, system):
    heard = system.power(beams(model, system))
    model.at_least(heard, heard.anchor / loosened(model))


def correlated_limit(model, system):
    heard = system.power(system.correlations)
    model.at_most(heard, heard.anchor * loosened(model))


def correlated_floor(model, system):
    heard = system.power(system.correlations)
    model.at_least(heard, heard.anchor * (1 - model.decades(-3, -0.3)))


def ordered_powers(model, system):
    powers = joined(*(block.antenna_powers() for block in system.blocks))
    weakest, strongest = powers[powers.anchor.argmin()], powers[powers.anchor.argmax()]
    model.at_most(weakest.converted_to(strongest.unit), strongest + 0.01)


def rows_that_look_alike(model, system):
    matrices, difference = beams(model, system), model.decades(-12, -4)
    for rows in (matrices, [A + difference * B for A, B in zip(matrices, beams(model, system), strict=True)]):
        heard = system.power(rows)
        model.at_most(heard, heard.anchor * model.any_of([1.1, loosened(model)]))


BUDGETS = named(total_power, exact_total, antenna_limits, caps)
LIMITS = named(
    antenna_limits, caps, interference_limit, harvesting_floor, correlated_limit, correlated_floor, ordered_powers,
    rows_that_look_alike,
)  # fmt: skip


def add_rate_floors(model, system):
    for earned in system.rates:
        model.at_least(earned, earned.anchor - model.rng.uniform(0.05, 0.5) * min(abs(earned.anchor), 1))


def sum_rate(model, system):
    model.reward(total(system.rates))


def priced_power(model, system):
    sum_rate(model, system)
    model.charge(system.power(), model.decades(-1, 0.5))


def least_power(model, system):
    add_rate_floors(model, system)
    model.charge(system.power())


def least_rate(model, system):
    model.reward(joined(*system.rates).evened().apply(cp.min))


def rewarded_power(model, system):
    sum_rate(model, system)
    model.reward(system.power(model.any_of([None, beams(model, system)])), model.decades(-2, 1))


def harvester(model, system):
    add_rate_floors(model, system)
    model.reward(system.power(model.any_of([None, system.correlations, beams(model, system)])))


AIMS = named(sum_rate, priced_power, least_power, least_rate)
REWARDS = named(rewarded_power, harvester)


def written(model, systems=SYSTEMS, aims=AIMS, limits=LIMITS, least_limits=0, **options):
    system = model.pick(systems)(model, **options)
    model.pick(BUDGETS)(model, system)
    for _ in range(model.integer(least_limits, 2)):
        model.pick(limits)(model, system)
    model.pick(aims)(model, system)
    return system


def correlated(model):
    """Only a beamed anchor leaves room for a high floor, and only another for a low limit."""
    is_beamed = model.chance(0.7)
    system = written(model, named(link, tones), AIMS | REWARDS, is_beamed=is_beamed)
    model.pick(named(correlated_floor if is_beamed else correlated_limit))(model, system)


def skew(model):
    """Nothing but these rows limits the skew part."""
    system = written(model, named(link, tones), kind=partial(Covariance, has_skew=True))
    twist = verdicts.twist(system.blocks[0])
    level = model.rng.uniform(0.1, 2)
    if model.habit("a floor on the skew part", 0.4):
        model.at_least(twist, level)
    elif model.habit("a reward for the skew part", 0.5):
        model.at_most(twist, level)
        model.reward(twist, model.decades(-1, 0))
    else:
        model.ingredients.append("a reward for an entry")
        model.at_most(twist, level)
        model.reward(system.blocks[0].variable[0, 1].apply(real), model.decades(-1, 0))


def larger_with_a_reward(model):
    net = families.start(model, aims.THROUGHPUT | aims.FAIRNESS, may_be_many=False)
    load = net.powers.times(model.rng.uniform(0.2, 2, net.size)).total()
    model.at_most(load, loosened(model))
    model.at_most(net.powers[0], net.powers[-1] + 0.1)
    model.reward(net.powers.total(), model.decades(-2, 1))


def infeasible(model):
    if model.chance(0.3):
        add_contradiction(model, families.any_model(model))
        return
    system = written(model, aims=AIMS | REWARDS)
    model.pick(verdicts.BEYOND_THE_POWER)(model, system, verdicts.draw_excess(model))


def unbounded(model):
    if model.chance(0.3):
        add_ray(model, families.any_model(model))
        return
    verdicts.add_ray(model, written(model, aims=AIMS | REWARDS).power())


FAMILIES = {
    **{name: Family(0.07, partial(written, systems={name: system})) for name, system in SYSTEMS.items()},
    "correlated floors and limits": Family(0.14, correlated),
    "rewarded power": Family(0.11, partial(written, aims=REWARDS, least_limits=1)),
    "skew parts": Family(0.06, skew),
    "weak directions": Family(0.11, partial(written, aims=AIMS | REWARDS, is_weak=True)),
    "larger": Family(0.11, partial(families.start, table=aims.EVERYDAY, may_be_many=False)),
    "larger, rewarded power": Family(0.05, larger_with_a_reward),
    "infeasible": Family(0.08, infeasible, cp.INFEASIBLE),
    "unbounded": Family(0.06, unbounded, cp.UNBOUNDED),
}
