from functools import partial
from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from reference import dagger, gaussian
from scipy.optimize import brentq, minimize_scalar
from support import assert_solves_like_clarabel

import cvx_mimo as cm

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
    with pytest.warns(UserWarning, match="still improves"):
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


def test_a_limit_on_the_pieces_covariances_is_refused():
    cell = cm.SumPowerMAC(CELLS[0], 1.0)
    for constraints in ([*cell.constraints, cp.real(cell.Q[0][0, 0]) <= 0.1], cell.constraints[:-1]):
        with pytest.raises(cm.StructureError):
            cp.Problem(cp.Maximize(cell.rate), constraints).solve(method="cgp")
