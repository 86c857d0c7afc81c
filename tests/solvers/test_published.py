from itertools import islice

import definitions
import numpy as np
import pytest
from pytest import approx
from reference import dagger, gaussian
from support import assert_honest

import cvx_mimo as cm
from cvx_mimo._solvers.published.catalogue import PUBLISHED

H = gaussian(np.random.default_rng(8), 4, 2, 3)
POWER = 6.0


@pytest.fixture
def start(rng):
    A = gaussian(rng, 4, 2, 2)
    return A @ dagger(A) * POWER / np.vdot(A, A).real


@pytest.mark.parametrize("name", PUBLISHED)
@pytest.mark.filterwarnings("ignore::cvx_mimo.UncertifiedWarning")
def test_step_for_step(name, start):
    steps = list(islice(getattr(definitions, name.replace("-", "_"))(H, POWER, start), 7))
    assert len(steps) == 7
    for iterations, want in enumerate([start, *steps]):
        result = cm.solve(H, POWER, algorithm=name, start=start, max_iters=iterations, tol=1e-14)
        assert result.iterations == iterations
        assert approx(want, abs=1e-6) == result.Q


@pytest.mark.parametrize("options", [{}, {"sigma": 0.1, "beta": 0.7}, {"s": 30.0}, {"epsilon": 0.05}])
@pytest.mark.filterwarnings("ignore::cvx_mimo.UncertifiedWarning")
def test_the_papers_trials_and_its_own_stop(options):
    trials, uniform = [], np.tile(np.eye(2, dtype=complex) * POWER / 8, (4, 1, 1))
    steps = list(definitions.cgp_paper(H, POWER, uniform, trials=trials, **options))
    result = cm.solve(H, POWER, algorithm="cgp-paper", options=options, history=True)
    assert (result.status, result.iterations, list(result.history.trials[1:])) == ("stalled", len(steps), trials)
    assert approx(steps[-1], abs=1e-8) == result.Q


@pytest.mark.filterwarnings("ignore::cvx_mimo.UncertifiedWarning")
def test_the_hybrid_starts_from_zero():
    assert not cm.solve(H, POWER, algorithm="iwf-hybrid", max_iters=0).Q.any()


@pytest.mark.parametrize("name", PUBLISHED)
@pytest.mark.parametrize(
    "channels", [H, H.real, [H[0], H[1, :1], 0 * H[2]], H[:1]], ids=["complex", "real", "unequal", "one"]
)
@pytest.mark.filterwarnings("ignore::cvx_mimo.UncertifiedWarning")
def test_limits_against_the_certified_optimum(name, channels):
    best = cm.solve(channels, POWER, tol=1e-12).value
    result = cm.solve(channels, POWER, algorithm=name, max_iters=1000, history=True)
    assert_honest(result, channels, POWER)
    assert np.all(result.history.upper_bound >= best * (1 - 1e-12))
    shortfall = {"cgp-paper": 1e-2, "steepest-descent": 1e-3, "gradient-projection": 1e-6}.get(name)
    assert result.value >= best * (1 - (shortfall or 1e-8))
    assert shortfall or result.status == "optimal"


@pytest.mark.parametrize("name", PUBLISHED)
def test_through_cvxpy_with_a_time_limit(name):
    prob = cm.SumPowerMAC(H, POWER)
    with pytest.warns(UserWarning, match="user_limit"):
        prob.solve(method="cgp", algorithm=name, time_limit=0)
    assert prob.solver_stats.extra_stats.status == "time_limit"


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"algorithm": "iwf1", "H": np.ones((400_000, 1, 2))}, "iwf1 for 400000 users needs"),
        ({"algorithm": "minimax", "H": np.ones((400_000, 1, 2))}, "Newton system .* needs"),
        ({"algorithm": "iwf2", "weights": [1, 2, 3, 4]}, "cannot honour weights"),
        ({"algorithm": "cgp-paper", "user_power": 1}, "user_power"),
        ({"algorithm": "iwf2", "options": {"sigma": 0.1}}, "no options"),
        ({"algorithm": "cgp-paper", "options": {"eps": 0.1}}, "sigma, beta, s, epsilon"),
        ({"algorithm": "cgp-paper", "options": {"beta": 1}}, "beta.* between 0 and 1"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        cm.solve(**{"H": H, "power": POWER} | arguments)
