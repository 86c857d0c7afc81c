import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from reference import awkward_limits, awkward_problem, dagger, gaussian, textbook
from scipy.optimize import brentq
from support import assert_honest, assert_optimal, assert_solves_like_clarabel, water_filling

import cvx_mimo as cm

pytestmark = pytest.mark.filterwarnings("ignore:.*may be inaccurate")

H = gaussian(np.random.default_rng(4), 4, 2, 3)
WEIGHTS, CAPS = np.array([1.0, 3, 0.5, 1]), np.array([3.0, 0.5, 4, 1])


def random_extras(rng, users, power, kinds):
    extras = {}
    if "weights" in kinds:
        extras["weights"] = rng.uniform(0.1, 2, users) if rng.random() < 0.5 else rng.integers(0, 4, users)
    if "caps" in kinds:
        extras["user_power"] = power * rng.uniform(0, rng.choice([1, 4]), users) / users
    return extras


@pytest.mark.parametrize("kinds", ["", "weights", "caps", "weights and caps"])
@pytest.mark.parametrize("seed", range(25))
def test_awkward_channels_in_numpy(kinds, seed):
    rng = np.random.default_rng(seed)
    H, power, _ = awkward_problem(rng)
    H = H[:20, :3, :6]
    extras = random_extras(rng, len(H), power, kinds)
    assert_optimal(cm.solve(H, power, algorithm="cgp-numpy", **extras), H, power, **extras)


@pytest.mark.parametrize("kinds", ["", "weights", "caps", "weights and caps"])
@pytest.mark.parametrize("power", [1e-6, 1.0, 30.0, 1e7])
def test_tones(rng, kinds, power):
    tones, noise = gaussian(rng, 7, 5, 2, 3) * 10 ** rng.uniform(-2, 0, (7, 1, 1, 1)), rng.uniform(0.2, 2, (7, 1))
    tones[3] = 0
    extras = random_extras(rng, 5, power, kinds)
    result = cm.solve_tones(tones, power, noise=noise, **extras)
    assert_optimal(result, tones / np.sqrt(noise)[..., None, None], power, **extras)
    assert cm.solve_tones(tones, power, noise=noise, start=result.Q, **extras).iterations <= 1


@pytest.mark.parametrize("seed", range(300))
def test_awkward_weights_caps_and_tones(seed):
    rng = np.random.default_rng(seed)
    H, power, _ = awkward_problem(rng)
    tones, limits = awkward_limits(rng, H[:30, :4, :12], power)
    result = cm.solve_tones(tones[:8], power, max_iters=200, **limits)
    assert_optimal(result, tones[:8], power, **limits)
    assert result.value == 0 or result.algorithm.startswith("cgp")


@pytest.mark.parametrize("algorithm", ["cgp", "cgp-numpy"])
def test_a_light_user_gives_up_its_power(algorithm):
    result = cm.solve([[[1, 0]], [[0, 0.1]]], 100, weights=[1e-5, 1], algorithm=algorithm)
    assert (result.status, result.algorithm, result.value) == ("optimal", algorithm, approx(np.log(2), rel=1e-8))


@pytest.mark.parametrize("algorithm", ["cgp", "cgp-numpy"])
@pytest.mark.parametrize("db", [-100, 10, 60, 150])
def test_weights_over_twelve_decades_on_parallel_channels(algorithm, db):
    """Each user's power is ``w · level − 1/gain``, if that is positive."""
    weights, gains, power = 10.0 ** -np.arange(13), np.linspace(1, 2, 13), 10 ** (db / 10)
    depth = brentq(lambda d: np.maximum(weights * (1 + d) - 1 / gains, 0).sum() - power, 0, 2 * power, xtol=1e-300)
    want = weights @ np.log1p(gains * np.maximum(weights * (1 + depth) - 1 / gains, 0))
    result = cm.solve(np.diag(np.sqrt(gains))[:, None], power, weights=weights, algorithm=algorithm)
    assert (result.status, result.algorithm) == ("optimal", algorithm)
    assert result.value == approx(want if db > -100 else power, rel=1e-8, abs=0)


@pytest.mark.parametrize("db", [120, 160])
@pytest.mark.parametrize("shape", [(6, 2, 4), (3, 1, 8), (12, 3, 2)])
def test_weights_and_caps_at_the_highest_snr(rng, shape, db):
    H, power = gaussian(rng, *shape), 10 ** (db / 10)
    limits = {"weights": 10 ** rng.uniform(-12, 0, len(H)), "user_power": power * 10 ** rng.uniform(-6, 0, len(H))}
    assert_optimal(cm.solve(H, power, **limits), H, power, **limits)


@pytest.mark.parametrize("kinds", ["", "weights", "caps", "weights and caps"])
@pytest.mark.parametrize("spread", [1e-4, 1e-7])
def test_nearly_identical_users(rng, kinds, spread):
    H = gaussian(rng, 1, 3, 8) + spread * gaussian(rng, 40, 3, 8)
    limits = {"weights": 1 + spread * rng.random(40)} if "weights" in kinds else {}
    limits |= {"user_power": 1e3} if "caps" in kinds else {}
    assert_optimal(cm.solve(H, 1e4, max_iters=200, **limits), H, 1e4, **limits)


def test_very_many_equal_caps_that_just_fill_the_budget(rng):
    result = cm.solve(gaussian(rng, 100_000, 2, 2), 10.0, user_power=1e-4, max_iters=8)
    assert (result.status, result.marginal) == ("optimal", 0)


def test_the_marginal_when_only_capped_users_have_power():
    """The next unit goes to the third user, so it is that user's slope."""
    result = cm.solve(np.diag([3.0, 2.0, 0.5])[:, None], 2.0, user_power=1.0)
    assert (result.spent, result.marginal) == (approx([1, 1, 0]), approx(0.25))


def test_rates_and_gradient_of_more_streams_than_one_group_holds(rng):
    H, weights = gaussian(rng, 90, 2, 3), rng.uniform(1, 2, 90)
    result, move = cm.solve(H, None, weights=weights, user_power=0.1, tol=1e-11), gaussian(rng, 90, 2, 3)
    order = np.argsort(-weights)
    totals = np.linalg.slogdet(np.eye(3) + np.cumsum((dagger(H) @ result.Q @ H)[order], axis=0))[1]
    assert result.rates[order] == approx(np.diff(totals, prepend=0))
    up, down = (cm.solve(H + step * move, None, weights=weights, user_power=0.1).value for step in (1e-4, -1e-4))
    assert np.vdot(result.gradient, move).real == approx((up - down) / 2e-4, rel=1e-5)


def test_scalar_tones_water_fill(rng):
    gains = rng.exponential(size=500) ** 2
    result = cm.solve_tones(np.sqrt(gains).reshape(-1, 1, 1, 1), 40.0)
    assert result.value == approx(water_filling(gains, 40.0), rel=1e-10) and result.Q.dtype == float


@pytest.mark.parametrize("max_iters", [0, 1])
@pytest.mark.filterwarnings("ignore::cvx_mimo.UncertifiedWarning")
def test_tones_cut_short_are_still_true(rng, max_iters):
    tones = gaussian(rng, 6, 9, 2, 3) * rng.random((6, 1, 1, 1))
    result = cm.solve_tones(tones, 5.0, max_iters=max_iters)
    assert result.status == "iteration_limit" and result.upper_bound >= cm.solve_tones(tones, 5.0).value
    assert_honest(result, tones, 5.0)


def test_noise_of_tones_must_name_its_axis():
    with pytest.raises(ValueError, match="noise must be a scalar or have one axis for each"):
        cm.solve_tones([H] * 4, 1.0, noise=[1, 2, 3, 4])


def test_caps_without_a_total():
    result = cm.solve(H, None, user_power=CAPS)
    assert (result.power, result.marginal, result.spent) == (CAPS.sum(), 0, approx(CAPS))
    with pytest.raises(ValueError, match="user_power"):
        result.downlink()


@pytest.mark.parametrize(
    "extras", [{"weights": 0}, {"user_power": 0}, {"weights": [1, 0, 0, 0], "user_power": [0, 1, 1, 1]}]
)
def test_nothing_to_gain(extras):
    result = cm.solve(H, 1.0, **extras)
    assert (result.status, result.value, result.upper_bound, result.Q.any()) == ("optimal", 0, 0, False)


def test_equal_weights_scale_the_sum_rate():
    plain, weighted = cm.solve(H, 5.0), cm.solve(H, 5.0, weights=3.0)
    assert_optimal(weighted, H, 5.0, weights=[3] * 4)
    assert (weighted.marginal, weighted.downlink().value) == approx((3 * plain.marginal, 3 * plain.value))


@pytest.mark.parametrize(
    "extras", [{"weights": WEIGHTS}, {"user_power": CAPS}, {"weights": WEIGHTS, "user_power": CAPS}]
)
def test_the_class_under_both_kinds_of_solver(extras):
    assert_solves_like_clarabel(lambda: cm.SumPowerMAC(H, 5.0, **extras))
    assert cm.validate(cm.SumPowerMAC(H, 5.0, **extras)).agrees

    def embedded():
        cell = cm.SumPowerMAC(H, power := cp.Variable(), **extras)
        return cp.Problem(cp.Maximize(cell.rate - 0.4 * power), cell.constraints)

    assert_solves_like_clarabel(embedded)


@pytest.mark.parametrize("weights", [None, WEIGHTS])
@pytest.mark.parametrize("limits", ["total", "caps and total", "caps", "exact caps", "vector of caps", "priced total"])
def test_hand_written_weights_and_caps(weights, limits):
    def build():
        prob = textbook(H, 5.0, weights)
        budget, *cones = prob.constraints
        spent = [cp.real(cp.trace(cone.variables()[0])) for cone in cones]
        caps = [2 * used <= 2 * cap for used, cap in zip(spent, CAPS, strict=True)]
        objective = cp.Maximize(prob.objective.expr - 0.05 * sum(spent)) if limits == "priced total" else prob.objective
        chosen = {
            "total": [budget],
            "caps and total": [budget, *caps[:2]],
            "exact caps": [used == cap for used, cap in zip(spent, CAPS, strict=True)],
            "vector of caps": [cp.hstack(spent) <= CAPS, budget],
        }
        return cp.Problem(objective, chosen.get(limits, caps) + cones)

    assert_solves_like_clarabel(build)


@pytest.mark.parametrize("kind", ["another gain", "another channel", "a floor"])
def test_log_dets_that_are_not_nested_are_no_weighted_rate(kind):
    def build():
        Q = [cp.Variable((2, 2), hermitian=True) for _ in H]
        terms = [dagger(h) @ q @ h for h, q in zip(H, Q, strict=True)]
        limits = [sum(cp.real(cp.trace(q)) for q in Q) <= 5, *(q >> 0 for q in Q)]
        everyone = cp.log_det(np.eye(3) + sum(terms))
        if kind == "a floor":
            return cp.Problem(cp.Maximize(everyone), [*limits, cp.log_det(np.eye(3) + terms[0]) >= 1])
        other = 2 * terms[0] if kind == "another gain" else dagger(H[1]) @ Q[0] @ H[1]
        return cp.Problem(cp.Maximize(everyone + cp.log_det(np.eye(3) + other)), limits)

    assert isinstance(assert_solves_like_clarabel(build).solver_stats.extra_stats, cm.ModelResult)


@pytest.mark.parametrize(
    "extras",
    [
        {},
        {"weights": WEIGHTS},
        {"user_power": CAPS},
        {"noise": [0.2, 1, 3, 1]},
        {"noise_cov": np.eye(2) + H @ dagger(H)},
    ],
)
@pytest.mark.parametrize("toned", [False, True])
def test_gradient_and_marginal_against_finite_differences(rng, extras, toned):
    solve, channels = (cm.solve_tones, np.array([H, H[::-1] / 2])) if toned else (cm.solve, H)
    extras = {key: [x, x] if toned and key.startswith("noise") else x for key, x in extras.items()}
    move, result = gaussian(rng, *channels.shape), solve(channels, 5.0, tol=1e-11, **extras)
    up, down = (solve(channels + step * move, 5.0 + step, **extras).value for step in (1e-4, -1e-4))
    assert np.vdot(result.gradient, move).real + result.marginal == approx((up - down) / 2e-4, rel=1e-5)


@pytest.mark.parametrize("power", [1e-3, 10.0, 1e9])
@pytest.mark.parametrize("tx", [3, 9])
def test_hundreds_of_users_with_power_and_a_weight_each(rng, power, tx):
    H, limits = (
        gaussian(rng, 2, 400, 2, tx),
        {"weights": rng.uniform(0.5, 2, 400), "user_power": np.full(400, power / 400)},
    )
    result = cm.solve_tones(H, power, **limits)
    assert result.algorithm == "cgp" and result.spent.all()
    assert_optimal(result, H, power, **limits)


def test_tones_stop_once_only_their_own_errors_are_left(rng):
    assert cm.solve_tones(gaussian(rng, 8, 40, 2, 4), 80.0, tol=1e-13).iterations < 15
