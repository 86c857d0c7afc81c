import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from pytest import approx
from reference import dagger, gaussian, textbook
from spellings import CHANGES, LIMITS, embed, random_model
from support import assert_duals_are_stationary, assert_solves_like_clarabel, clarabel

import cvx_mimo as cm
from cvx_mimo._conic import method
from cvx_mimo._memory import require_memory

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(not DPP|too many subexpressions|may be inaccurate|dimension greater)"
)

H = gaussian(np.random.default_rng(5), 4, 2, 3)
ROWS, I, P = H[:, 0], np.eye(3), 5.0


def hermitians(count=4, side=2):
    return [cp.Variable((side, side), hermitian=True) for _ in range(count)]


def used(Q):
    return sum(cp.real(cp.trace(q)) for q in Q)


def signal(Q, channels=H):
    return sum(dagger(h) @ q @ h for h, q in zip(channels, Q, strict=True))


def maximise(S, *constraints):
    return cp.Problem(cp.Maximize(cp.log_det(S)), list(constraints))


def usual(Q, S=None, *more):
    return maximise(I + signal(Q) if S is None else S, used(Q) <= P, *(q >> 0 for q in Q), *more)


@pytest.mark.parametrize("seed", range(60))
def test_random_spellings(seed):
    assert_solves_like_clarabel(lambda: random_model(seed))


@pytest.mark.parametrize("change", [change for change in CHANGES if change != "no cone"])
@pytest.mark.parametrize("seed", range(2))
def test_random_changes_of_meaning_are_solved_as_what_they_are(change, seed):
    ours, theirs = (random_model(seed, change) for _ in range(2))
    assert ours.solve(method="cgp") == approx(clarabel(theirs), rel=2e-6, abs=1e-7)
    assert ours.status == theirs.status.removesuffix("_inaccurate")


@pytest.mark.parametrize("seed", range(2))
def test_a_covariance_without_its_cone_lends_power_to_the_others(seed):
    """The rate grows only as a logarithm, so Clarabel can show that just by a growing box."""
    prob, values = random_model(seed, "no cone"), []
    sign = 1 if isinstance(prob.objective, cp.Maximize) else -1
    for box in (20, 200):
        limits = [cp.abs(variable) <= box for variable in prob.variables()]
        values.append(sign * cp.Problem(prob.objective, prob.constraints + limits).solve(solver="CLARABEL"))
    assert values[1] > values[0] + 1
    assert (sign * prob.solve(method="cgp"), prob.status) == (np.inf, "unbounded")


@pytest.mark.parametrize("change", LIMITS)
@pytest.mark.parametrize("seed", range(6))
def test_random_spellings_under_other_limits(change, seed):
    prob = assert_solves_like_clarabel(lambda: random_model(seed, change), duals=False)
    assert_duals_are_stationary(prob)


def block_diagonal():
    Q = hermitians()
    big = cp.bmat([[q if j == k else np.zeros((2, 2)) for j in range(4)] for k, q in enumerate(Q)])
    return maximise(I + dagger(np.vstack(H)) @ big @ np.vstack(H), big >> 0, cp.real(cp.trace(big)) <= P)


def real_embedding():
    X, Y = [cp.Variable((2, 2), symmetric=True) for _ in H], [cp.Variable((2, 2)) for _ in H]
    Q, big = list(map(embed, X, Y)), [embed(h.real, h.imag).value for h in H]
    rate = 0.5 * cp.log_det(np.eye(6) + signal(Q, big))
    return cp.Problem(cp.Maximize(rate), [sum(map(cp.trace, X)) <= P, *(q >> 0 for q in Q)])


def slices_of_one_variable():
    V = cp.Variable((8, 2))
    Q = [V[2 * k : 2 * k + 2] for k in range(4)]
    return maximise(I + signal(Q, H.real), sum(map(cp.trace, Q)) <= P, *(q >> 0 for q in Q))


def one_sided():
    Q = cp.Variable((3, 3), hermitian=True)
    return maximise(I + Q @ dagger(H[0]) @ H[0] / 0.3, Q >> 0, used([Q]) <= P)


def broadcast_powers():
    p = cp.Variable((4, 1), bounds=[0, np.inf])
    return maximise(I + dagger(ROWS) @ cp.multiply(p @ np.ones((1, 3)), ROWS), np.ones(4) @ p <= P)


def diagonal_variable():
    D = cp.Variable((4, 4), diag=True)
    return maximise(scipy.sparse.eye_array(3) + ROWS.real.T @ D @ ROWS.real, D >> 0, cp.trace(D) <= P)


def matrix_form():
    p = cp.Variable(4)
    return maximise(
        I + dagger(ROWS) @ cp.diag(p[::-1]) @ ROWS, np.vstack([-2 * np.eye(4), np.ones(4)]) @ p <= [0, 0, 0, 0, P]
    )


def matrix_prices():
    Q = hermitians()
    spent = sum(cp.real(cp.trace((np.eye(2) + h @ dagger(h)) @ q)) for h, q in zip(H, Q, strict=True))
    return maximise(I + signal(Q), spent <= P, *(q >> 0 for q in Q))


def defined_by_an_equality():
    Q, X = [cp.Variable((2, 2), PSD=True) for _ in H], cp.Variable((3, 3))
    return maximise(X, I + signal(Q, H.real) == X, sum(map(cp.trace, Q)) <= P)


def scalar_hypograph():
    prob, t = usual(hermitians()), cp.Variable()
    return cp.Problem(cp.Maximize(t), [t <= prob.objective.expr, *prob.constraints])


def with_a_constant_log_det():
    prob = usual(hermitians())
    return cp.Problem(cp.Maximize(cp.real(prob.objective.expr) - cp.log_det(2 * I)), prob.constraints)


def exactly(Q, channels):
    return maximise(I + signal(Q, channels), used(Q) == P, *(q >> 0 for q in Q))


SPELLINGS = [
    block_diagonal, real_embedding, slices_of_one_variable, one_sided, broadcast_powers, diagonal_variable,
    matrix_form, matrix_prices, defined_by_an_equality, scalar_hypograph,
    lambda: usual(Q := hermitians(), I + signal([q.T for q in Q])),
    lambda: usual(Q := hermitians(), cp.real(I + signal(Q, H.real))),
    lambda: usual(Q := hermitians(), None, used(Q) <= 2 * P),
    lambda: usual(Q := hermitians(), I + signal(Q, H * [[[1]], [[0]], [[1]], [[1e-4]]])),
    lambda: exactly(hermitians(), 0 * H),
    with_a_constant_log_det,
    lambda: usual(hermitians()) + 2 * textbook(H[:2], 1.0),
]  # fmt: skip


@pytest.mark.parametrize("build", SPELLINGS)
def test_spellings(build):
    assert_solves_like_clarabel(build)


def test_redundant_constraints_do_no_harm():
    def build():
        Q = [cp.Variable((2, 2), complex=True) for _ in H]
        return usual(Q, None, *(q == q.H for q in Q), used(Q[:1]) >= 0, Q[1] >> 0, cp.real(cp.diag(Q[2])) >= 0)

    assert_solves_like_clarabel(build, duals=False)


def test_two_log_dets_of_one_bounded_variable_obey_both_bounds():
    """Each would otherwise take one of the two bounds for its own."""
    X, A, B = cp.Variable((2, 2), symmetric=True), cp.Variable((2, 2), PSD=True), cp.Variable((2, 2), PSD=True)
    limits = [X << np.eye(2) + A, X << np.eye(2) + B, cp.trace(A) <= 2, cp.trace(B) <= 20]
    prob = cp.Problem(cp.Maximize(cp.log_det(X) + cp.log_det(X)), limits)
    assert (prob.solve(method="cgp"), prob.status) == (approx(4 * np.log(2), rel=1e-7), "optimal")


def test_a_constraint_that_only_seemed_redundant_holds():
    """It binds only when Y is tiny. The best Y is the least that lets X have the rest of the budget."""
    X, Y = cp.Variable((2, 2), PSD=True), cp.Variable((2, 2), PSD=True)
    rates = cp.log_det(np.eye(2) + X) + cp.log_det(np.eye(2) + 1e-6 * Y)
    prob = cp.Problem(cp.Maximize(rates), [cp.trace(X) + cp.trace(Y) <= P, 1e9 * cp.trace(Y) * np.eye(2) >> X])
    assert (prob.solve(method="cgp"), prob.status) == (approx(2 * np.log1p(P / 2), rel=1e-7), "optimal")
    assert np.linalg.eigvalsh(X.value).max() <= 1e9 * np.trace(Y.value) * (1 + 1e-6)


def test_a_dropped_constraint_cannot_make_a_model_unbounded():
    """The only limit on X is slack at any point of an ordinary size."""
    X, Y = cp.Variable((2, 2), PSD=True), cp.Variable((2, 2), PSD=True)
    rates = cp.log_det(np.eye(2) + X) + cp.log_det(np.eye(2) + Y)
    prob = cp.Problem(cp.Maximize(rates), [1e9 * cp.trace(Y) * np.eye(2) >> X, cp.trace(Y) <= 1e-9])
    assert (prob.solve(method="cgp"), prob.status) == (approx(2 * np.log(2), rel=1e-7), "optimal")


def test_minimising_a_rate_is_refused_as_cvxpy_would():
    prob = usual(hermitians())
    for model in (
        cp.Problem(cp.Minimize(prob.objective.expr), prob.constraints),
        cp.Problem(cp.Minimize(0), [prob.objective.expr <= 1, *prob.constraints]),
    ):
        with pytest.raises(cp.error.DCPError):
            model.solve(method="cgp", fallback="SCS")


def test_a_fallback_serves_only_a_model_that_is_too_large(monkeypatch):
    want, prob = clarabel(random_model(0, "norm")), random_model(0, "norm")
    prob.solve(method="cgp", fallback="clarabel")
    assert prob.solver_stats.solver_name == "CGP"

    monkeypatch.setattr(method, "require_memory", lambda needed, *words: require_memory(1e18, *words))
    with pytest.raises(cm.StructureError, match="unknowns"):
        prob.solve(method="cgp")
    with pytest.warns(UserWarning, match="handing the model to CLARABEL"):
        assert prob.solve(method="cgp", fallback="clarabel") == approx(want, rel=1e-6)
    assert prob.solver_stats.solver_name == "CLARABEL"
    with pytest.raises(ValueError, match="fallback must be one of"):
        random_model(0).solve(method="cgp", fallback="SCZ")


def test_parameters_are_read_at_each_solve(rng):
    channels = [cp.Parameter((2, 3), complex=True) for _ in H]
    power, noise, Q = cp.Parameter(), cp.Parameter(pos=True), hermitians()
    S = I + sum(h.H @ q @ h for h, q in zip(channels, Q, strict=True)) / noise
    prob = maximise(S, used(Q) <= power, *(q >> 0 for q in Q))
    with pytest.raises(cp.error.ParameterError):
        prob.solve(method="cgp")
    for power.value, noise.value, gain in [(1.0, 2.0, 1), (40.0, 1e-13, 1e-6), (1e-9, 1.0, 1), (0.0, 1.0, 1)]:
        draw = gain * gaussian(rng, *H.shape)
        for parameter, h in zip(channels, draw, strict=True):
            parameter.value = h
        want = cm.solve(draw, power.value, noise=noise.value)
        assert prob.solve(method="cgp", warm_start=True) == approx(want.value, rel=1e-8, abs=0)
        assert prob.constraints[0].dual_value == approx(want.marginal, rel=1e-4)
    power.value = -1.0
    assert (prob.solve(method="cgp"), prob.status, Q[0].value) == (-np.inf, "infeasible", None)


def test_two_thousand_terms(rng):
    rows, p = gaussian(rng, 2000, 2), cp.Variable(2000, nonneg=True)
    S = np.eye(2)
    for k, h in enumerate(rows):
        S = S + p[k] * np.outer(h.conj(), h)
    assert maximise(S, cp.sum(p) <= P).solve(method="cgp") == approx(cm.solve(rows[:, None], P).value, rel=1e-8)


def test_validate_covers_hand_written_models():
    prob = textbook(H, P)
    assert cm.validate(prob).agrees
    assert prob.status is None and prob.constraints[0].dual_value is None and prob.variables()[0].value is None
    report = cm.validate(textbook(1e3 * H, P), solvers=["SCS"])
    assert not report.agrees and report.rows[0].agrees and "SCS is wrong" in report.rows[1].verdict
