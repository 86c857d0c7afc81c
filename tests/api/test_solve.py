import dataclasses
import pickle
import tracemalloc

import numpy as np
import pytest
from pytest import approx
from reference import awkward_problem, dagger, gaussian, textbook
from support import assert_honest, assert_optimal, water_filling

import cvx_mimo as cm


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 1, 2), (9, 3, 5), (100, 4, 4), (7, 8, 2), (3, 2, 40), (70, 1, 17)])
@pytest.mark.parametrize("db", [-100, -20, 10, 60, 100])
def test_certifies_every_shape_and_snr(rng, shape, db):
    H, power = gaussian(rng, *shape), 10 ** (db / 10)
    assert_optimal(cm.solve(H, power), H, power)


@pytest.mark.parametrize("seed", range(150))
def test_certifies_awkward_channels(seed):
    H, power, _ = awkward_problem(np.random.default_rng(seed))
    assert_optimal(cm.solve(H[:60], power), H[:60], power)


@pytest.mark.parametrize("seed", [1042534, 1065474, 1099308, 1017809, 1033113, 1051663])
def test_certifies_steps_that_the_projection_undoes_and_nearly_flat_faces(seed):
    H, power, _ = awkward_problem(np.random.default_rng(seed))
    assert_optimal(cm.solve(H, power), H, power)


@pytest.mark.parametrize("shape", [(3, 5), (6, 2), (40, 40)])
@pytest.mark.parametrize("power", [1e-9, 0.3, 1e7])
def test_one_user_water_fills(rng, shape, power):
    h = gaussian(rng, *shape)
    want = water_filling(np.linalg.svd(h, compute_uv=False) ** 2, power)
    assert cm.solve(h[None], power).value == approx(want, rel=1e-8, abs=0)


def test_one_transmit_antenna_serves_the_best_user(rng):
    H = gaussian(rng, 30, 3, 1)
    gain = (np.abs(H) ** 2).sum(axis=(1, 2)).max()
    result = cm.solve(H, 4.0)
    assert (result.value, result.marginal) == approx((np.log1p(4 * gain), gain / (1 + 4 * gain)))


def test_matches_the_textbook_model(rng):
    H = gaussian(rng, 5, 2, 3)
    assert cm.solve(H, 7.0).value == approx(textbook(H, 7.0).solve(solver="CLARABEL"), rel=1e-6)


def test_unequal_antennas_and_noise(rng):
    H, noise = [1e-6 * gaussian(rng, rx, 4) for rx in (1, 5, 2)], [1e-13, 3e-13, 2e-14]
    result = cm.solve(H, 40.0, noise=noise)
    assert isinstance(result.Q, tuple) and [len(q) for q in result.Q] == [1, 5, 2]
    assert_optimal(result, H, 40.0, noise=noise)


def test_noise_covariance_whitens(rng):
    H, A = gaussian(rng, 4, 2, 3), gaussian(rng, 4, 2, 2)
    roots = A @ dagger(A) + np.eye(2)
    assert_optimal(cm.solve(H, 5.0, noise_cov=roots @ roots), np.linalg.solve(roots, H), 5.0)


def test_real_channels_give_real_covariances(rng):
    H = rng.normal(size=(6, 2, 3)).astype(np.float32)
    result = cm.solve(H, 2.0)
    assert result.Q.dtype == np.float64
    assert_optimal(result, H.astype(float), 2.0)


@pytest.mark.parametrize("gain, power", [(0.0, 1.0), (1.0, 0.0)])
def test_nothing_to_gain_is_optimal(rng, gain, power):
    H = gain * gaussian(rng, 3, 2, 2)
    result = cm.solve(H, power)
    assert (result.status, result.value, result.upper_bound, result.Q.any()) == ("optimal", 0, 0, False)
    assert result.marginal == approx(np.linalg.norm(H, 2, axis=(1, 2)).max() ** 2)


@pytest.mark.parametrize("history", [False, True])
@pytest.mark.parametrize(
    "limit, status",
    [({"max_iters": 0}, "iteration_limit"), ({"max_iters": 2}, "iteration_limit"), ({"time_limit": 0}, "time_limit"),
     ({"tol": 1e-17}, "stalled")],
)  # fmt: skip
@pytest.mark.filterwarnings("ignore::cvx_mimo.UncertifiedWarning")
def test_a_cut_short_run_is_still_true(rng, limit, status, history):
    H = gaussian(rng, 50, 3, 6)
    result = cm.solve(H, 10.0, history=history, **limit)
    assert result.status == status
    assert result.iterations == limit.get("max_iters", result.iterations)
    assert_honest(result, H, 10.0)
    assert result.upper_bound >= cm.solve(H, 10.0, tol=1e-12).value


def test_history_and_verbose(rng, capsys):
    result = cm.solve(gaussian(rng, 20, 2, 4), 10.0, history=True, verbose=True)
    history = result.history
    assert len(history) == result.iterations + 1 == len(capsys.readouterr().out.splitlines()) - 2
    assert history.value[-1] == result.value and np.all(history.upper_bound >= result.value)
    assert np.all(np.diff(history.seconds) >= 0)


def test_starts(rng):
    H = gaussian(rng, 200, 2, 4)
    cold = cm.solve(H, 10.0, tol=1e-10)
    assert cm.solve(H, 10.0, start=cold.Q).iterations == 0
    for start in (0 * cold.Q, -cold.Q, 1e9 * gaussian(rng, 200, 2, 2), np.tile(np.eye(2), (200, 1, 1))):
        assert_optimal(cm.solve(H, 10.0, start=start), H, 10.0)


def test_results_are_frozen_and_inputs_untouched(rng):
    H = gaussian(rng, 5, 2, 3)
    H.setflags(write=False)
    result = cm.solve(H, 3.0, noise=2.0)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.value = 0
    with pytest.raises(ValueError, match="read-only"):
        result.Q[0] = 0
    assert np.array_equal(pickle.loads(pickle.dumps(result)).Q, result.Q)
    assert len(repr(result)) < 120


def test_memory_is_a_few_times_the_channels(rng):
    H = gaussian(rng, 100_000, 4, 4)
    cm.solve(H[:9], 10.0)
    tracemalloc.start()
    assert cm.solve(H, 10.0).status == "optimal"
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= 4 * H.nbytes


def test_rayleigh_is_standard_circular():
    H = cm.rayleigh(50, 4, 5, draws=200, rng=1)
    assert H.shape == (200, 50, 4, 5)
    assert [np.mean(np.abs(H) ** 2), abs(H.mean()), abs(np.mean(H * H))] == approx([1, 0, 0], abs=0.01)
    assert np.array_equal(H, cm.rayleigh(50, 4, 5, draws=200, rng=np.random.default_rng(1)))


@pytest.mark.parametrize("shape", [(1, 20, 30), (1, 30, 20), (2, 64, 130), (3, 48, 40), (2, 4, 200)])
@pytest.mark.parametrize("power", [1e-8, 0.1, 1e4, 1e10])
@pytest.mark.parametrize("kind", ["complex", "real", "twins", "rank two"])
@pytest.mark.filterwarnings("ignore::cvx_mimo.UncertifiedWarning")
def test_large_users(rng, shape, power, kind):
    H = gaussian(rng, *shape)
    H = {"real": H.real, "twins": H[:1] + 1e-5 * H, "rank two": H[..., :2] @ H[0, :2]}.get(kind, H)
    assert_optimal(result := cm.solve(H, power), H, power)
    assert_honest(short := cm.solve(H, power, start=result.Q[::-1], max_iters=1), H, power)
    assert short.upper_bound >= result.value * (1 - 1e-12)
