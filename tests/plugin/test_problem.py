import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from reference import gaussian, interval

import cvx_mimo as cm


@pytest.fixture
def H(rng):
    return gaussian(rng, 5, 2, 3)


@pytest.mark.parametrize("solver, rtol", [("SCS", 1e-3), ("CLARABEL", 1e-6)])
@pytest.mark.parametrize("gain, power, noise", [(1, 10, 1), (1e-6, 40, 1e-13), (1, 1e6, 1), (1, 1e-2, 1)])
def test_conic_solvers_are_a_reference_in_any_units(H, solver, rtol, gain, power, noise):
    prob, result = cm.SumPowerMAC(gain * H, power, noise=noise), cm.solve(gain * H, power, noise=noise)
    assert prob.solve(solver=solver) == approx(result.value, rel=rtol)
    assert prob.power_constraint.dual_value == approx(result.marginal, rel=1e-2)
    assert sum(np.trace(q.value).real for q in prob.Q) == approx(power, rel=1e-3)


@pytest.mark.parametrize("kind", ["complex", "real", "one antenna", "unequal"])
def test_cgp_fills_in_what_a_conic_solve_does(H, kind):
    H = {"complex": H, "real": H.real, "one antenna": H[:, :1], "unequal": [H[0], H[1, :1], H[2]]}[kind]
    ours, theirs = cm.SumPowerMAC(H, 4.0), cm.SumPowerMAC(H, 4.0)
    value = ours.solve(method="cgp")
    theirs.solve(solver="CLARABEL", chordal_decomposition_enable=False)
    assert (ours.status, ours.solver_stats.solver_name) == ("optimal", "CGP")
    assert [ours.value, ours.objective.value, ours.solution.opt_val] == approx([theirs.value] * 3, rel=1e-6)
    assert interval(H, [q.value for q in ours.Q], 4.0) == approx((value, value), rel=1e-8)
    for mine, reference in zip(ours.constraints, theirs.constraints, strict=True):
        assert mine.dual_value == approx(reference.dual_value, abs=1e-3)


def test_cgp_builds_no_expressions(H, monkeypatch):
    monkeypatch.setattr(cp.Variable, "__init__", None)
    assert cm.SumPowerMAC(H, 4.0).solve(method="cgp") == cm.solve(H, 4.0).value


def test_solvers_alternate_while_a_parameter_moves(H):
    power = cp.Parameter(nonneg=True)
    prob = cm.SumPowerMAC(H, power)
    with pytest.raises(cp.error.ParameterError):
        prob.solve(method="cgp")
    for power.value in (1.0, 3.0, 1e6, 0.1):
        result = cm.solve(H, power.value)
        for how, name in [({"method": "cgp"}, "CGP"), ({"solver": "CLARABEL"}, "CLARABEL")]:
            assert [prob.solve(**how), prob.rate.value] == approx([result.value] * 2, rel=1e-6)
            assert prob.power_constraint.dual_value == approx(result.marginal, rel=1e-3)
            assert prob.solver_stats.solver_name == name


def test_warm_start(H):
    prob = cm.SumPowerMAC(H, 4.0)
    prob.solve(method="cgp", tol=1e-10)
    assert prob.solver_stats.num_iters > 0
    prob.solve(method="cgp", warm_start=True)
    assert prob.solver_stats.num_iters == 0


@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy, lambda prob: pickle.loads(pickle.dumps(prob))])
@pytest.mark.parametrize("first", [None, {"method": "cgp"}, {"solver": "SCS"}, {"solver": "CLARABEL"}])
def test_survives_copying(H, clone, first):
    prob, want = cm.SumPowerMAC(H, 4.0), cm.solve(H, 4.0).value
    if first:
        prob.solve(**first)
    twin = clone(prob)
    assert twin.value == prob.value
    assert [twin.solve(solver="CLARABEL"), twin.solve(method="cgp"), twin.rate.value] == approx([want] * 3, rel=1e-6)


@pytest.mark.parametrize("limit, status", [({"max_iters": 1}, "user_limit"), ({"tol": 1e-17}, "optimal_inaccurate")])
def test_a_missed_tolerance_warns(H, limit, status):
    prob = cm.SumPowerMAC(H, 4.0)
    with pytest.warns(UserWarning, match="short of tol") as caught:
        prob.solve(method="cgp", **limit)
    assert prob.status == status and caught[0].filename == __file__


def test_unknown_options_are_refused(H):
    with pytest.raises(TypeError, match="eps"):
        cm.SumPowerMAC(H, 4.0).solve(method="cgp", eps=1e-3)


def test_a_model_too_large_for_its_solver_is_refused():
    with pytest.raises(cp.error.SolverError, match="GiB of memory"):
        cm.SumPowerMAC(cm.rayleigh(64, 4, 256, rng=0), 1.0).solve(solver="CLARABEL")
