"""Schedules, regions and floors under limits on the base station."""

import pickle

import cvxpy as cp
import limited_schedules
import numpy as np
import pytest
from pytest import approx
from reference import dagger, gaussian

import cvx_mimo as cm

APART = np.array([[[2.0, 0, 0]], [[0, 1.0, 1.0]]])
"""At antenna powers p, the users get ``log(1 + 4 p_0)`` and ``log(1 + (√p_1 + √p_2)²)``."""


def test_a_slice_of_the_campaign():
    seeds = [seed for seed in range(200) if limited_schedules.cell_of(seed)[0].H.size <= 48]
    runs = [limited_schedules.attempt(seed) for seed in seeds]
    assert len({aim for aim, _, _ in runs}) == 5 and {outcome for _, outcome, _ in runs} == {"certified"}


def test_the_campaign_s_judge_refuses_a_schedule_for_the_total():
    H, limits = cm.rayleigh(3, 1, 3, rng=0)[None], [(np.diag(row), 1.0) for row in np.eye(3)]
    loose = cm.fair_rates(H, 3.0, tones=True)
    with pytest.raises(AssertionError, match="a limit is broken"):
        limited_schedules.check_fair(loose, limited_schedules.Cell(H, None, limits, np.ones(3)), 1.0)


def test_closed_forms():
    fair = cm.fair_rates(APART, antenna_power=[1, 1, 4])
    assert fair.rates == approx(np.log([5, 10]), rel=3e-6) and fair.power == np.inf and len(fair.limit_prices) == 3
    least = cm.min_power(APART, rates=np.log([5, 10]), antenna_power=[2, 1, 9])
    assert least.power == approx(1 + 1 + 4, rel=3e-6) and least.limit_prices == approx([1, 0, 1, 0], abs=1e-3)
    with pytest.raises(ValueError, match="no power within antenna_power and limits reaches the rates"):
        cm.min_power(APART, rates=np.log([5.01, 2]), antenna_power=1.0)
    with pytest.raises(ValueError, match="user 0, who has a channel that a limit of zero forbids"):
        cm.fair_rates(APART, antenna_power=[0, 1, 1])


def test_limit_prices_are_slopes(rng):
    H, limits = gaussian(rng, 5, 1, 3), np.array([0.5, 1, 2])

    def value(limits):
        return cm.fair_rates(H, antenna_power=limits, tol=1e-9).value

    slopes = [(value(limits + step) - value(limits - step)) / 2e-3 for step in 1e-3 * np.eye(3)]
    assert cm.fair_rates(H, antenna_power=limits).limit_prices == approx(slopes, rel=1e-3)


@pytest.mark.parametrize("total", [None, 2.5, "variable"])
def test_a_region_agrees_with_the_calls_on_arrays(rng, total):
    H, limits, p = gaussian(rng, 4, 1, 3), {"antenna_power": [0.5, 1, 2]}, cp.Variable()
    cell, power = cm.RateRegion(H, p if total == "variable" else total, **limits), total and 2.5
    fair = cm.fair_rates(H, power, **limits)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.log(cell.rates))), [p <= 2.5, *cell.constraints])
    assert np.exp(problem.solve(method="cgp") / 4) == approx(fair.value, rel=2e-6) and problem.status == "optimal"
    assert cell.schedule.limit_prices == approx(4 * fair.limit_prices / fair.value, rel=1e-2, abs=1e-4)
    for link in cell.schedule.downlink():
        assert np.all(link.covariances.sum(axis=0).diagonal().real <= np.array([0.5, 1, 2]) * (1 + 1e-9))
    beyond = cp.Problem(cp.Maximize(0), [cell.rates >= 1.01 * fair.rates, p <= 2.5, *cell.constraints])
    beyond.solve(method="cgp")
    assert beyond.status == "infeasible"
    with pytest.raises(cp.SolverError, match="has no conic form"):
        problem.solve(cp.CLARABEL)


def test_only_a_user_with_a_free_antenna_has_no_bound():
    cell = cm.RateRegion(APART, cp.Variable(), antenna_power=[1, 1, np.inf])
    assert cp.Problem(cp.Maximize(cell.rates[0]), cell.constraints).solve(method="cgp") == approx(np.log(5))
    assert cp.Problem(cp.Maximize(cell.rates[1]), cell.constraints).solve(method="cgp") == np.inf


def test_floors_on_one_link_against_clarabel(rng):
    h, beams = gaussian(rng, 2, 4), [dagger(a) @ a for a in gaussian(rng, 2, 1, 4)]
    floors, Q = [(A, 1.5 * np.trace(A).real) for A in beams], cp.Variable((4, 4), hermitian=True)
    limits = [Q >> 0, cp.real(cp.diag(Q)) <= 1, *(cp.real(cp.trace(A @ Q)) >= b for A, b in floors)]
    want = cp.Problem(cp.Maximize(cp.log_det(np.eye(2) + h @ Q @ dagger(h))), limits).solve(cp.CLARABEL)
    link = cm.solve_downlink(h[None], antenna_power=1.0, floors=floors)
    assert link.value == approx(want, rel=1e-5) and link.value < cm.solve_downlink(h[None], antenna_power=1.0).value


def test_a_floor_that_nobody_hears_gets_a_probe():
    floors = [(np.diag([0, 2.0]), 6.0)]
    link = cm.solve_downlink([[[1.0, 0]]], 10.0, floors=floors)
    assert link.value == approx(np.log(8)) and link.probe == approx(np.diag([0, 3.0]), abs=1e-5)
    assert link.prices == approx([1 / 8, -1 / 16], rel=1e-4)
    assert np.vdot(floors[0][0], cm.solve_downlink([[[0.0, 0]]], 10.0, floors=floors).probe) == approx(6)
    assert not cm.solve_downlink([[[1.0, 0]]], 10.0).probe.any()


def test_floors_that_are_out_of_reach_only_together():
    floors = [(np.diag(row), 0.625) for row in np.eye(2)]
    with pytest.raises(ValueError, match=r"floors are out of reach: .* at most 0\.80?\d* of each"):
        cm.solve_downlink([[[1.0, 2.0]]], 1.0, floors=floors)


def test_a_sum_rate_near_zero_is_certified():
    assert cm.solve_downlink(1e-4 * cm.rayleigh(6, 2, 6, rng=0), antenna_power=1.0).status == "optimal"


@pytest.mark.parametrize("seed", range(4))
def test_one_capped_user_sets_the_max_min_rate(seed):
    H = cm.rayleigh(3, 1, 3, rng=seed)
    fair = cm.fair_rates(H, 50.0, limits=[(dagger(H[0]) @ H[0], 0.5)], alpha=np.inf)
    assert fair.status == "optimal" and fair.value == approx(np.log(1.5))


@pytest.mark.parametrize("share", [0.5, 0.9, 0.99])
def test_a_user_with_rate_to_spare_keeps_its_antennas_limits(share):
    """User 0 has an antenna to itself, and sets the max-min rate. User 1 could have ``1 / share`` of that."""
    H = np.zeros((8, 2, 1, 4), complex)
    H[:, 0, 0, 0], H[:, 1, 0, 1:] = 1, cm.rayleigh(8, 1, 3, rng=0)[:, 0] * np.logspace(0, -2, 8)[:, None]
    level = share * cm.solve_downlink(H[:, 1:], antenna_power=1.0, tones=True).value
    fair = cm.fair_rates(H, antenna_power=[8 * np.expm1(level / 8), 1, 1, 1], alpha=np.inf, tones=True)
    assert fair.status == "optimal" and fair.value == approx(level)


@pytest.mark.parametrize("seed", range(12))
def test_max_min_in_a_network_whose_users_hear_few_sites(seed):
    rng = np.random.default_rng(seed)
    hears = np.eye(4, 6) + 0.3 * (rng.random((4, 6)) < 0.15)
    H = gaussian(rng, 4, 4, 1, 6) * hears[:, None]
    limits = [(np.diag(antenna), 10 ** rng.uniform(0, 2)) for antenna in np.eye(6)]
    fair = cm.fair_rates(H, limits=limits, alpha=np.inf, tones=True)
    assert fair.status == "optimal"
    limited_schedules.check_fair(fair, limited_schedules.Cell(H, None, limits, np.ones(4)), np.inf)


@pytest.mark.parametrize("seed", [310278, 311215, 311429])
def test_problems_of_the_campaign_in_which_some_limits_have_no_price(seed):
    assert limited_schedules.attempt(seed)[1] == "certified"


@pytest.mark.parametrize(("antenna_power", "want"), [(1.0, 0.6), (0.0, 0.0)])
def test_rates_inside_a_region(antenna_power, want):
    cell = cm.RateRegion(APART, antenna_power=antenna_power)
    problem = cp.Problem(cp.Maximize(cp.sum(cell.rates)), [cell.rates <= 0.3, *cell.constraints])
    assert problem.solve(method="cgp") == approx(want) and problem.status == "optimal"


def test_floors_where_one_stream_of_many_earns_nearly_all(rng):
    H = 1e-2 * np.logspace(0, -4, 12)[:, None, None] * gaussian(rng, 16, 12, 2, 2)
    H[1:] *= 1e-2
    link = cm.solve_downlink(H, 1.0, floors=[(np.eye(2), 0.5)], tones=True)
    assert link.status == "optimal" and link.value == approx(cm.solve_tones(H, 1.0).value)


def test_a_solved_region_is_stored_without_private_names(rng):
    cell = cm.RateRegion(gaussian(rng, 2, 1, 2), antenna_power=1.0)
    cp.Problem(cp.Maximize(cp.sum(cp.log(cell.rates))), cell.constraints).solve(method="cgp")
    stored = pickle.dumps(cell)
    assert b"cvx_mimo._" not in stored and pickle.loads(stored).schedule.rates == approx(cell.schedule.rates)
