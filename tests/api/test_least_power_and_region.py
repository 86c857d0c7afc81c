import numpy as np
import pytest
from pytest import approx
from reference import gaussian
from support import assert_optimal

import cvx_mimo as cm


@pytest.mark.parametrize("power", [0, 1e-9, 1.0, 1e12])
@pytest.mark.parametrize("rank", [1, 6])
def test_min_power_inverts_capacity(rng, power, rank):
    H = gaussian(rng, 9, 2, rank) @ gaussian(rng, rank, 6)
    rate = cm.solve(H, power, noise=0.5).value
    result = cm.min_power(H, sum_rate=rate, noise=0.5)
    assert result.value >= rate and result.power == approx(power, rel=1e-7, abs=0)
    assert_optimal(result, H, result.power, noise=0.5)


@pytest.mark.parametrize("gain, rate", [(0, 1), (1, 1e4), (1, -1), (1, np.inf)])
def test_unreachable_rates(rng, gain, rate):
    with pytest.raises(ValueError, match="sum_rate"):
        cm.min_power(gain * gaussian(rng, 3, 2, 2), sum_rate=rate)


def test_the_degraded_region_has_its_closed_form():
    rates = cm.capacity_region([[[2.0]], [[1.0]]], 5.0).rates
    strong = np.expm1(rates[:, 0]) / 4
    assert rates[:, 1] == approx(np.log(6 / (1 + strong)), abs=1e-7)
    assert (len(rates), rates[0], rates[-1]) == (33, approx([np.log(21), 0]), approx([0, np.log(6)]))


def test_the_region_holds_both_ends_of_its_flat_face(rng):
    H = gaussian(rng, 2, 2, 3)
    region, best = cm.capacity_region(H, 10.0, points=9), cm.solve(H, 10.0)
    for order in ([0, 1], [1, 0]):
        assert np.abs(region.rates - best.downlink(order).rates).max(axis=1).min() < 1e-6
    assert np.all(np.diff(region.rates, axis=0) * [-1, 1] >= -1e-7)
    with pytest.raises(ValueError, match="two users"):
        cm.capacity_region(H[:1], 10.0)
