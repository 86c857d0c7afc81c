import numpy as np
import pytest
from pytest import approx
from reference import dagger, gaussian, interval

from cvx_mimo._core.arrays import inner
from cvx_mimo._core.rate import Rate


@pytest.fixture(params=[None, np.array([1.0, 3, 0.5, 3, 0])], ids=["sum", "weighted"])
def point(request, rng):
    H, A, D = gaussian(rng, 1, 5, 2, 3), gaussian(rng, 1, 5, 2, 2), gaussian(rng, 1, 5, 2, 2)
    return H, request.param, A @ dagger(A) + 0.1 * np.eye(2), D + dagger(D)


def test_value(point):
    H, weights, Q, _ = point
    assert Rate.at(H, weights, Q).value == approx(interval(H[0], Q[0], 100, weights=weights)[0], rel=1e-12)


def test_derivatives_against_finite_differences(point):
    H, weights, Q, D = point
    here, up, down = (Rate.at(H, weights, Q + step * D) for step in (0, 1e-6, -1e-6))
    assert inner(here.gradient, D) == approx((up.value - down.value) / 2e-6, rel=1e-7)
    assert here.curvature(D) == approx((down.gradient - up.gradient) / 2e-6, abs=1e-7)
