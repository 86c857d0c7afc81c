import tracemalloc

import numpy as np
import pytest
from pytest import approx
from reference import awkward_limits, awkward_problem, dagger, gaussian
from support import assert_optimal

from cvx_mimo._core.channels import Channels
from cvx_mimo._core.limits import Limits
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.rate import Rate
from cvx_mimo._core.solutions import Settings
from cvx_mimo._solvers.driver import drive
from cvx_mimo._solvers.interior_point import weighted
from cvx_mimo._solvers.interior_point.log_dets import LogDets
from cvx_mimo._solvers.interior_point.method import points
from cvx_mimo._solvers.interior_point.newton import coordinates, matrices, work_for_step
from cvx_mimo._solvers.router import INTERIOR_POINT


def solve(problem, settings):
    return drive(problem, settings, [INTERIOR_POINT])


@pytest.mark.parametrize("seed", range(40))
def test_it_solves_awkward_problems_alone_in_few_steps(seed):
    rng = np.random.default_rng(seed)
    H, power, _ = awkward_problem(rng)
    tones, limits = awkward_limits(rng, H[:12, :3, :6], power)
    problem = Problem(Channels.of_whitened(tones[:4]), Limits(power, limits.get("user_power")), limits.get("weights"))
    assert_optimal(solve(problem, Settings(max_iters=40)), tones[:4], power, **limits)


def test_a_working_set_grows_until_nobody_outside_deserves_power(rng, monkeypatch):
    monkeypatch.setattr(weighted, "CHEAP_STEP", 0)
    H, start = gaussian(rng, 1, 60, 1, 3), np.zeros((1, 60, 1, 1), complex)
    start[0, :2] = 5
    assert_optimal(solve(Problem(Channels.of_whitened(H), Limits(10.0)), Settings(start=start)), H, 10.0)


@pytest.mark.parametrize("users, weights", [(9, None), (2, None), (20, np.linspace(2, 1, 20))])
@pytest.mark.parametrize("gain", [1, 30])  # on each side of the SNR at which S is no longer formed
def test_the_newton_matrix_in_both_forms(rng, users, weights, gain):
    H, R, X = gain * gaussian(rng, 2, users, 2, 3), gaussian(rng, 2, users, 2, 2), gaussian(rng, 2, users, 2, 2)
    levels, X = rng.uniform(0.5, 2, (2, users, 2)), X + dagger(X)
    sets, heights = np.ones((1, users), bool), np.ones(1)
    if weights is not None:
        sets, heights = np.tri(users, dtype=bool), -np.diff(weights, append=0)
    rate, log_dets = Rate.at(H, weights, R * levels[..., None, :] @ dagger(R)), LogDets(H, sets, R, levels)
    assert heights @ log_dets.values == approx(rate.value)
    assert matrices(heights @ log_dets.gradients(), R) == approx(dagger(R) @ rate.gradient @ R)
    product = X + dagger(R) @ rate.curvature(R @ X @ dagger(R)) @ R
    assert log_dets.newton_inverse(heights)(coordinates(product)[:, None])[:, 0] == approx(coordinates(X))


@pytest.mark.parametrize("shape", [(1, 128, 1, 128), (300, 2, 8, 2)])
def test_a_step_stays_near_the_memory_that_its_guard_expects(rng, shape):
    problem = Problem(Channels.of_whitened(gaussian(rng, *shape)), Limits(10.0))
    tracemalloc.start()
    next(points(*weighted.weighted_program(problem, np.arange(shape[1]))))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * work_for_step(shape, sets=1, rows=1)[1] + 2**24
