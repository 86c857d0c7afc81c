import pickle

import numpy as np
import pytest
from pytest import approx
from reference import dagger, downlink_objective, gaussian

import cvx_mimo as cm


@pytest.mark.parametrize("antennas, tx", [([2] * 30, 4), ([4] * 3, 2), ([1] * 6, 16), ([1, 5, 2], 4), ([2], 3)])
@pytest.mark.parametrize("power", [0.01, 10.0, 1e9])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_link_attains_the_uplink_value(rng, antennas, tx, power, weighted):
    H = [gaussian(rng, rx, tx) for rx in antennas]
    weights = rng.integers(1, 4, len(H)) if weighted else np.ones(len(H))
    result = cm.solve([1e-6 * h for h in H], power, noise=1e-12, weights=weights if weighted else None)
    # With rx > tx, a trace of Q may lie in a direction that the channel does not carry. The downlink saves that power.
    heard_power = sum(np.trace(h @ np.linalg.pinv(h) @ q).real for h, q in zip(H, result.Q, strict=True))
    assert power * (1 - 1e-8) <= heard_power <= power * (1 + 1e-12)
    for order in (None, np.lexsort([rng.random(len(H)), -weights])):
        link = result.downlink(order)
        rates = downlink_objective(H, link.covariances, link.order)
        assert link.rates == approx(rates, abs=1e-7 * result.value)
        assert [link.value, rates @ weights] == approx([result.value] * 2, rel=1e-7)
        assert np.einsum("kaa->", link.covariances).real == approx(heard_power, rel=1e-10)
        for W, covariance, rx in zip(link.precoders, link.covariances, antennas, strict=True):
            assert W.shape[1] <= rx and W @ dagger(W) == approx(covariance, abs=1e-12 * power)
    assert result.rates == approx(result.downlink().rates, abs=1e-9 * result.value)
    assert result.spent == approx([np.trace(q).real for q in result.Q])


def test_published_covariances():
    """The two-user example of Vishwanath, Jindal and Goldsmith, to the four decimals that they print."""
    link = cm.solve([[[1, 0.8], [0.5, 2]], [[0.2, 1], [2, 0.5]]], 1.0).downlink([0, 1])
    want = [[[0.0746, 0.1932], [0.1932, 0.5004]], [[0.4104, -0.0776], [-0.0776, 0.0147]]]
    assert link.covariances == approx(np.array(want), abs=3e-4) and link.covariances.dtype == float


def test_tones_have_a_link_each(rng):
    H = gaussian(rng, 3, 4, 2, 3) * np.array([1, 0.5, 1e-3])[:, None, None, None]
    result = cm.solve_tones(H, 10.0)
    link = pickle.loads(pickle.dumps(result.downlink()))
    rates = sum(
        downlink_objective(h, covariances, link.order) for h, covariances in zip(H, link.covariances, strict=True)
    )
    assert link.rates == approx(rates) and result.rates == approx(rates)
    assert [W.shape for W in link.precoders[2]] == [(3, 0)] * 4


@pytest.mark.parametrize(
    "order, message",
    [
        ([0, 0, 1], "each of the users"),
        ([2, 1], "each of the users"),
        ([2.0, 1, 0], "each of"),
        ([2, 0, 1], "heavier user 1"),
    ],
)
def test_bad_orders(rng, order, message):
    with pytest.raises(ValueError, match=f"order .*{message}"):
        cm.solve(gaussian(rng, 3, 1, 2), 1.0, weights=[1, 2, 3]).downlink(order)


@pytest.mark.parametrize("tones", [False, True])
def test_a_batch_says_what_is_sent_to_each_user(tones):
    link = cm.solve_batch(cm.rayleigh(3, 2, 4, draws=3, rng=0)[:, None], [1.0], tones=tones).downlink()
    traces = np.einsum("...aa->...", link.covariances).real
    assert link.sent.shape == link.rates.shape and link.sent == approx(traces.sum(axis=-2) if tones else traces)
