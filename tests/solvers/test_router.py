"""Each kind of problem reaches its own solver, and that solver finishes it."""

import numpy as np
import pytest
from pytest import approx
from reference import gaussian
from support import assert_optimal

import cvx_mimo as cm
from cvx_mimo._solvers import router, tones


@pytest.mark.parametrize(
    "shape, extras, algorithm",
    [
        ((6, 2, 4), {}, "cgp"),
        ((6, 2, 4), {"history": True}, "cgp"),
        ((6, 2, 4), {"time_limit": 60}, "cgp"),
        ((6, 2, 4), {"weights": 2.0}, "cgp"),
        ((3, 2, 4), {"weights": [1, 2, 3]}, "cgp-numpy"),
        ((6, 2, 4), {"user_power": 3.0}, "cgp-numpy"),
        ((6, 2, 4), {"algorithm": "cgp-numpy"}, "cgp-numpy"),
        ((6, 2, 4), {"algorithm": "cgp-repaired"}, "cgp-repaired"),
        ((1, 20, 30), {}, "closed-form"),
        ((2, 32, 70), {}, "cgp-lapack"),
    ],
)
def test_alone_and_in_a_batch(rng, shape, extras, algorithm):
    H = gaussian(rng, 2, *shape)
    alone = cm.solve(H[1], 10.0, **extras)
    assert (alone.status, alone.algorithm) == ("optimal", algorithm)
    batch = cm.solve_batch(H, 10.0, **{name: x for name, x in extras.items() if name != "history"})
    assert batch.algorithm.tolist() == [algorithm] * 2 and batch[1].algorithm == algorithm


def test_a_batch_makes_no_call_for_each_problem(rng, monkeypatch):
    monkeypatch.setattr(router, "solve_problem", None)
    assert (cm.solve_batch(gaussian(rng, 20, 6, 2, 4), 10.0).status == "optimal").all()


def test_nothing_to_gain_has_a_closed_form(rng):
    assert cm.solve_batch(gaussian(rng, 6, 2, 4), [0.0, 1.0]).algorithm.tolist() == ["closed-form", "cgp"]


@pytest.mark.parametrize("power", [1e-3, 30.0, 1e6])
def test_tones_run_on_the_engine(rng, power):
    H = gaussian(rng, 40, 5, 2, 3) * 10 ** rng.uniform(-2, 0, (40, 1, 1, 1))
    result = cm.solve_tones(H, power)
    assert (result.status, result.algorithm) == ("optimal", "cgp")


def test_a_solver_that_takes_over_is_named(rng, monkeypatch):
    H = gaussian(rng, 4, 5, 2, 3)
    want = cm.solve_tones(H, 10.0).value
    monkeypatch.setattr(tones, "MAX_ROUNDS", 2)
    result = cm.solve_tones(H, 10.0, history=True)
    assert (result.status, result.algorithm, result.value) == ("optimal", "cgp+cgp-numpy", approx(want))
    assert len(result.history) == result.iterations + 1 and np.all(np.diff(result.history.seconds) >= 0)
    assert cm.solve_tones(H, 10.0, max_iters=2).iterations == 2


def test_a_model_names_what_ran(rng):
    H = gaussian(rng, 6, 2, 4)
    prob = cm.SumPowerMAC(H, 10.0)
    prob.solve(method="cgp")
    assert prob.solver_stats.extra_stats.algorithm == "cgp"
    assert_optimal(prob.solver_stats.extra_stats, H, 10.0)
