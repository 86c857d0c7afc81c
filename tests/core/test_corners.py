import numpy as np
import pytest
from pytest import approx
from reference import dagger, gaussian, schedule_rates

from cvx_mimo._core.corners import Corners


@pytest.mark.parametrize("gain", [1e-5, 1.0, 1e3])  # the last is past the SNR at which the Gram matrix is formed
def test_rates_and_their_slopes_in_each_power(rng, gain):
    H, V, order = gain * gaussian(rng, 2, 5, 2, 3), gaussian(rng, 2, 5, 2, 2), rng.permutation(5)
    corners = Corners.of(H, V @ dagger(V))
    rates, slopes = corners.with_slopes(order)
    assert rates == approx(schedule_rates(H, V @ dagger(V), order[None], np.ones(1)), rel=1e-9, abs=0)
    steps = np.exp(1e-5 * np.eye(5))
    differences = [corners.scaled(step).at(order) - corners.scaled(1 / step).at(order) for step in steps]
    assert slopes == approx(np.transpose(differences) / 2e-5, abs=1e-8 * rates.max())
