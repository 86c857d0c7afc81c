import cvxpy as cp
import pytest
from pytest import approx
from reference import gaussian

import cvx_mimo as cm
from cvx_mimo._plugin import validate


@pytest.fixture
def prob(rng):
    return cm.SumPowerMAC(gaussian(rng, 6, 2, 3), 10.0)


def test_agrees_and_leaves_the_problem_as_it_was(prob):
    report = cm.validate(prob)
    assert report.agrees and [row.solver for row in report.rows] == ["CGP", "SCS", "CLARABEL"]
    assert prob.status is None and prob.Q[0].value is None
    assert report.interval == approx((prob.solve(method="cgp"),) * 2, rel=1e-8)
    assert "All solvers agree" in str(report)


@pytest.mark.parametrize(
    "spoil, verdict",
    [
        (lambda r: {"value": 1.001 * r.value, "upper_bound": 1.001 * r.upper_bound}, "does not attain"),
        (lambda r: {"upper_bound": 0.99 * r.value}, "upper bound is below"),
        (lambda r: {"Q": 1.01 * r.Q}, "infeasible"),
        (lambda r: {"Q": r.Q[:, ::-1]}, "not proven optimal"),
    ],
)
def test_catches_a_wrong_cgp(prob, monkeypatch, spoil, verdict):
    solve = validate.solve_problem
    monkeypatch.setattr(validate, "solve_problem", lambda *args: (r := solve(*args))._replace(**spoil(r)))
    report = cm.validate(prob, solvers=["CLARABEL"])
    assert not report.agrees and verdict in report.rows[0].verdict
    assert report.rows[1].agrees


@pytest.mark.parametrize(
    "claim, point, verdict",
    [(1.01, 1, "more than is possible"), (0.99, 1, "stopped short"), (1, 1.01, "infeasible"), (1, 0.9, "not attain")],
)
def test_catches_a_wrong_conic_solver(prob, monkeypatch, claim, point, verdict):
    unpack = cp.Problem.unpack

    def spoilt(problem, solution):
        unpack(problem, solution)
        problem._value *= claim
        for variable in problem.variables():
            variable.value = point * variable.value

    monkeypatch.setattr(cp.Problem, "unpack", spoilt)
    report = cm.validate(prob, solvers=["CLARABEL"])
    assert not report.agrees and report.rows[0].agrees
    assert "CLARABEL is wrong" in report.rows[1].verdict and verdict in report.rows[1].verdict


def test_no_answer_is_no_agreement(prob):
    report = cm.validate(prob, solvers=["OSQP"])
    assert not report.agrees and report.rows[1].verdict.startswith("no answer")
    report = cm.validate(cm.SumPowerMAC(cm.rayleigh(64, 4, 256, rng=0), 1.0), solvers=["CLARABEL"])
    assert not report.agrees and "memory" in report.rows[1].verdict
