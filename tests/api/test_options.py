"""Every cell of the manual's table of calls against options, and what leading axes promise."""

import os
import pickle
import re
import signal
from concurrent.futures import CancelledError, Executor, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import cvx_mimo as cm

PAGE = (Path(__file__).parents[2] / "docs" / "api.md").read_text("utf-8").split("## Calls and results")[0]
HEAD, _, *ROWS = ([cell.strip(" `") for cell in line.split("|")[1:-1]] for line in re.findall(r"^\|.*", PAGE, re.M))
CELLS = [(row[0], option, bool(mark)) for row in ROWS for option, mark in zip(HEAD[1:], row[1:], strict=True)]

H = cm.rayleigh(3, 2, 6, rng=0)
DRAWS = cm.rayleigh(3, 2, 6, draws=4, rng=1).reshape(2, 2, 3, 2, 6)


def through_a_region(H, **options):
    cell = cm.RateRegion(H, 6.0, **options)
    return cp.Problem(cp.Maximize(cp.min(cell.rates)), cell.constraints).solve(method="cgp")


def on_an_uplink(H, user_power=None, noise_cov=None, **options):
    noise_cov = None if noise_cov is None else noise_cov[0, 0, 0] * np.eye(6)
    return cm.solve_uplink(H.conj().mT, user_power, power=6.0, noise_cov=noise_cov, **options).value


def figure(call, H, **options):
    """One number for each draw, which is larger where the channels and the limits are better."""
    match call:
        case "min_power(rates=)":
            return 1 / cm.min_power(H, rates=2.0, **options).power
        case "min_power(sum_rate=)":
            return 1 / cm.min_power(H, sum_rate=6.0, **options).power
        case "RateRegion":
            return through_a_region(H, **options)
        case "solve_uplink":
            return on_an_uplink(H, **options)
    return getattr(cm, call)(H, 6.0, **options).value


def with_option(call, option):
    """The figure with the option; and either what it must equal, or None if the option must lower it."""
    plain = partial(figure, call)
    first = np.diag([1.0, 0, 0, 0, 0, 0])
    match option:
        case "weights":
            return plain(H, weights=[2.0] * 3), plain(H) * (1 if call == "fair_rates" else 2)
        case "tones":
            return plain(np.array([H, 0 * H]), tones=True), plain(H)
        case "noise_cov":
            return plain(H, noise_cov=np.tile(4 * np.eye(2), (3, 1, 1))), plain(H / 2)
        case "user_power":
            is_for_targets = call == "min_power(rates=)"  # a lower cap would put them out of reach
            return plain(
                H, user_power=[9, 9, 0.99 * cm.min_power(H, rates=2.0).spent[2] if is_for_targets else 0.05]
            ), None
        case "antenna_power":
            return plain(H, antenna_power=[0.01, 9, 9, 9, 9, 9]), plain(H, limits=[(first, 0.01)])
        case "limits":
            return plain(H, limits=[(first, 0.01)]), None
        case "floors":
            return plain(H, floors=[(first, 4.0)]), None
        case "leading axes":
            return plain(DRAWS), np.array([[plain(h) for h in row] for row in DRAWS])
    return plain(H, workers=2), plain(H)


@pytest.mark.parametrize(("call", "option", "is_taken"), CELLS)
def test_the_table(call, option, is_taken):
    if not is_taken:
        with pytest.raises((TypeError, ValueError), match="H must" if option == "leading axes" else option):
            with_option(call, option)
        return
    got, want = with_option(call, option)
    if want is None:
        assert 0 < got < figure(call, H) * (1 - 1e-5)
    else:
        assert got == approx(want, rel=1e-3 if call in ("wmmse", "rzf") else 3e-6)


@pytest.mark.parametrize("call", ["fair_rates", "min_power(rates=)", "RateRegion"])
def test_an_uplink_has_no_limits_on_the_base_station(call):
    with pytest.raises(ValueError, match="user_power states a real uplink, but antenna_power"):
        figure(call, H, user_power=1.0, antenna_power=1.0)


CALLS = {
    "solve_downlink": partial(cm.solve_downlink, antenna_power=1.0, floors=[(np.ones((6, 6)), 12.0)]),
    "solve_uplink": lambda H, **more: cm.solve_uplink(H.conj().mT, 1.0, weights=[1, 2, 3], **more),
    "fair_rates": partial(cm.fair_rates, antenna_power=1.0),
    "targets": partial(cm.min_power, rates=[1, 2, 0], user_power=9.0),
    "sum_rate": partial(cm.min_power, sum_rate=3.0),
}


def assert_alike(got, want):
    assert type(got) is type(want)
    for name in (name for name in dir(want) if not name.startswith("_") and not callable(getattr(want, name))):
        np.testing.assert_equal(getattr(got, name), getattr(want, name), name)


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_an_index_gives_that_draw_s_own_result(call):
    channels = DRAWS.copy()
    many = call(channels)
    channels[:] = 0
    assert many.shape == (2, 2) and many.rates.shape == (2, 2, 3) and "4 of 4 optimal" in repr(many)
    for kept in (many, pickle.loads(pickle.dumps(many))):
        assert_alike(kept[1, 0], call(DRAWS[1, 0]))
        assert_alike(kept[1][1], call(DRAWS[1, 1]))


def test_spare_slots_have_no_share():
    draws = np.array([[[[1.0, 0]], [[0, 2.0]]], [[[1.0, 1]], [[1.0, 1]]]])  # only the twins share time
    many = cm.fair_rates(draws, antenna_power=1.0, alpha=np.inf)
    assert (many.shares > 0).tolist() == [[True, False], [True, True]] and [len(each.shares) for each in many] == [1, 2]
    assert many.rates[1] == approx(np.log(5) / 2)
    assert np.einsum("ds,sdk->dk", many.shares, [link.rates for link in many.downlink()]) == approx(many.rates)
    assert many.sent[1] == approx(many[1].sent) and many[:0].sent.shape == (0, 2)
    with pytest.raises(TypeError, match="choose one by its index"):
        cm.plots.users(many)


def test_powers_and_targets_broadcast():
    gains = np.array([1.0, 2.0, 4.0])
    draws = np.sqrt(gains).reshape(3, 1, 1, 1, 1)
    assert cm.min_power(draws, rates=np.log([[2], [5]])).power == approx(np.outer(1 / gains, [1, 4]), rel=2e-6)
    assert cm.solve_downlink(draws, [1, 9], antenna_power=3).value == approx(np.log1p(np.outer(gains, [1, 3])))


@pytest.mark.parametrize("workers", [1, 2])
def test_a_bad_draw_is_named(workers):
    draws = DRAWS.copy()
    draws[1, 0] *= 1e-3
    with pytest.raises(ValueError, match=r"in draw \(1, 0\), no power .* rates"):
        cm.min_power(draws, rates=1.0, antenna_power=1.0, workers=workers)
    draws[1, 0, 2, 0, 0] = np.nan
    for call in CALLS.values():
        with pytest.raises(ValueError, match=r"user 2 of draw \(1, 0\)"):
            call(draws, workers=workers)


def test_many_draws_warn_once_and_show_their_progress(capsys):
    with pytest.warns(cm.UncertifiedWarning, match="4 of 4 problems") as caught:
        cm.fair_rates(DRAWS, 6.0, max_iters=1, progress=True, verbose=True)
    shown = capsys.readouterr()
    assert len(caught) == 1 and "4/4" in shown.err and "(1, 1): Schedule(iteration_limit" in shown.out


def test_draws_run_in_other_processes():
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        for call in CALLS.values():
            assert call(DRAWS, executor=executor).rates == approx(call(DRAWS).rates)


def test_threads_stop_inside_a_problem_once_the_caller_has_gone():
    class Interrupting(ThreadPoolExecutor):
        def submit(self, *args):
            self.job = args
            raise KeyboardInterrupt

    batches = [partial(cm.solve_batch, power=10.0, algorithm=name) for name in ("cgp", "cgp-numpy")]
    for call in [*batches, *CALLS.values()]:
        with Interrupting() as executor, pytest.raises(KeyboardInterrupt):
            call(DRAWS, executor=executor)
        solve, *arguments = executor.job
        with pytest.raises(CancelledError):
            solve(*arguments)


def test_on_dask_even_when_a_worker_is_lost():
    distributed = pytest.importorskip("distributed")
    draws = cm.rayleigh(6, 2, 3, draws=400, rng=0)
    local = cm.solve_batch(draws, 5.0)
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        executor, pids = client.get_executor(pure=False), set(client.run(os.getpid).values())
        assert len(pids - {os.getpid()}) == 2
        assert np.array_equal(cm.solve_batch(draws, 5.0, executor=executor).Q, local.Q)
        for call in CALLS.values():
            assert call(DRAWS, executor=executor).rates == approx(call(DRAWS).rates)

        class Losing(Executor):
            submitted = 0

            def submit(self, *args):
                self.submitted += 1
                if self.submitted == 80:
                    os.kill(min(pids), getattr(signal, "SIGKILL", signal.SIGTERM))
                return executor.submit(*args)

        assert np.array_equal(cm.solve_batch(draws, 5.0, executor=Losing()).Q, local.Q)
        assert min(pids) not in client.run(os.getpid).values()
