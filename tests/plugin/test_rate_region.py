"""`RateRegion` in larger models, against every subset under Clarabel and against the array calls."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import schedules
from pytest import approx
from reference import by_subsets, gaussian, schedule_rates

import cvx_mimo as cm

pytestmark = pytest.mark.filterwarnings("ignore:.*may be inaccurate")

H = gaussian(np.random.default_rng(2), 3, 2, 2)
WORTH = np.array([1.0, 1.3, 2.0])
MODELS = {
    "utility": lambda r, p: (cp.Maximize(cp.sum(cp.log(r))), [p <= 10]),
    "floors": lambda r, p: (cp.Maximize(WORTH @ r), [r[0] >= 1.5, p <= 10]),
    "a user left idle": lambda r, p: (cp.Maximize(np.array([1e-3, 1, 2]) @ r), [r[2] <= 2, p <= 10]),
    "least power": lambda r, p: (cp.Minimize(p), [r >= WORTH]),
    "queues": lambda r, p: (cp.Minimize(cp.sum_squares(cp.pos(2 * WORTH - r)) + p / 10), [r[2] <= 2]),
}


def solved(prob, **options):
    value = prob.solve(method="cgp", **options)
    assert prob.status == "optimal"
    return value


def model(name, region=cm.RateRegion, **keywords):
    p = cp.Variable()
    cell = region(H, p, **keywords)
    rates, constraints = (cell.rates, cell.constraints) if region is cm.RateRegion else cell
    objective, limits = MODELS[name](rates, p)
    return cp.Problem(objective, limits + constraints), cell


@pytest.mark.parametrize("name", MODELS)
def test_values_duals_and_schedules_match_every_subset(name):
    (ours, cell), (theirs, _) = model(name), model(name, by_subsets)
    assert solved(ours) == approx(theirs.solve(cp.CLARABEL), rel=1e-6)
    assert ours.constraints[0].dual_value == approx(theirs.constraints[0].dual_value, rel=5e-3, abs=1e-4)
    schedule = cell.schedule
    attained = schedule_rates(H[None], schedule.Q[None], schedule.orders, schedule.shares)
    assert schedule.status == "optimal" and np.all(attained >= cell.rates.value * (1 - 1e-7))
    assert isinstance(ours.solver_stats.extra_stats, cm.Schedule)


@pytest.mark.parametrize("how", [{"method": "cgp"}, {"solver": cp.CLARABEL}])
def test_prices_are_the_duals_on_the_rates(how):
    prob, cell = model("utility")
    prob.solve(**how)
    assert cell.schedule.prices == approx(1 / cell.rates.value, rel=5e-3)
    assert cell.constraints[0].dual_value == approx(prob.constraints[0].dual_value, rel=1e-4)


@pytest.mark.parametrize("seed", [1, 2, 3, 4, 5, 6, 7, 8])
def test_a_slice_of_the_campaign(seed):
    assert schedules.attempt_embedded(seed)[1] == "certified"


@pytest.mark.parametrize("keywords", [{}, {"user_power": [1, 2, np.inf]}, {"user_power": 1.0}])
def test_validate_scores_the_conic_answers(keywords):
    assert cm.validate(model("utility", **keywords)[0]).agrees


def test_tones_and_unequal_antennas_under_a_conic_solver(rng):
    for channels, tones in (gaussian(rng, 3, 2, 1, 2), True), ([gaussian(rng, rx, 2) for rx in (1, 2)], False):
        cell = cm.RateRegion(channels, 5.0, tones=tones, user_power=3.0, noise=0.5)
        prob = cp.Problem(cp.Maximize(cp.min(cell.rates)), cell.constraints)
        want = cm.fair_rates(channels, 5.0, alpha=np.inf, tones=tones, user_power=3.0, noise=0.5).value
        assert [prob.solve(cp.CLARABEL), solved(prob)] == approx([want, want], rel=1e-5)


def test_regions_beside_other_terms():
    p = cp.Variable(3)
    cells = [cm.RateRegion(H, p[0]), cm.RateRegion(H[:2] / 2, p[1])]
    total = cp.sum(cells[0].rates) + cp.sum(cells[1].rates) + cm.sum_capacity(2 * H, p[2])
    prob = cp.Problem(cp.Maximize(total), [cp.sum(p) <= 20, *cells[0].constraints, *cells[1].constraints])
    assert solved(prob) == approx(cm.solve_tones([H, H * [[[0.5]], [[0.5]], [[0]]], 2 * H], 20.0).value, rel=1e-7)
    assert [type(each) for each in prob.solver_stats.extra_stats] == [cm.Result, cm.Schedule, cm.Schedule]
    assert "cm.RateRegion: 2 users" in cm.explain(prob)


def test_a_linear_objective_on_many_users_beside_another_term(rng):
    channels, worth, p = gaussian(rng, 16, 1, 16), np.linspace(1, 2, 16), cp.Variable()
    cell = cm.RateRegion(channels, 10.0)
    prob = cp.Problem(cp.Maximize(worth @ cell.rates + cm.sum_capacity(H, p)), [p <= 3, *cell.constraints])
    assert solved(prob) == approx(cm.solve(channels, 10.0, weights=worth).value + cm.solve(H, 3.0).value, rel=1e-7)
    assert prob.solver_stats.num_iters <= 20


def test_admission_with_booleans():
    cell, admitted = cm.RateRegion(H, 4.0), cp.Variable(3, boolean=True)
    fits = [code for code in np.ndindex(2, 2, 2) if cm.min_power(H, rates=1.6 * np.array(code)).power <= 4]
    prob = cp.Problem(cp.Maximize(WORTH @ admitted), [cell.rates >= 1.6 * admitted, *cell.constraints])
    assert 1 < len(fits) < 8 and solved(prob) == approx(max(WORTH @ code for code in fits))


def test_bits_per_joule_and_a_parameter():
    p, floor = cp.Variable(nonneg=True), cp.Parameter(nonneg=True, value=0.0)
    cell = cm.RateRegion(H, p)
    prob = cp.Problem(cp.Maximize(cp.sum(cell.rates) / (p + 2)), [cell.rates >= floor, *cell.constraints])
    plain = cp.Problem(cp.Maximize(cm.sum_capacity(H, p) / (p + 2)))
    assert solved(prob, qcp=True) == approx(solved(plain, qcp=True), rel=1e-6)
    floor.value = 3.0
    assert solved(prob, qcp=True) == approx(9 / (cm.min_power(H, rates=3.0).power + 2), rel=1e-3)


@pytest.mark.filterwarnings("ignore:cgp ended as unbounded:")
def test_statuses_and_silent_users():
    p = cp.Variable()
    cell = cm.RateRegion(H * np.array([1, 1, 0])[:, None, None], p)
    for limits, status in ([p <= 5, cell.rates[2] >= 1e-3], "infeasible"), ([p <= -1], "infeasible"), ([], "unbounded"):
        prob = cp.Problem(cp.Maximize(cp.sum(cell.rates)), limits + cell.constraints)
        prob.solve(method="cgp")
        assert (prob.status, cell.schedule) == (status, None)
    for power in (0.0, 5.0):
        prob = cp.Problem(cp.Maximize(cp.sum(cell.rates)), [p <= power, *cell.constraints])
        assert solved(prob) == approx(cm.solve(H[:2], power).value, rel=1e-7)


def test_a_region_that_does_not_bind_and_one_that_was_pickled():
    cell = pickle.loads(pickle.dumps(cm.RateRegion(H, 100.0)))
    assert solved(cp.Problem(cp.Maximize(cp.sum(cell.rates)), [cell.rates <= 0.1, *cell.constraints])) == approx(0.3)
    assert np.all(cell.schedule.rates >= 0.1) and cell.schedule.prices == approx(0, abs=1e-6)


def test_rates_are_attained_even_if_the_rounds_run_out():
    prob, cell = model("utility")
    with pytest.warns(UserWarning, match="user_limit"):
        value = prob.solve(method="cgp", max_iters=1)
    assert np.all(cell.rates.value <= cell.schedule.rates) and value < solved(prob)


def test_a_conic_solver_refuses_many_users_by_name():
    cell = cm.RateRegion(np.ones((9, 1, 2)), 1.0)
    with pytest.raises(cp.SolverError, match=r"limited to 8 users.*cgp"):
        cp.Problem(cp.Maximize(cp.min(cell.rates)), cell.constraints).solve(cp.SCS)
