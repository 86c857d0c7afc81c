"""Linear precoders under limits on the base station, and over tones."""

from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
from limited_schedules import awkward_limits
from pytest import approx
from reference import awkward_problem, dagger, downlink_objective, gaussian

import cvx_mimo as cm

CALLS = pytest.mark.parametrize("call", [cm.zero_forcing, cm.rzf, cm.wmmse])


def test_zero_forcing_is_the_best_such_design(rng):
    H, weights, limits = gaussian(rng, 2, 2, 2, 5).real, [1, 3], np.array([0.1, 1, 1, 2, 4])
    sent, rate, cones = 0, 0, []
    for tone, user in np.ndindex(2, 2):
        null, X = scipy.linalg.null_space(H[tone, 1 - user]), cp.Variable((3, 3), symmetric=True)
        own = H[tone, user] @ null
        sent, rate = sent + null @ X @ null.T, rate + weights[user] * cp.log_det(np.eye(2) + own @ X @ own.T)
        cones.append(X >> 0)
    want = cp.Problem(cp.Maximize(rate), [cp.diag(sent) <= limits, *cones]).solve(cp.CLARABEL)
    assert cm.zero_forcing(H, antenna_power=limits, weights=weights, tones=True).value == approx(want, rel=2e-6)


@CALLS
def test_one_user_gets_each_antenna_in_phase(call, rng):
    h, limits = gaussian(rng, 4), np.array([0.5, 1, 2, 0])
    assert call(h[None, None], antenna_power=limits).value == approx(np.log1p((abs(h) @ limits**0.5) ** 2), rel=1e-5)


def test_zero_forcing_water_fills_over_tones():
    link = cm.zero_forcing(np.sqrt([1, 0.5, 0.1]).reshape(3, 1, 1, 1), 3.0, tones=True)
    assert link.covariances.ravel() == approx([2, 1, 0])


@CALLS
def test_no_power_gives_no_beams(call, rng):
    link = call(gaussian(rng, 2, 1, 3), [0, 1], antenna_power=1.0)
    assert link.sent.sum(axis=1) == approx([0, 1]) and not call(gaussian(rng, 2, 1, 3), antenna_power=0.0).value


@pytest.mark.parametrize("seed", range(12))
def test_awkward_cells_keep_their_limits_and_their_ranks(seed):
    rng = np.random.default_rng(seed)
    H = awkward_problem(rng)[0][:4, :2, :6]
    H = np.array([H, H * gaussian(rng, *H.shape)])[: rng.integers(1, 3)]
    limits, power = awkward_limits(rng, H.shape[3], 10 ** rng.uniform(-1, 2) / (np.abs(H).max() or 1) ** 2)
    given = {"power": power, "limits": limits, "tones": True}
    *others, climbed = cm.zero_forcing(H, select="greedy", **given), cm.rzf(H, **given), cm.wmmse(H, **given)
    for link in (*others, climbed):
        sent = link.covariances.sum(axis=(0, 1))
        assert all(
            np.vdot(A, sent).real <= b * (1 + 1e-9) + 1e-14 * np.trace(A @ dagger(A)).real ** 0.5 * np.trace(sent).real
            for A, b in limits
        )
        assert link.rates == approx(sum(map(downlink_objective, H, link.covariances)), rel=1e-7, abs=1e-12)
    assert max(link.value for link in others) <= climbed.value * (1 + 1e-9)
    assert climbed.value <= cm.solve_downlink(H, **given).upper_bound * (1 + 1e-9)


def test_wmmse_climbs_from_a_given_start_within_the_limits(rng):
    H, given = gaussian(rng, 2, 3, 1, 4), {"antenna_power": [1, 2, 3, 4], "tones": True}
    start = cm.rzf(H, **given)
    climbed = cm.wmmse(H, start=start.precoders, **given)
    assert climbed.value > 1.01 * start.value
    assert np.all(climbed.covariances.sum(axis=(0, 1)).diagonal().real <= np.arange(1, 5) * (1 + 1e-9))


@pytest.mark.parametrize("call", [partial(cm.zero_forcing, select="greedy"), cm.rzf])
def test_a_limit_that_never_binds_costs_nothing(call):
    H = cm.rayleigh(8, 1, 4, draws=6, rng=0)
    assert np.all(call(H, 1.0, antenna_power=100.0).value >= call(H, 1.0).value * (1 - 1e-5))
