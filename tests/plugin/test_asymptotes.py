"""Limits that are approached and never attained, where a point that drifts off makes any error look small."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import cvx_mimo as cm

pytestmark = pytest.mark.filterwarnings("ignore::cvx_mimo.UncertifiedWarning")

# Each is concave in b, and rises towards c.
CURVES = {
    "rate at a bandwidth": lambda b, c: -cp.rel_entr(b, b + c),
    "mean": lambda b, c: cp.geo_mean(cp.hstack([b, b + 2 * c])) - b,
    "norm": lambda b, c: c + b - cp.norm(cp.hstack([b, c])),
    "eigenvalue": lambda b, c: c + b - cp.lambda_max(cp.bmat([[b, c], [c, 0]])),
}
on_each_curve = pytest.mark.parametrize("curve", CURVES.values(), ids=CURVES)


def assert_approaches(prob, limit):
    value = prob.solve(method="cgp")
    assert prob.status in ("optimal", "optimal_inaccurate")
    assert value == approx(limit, rel=3e-6 if prob.status == "optimal" else 1e-3)


@pytest.mark.parametrize("limit", [0.03, 1.0, 70.0])
def test_the_rate_at_infinite_bandwidth(limit):
    bandwidth = cp.Variable()
    assert_approaches(cp.Problem(cp.Maximize(-cp.rel_entr(bandwidth, bandwidth + limit))), limit)


@on_each_curve
def test_the_limit_of_a_constraint(curve):
    b, level = cp.Variable(), cp.Variable()
    assert_approaches(cp.Problem(cp.Maximize(level), [level <= curve(b, 5.0)]), 5.0)


def test_a_limit_beside_a_capacity():
    b, level, power = cp.Variable(), cp.Variable(), cp.Variable()
    objective = cp.Maximize(level + cm.sum_capacity([[[1.0]]], power))
    assert_approaches(cp.Problem(objective, [level <= -cp.rel_entr(b, b + 1), power <= 1]), 1 + np.log(2))


def test_the_limit_of_a_matrix_inequality():
    b, level = cp.Variable(), cp.Variable()
    assert_approaches(cp.Problem(cp.Maximize(level), [cp.bmat([[b, level + b], [level + b, b + 2]]) >> 0]), 1.0)


@on_each_curve
@pytest.mark.parametrize("floor", [1.0001, 1.3])
def test_a_floor_above_the_limit_is_never_met(curve, floor):
    b = cp.Variable(nonneg=True)
    for objective in (cp.Minimize(0), cp.Maximize(b)):
        prob = cp.Problem(objective, [curve(b, 1.0) >= floor])
        prob.solve(method="cgp")
        assert prob.status not in ("optimal", "unbounded")


def test_a_point_that_drifts_off_far_below_its_floor_is_not_returned():
    b, power, other_power = cp.Variable(nonneg=True), cp.Variable(), cp.Variable()
    limits = [-cp.rel_entr(b, b + power) >= 1.3, power <= 1, other_power <= 1]
    prob = cp.Problem(cp.Maximize(cm.sum_capacity([[[1.0]]], other_power)), limits)
    prob.solve(method="cgp")
    assert prob.status in ("infeasible", "infeasible_inaccurate")
    assert b.value is None


def test_a_floor_just_below_the_limit_is_met_far_away():
    b, shortfall = cp.Variable(), 1e-4
    prob = cp.Problem(cp.Minimize(b), [CURVES["norm"](b, 1.0) >= 1 - shortfall])
    assert (prob.solve(method="cgp"), prob.status) == (approx((1 / shortfall - shortfall) / 2, rel=1e-6), "optimal")


@pytest.mark.parametrize("most_bandwidth", [1e6, 1e9])
def test_plenty_of_bandwidth_does_not_make_up_for_power(most_bandwidth):
    gains, bandwidths, powers = np.array([1.0, 2.0, 5.0]), cp.Variable(3, nonneg=True), cp.Variable(3, nonneg=True)
    rates = -cp.rel_entr(bandwidths, bandwidths + cp.multiply(gains, powers))
    limits = [rates >= 1, cp.sum(bandwidths) <= most_bandwidth]
    least_power = np.sum(1 / gains)
    assert_approaches(cp.Problem(cp.Minimize(cp.sum(powers)), limits), least_power)
    too_little = cp.Problem(cp.Minimize(0), [*limits, cp.sum(powers) <= 0.99 * least_power])
    too_little.solve(method="cgp")
    assert too_little.status != "optimal"


@on_each_curve
def test_a_floor_a_millionth_below_the_limit_is_not_called_infeasible(curve):
    b = cp.Variable(nonneg=True)
    prob = cp.Problem(cp.Minimize(b), [curve(b, 1.0) >= 1 - 1e-6])
    prob.solve(method="cgp", max_iters=60)
    assert prob.status != "infeasible"


LEVELS = {name: lambda level, b, c, curve=curve: level <= curve(b, c) for name, curve in CURVES.items()} | {
    "exponential cone": lambda level, b, c: cp.constraints.ExpCone(level, b, b + c),
    "matrix inequality": lambda level, b, c: cp.bmat([[b, level + b], [level + b, b + 2 * c]]) >> 0,
}


@pytest.mark.parametrize("under_curve", LEVELS.values(), ids=LEVELS)
@pytest.mark.parametrize("most", [1e6, 1e10])
def test_a_loose_bound_does_not_hide_a_floor_above_the_limit(under_curve, most):
    b, c, level = cp.Variable(nonneg=True), cp.Variable(), cp.Variable()

    def status(objective, floor):
        prob = cp.Problem(objective, [under_curve(level, b, c), b <= most, c <= 1, level >= floor])
        prob.solve(method="cgp")
        return prob.status

    for objective in (cp.Minimize(0), cp.Maximize(b)):
        assert status(objective, floor=1.1) not in ("optimal", "unbounded")
        assert status(objective, floor=0.9) == "optimal"


@pytest.mark.parametrize("under_curve", LEVELS.values(), ids=LEVELS)
def test_an_unproven_point_under_a_loose_bound_is_not_offered_for_a_floor_above_the_limit(under_curve):
    b, c, level = cp.Variable(nonneg=True), cp.Variable(), cp.Variable()
    prob = cp.Problem(cp.Minimize(b), [under_curve(level, b, c), b <= 1e13, c <= 1, level >= 1.5])
    prob.solve(method="cgp")
    assert prob.status in ("infeasible", "infeasible_inaccurate")
    assert level.value is None


@pytest.mark.parametrize("most", [2e13, 1e15])
def test_a_power_is_no_rounding_error_beside_a_huge_bandwidth(most):
    b, power, level = cp.Variable(nonneg=True), cp.Variable(), cp.Variable()
    prob = cp.Problem(cp.Maximize(b), [level <= -cp.rel_entr(b, b + power), b <= most, power <= 1, level >= 1.02])
    prob.solve(method="cgp", max_iters=60)
    assert prob.status != "optimal"


def test_an_equality_between_huge_powers_is_held_only_to_its_rounding():
    H, floor = cm.rayleigh(3, 2, 3, rng=0), 3 * np.log(1e14)
    powers, drawn = cp.Variable(3, nonneg=True), cp.Variable()
    floors = [cm.sum_capacity(H[cell : cell + 2], powers[cell]) >= floor for cell in range(2)]
    prob = cp.Problem(cp.Minimize(drawn), [drawn == cp.sum(powers) / 0.35 + 10, *floors])
    prob.solve(method="cgp")
    assert prob.status == "optimal"
    assert [cm.solve(H[cell : cell + 2], powers.value[cell]).value for cell in range(2)] == approx([floor] * 2)
