import pickle
from inspect import signature

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from reference import dagger, gaussian, uplink_rates_through
from support import clarabel

import cvx_mimo as cm


def coloured(rng, *shape):
    root = gaussian(rng, *shape, shape[-1])
    return root @ dagger(root) + np.eye(shape[-1])


def test_the_value_is_that_of_the_textbook_model(rng):
    G, N, caps = [gaussian(rng, 3, n) for n in (1, 2, 3)], coloured(rng, 3), [1.0, 2.0, 0.5]
    Q = [cp.Variable((n, n), hermitian=True) for n in (1, 2, 3)]
    heard = N + sum(g @ q @ dagger(g) for g, q in zip(G, Q, strict=True))
    limits = [q >> 0 for q in Q] + [cp.real(cp.trace(q)) <= cap for q, cap in zip(Q, caps, strict=True)]
    want = clarabel(cp.Problem(cp.Maximize(cp.log_det(heard)), limits)) - np.linalg.slogdet(N)[1]
    up = cm.solve_uplink(G, caps, noise_cov=N)
    assert (up.status, up.value) == ("optimal", approx(want, rel=1e-6)) and up.spent == approx(caps)
    assert uplink_rates_through(G, up.precoders, up.receivers, up.order, N) == approx(up.rates)


@pytest.mark.parametrize("unit", [1.0, 1e-13])
def test_the_receivers_are_the_mmse_filters(rng, unit):
    G, N = gaussian(rng, 4, 3, 2) * unit**0.5, coloured(rng, 3) * unit
    G[2] = 0
    up, heard = cm.solve_uplink(G, 2.0, power=5.0, noise_cov=N, weights=[3, 1, 2, 2]), N
    assert (up.order[0], up.order[-1], up.precoders[2].shape, up.receivers[2].shape) == (1, 0, (2, 0), (3, 0))
    for user in reversed(up.order):
        V = up.precoders[user]
        heard = heard + G[user] @ V @ dagger(G[user] @ V)
        assert V @ dagger(V) == approx(up.covariances[user])
        assert up.receivers[user] == approx(np.linalg.solve(heard, G[user] @ V))


def test_tones_with_noise_of_their_own(rng):
    G, N = gaussian(rng, 5, 2, 3, 2), coloured(rng, 5, 3)
    up = pickle.loads(pickle.dumps(cm.solve_uplink(G, [1.0, 4.0], noise_cov=N, tones=True)))
    rates = sum(map(uplink_rates_through, G, up.precoders, up.receivers, [up.order] * 5, N))
    whitened = dagger(np.linalg.inv(np.linalg.cholesky(N))[:, None] @ G)
    assert up.rates == approx(rates) and up.value == approx(cm.solve_tones(whitened, None, user_power=[1, 4]).value)


@pytest.mark.parametrize(
    "bad, message",
    [
        ({"noise": [1, 2]}, "base station's"),
        ({"noise_cov": np.eye(2)}, r"one matrix \(3, 3\)"),
        ({"noise_cov": -np.eye(3)}, "positive definite"),
        ({"noise_cov": np.eye(3), "noise": 2}, "not both"),
        ({"G": [np.ones((3, 1)), np.ones((2, 1))]}, "G of user 1 has 2 rows"),
        ({"G": np.ones((3, 2))}, "base-station antennas"),
    ],
)
def test_bad_input(bad, message):
    with pytest.raises(ValueError, match=message):
        cm.solve_uplink(**{"G": np.ones((2, 3, 2)), "user_power": 1.0} | bad)


TAKING_BOTH = {
    "solve": lambda H, N, **caps: cm.solve(H, 3.0, noise_cov=N, **caps),
    "solve_tones": lambda H, N, **caps: cm.solve_tones(H[None], 3.0, noise_cov=N[None], **caps),
    "solve_batch": lambda H, N, **caps: cm.solve_batch(H, 3.0, noise_cov=N, **caps),
    "fair_rates": lambda H, N, **caps: cm.fair_rates(H, 3.0, noise_cov=N, **caps),
    "min_power": lambda H, N, **caps: cm.min_power(H, rates=0.1, noise_cov=N, **caps),
    "capacity_region": lambda H, N, **caps: cm.capacity_region(H, 3.0, noise_cov=N, points=4, **caps),
    "SumPowerMAC": lambda H, N, **caps: cm.SumPowerMAC(H, 3.0, noise_cov=N, **caps),
    "RateRegion": lambda H, N, **caps: cm.RateRegion(H, 3.0, noise_cov=N, **caps),
}


@pytest.mark.parametrize("name", TAKING_BOTH)
def test_noise_at_the_users_of_an_uplink_is_refused(rng, name):
    H, N = gaussian(rng, 2, 2, 2), coloured(rng, 2, 2)
    assert TAKING_BOTH[name](H, N) is not None
    with pytest.raises(ValueError, match=r"user_power.*noise_cov.*cm\.solve_uplink"):
        TAKING_BOTH[name](H, N, user_power=1.0)


def test_no_other_call_takes_both():
    calls = {name: getattr(cm, name) for name in cm.__all__}
    calls = {name: call for name, call in calls.items() if callable(call) and not name.endswith(("Error", "Warning"))}
    takers = {name for name, call in calls.items() if {"noise_cov", "user_power"} <= {*signature(call).parameters}}
    assert takers == {*TAKING_BOTH, "solve_uplink"}
