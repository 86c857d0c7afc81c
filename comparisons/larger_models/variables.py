"""Further variables, with every attribute and in every cone. Each is tied to the rates or the powers."""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from reference import gaussian

from larger_models.aims import add_flows, named, weighted
from larger_models.atoms import add_term

PATTERN = np.array([[1, 0, 1], [0, 1, 0], [1, 1, 0]])
LOWER, UPPER = np.array([-0.3, 0.1, -np.inf]), np.array([0.4, np.inf, 0.6])


@dataclass(frozen=True)
class Attribute:
    """A point that has the attribute, its keywords in a given unit, and the same as rows on a plain variable."""

    anchor: np.ndarray
    keywords: Callable
    rows: Callable


def flag(name, anchor, rows):
    return Attribute(anchor, lambda unit: {name: True}, rows)


def symmetry(X):
    return cp.upper_tri(X) == cp.upper_tri(X.T)


def real_embedding(X):
    return cp.bmat([[cp.real(X), -cp.imag(X)], [cp.imag(X), cp.real(X)]])


VECTOR, MATRIX = np.full(3, 0.3), 0.3 * np.eye(3)
ATTRIBUTES = {
    "nonneg": flag("nonneg", VECTOR, lambda x: []),
    "nonpos": flag("nonpos", -VECTOR, lambda x: [x <= 0]),
    "pos": flag("pos", VECTOR, lambda x: [x >= 0]),
    "neg": flag("neg", -VECTOR, lambda x: [x <= 0]),
    "bounds": Attribute(
        VECTOR,
        lambda unit: {"bounds": [unit * LOWER, unit * UPPER]},
        lambda x: [x[:2] >= LOWER[:2], x[::2] <= UPPER[::2]],
    ),
    "symmetric": flag("symmetric", MATRIX, lambda X: [symmetry(X)]),
    "PSD": flag("PSD", MATRIX, lambda X: [symmetry(X), X >> 0]),
    "NSD": flag("NSD", -MATRIX, lambda X: [symmetry(X), X << 0]),
    "diag": flag("diag", MATRIX, lambda X: [X[np.nonzero(1 - np.eye(3))] == 0]),
    "sparsity": Attribute(
        0.3 * PATTERN, lambda unit: {"sparsity": np.nonzero(PATTERN)}, lambda X: [X[np.nonzero(1 - PATTERN)] == 0]
    ),
    "complex": flag("complex", VECTOR, lambda x: []),
    "imag": flag("imag", 1j * VECTOR, lambda x: [cp.real(x) == 0]),
    "hermitian": flag("hermitian", MATRIX, lambda X: [X == X.H]),
}
DISTANCES = [
    (cp.sum_squares, 2),
    (lambda x: cp.sum(cp.abs(x)), 1),
    (lambda x: cp.norm(cp.vec(x, order="F")), 1),
]


def add_attribute(model, net):
    """A variable is drawn towards a point that lacks its attribute, and uses up rate or power on the way."""
    attribute, unit = model.pick(ATTRIBUTES), model.any_unit()
    x = model.variable(attribute.anchor, unit, **attribute.keywords(unit))
    model.twin_rows += attribute.rows(x.twin)
    target = gaussian(model.rng, *attribute.anchor.shape)
    if x.stated.is_real():
        target = target.real
        model.bound_loosely(x)
    distance, degree = DISTANCES[model.rng.integers(len(DISTANCES))]
    model.charge((x - target).apply(distance, degree), model.decades(-1.5, -0.3))

    direction = np.conj(target) / np.linalg.norm(target)
    use = x.apply(lambda x: cp.sum(cp.multiply(direction, x)))
    use = use if x.stated.is_real() else use.apply(cp.real)
    supply = net.rates.total() if model.chance(0.6) else -net.powers.total()
    excess = use.converted_to(supply.unit) - supply
    model.at_most(excess, excess.anchor + model.rng.uniform(0.05, 0.4))


def equalities(model, net):
    """Power comes from the grid or from a store, which leaks."""
    grid = model.nonneg_variable(np.full(net.size, 0.6), net.powers.unit)
    drawn = model.variable(np.full(net.size, 0.5), net.powers.unit * (factor := model.any_unit()))
    model.equal(grid + drawn.times(0.8 / factor), net.powers)
    model.at_least(drawn, -1.0)
    model.at_most(drawn.total(), 0.55)
    add_term(model, net, grid.apply(cp.square, 2).total())


def second_order_cone(model, net):
    """A limit on interference that must hold for an uncertain path gain."""
    powers = net.powers.evened()
    spread = model.rng.normal(size=(3, net.size)) / net.size
    mean = model.rng.uniform(0.2, 1, net.size) / net.size
    error, expected = powers.apply(lambda p: spread @ p), powers.apply(lambda p: mean @ p)
    margin = -expected + (expected.anchor + np.linalg.norm(error.anchor)) * model.rng.uniform(1.02, 1.2)
    factor = model.any_unit()
    model.require(cp.SOC(factor * margin.stated, factor * error.stated), cp.norm(error.twin) <= margin.twin)


def interference_matrix(model, net, steering):
    """What is left of a limit on interference in every direction."""
    outers = [np.outer(vector, vector.conj()) / net.size for vector in steering]
    load = net.powers.evened().apply(lambda p: sum(p[j] * outer for j, outer in enumerate(outers)))
    limit = np.linalg.eigvalsh(load.anchor)[-1] * model.rng.uniform(1.02, 1.2)
    return (-load + limit * np.eye(len(outers[0]))).times(model.any_unit())


def semidefinite_cone(model, net):
    room = interference_matrix(model, net, model.rng.normal(size=(net.size, 3)))
    model.require(room.stated >> 0, room.twin >> 0)


def complex_semidefinite_cone(model, net):
    room = interference_matrix(model, net, gaussian(model.rng, net.size, 2))
    model.require(room.stated >> 0, real_embedding(room.twin) >> 0)


def exponential_cone(model, net):
    """A relay carries the traffic: flow ≤ band · log(1 + power / band), with power in units of the noise density."""
    flow = add_flows(model, net).total()
    band, power = (model.nonneg_variable(anchor, flow.unit) for anchor in (1.0, 2.0))
    model.at_most(band, 1.5)
    model.at_least(band, 0.2)
    model.at_most(power, 4.0)
    received = band + power
    stated = cp.ExpCone(flow.stated, band.stated, received.stated)
    model.require(stated, flow.twin + cp.rel_entr(band.twin, received.twin) <= 0)
    model.reward(flow, model.rng.uniform(0.3, 1))
    model.charge(power, model.rng.uniform(0.05, 0.2))


def resources(model, net, count):
    """Traffic and further resources, each in its own unit. None can reach zero, where a mean is not smooth."""
    traffic = add_flows(model, net).total() + 0.1
    bought = [model.nonneg_variable(0.5) for _ in range(count - 1)]
    for resource in bought:
        model.at_most(resource, 2.0)
        model.charge(resource, model.rng.uniform(0.05, 0.3))
    return [traffic, *(resource + 0.1 for resource in bought)]


def service(model, parts, shares):
    """A variable that is rewarded, and the twin's row that holds it below a weighted geometric mean."""
    exponents = np.divide(shares, sum(shares))
    level = model.variable(0.1, np.prod([part.unit for part in parts] ** exponents))
    model.twin_rows.append(cp.abs(level.twin) <= cp.geo_mean(cp.hstack([part.twin for part in parts]), shares))
    model.reward(level, model.rng.uniform(0.3, 1))
    return level, exponents


def power_cone(model, net):
    parts = resources(model, net, 2)
    level, exponents = service(model, parts, model.rng.integers(1, 5, 2).tolist())
    model.state(cp.PowCone3D(parts[0].stated, parts[1].stated, level.stated, exponents[0]))


def power_cone_of_many(model, net):
    parts = resources(model, net, 3)
    level, exponents = service(model, parts, model.rng.integers(1, 4, 3).tolist())
    model.state(cp.PowConeND(cp.hstack([part.stated for part in parts]), level.stated, exponents))


CONES = named(
    equalities, second_order_cone, semidefinite_cone, complex_semidefinite_cone, exponential_cone, power_cone,
    power_cone_of_many,
)  # fmt: skip


def add_cone(model, net):
    model.pick(CONES)(model, net)


def booleans(model, anchor):
    chosen = model.variable(anchor, 1.0, boolean=True)
    model.choose(chosen, range(chosen.size), [0, 1])
    return chosen


def whole_numbers(model, anchor, lowest, highest):
    if model.chance(0.5):
        numbers = model.variable(anchor, 1.0, integer=True, bounds=[lowest, highest])
    else:
        numbers = model.variable(anchor, 1.0, integer=True)
        model.at_least(numbers, lowest)
        model.at_most(numbers, highest)
    model.choose(numbers, range(numbers.size), range(lowest, highest + 1))
    return numbers


def on_and_off(model, net):
    """Up to three cells may sleep. The big M is a true mask, or far above what the budget allows."""
    count = min(net.size, 3)
    on, powers = booleans(model, np.ones(count)), net.powers[:count]
    is_loose = model.habit("a loose big M", 0.5)
    big_m = model.decades(2, 9) if is_loose else model.rng.uniform(1.1, 3)
    model.state(powers.stated <= cp.multiply(big_m * powers.unit, on.stated))
    (model.loose_rows if is_loose else model.twin_rows).append(powers.twin <= big_m * on.twin)
    # At a high SNR the twin's rounding in a power would buy a rate. No budget allows fifty times the usual.
    model.inner_rows += [powers.twin <= 50 * on.twin, net.rates.twin[:count] <= 50 * on.twin]
    model.charge(weighted(model, on), model.decades(-1, 0.3))


def admission(model, net):
    admitted = booleans(model, np.zeros(model.rng.integers(2, 5)))
    supply = net.rates.total()
    model.at_most(admitted.times(supply.unit * model.rng.uniform(0.2, 0.7, admitted.size)).total(), supply)
    model.reward(admitted.times(model.rng.uniform(0.3, 2, admitted.size)).total())


def power_steps(model, net):
    count = min(net.size, 2)
    steps = whole_numbers(model, np.full(count, 2.0), 1, 4)
    model.equal(net.powers[:count], steps.times(net.powers.units[:count] / 2))


def leased_lines(model, net):
    traffic = add_flows(model, net).total()
    lines = whole_numbers(model, np.array([5.0]), 0, 6)
    model.at_most(traffic, lines.times(traffic.unit * model.rng.uniform(0.2, 0.5)).total())
    model.reward(traffic, model.rng.uniform(0.5, 2))
    model.charge(lines.apply(cp.square, 2).total() if model.chance(0.5) else lines.total(), model.decades(-1.7, -1))


def finite_set(model, net):
    """One cell's rate must support one of a few coding schemes."""
    rate, schemes = net.rates[:1], np.sort(np.append(0.2, model.rng.uniform(0.3, 1.5, 4)))
    scheme = model.variable(schemes[:1], rate.units[0])
    model.state(cp.FiniteSet(scheme.stated, schemes * scheme.unit))
    model.choose(scheme, [0], schemes)
    model.at_most(scheme, rate)
    model.reward(scheme.total(), model.rng.uniform(0.3, 2))


def partly_whole(model, net):
    """One variable holds a count of licences, or a switch, and the traffic that it allows."""
    kind, highest = [("boolean", 1), ("integer", 3)][model.rng.integers(2)]
    supply = net.rates.total()
    x = model.variable(np.array([1.0, 0.1]), np.array([1.0, supply.unit]), **{kind: [(0,)]})
    model.choose(x, [0], range(highest + 1))
    model.at_least(x, 0.0)
    model.at_most(x[0], highest)
    model.at_most(x[1], x[0].times(supply.unit * model.rng.uniform(0.8, 2) / highest))
    model.at_most(x[1], supply)
    model.reward(x[1])
    model.charge(x[0], model.rng.uniform(0.1, 1) / highest)


INTEGERS = named(admission, power_steps, leased_lines, finite_set, partly_whole)


def add_regulariser(model, net):
    model.ingredients.append("a tiny regulariser")
    term = net.powers.apply(cp.square, 2) if model.chance(0.5) else net.powers
    model.charge(term.total(), model.decades(-12, -5))
