"""How the ingredients are combined, and how often."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import cvxpy as cp

from larger_models import aims
from larger_models.atoms import add_atom
from larger_models.network import add_network
from larger_models.variables import INTEGERS, add_attribute, add_cone, add_regulariser, on_and_off
from larger_models.verdicts import add_contradiction

MANY_CELLS = 30
EXTRAS = {add_atom: 0.6, add_attribute: 0.2, add_cone: 0.2}


def start(model, table, may_be_many=True, may_be_spent=True):
    """Cells, an aim and, unless the aim can do without, a budget."""
    count = MANY_CELLS if may_be_many and model.chance(0.04) else int(model.rng.integers(1, 7))
    net = add_network(model, count, has_uneven_powers=model.habit("uneven powers", 0.15))
    aim = model.pick(table)
    if aim not in aims.SELF_LIMITING or model.chance(0.6):
        aims.add_budget(model, net, may_be_spent)
    aim(model, net)
    return net


def add_extras(model, net, most):
    for _ in range(model.rng.integers(most + 1)):
        model.rng.choice(list(EXTRAS), p=list(EXTRAS.values()))(model, net)
    if model.chance(0.15):
        add_regulariser(model, net)


def plain(table, model):
    net = start(model, table)
    if model.chance(0.15):
        add_regulariser(model, net)
    return net


def with_ingredient(add_ingredient, model):
    net = start(model, aims.EVERYDAY)
    add_ingredient(model, net)
    add_extras(model, net, most=2)
    return net


def with_integers(model):
    net = start(model, aims.EVERYDAY, may_be_many=False)
    model.pick(INTEGERS)(model, net)
    add_extras(model, net, most=1)
    return net


def with_sleeping_cells(model):
    net = add_network(model, int(model.rng.integers(1, 7)))
    net.has_dark_cells = True
    aims.add_budget(model, net)
    model.pick(aims.WITHOUT_FLOORS)(model, net)
    on_and_off(model, net)
    add_extras(model, net, most=1)
    return net


def at_zero(model):
    return start(model, aims.ZERO, may_be_spent=False)


def contradictory(model):
    net = any_model(model)
    add_contradiction(model, net)
    return net


def any_model(model):
    net = start(model, aims.EVERYDAY)
    add_extras(model, net, most=1)
    return net


@dataclass(frozen=True)
class Family:
    """`build` fills a model and returns its network. An unbounded family gets its ray once the twin is solved."""

    share: float
    build: Callable
    status: str = cp.OPTIMAL


FAMILIES = {
    "throughput": Family(0.07, partial(plain, aims.THROUGHPUT)),
    "fairness": Family(0.08, partial(plain, aims.FAIRNESS)),
    "least power": Family(0.07, partial(plain, aims.LEAST_POWER)),
    "atoms": Family(0.26, partial(with_ingredient, add_atom)),
    "attributes": Family(0.1, partial(with_ingredient, add_attribute)),
    "cones": Family(0.09, partial(with_ingredient, add_cone)),
    "integers": Family(0.07, with_integers),
    "on and off": Family(0.05, with_sleeping_cells),
    "nearly flat": Family(0.037, partial(plain, aims.FLAT)),
    "past double precision": Family(0.003, partial(plain, aims.named(aims.logistic_tail))),
    "optimum of zero": Family(0.04, at_zero),
    "infeasible": Family(0.08, contradictory, cp.INFEASIBLE),
    "unbounded": Family(0.05, any_model, cp.UNBOUNDED),
}
