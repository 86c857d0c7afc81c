import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from reference import dagger, gaussian, interval, textbook
from scipy.optimize import linprog

from cvx_mimo._core.certificate import audit, certify, multipliers, spend_greedily, top_eigenvalue
from cvx_mimo._core.channels import Channels
from cvx_mimo._core.limits import Limits
from cvx_mimo._core.problems import Problem

H = gaussian(np.random.default_rng(3), 4, 2, 3)
WEIGHTS, CAPS = np.array([1.0, 3, 0.5, 1]), np.array([3.0, 0.5, 4, 1])
KINDS = pytest.mark.parametrize("weights, caps", [(None, None), (WEIGHTS, None), (None, CAPS), (WEIGHTS, CAPS)])


def problem_of(H, power, weights=None, caps=None):
    return Problem(Channels.of_whitened(H[None]), Limits(power, caps), weights)


def solved_by_clarabel(weights, caps):
    """The optimum, its covariances, and the duals of the budget and of the caps."""
    prob = textbook(H, 5.0, weights)
    budget, *cones = prob.constraints
    Q = [cone.variables()[0] for cone in cones]
    capped = cp.hstack([cp.real(cp.trace(q)) for q in Q]) <= (np.full(4, 9.0) if caps is None else caps)
    value = cp.Problem(prob.objective, [budget, capped, *cones]).solve(solver="CLARABEL")
    return value, np.array([[q.value for q in Q]]), budget.dual_value, capped.dual_value


@KINDS
def test_any_feasible_point_brackets_the_optimum(rng, weights, caps):
    optimum = solved_by_clarabel(weights, caps)[0]
    for _ in range(30):
        A = gaussian(rng, 4, 2, rng.integers(1, 3))
        Q = A @ dagger(A)
        Q *= (rng.random(4) ** 3 * np.minimum(CAPS, 1.25) / np.einsum("kaa->k", Q).real)[:, None, None]
        proof = certify(problem_of(H, 5.0, weights, caps), Q[None])
        value, tangent_bound = interval(H, Q, 5.0, weights=weights, user_power=caps)
        assert proof.value == approx(value, rel=1e-12) and not proof.proves(1e-3)
        assert optimum <= proof.upper_bound <= tangent_bound * (1 + 1e-12)


@KINDS
def test_the_interval_closes_at_the_optimum_with_its_duals(weights, caps):
    optimum, Q, marginal, cap_duals = solved_by_clarabel(weights, caps)
    problem = problem_of(H, 5.0, weights, caps)
    proof, breach = audit(problem, Q)
    assert (proof.value, proof.marginal) == (approx(optimum, rel=1e-6), approx(marginal, rel=1e-3))
    assert proof.proves(1e-3) and breach < 1e-6
    assert multipliers(problem, Q, proof.marginal)[0] == approx(cap_duals, abs=1e-3)


def test_one_antenna_has_an_exact_bound():
    """From no power at all, the logarithmic bound is the capacity itself."""
    proof = certify(problem_of(np.array([[[2.0]], [[1.0]]]), 3.0), np.zeros((1, 2, 1, 1)))
    assert proof == approx((0, np.log(13), 4))


@pytest.mark.parametrize(
    "Q, caps, share",
    [([[3, 0], [0, 3]], None, 0.2), ([[1, 0], [0, -1]], None, 0.2), ([[1, 2], [0, 1]], None, 0.4),
     ([[2, 0], [0, 1]], [2.0], 0.5)],
)  # fmt: skip
def test_audit_measures_each_kind_of_breach(Q, caps, share):
    problem = problem_of(H[:1].real, 5.0, caps=None if caps is None else np.array(caps))
    assert audit(problem, np.array([[Q]], float))[1] == approx(share)


def test_a_breakdown_is_raised():
    with np.errstate(all="ignore"), pytest.raises(FloatingPointError):
        certify(problem_of(H * 1e200, 1.0), np.zeros((1, 4, 2, 2)))


def test_top_eigenvalue_skips_no_contender(rng):
    for _ in range(50):
        A = gaussian(rng, 2, 9, 3, rng.integers(1, 4))
        assert top_eigenvalue(A @ dagger(A)) == approx(np.linalg.eigvalsh(A @ dagger(A)).max())


@pytest.mark.parametrize("power", [0.3, 2.0, 50.0])
def test_spending_greedily_solves_the_linear_programme(rng, power):
    slopes, caps = rng.random(6), rng.random(6)
    best = linprog(-slopes, np.ones((1, 6)), [power], bounds=[(0, cap) for cap in caps])
    assert spend_greedily(slopes, power, caps) == approx((-best.fun, -best.ineqlin.marginals[0]))
