"""Each kind of problem reaches its own solver, and that solver finishes it."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from reference import gaussian
from support import assert_optimal

import cvx_mimo as cm
from cvx_mimo._core.channels import Channels
from cvx_mimo._core.limits import Limits
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.solutions import Settings
from cvx_mimo._inputs.channels import read_channels
from cvx_mimo._inputs.problems import read_problem, read_settings
from cvx_mimo._solvers import compiled, router, tones
from cvx_mimo._solvers.driver import drive
from cvx_mimo._solvers.router import solve_problem


@pytest.mark.parametrize(
    "shape, extras, algorithm",
    [
        ((6, 2, 4), {}, "cgp"),
        ((6, 2, 4), {"history": True}, "cgp"),
        ((6, 2, 4), {"time_limit": 60}, "cgp"),
        ((6, 2, 4), {"weights": 2.0}, "cgp"),
        ((3, 2, 4), {"weights": [1, 2, 3]}, "cgp"),
        ((6, 2, 4), {"user_power": 3.0}, "cgp"),
        ((6, 2, 4), {"algorithm": "cgp-numpy"}, "cgp-numpy"),
        ((6, 2, 4), {"algorithm": "cgp-repaired"}, "cgp-repaired"),
        ((1, 20, 30), {}, "closed-form"),
        ((2, 64, 130), {}, "cgp-lapack"),
    ],
)
def test_alone_and_in_a_batch(rng, shape, extras, algorithm):
    H = gaussian(rng, 2, *shape)
    alone = cm.solve(H[1], 10.0, **extras)
    assert (alone.status, alone.algorithm) == ("optimal", algorithm)
    batch = cm.solve_batch(H, 10.0, **{name: x for name, x in extras.items() if name != "history"})
    assert batch.algorithm.tolist() == [algorithm] * 2 and batch[1].algorithm == algorithm


@pytest.mark.parametrize("users", [1, 6])
@pytest.mark.parametrize("time_limit", [None, 3600])
def test_a_batch_makes_no_call_for_each_problem(rng, monkeypatch, users, time_limit):
    H = gaussian(rng, 20, users, 2, 4)
    monkeypatch.setattr(router, "solve_problem", None)
    assert (cm.solve_batch(H, 10.0, time_limit=time_limit).status == "optimal").all()


@pytest.mark.parametrize("watching", [{"history": True}, {"verbose": True}, {"time_limit": 0.9}])
@pytest.mark.parametrize("spread", [1, 1e-7])
def test_watching_a_solve_changes_nothing(rng, watching, spread):
    H, weights = gaussian(rng, 1, 2, 4) + spread * gaussian(rng, 20, 2, 4), 1 + spread * rng.uniform(size=20)
    plain, watched = cm.solve(H, 1e4, weights=weights), cm.solve(H, 1e4, weights=weights, **watching)
    assert (watched.algorithm, watched.iterations, watched.value) == (plain.algorithm, plain.iterations, plain.value)


@pytest.mark.parametrize("history", [False, True])
def test_links_in_a_model_keep_their_method_under_a_history(rng, history):
    prob = cp.Problem(cp.Maximize(cp.sum(cm.sum_capacity(gaussian(rng, 3, 1, 2, 2), np.ones(3)))))
    prob.solve(method="cgp", history=history)
    assert [result.algorithm for result in prob.solver_stats.extra_stats] == ["closed-form"] * 3


def test_an_infinite_cap_is_no_cap_but_still_states_an_uplink(rng, monkeypatch):
    H = gaussian(rng, 4, 40, 2, 3)
    plain = cm.solve_tones(H, 10.0)
    monkeypatch.setattr(compiled.kernels(), "Run", None)  # under caps, that takes all tones at once
    capped = cm.solve_tones(H, 10.0, user_power=np.inf)
    assert (capped.value, capped.iterations) == (plain.value, plain.iterations)
    with pytest.raises(ValueError, match="real uplink"):
        capped.downlink()


def test_nothing_to_gain_has_a_closed_form(rng):
    assert cm.solve_batch(gaussian(rng, 6, 2, 4), [0.0, 1.0]).algorithm.tolist() == ["closed-form", "cgp"]


def test_a_batch_of_small_links_has_a_closed_form(rng, monkeypatch):
    monkeypatch.setattr(router, "solve_problem", None)
    assert set(cm.solve_batch(gaussian(rng, 20, 1, 4, 4), 10.0).algorithm) == {"closed-form"}


@pytest.mark.parametrize("power", [1e-3, 30.0, 1e6])
@pytest.mark.parametrize("weighted", [False, True])
def test_many_tones_go_one_by_one_and_need_no_other_solver(rng, power, weighted):
    H = gaussian(rng, 30, 40, 2, 3) * 10 ** rng.uniform(-2, 0, (30, 1, 1, 1))
    H[3] = 0  # as in a guard band
    weights = 10 ** rng.uniform(-3, 0, 40) if weighted else None
    problem = Problem(Channels.of_whitened(H), Limits(power), weights)
    first = router.route(problem, Settings())[0]
    solution = drive(problem, Settings(), [first])
    assert first.iterates is tones.rounds
    assert_optimal(solution, H, power, weights=weights)


def test_all_tones_at_once_finish_what_that_leaves(rng, monkeypatch):
    H = gaussian(rng, 4, 40, 2, 3)
    monkeypatch.setattr(tones, "MAX_ROUNDS", 1)
    assert_optimal(result := cm.solve_tones(H, 10.0), H, 10.0)
    assert result.algorithm == "cgp" and result.iterations > 0


@pytest.mark.filterwarnings("ignore::cvx_mimo.UncertifiedWarning")
def test_a_solver_that_takes_over_is_named(rng, monkeypatch):
    H = gaussian(rng, 9, 2, 3)
    monkeypatch.setattr(compiled, "_is_crawling", lambda problem, run: run.iterations >= 2)
    result = cm.solve(H, 10.0, history=True)
    assert_optimal(result, H, 10.0)
    assert result.algorithm == "cgp+interior-point" and (result.spent == 0).any()
    assert len(result.history) == result.iterations + 1 and np.all(np.diff(result.history.seconds) >= 0)
    short = cm.solve(H, 10.0, history=True, max_iters=4)
    assert (short.status, short.iterations, short.value) == ("iteration_limit", 4, approx(result.history.value[2]))


def test_a_model_names_what_ran(rng):
    H = gaussian(rng, 6, 2, 4)
    prob = cm.SumPowerMAC(H, 10.0)
    prob.solve(method="cgp")
    assert prob.solver_stats.extra_stats.algorithm == "cgp"
    assert_optimal(prob.solver_stats.extra_stats, H, 10.0)


def test_large_users_whose_start_is_optimal_keep_their_complex_answer():
    H = (np.fft.fft(np.eye(128)) / np.sqrt(128)).reshape(2, 64, 128)
    result = cm.solve(H, 10.0)
    assert (result.algorithm, result.iterations) == ("cgp-lapack", 0)
    link = result.downlink()
    assert cm.downlink_rates(H, link.precoders, order=link.order).sum() == pytest.approx(128 * np.log1p(10 / 128))
    np.testing.assert_allclose(result.gradient, 2 * H * 10 / 138, atol=1e-12)


def test_records_that_skip_their_constructors_have_every_field(rng):
    problem = read_problem(read_channels(gaussian(rng, 4, 2, 3)), 1.0)
    settings = read_settings(problem)
    (iterate,) = compiled.iterates(problem, settings)
    for record in (problem, *problem[:2], settings, iterate, iterate.proof, solve_problem(problem, settings)):
        assert len(record) == len(record._fields)
