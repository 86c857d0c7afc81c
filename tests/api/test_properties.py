"""What must hold for any channels."""

import numpy as np
import pytest
from pytest import approx
from reference import awkward_problem, gaussian

import cvx_mimo as cm


@pytest.fixture(params=range(1000, 1040))
def case(request):
    rng = np.random.default_rng(request.param)
    H, power, _ = awkward_problem(rng)
    H = H[:25, :4, :8]
    return rng, H, power, cm.solve(H, power)


def overlap(first, second):
    return max(first.value, second.value) <= min(first.upper_bound, second.upper_bound) * (1 + 1e-11)


def test_the_order_of_users_does_not_matter(case):
    rng, H, power, result = case
    assert overlap(cm.solve(rng.permutation(H), power), result)


def test_unitary_rotations_do_not_matter(case):
    rng, H, power, result = case
    users, rx, tx = H.shape
    turned = np.linalg.qr(gaussian(rng, users, rx, rx))[0] @ H @ np.linalg.qr(gaussian(rng, tx, tx))[0]
    assert overlap(cm.solve(turned, power), result)


def test_units_do_not_matter(case):
    rng, H, power, result = case
    gain, watt = 10 ** rng.uniform(-20, 20, 2)
    other = cm.solve(gain * H, watt * power, noise=watt * gain**2)
    assert overlap(other, result) and other.marginal * watt == approx(result.marginal, rel=1e-3, abs=0)


def test_capacity_is_increasing_and_concave(case):
    _, H, power, result = case
    less, more = cm.solve(H, 0.5 * power), cm.solve(H, 1.5 * power)
    assert less.value <= result.value <= more.value
    assert less.value + more.value <= 2 * result.upper_bound
    assert more.value - result.upper_bound <= 0.5 * power * result.marginal + 1e-8 * result.value


def test_a_new_user_never_lowers_capacity(case):
    rng, H, power, result = case
    assert cm.solve([*H, gaussian(rng, 1, H.shape[2])], power).upper_bound >= result.value


def test_the_engine_and_the_numpy_loop_agree(case):
    _, H, power, result = case
    other = cm.solve(H, power, algorithm="cgp-numpy")
    assert (result.status, other.status) == ("optimal", "optimal") and overlap(other, result)


def test_uplink_and_downlink_rates_are_equal(case):
    rng, H, power, result = case
    assert result.downlink().rates == approx(result.rates, abs=1e-9 * result.value)
    link = result.downlink(rng.permutation(len(H)))
    assert cm.downlink_rates(H, link.precoders, order=link.order).sum() == approx(result.value, rel=1e-9, abs=0)
    assert np.einsum("kaa->", link.covariances).real <= power * (1 + 1e-10)
