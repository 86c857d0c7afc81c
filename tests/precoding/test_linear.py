import numpy as np
import pytest
from pytest import approx
from reference import dagger, downlink_objective, gaussian
from scipy.linalg import null_space
from support import water_filling

import cvx_mimo as cm


def test_one_antenna_a_user_inverts_the_channel(rng):
    H = gaussian(rng, 4, 6)
    gains = 1 / np.diag(np.linalg.inv(H @ dagger(H))).real
    link = cm.zero_forcing(1e-6 * H[:, None], 3.0, noise=1e-12)
    assert link.value == approx(water_filling(gains, 3.0)) and link.order is None


@pytest.mark.parametrize("kind", ["plain", "twins", "rank one", "silent", "weak", "crowded"])
def test_block_diagonalisation(rng, kind):
    H = gaussian(rng, 3, 2, 5 if kind == "crowded" else 7)
    H[0] = {"twins": 2j * H[1], "rank one": H[0, [0, 0]], "silent": 0, "weak": 1e-9 * H[0]}.get(kind, H[0])
    link, gains = cm.zero_forcing(H, 10.0), []
    for k, W in enumerate(link.precoders):
        others = np.vstack([h / (np.abs(h).max() or 1) for h in np.delete(H, k, axis=0)])
        assert np.abs(others @ W).max(initial=0) < 1e-12
        gains += list(np.linalg.svd(H[k] @ null_space(others), compute_uv=False) ** 2)
    assert link.value == approx(water_filling(gains, 10.0)) and link.value <= cm.solve(H, 10.0).value
    assert kind != "twins" or not link.rates[:2].any()


def test_too_many_users_cannot_be_separated(rng):
    with pytest.raises(ValueError, match=r"separate no user.*20000 receive antennas"):
        cm.zero_forcing(gaussian(rng, 10_000, 2, 4), 1.0)


@pytest.mark.parametrize("dirty_paper", [False, True])
def test_rates_of_given_precoders(rng, dirty_paper):
    H, W = [gaussian(rng, 1 + k % 3, 3) for k in range(12)], [gaussian(rng, 3, k % 4) for k in range(12)]
    order = rng.permutation(12) if dirty_paper else None
    want = downlink_objective(H, [w @ dagger(w) / 0.5 for w in W], order)
    assert cm.downlink_rates(H, W, noise=0.5, order=order) == approx(want, abs=1e-12)


@pytest.mark.parametrize(
    "precoders", [np.ones((3, 3)), np.ones((2, 3, 1)), np.ones((3, 1, 3)), np.full((3, 3, 1), np.nan)]
)
def test_misshapen_precoders(precoders):
    with pytest.raises(ValueError, match="precoders"):
        cm.downlink_rates(np.ones((3, 1, 3)), precoders)
