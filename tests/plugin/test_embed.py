from functools import partial
from itertools import product
from types import SimpleNamespace

import clarabel
import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from reference import dagger, gaussian
from scipy.optimize import brentq, minimize_scalar
from support import assert_solves_like_clarabel

import cvx_mimo as cm
from cvx_mimo._plugin.embed import rest

pytestmark = pytest.mark.filterwarnings("ignore:.*may be inaccurate")

CELLS = gaussian(np.random.default_rng(3), 3, 3, 2, 2) * np.array([1.0, 0.5, 0.1])[:, None, None, None]
FORMS = ["atom", "pieces", "by hand"]


def capacities(form, powers, cells=CELLS, noise=1.0):
    rates, constraints = [], []
    for H, power in zip(cells, powers, strict=True):
        if form == "atom":
            rates.append(cm.sum_capacity(H, power, noise=noise))
        elif form == "pieces":
            cell = cm.SumPowerMAC(H, power, noise=noise)
            rates.append(cell.rate)
            constraints += cell.constraints
        else:
            Q = [cp.Variable((2, 2), hermitian=True) for _ in H]
            rates.append(cp.log_det(np.eye(2) + sum(dagger(h) @ q @ h for h, q in zip(H, Q, strict=True)) / noise))
            constraints += [sum(cp.real(cp.trace(q)) for q in Q) <= power, *(q >> 0 for q in Q)]
    return cp.hstack(rates), constraints


def model(kind, form, watt=1.0, nat=1.0):
    """Powers count in `watt` and rates in `nat`, which changes nothing but the numbers."""
    p = cp.Variable(3)
    rates, constraints = capacities(form, p, noise=watt)
    rates, budget = nat * rates, cp.sum(p) <= 6 * watt
    if kind == "shared budget":
        return cp.Problem(cp.Maximize(cp.sum(rates)), [budget, *constraints])
    if kind == "floors":
        return cp.Problem(cp.Minimize(p @ [1, 2, 1]), [rates >= nat * np.array([4, 3, 0.5]), *constraints])
    if kind == "max-min":
        return cp.Problem(cp.Maximize(cp.min(rates)), [budget, *constraints])
    if kind == "log rates":
        return cp.Problem(cp.Maximize(cp.sum(cp.log(rates))), [budget, *constraints])
    if kind == "priced power":
        return cp.Problem(cp.Maximize(cp.sum(rates) - 0.1 * nat * cp.sum_squares(p / watt)), constraints)
    flow = cp.Variable(3, nonneg=True)
    network = [flow <= rates, flow[0] + flow[1] <= 4 * nat, cp.SOC(cp.Constant(9 * watt), p)]
    return cp.Problem(cp.Maximize(flow @ [2, 2, 9] - 0.2 * nat / watt * cp.sum(p)), network + constraints)


KINDS = ["shared budget", "floors", "max-min", "log rates", "priced power", "network"]


@pytest.mark.parametrize("kind, form", list(product(KINDS, FORMS)))
def test_matches_clarabel(kind, form):
    prob = assert_solves_like_clarabel(partial(model, kind, form))
    assert [result.status for result in prob.solver_stats.extra_stats] == ["optimal"] * 3
    assert prob.value == approx(model(kind, "by hand").solve(solver="CLARABEL"), rel=1e-5)


@pytest.mark.parametrize("form", FORMS)
def test_matches_scs(form):
    assert cm.validate(model("floors", form)).agrees


@pytest.mark.parametrize("kind, form", list(product(KINDS, ["atom", "by hand"])))
@pytest.mark.parametrize("watt, nat", [(1e-13, 1.0), (1e-3, 3e7), (1e9, 1e-6)])
def test_units_do_not_matter(kind, form, watt, nat):
    prob, want = model(kind, form, watt, nat), model(kind, form).solve(method="cgp")
    want = {"floors": want * watt, "log rates": want + 3 * np.log(nat)}.get(kind, want * nat)
    assert (prob.solve(method="cgp"), prob.status) == (approx(want, rel=1e-6, abs=0), "optimal")


@pytest.mark.parametrize("db", [-100, -40, 40, 100])
def test_any_snr(db):
    power, p = 10 ** (db / 10), cp.Variable(2)
    rates, _ = capacities("atom", p, CELLS[:2])

    def loss(share):
        return -cm.solve(CELLS[0], share * power).value - cm.solve(CELLS[1], (1 - share) * power).value

    best = -min(minimize_scalar(loss, bounds=(0, 1)).fun, loss(1))
    assert cp.Problem(cp.Maximize(cp.sum(rates)), [cp.sum(p) <= power]).solve(method="cgp") == approx(
        best, rel=1e-7, abs=0
    )
    floor = rates[0] >= cm.solve(CELLS[0], power).value
    assert cp.Problem(cp.Minimize(cp.sum(p)), [floor]).solve(method="cgp") == approx(power, rel=1e-6, abs=0)


def test_traces_may_meet_the_rest_directly():
    def build():
        rates, constraints = capacities("by hand", [0, 0], CELLS[:2])
        spent = [constraints.pop(4).args[0], constraints.pop(0).args[0]]
        return cp.Problem(cp.Minimize(spent[0] + 2 * spent[1]), [cp.sum(rates) >= 7, sum(spent) <= 50, *constraints])

    assert_solves_like_clarabel(build)


@pytest.mark.parametrize("solver", ["SCS", "HIGHS"])
def test_other_master_solvers(solver):
    assert_solves_like_clarabel(partial(model, "floors", "atom"), solver=solver)


def test_on_off_variables_match_enumeration():
    p, on = cp.Variable(3), cp.Variable(3, boolean=True)
    rates, _ = capacities("atom", p)
    prob = cp.Problem(cp.Minimize(cp.sum(p) + 2 * cp.sum(on)), [cp.sum(rates) >= 8, p <= 30 * on])
    costs = []
    for pattern in product([0, 1], repeat=3):
        fixed = cp.Problem(cp.Minimize(cp.sum(p)), [cp.sum(rates) >= 8, p <= 30 * np.array(pattern)])
        costs.append(fixed.solve(method="cgp") + 2 * sum(pattern))
    assert (prob.solve(method="cgp"), prob.status) == (approx(min(costs), rel=1e-6), "optimal")
    assert prob.constraints[0].dual_value is None and set(np.round(on.value, 9)) <= {0, 1}


@pytest.mark.parametrize("form", FORMS)
def test_infeasible_and_unbounded_models_say_so(form):
    p, free = cp.Variable(), cp.Variable()
    rates, constraints = capacities(form, [p], CELLS[:1])
    most = cm.solve(CELLS[0], 1e7).value
    for share, status in [(0.9999, "optimal"), (1.0001, "infeasible")]:
        for aim, verdict in [(p, status), (free, status.replace("optimal", "unbounded"))]:
            prob = cp.Problem(cp.Minimize(aim), [rates >= share * most, p <= 1e7, *constraints])
            prob.solve(method="cgp")
            assert prob.status == verdict and (p.value is None) == (verdict != "optimal")
    prob = cp.Problem(cp.Maximize(rates[0]), constraints)
    assert (prob.solve(method="cgp"), prob.status) == (np.inf, "unbounded")
    assert cp.Problem(cp.Maximize(cp.minimum(rates[0], 7)), constraints).solve(method="cgp") == approx(7)
    assert cp.Problem(cp.Minimize(p), [rates >= 1, p >= 1e9, *constraints]).solve(method="cgp") == approx(1e9)


def test_power_that_is_too_dear_stays_unspent():
    p = cp.Variable(3)
    rates, _ = capacities("atom", p)
    prob = cp.Problem(cp.Maximize(cp.sum(rates) - 100 * cp.sum(p)))
    assert (prob.solve(method="cgp"), prob.status) == (approx(0, abs=1e-9), "optimal")


def test_a_run_out_of_rounds_is_a_limit():
    prob = model("floors", "atom")
    with pytest.warns(UserWarning, match="user_limit"):
        prob.solve(method="cgp", max_iters=1)
    assert prob.status == "user_limit"


def test_the_atom_as_an_expression():
    p, want = cp.Variable(value=2.0), cm.solve(CELLS[0], 2.0)
    atom = cm.sum_capacity(CELLS[0], p)
    assert (atom.value, atom.grad[p]) == approx((want.value, want.marginal))
    assert cm.sum_capacity(CELLS[0], cp.sqrt(p)).is_concave() and not cm.sum_capacity(CELLS[0], p**2).is_dcp()
    assert cp.Problem(cp.Maximize(cm.sum_capacity(CELLS[0], 2.0))).solve(method="cgp") == approx(want.value)
    least = brentq(lambda power: cm.solve(CELLS[0], power).value - 3, 0, 10)
    prob = cp.Problem(cp.Minimize(p), [cm.sum_capacity(CELLS[0], cp.sqrt(p)) >= 3])
    assert prob.solve(method="cgp") == approx(least**2, rel=1e-6)
    with pytest.raises(cp.error.DCPError):
        cp.Problem(cp.Maximize(cm.sum_capacity(CELLS[0], p**2)), [p <= 1, p >= 0]).solve(method="cgp")


def test_the_pieces_covariances_take_linear_limits():
    def build():
        cell = cm.SumPowerMAC(CELLS[0], 1.0)
        return cp.Problem(cp.Maximize(cell.rate), [*cell.constraints, cp.real(cell.Q[0][0, 0]) <= 0.01])

    assert "cm.solve_downlink" in cm.explain(assert_solves_like_clarabel(build, duals=False))


A, B = cm.rayleigh(3, 2, 3, rng=0), cm.rayleigh(3, 2, 3, rng=1)
C = cm.sum_capacity


def at(H, power):
    return cm.solve(H, power).value


def least(H, rate):
    return cm.min_power(H, sum_rate=rate).power


def fair_share(gain):
    return at(A, 10 * gain**2 / (1 + gain**2))


# Each takes a vector p and a scalar x, and gives an objective to maximise, constraints, and the optimum.
BADLY_SCALED = {
    "loose bound": lambda p, x: (C(A, p[0]) + x - x**2, [p <= 5, x <= 1e9], at(A, 5) + 0.25),
    "loose and tight bounds": lambda p, x: (C(A, p[0]) - cp.abs(x - 1), [p <= 5, x <= 1e12, x >= 2], at(A, 5) - 1),
    "loose attribute": lambda p, x: (-(q := cp.Variable(bounds=[0, 1e12])), [C(A, q) >= 5], -least(A, 5)),
    "loose row": lambda p, x: (C(A, p[0]) + C(B, p[1]), [p[1] <= 9, p <= np.array([1, 1e15])], at(A, 1) + at(B, 9)),
    "infinite row": lambda p, x: (C(A, p[0]), [p <= np.array([1, np.inf])], at(A, 1)),
    "rows in two units": lambda p, x: (
        -cp.sum(p), [cp.hstack([2e7 * C(A, p[0]), p[1]]) >= np.array([1e8, 3]), C(B, p[1]) >= 1], -least(A, 5) - 3
    ),
    "entries in three units": lambda p, x: (
        cp.sum(cp.log(cp.hstack([x, p]))), [x <= C(A, 5.0), p <= np.array([1e-3, 1e9])], np.log(1e6 * at(A, 5))
    ),
    "a weak cell": lambda p, x: (cp.minimum(C(A, p[0]), C(1e-4 * A, p[1])), [cp.sum(p) <= 10], fair_share(1e-4)),
    "a very weak cell": lambda p, x: (cp.minimum(C(A, p[0]), C(1e-6 * A, p[1])), [cp.sum(p) <= 10], fair_share(1e-6)),
    "loose ceiling": lambda p, x: (
        cp.sum(cp.minimum(cp.hstack([C(A, p[0]), C(B, p[1])]), np.array([2, 1e12]))), [p <= 5], 2 + at(B, 5)
    ),
    "huge penalty": lambda p, x: (-p[0] - 1e12 * x, [C(A, p[0]) + x >= 5, x >= 0], -least(A, 5)),
    "tiny regulariser": lambda p, x: (x - 1e-12 * p[0], [x <= C(A, p[0]), p <= 5], at(A, 5)),
    "tiny objective": lambda p, x: (-cp.exp(-C(A, p[0])), [p <= 1000], -np.exp(-at(A, 1000))),
    "avoided slack": lambda p, x: (1 - x, [C(A, p[0]) + x >= 2, x >= 0, p <= 5], 1),
    "nothing to do": lambda p, x: (1 - cp.sum(p) - x, [C(A, p[0]) + C(B, p[1]) >= 0, x >= 0, p <= 5], 1),
    "rows of a minimum": lambda p, x: (
        cp.sum(cp.min(cp.vstack([cp.hstack([C(A, p[0]), C(B, p[1])]), np.array([1e9, 1])]), axis=0)),
        [p <= 5], at(A, 5) + 1,
    ),
    "a finite set": lambda p, x: (-x, [cp.FiniteSet(x, [1, 5, 10, 20]), C(A, x) >= 5], -10),
    "big M": lambda p, x: (
        -cp.sum(p) - 5 * cp.sum(on := cp.Variable(2, boolean=True)),
        [C(3e-3 * A, p[0], noise=1e-13) + C(3e-3 * B, p[1], noise=1e-13) >= 3, p <= 40 * on], -5,
    ),
    "whole units of power": lambda p, x: (-(n := cp.Variable(integer=True)), [C(1e3 * A, n) >= 12], -1),
    "infeasible beside a weak cell": lambda p, x: (
        -cp.sum(p), [C(A, p[0]) >= 4, C(1e-4 * B, p[1]) >= 4, p[0] <= 1.5], -np.inf
    ),
    "infeasible beside a peer": lambda p, x: (-cp.sum(p), [C(A, p[0]) >= 4, C(B, p[1]) >= 4, p[0] <= 1.5], -np.inf),
    "unbounded in a small term": lambda p, x: (1e9 * C(A, p[0]) + x, [p <= 1], np.inf),
    "unbounded in a logarithm": lambda p, x: (C(A, p[0]) + cp.log(x), [p <= 1], np.inf),
}  # fmt: skip


@pytest.mark.filterwarnings("ignore:.*still improves")
@pytest.mark.parametrize("name", BADLY_SCALED)
def test_badly_scaled_models(name):
    objective, constraints, want = BADLY_SCALED[name](cp.Variable(2), cp.Variable())
    prob = cp.Problem(cp.Maximize(objective), constraints)
    status = {np.inf: "unbounded", -np.inf: "infeasible"}.get(want, "optimal")
    assert (prob.solve(method="cgp"), prob.status) == (approx(want, rel=1e-6, abs=0), status)


def test_a_point_that_breaks_a_constraint_is_not_optimal(monkeypatch):
    write = rest.write_variable
    monkeypatch.setattr(rest, "write_variable", lambda variable, value: write(variable, 1.01 * value))
    prob = model("shared budget", "atom")
    with pytest.warns(cm.UncertifiedWarning, match="breaks a constraint"):
        prob.solve(method="cgp")
    assert prob.status == "optimal_inaccurate"


def test_a_master_that_jams_is_tried_again_with_shorter_steps(monkeypatch):
    want, real_solver = model("log rates", "atom").solve(method="cgp"), clarabel.DefaultSolver
    jam = SimpleNamespace(status="InsufficientProgress", x=[], z=[], r_prim=1.0, r_dual=1.0)

    def jamming(*data):
        return real_solver(*data) if data[-1].max_step_fraction < 0.9 else SimpleNamespace(solve=lambda: jam)

    monkeypatch.setattr(clarabel, "DefaultSolver", jamming)
    prob = model("log rates", "atom")
    assert (prob.solve(method="cgp"), prob.status) == (approx(want), "optimal")


def test_a_start_reaches_a_lone_capacity_atom():
    best = cm.solve(CELLS[0], 5.0, tol=1e-12)
    prob = cp.Problem(cp.Maximize(cm.sum_capacity(CELLS[0], 5.0)))
    assert prob.solve(method="cgp", start=best.Q) == approx(best.value)
    assert prob.solver_stats.extra_stats.iterations == 0 < best.iterations
