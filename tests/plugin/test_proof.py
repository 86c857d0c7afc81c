"""A misreading by the recogniser or by the compiler may cost the shortcut or a status, but never gives a false one."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from reference import dagger, gaussian
from scipy.linalg import block_diag
from support import water_filling

import cvx_mimo as cm
from cvx_mimo._plugin.compile import compiler
from cvx_mimo._plugin.compile.affine_atoms import as_map
from cvx_mimo._plugin.compile.linear_map import LinearMap
from cvx_mimo._plugin.recognise import draft, rows

pytestmark = pytest.mark.filterwarnings("ignore::cvx_mimo.UncertifiedWarning")

H = gaussian(np.random.default_rng(11), 3, 2, 2)
GAINS = np.linalg.svd(H, compute_uv=False) ** 2
POWER, PROVEN = 6.0, ("optimal", "infeasible", "unbounded")


def uplink(weights=(1, 1, 1), *, price=0.0, limits=lambda powers: [sum(powers) <= POWER]):
    """Each user is heard on two antennas of its own. The weights must not rise."""
    Q = [cp.Variable((2, 2), hermitian=True) for _ in H]
    signals = [dagger(h) @ q @ h for h, q in zip(block_diag(*H).reshape(3, 2, 6), Q, strict=True)]
    steps = enumerate(-np.diff([*weights, 0]), 1)
    rate = sum(step * cp.log_det(np.eye(6) + sum(signals[:count])) for count, step in steps if step)
    powers = [cp.real(cp.trace(q)) for q in Q]
    objective = cp.Maximize(rate - price * sum(powers) if price else rate)
    return cp.Problem(objective, [*limits(powers), *(q >> 0 for q in Q)])


def priced_optimum(price):
    powers = np.maximum(1 / price - 1 / GAINS, 0)
    return np.sum(np.log1p(GAINS * powers) - price * powers)


# name: the model and its optimum. A weight of 2 is two users that get the same power.
RECOGNISED = {
    "budget": (uplink, water_filling(GAINS.ravel(), POWER)),
    "weights": (lambda: uplink((2, 1, 1)), water_filling(np.append([2 * GAINS[0]] * 2, GAINS[1:]), POWER)),
    "price": (lambda: uplink(price=0.4, limits=lambda powers: []), priced_optimum(0.4)),
    "cap": (
        lambda: uplink(limits=lambda powers: [sum(powers) <= POWER, powers[0] <= 0.1]),
        water_filling(GAINS[0], 0.1) + water_filling(GAINS[1:].ravel(), POWER - 0.1),
    ),
}


def misread_term(name, change):
    def plant(monkeypatch):
        read = draft.Draft.term

        def term(self):
            found = read(self)
            setattr(found, name, change(getattr(found, name)))
            return found

        monkeypatch.setattr(draft.Draft, "term", term)

    return plant


def channels_times(factors):
    return misread_term("channels", lambda channels: draft.read_channels(factors * channels.H[0]))


MISREADINGS = {
    "stronger channels": (channels_times(1.001), RECOGNISED),
    "weaker channels": (channels_times(0.999), RECOGNISED),
    "no channels": (channels_times(0.0), RECOGNISED),
    # The next leaves each rate, and so the claimed value, as it is.
    "turned antennas": (channels_times(np.array([[1], [1j]])), RECOGNISED),
    "larger budget": (misread_term("power", lambda power: 1.0001 * power), ["budget", "weights"]),
    "smaller budget": (misread_term("power", lambda power: 0.9999 * power), ["budget", "weights"]),
    "negative budget": (misread_term("power", lambda power: -power), ["budget"]),
    "other weights": (misread_term("weights", lambda weights: weights**1.01), ["weights"]),
    "no cap": (misread_term("caps", lambda caps: np.full_like(caps, POWER)), ["cap"]),
    "no weights": (misread_term("weights", lambda weights: None), ["weights"]),
}


def took_the_shortcut(prob):
    return not isinstance(prob.solver_stats.extra_stats, cm.ModelResult)


@pytest.mark.parametrize("name", RECOGNISED)
def test_a_true_reading_keeps_the_shortcut(name):
    build, want = RECOGNISED[name]
    prob = build()
    assert (prob.solve(method="cgp"), prob.status) == (approx(want, rel=1e-7), "optimal")
    assert took_the_shortcut(prob)


@pytest.mark.parametrize("misreading, name", [(key, name) for key, (_, names) in MISREADINGS.items() for name in names])
def test_a_misread_term_costs_only_the_shortcut(misreading, name, monkeypatch):
    MISREADINGS[misreading][0](monkeypatch)
    build, want = RECOGNISED[name]
    prob = build()
    assert (prob.solve(method="cgp"), prob.status) == (approx(want, rel=1e-7), "optimal")
    assert not took_the_shortcut(prob)


@pytest.mark.parametrize("most, status", [(0.5, "optimal"), (-1.0, "infeasible")])
def test_a_dropped_constraint_costs_only_the_shortcut(most, status, monkeypatch):
    read, dropped = rows.ModelRows.rest, []

    def all_but_the_last(model_rows):
        *kept, last = read(model_rows)
        dropped.append(last.original)
        return kept

    monkeypatch.setattr(rows.ModelRows, "rest", all_but_the_last)
    p = cp.Variable()
    prob = uplink(price=0.01, limits=lambda powers: [sum(powers) <= p, p <= POWER, cp.abs(p) <= most])
    want = water_filling(GAINS.ravel(), most) - 0.01 * most if most > 0 else -np.inf
    assert (prob.solve(method="cgp"), prob.status) == (approx(want, rel=1e-7), status)
    assert dropped[0] is prob.constraints[2] and not took_the_shortcut(prob)


def link(limits):
    """The limits get the power times `MARK`. The norm keeps the model from the recogniser."""
    Q, x = cp.Variable((2, 2), hermitian=True), cp.Variable()
    rate = cp.log_det(np.eye(2) + dagger(H[0]) @ Q @ H[0])
    return cp.Problem(cp.Maximize(rate + x), [Q >> 0, *limits(MARK * cp.real(cp.trace(Q)), x), cp.abs(Q[0, 1]) <= 9])


def linear(limits):
    p, x = cp.Variable(nonneg=True), cp.Variable()
    return cp.Problem(cp.Maximize(p + x), limits(MARK * p, x))


MARK = 1.25
LIMITS = {
    "optimal": lambda marked, x: [marked <= 5, x <= 1],
    "infeasible": lambda marked, x: [marked <= -1, x <= 1],
    "unbounded": lambda marked, x: [marked <= 5, x >= marked],
}
# name: the factor on the coefficients, and what is added to the constant
SLIPS = {
    "coefficient": (1.0001, 0),
    "lost coefficient": (0, 0),
    "sign": (-1, 0),
    "small constant": (1, 1e-4),
    "constant that tightens": (1, 10),
    "constant that loosens": (1, -10),
}


@pytest.mark.parametrize("status", LIMITS)
@pytest.mark.parametrize("build", [link, linear])
def test_a_true_compilation_proves_its_status(build, status):
    prob, best = build(LIMITS[status]), 1 + (water_filling(GAINS[0], 4) if build is link else 4)
    want = {"optimal": best, "infeasible": -np.inf, "unbounded": np.inf}[status]
    assert (prob.solve(method="cgp"), prob.status) == (approx(want, rel=1e-7), status)


@pytest.mark.parametrize(
    "build, status, slip",
    [*product([linear], LIMITS, SLIPS), *product([link], LIMITS, ["coefficient", "small constant"])],
)
def test_a_misread_row_costs_the_status(build, status, slip, monkeypatch):
    (factor, shift), read, planted = SLIPS[slip], compiler.map_of_affine_atom, []

    def misread(node, args):
        own = read(node, args)
        if any(isinstance(arg, cp.Constant) and np.array_equal(arg.value, MARK) for arg in node.args):
            planted.append(own := as_map(own))
            return LinearMap(own.entries, own.columns, factor * own.values, np.asarray(own.offset + shift))
        return own

    monkeypatch.setattr(compiler, "map_of_affine_atom", misread)
    prob = build(LIMITS[status])
    with pytest.warns(cm.UncertifiedWarning):
        prob.solve(method="cgp")
    assert planted and prob.status not in PROVEN
