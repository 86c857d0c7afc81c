import pickle
import sys
import tracemalloc
from concurrent.futures import Executor, ThreadPoolExecutor

import numpy as np
import pytest
from pytest import approx
from reference import dagger, downlink_objective, gaussian
from support import assert_optimal, run_python

import cvx_mimo as cm

H = gaussian(np.random.default_rng(2), 12, 5, 2, 3)
POWERS = np.array([0.0, 0.1, 1e4])


@pytest.mark.parametrize(
    "extras",
    [
        {},
        {"weights": [1, 2, 3, 1, 2]},
        {"user_power": 2.0},
        {"algorithm": "cgp-repaired"},
        {"max_iters": 1},
        {"time_limit": 0},
    ],
)
@pytest.mark.filterwarnings("ignore::cvx_mimo.UncertifiedWarning")
def test_equals_a_loop(extras):
    batch = cm.solve_batch(H[:4, None], POWERS, noise=0.5, **extras)
    assert batch.Q.shape == (4, 3, 5, 2, 2) and batch.rates.shape == batch.spent.shape == (4, 3, 5)
    for index in np.ndindex(batch.shape):
        alone = cm.solve(H[index[0]], POWERS[index[1]], noise=0.5, **extras)
        for field in ("value", "bits", "upper_bound", "marginal", "power", "status", "Q", "spent", "rates", "gradient"):
            assert getattr(batch, field)[index] == approx(getattr(alone, field), abs=1e-6)
            assert getattr(batch[index], field) == approx(getattr(alone, field), abs=1e-6)


@pytest.mark.parametrize("tones", [False, True])
@pytest.mark.parametrize("limit", ["weights", "user_power"])
def test_limits_and_tones_of_each_draw_s_own(rng, limit, tones):
    draws, values = gaussian(rng, 4, 1, *[3] * tones, 5, 2, 3), rng.uniform(0.2, 2, (4, 2, 5))
    noise = rng.uniform(0.5, 2, draws.shape[:-2])
    batch = cm.solve_batch(draws, 6.0, noise=noise, tones=tones, **{limit: values})
    assert batch.shape == (4, 2) and set(batch.algorithm.flat) == {"cgp"}
    for index in np.ndindex(batch.shape):
        solve = cm.solve_tones if tones else cm.solve
        alone = solve(draws[index[0], 0], 6.0, noise=noise[index[0], 0], **{limit: values[index]})
        for field in ("value", "marginal", "Q", "spent", "rates", "gradient"):
            assert getattr(batch, field)[index] == approx(getattr(alone, field), abs=1e-6)
            assert getattr(batch[index], field) == approx(getattr(alone, field), abs=1e-6)
    assert not cm.solve_batch(
        draws, 6.0, noise=noise, tones=tones, start=batch.Q, tol=1e-6, **{limit: values}
    ).iterations.any()


@pytest.mark.parametrize("tones", [False, True])
def test_the_downlink_of_a_batch(rng, tones):
    draws, weights = gaussian(rng, 6, 3 if tones else 1, 5, 2, 3), rng.uniform(0.2, 2, (6, 5))
    batch = cm.solve_batch(draws if tones else draws[:, 0], [0, 1, 2, 3, 4, 1e4], weights=weights, tones=tones)
    link = pickle.loads(pickle.dumps(batch.downlink()))
    assert link.precoders.shape == (6, *[3] * tones, 5, 3, 2) and "shape=(6,)" in repr(link)
    assert link.value == approx(batch.value) and link.order.tolist() == np.argsort(-weights).tolist()
    for i, W in enumerate(link.precoders.reshape(6, -1, 5, 3, 2)):
        rates = sum(downlink_objective(h, w @ dagger(w), link.order[i]) for h, w in zip(draws[i], W, strict=True))
        assert [link.rates[i], batch.rates[i]] == [approx(rates, abs=1e-9)] * 2
        assert np.vdot(W, W).real == approx(batch.power[i])
    with pytest.raises(ValueError, match="user_power"):
        cm.solve_batch(H, 1.0, user_power=1.0).downlink()


def test_fields_are_contiguous_arrays():
    batch = cm.solve_batch(H[:, None], POWERS)
    for part in (batch, batch[::2], batch[:, 1]):
        for field in ("value", "upper_bound", "marginal", "iterations", "power", "Q", "spent", "rates", "gradient"):
            assert getattr(part, field).flags.c_contiguous, field


@pytest.mark.parametrize("shape", [(1, 1), (4, 4), (2, 7), (8, 3)])
def test_single_links_water_fill(rng, shape):
    links = gaussian(rng, 21, 1, *shape)
    links[1], links[2], links[3] = 0, links[2, 0, 0], np.eye(*shape)
    powers = 10.0 ** np.linspace(-12, 15, 21)
    batch = cm.solve_batch(links, powers)
    assert set(batch.algorithm) == {"closed-form"}
    for link, power, result in zip(links, powers, batch, strict=True):
        assert_optimal(result, link, power)
        assert result.marginal == approx(cm.solve(link, power).marginal, rel=1e-6)


def test_noise_for_each_draw_and_user(rng):
    noise, roots = rng.uniform(0.1, 2, (12, 5)), np.eye(2) + H @ dagger(H)
    assert_optimal(cm.solve_batch(H.real, 3.0, noise=noise)[7], H[7].real, 3.0, noise=noise[7])
    assert_optimal(cm.solve_batch(H, 3.0, noise_cov=roots @ roots)[-1], np.linalg.solve(roots, H)[-1], 3.0)
    assert cm.solve_batch(H.real, 3.0).Q.dtype == float


def test_shapes_and_indexing():
    assert cm.solve_batch(H[0], 1.0)[()].value == cm.solve(H[0], 1.0).value
    assert cm.solve_batch(H[0], POWERS).shape == (3,) and cm.solve_batch(H[:0], 1.0).value.shape == (0,)
    channels = H.copy()
    batch = cm.solve_batch(channels[:, None], POWERS)
    channels[:] = 0
    part = pickle.loads(pickle.dumps(batch[2:9:3]))[..., 2]
    assert [result.downlink().value for result in part] == approx(batch.value[2:9:3, 2])
    assert not cm.solve_batch(H[:, None], POWERS, start=batch.Q, tol=1e-7).iterations.any()


def test_results_do_not_depend_on_the_workers():
    class Counting(ThreadPoolExecutor):
        chunks = 0

        def submit(self, *args):
            self.chunks += 1
            return super().submit(*args)

    alone = cm.solve_batch(H, 5.0, workers=1)
    with Counting(3) as executor:
        others = [cm.solve_batch(H, 5.0, workers=3), cm.solve_batch(H, 5.0, executor=executor)]
    assert executor.chunks > 1
    for batch in others:
        assert np.array_equal(batch.value, alone.value) and np.array_equal(batch.Q, alone.Q)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"H": np.where(np.arange(12)[:, None, None, None] == 9, np.nan, H)}, "user 0 of draw 9"),
        ({"H": H * 10.0 ** (12 * (np.arange(12) == 4))[:, None, None, None]}, r"draw \(4,\) an SNR"),
        ({"power": POWERS}, r"H\[:, None\]"),
        ({"power": -np.arange(12)}, r"power .* \(1,\)"),
        ({"noise": np.ones(5)}, "noise"),
        ({"weights": np.ones((4, 5))}, "weights has the leading axes"),
        ({"weights": np.ones(12)}, r"weights .* \(..., users\)"),
        ({"user_power": -np.eye(12, 5, -3)}, "user_power .* user 0 of draw 3"),
        ({"H": H[0], "tones": True}, "tones, users"),
        ({"workers": 0}, "workers"),
        ({"algorithm": "iwf2", "weights": 2}, "weights"),
    ],
)
def test_bad_input_is_refused_before_any_work(arguments, message):
    with pytest.raises(ValueError, match=message):
        cm.solve_batch(**{"H": H, "power": 1.0, "executor": Executor()} | arguments)


def test_a_memory_mapped_file_needs_little_memory(tmp_path, rng):
    stored = np.lib.format.open_memmap(tmp_path / "H.npy", "w+", np.complex64, (4000, 200, 1, 8))
    stored[:] = gaussian(rng, 200, 1, 8)
    want = cm.solve(stored[0], 0.01).value
    tracemalloc.start()
    batch = cm.solve_batch(stored, 0.01, keep_Q=False, workers=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < stored.nbytes / 3 and batch.Q is None and batch[-1].value == want
    with pytest.raises(ValueError, match="keep_Q"):
        batch[0].downlink()


def test_progress(capsys):
    cm.solve_batch(H, 1.0)
    assert "12/12" not in capsys.readouterr().err
    cm.solve_batch(H, 1.0, progress=True)
    assert "12/12" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_cancels_the_chunks_that_wait():
    run_python("""
        import os, signal
        import cvx_mimo as cm
        from cvx_mimo._api import batches

        solve_chunk, solved = batches.solve_many, []

        def interrupting(chunk, *rest, **options):
            solved.append(len(chunk.H))
            if len(solved) == 3:
                os.kill(os.getpid(), signal.SIGINT)
            return solve_chunk(chunk, *rest, **options)

        batches.solve_many = interrupting
        signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            cm.solve_batch(cm.rayleigh(50, 4, 4, rng=0), [10.0] * 100_000, keep_Q=False, workers=2)
        except KeyboardInterrupt:
            assert sum(solved) < 10_000
        else:
            raise AssertionError("the batch ran to its end")
    """)
