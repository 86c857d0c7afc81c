"""Models that have no shortcut, against closed forms."""

import warnings
from contextlib import suppress
from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from reference import dagger, gaussian
from support import assert_duals_are_stationary, assert_solves_like_clarabel, water_filling

import cvx_mimo as cm
from cvx_mimo._plugin.compile import compiler
from cvx_mimo._plugin.recognise import inventory

H = gaussian(np.random.default_rng(4), 3, 4)
GAINS = np.linalg.svd(H, compute_uv=False) ** 2
ORTHOGONAL = np.sqrt(GAINS)[:, None] * np.linalg.svd(H)[2][:3]
DECIBELS = [-60, 0, 80]


def covariance(side=4):
    return cp.Variable((side, side), hermitian=True)


def used(Q):
    return cp.real(cp.trace(Q))


def heard(h, Q):
    return cp.real(h @ Q @ h.conj())


def rate(Q, channel=H):
    return cp.log_det(np.eye(len(channel)) + channel @ Q @ dagger(channel))


def solved(prob, **options):
    """By the interior-point method, whose bounds must hold the value closely."""
    value, result = prob.solve(method="cgp", **options), prob.solver_stats.extra_stats
    assert isinstance(result, cm.ModelResult)
    assert (prob.status, result.status, result.algorithm) == ("optimal", "optimal", "interior-point")
    assert result.lower_bound <= value <= result.upper_bound
    assert result.upper_bound - result.lower_bound <= 1e-6 * abs(value)
    return value


def multicast(power, channels=ORTHOGONAL):
    Q = covariance()
    return cp.Problem(cp.Maximize(cp.min(cp.hstack([heard(h, Q) for h in channels]))), [used(Q) <= power, Q >> 0])


@pytest.mark.parametrize("decibels", DECIBELS)
def test_multicast_inverts_orthogonal_channels(decibels):
    prob = multicast(power := 10 ** (decibels / 10))
    assert solved(prob) == approx(power / np.sum(1 / GAINS), rel=1e-7, abs=0)
    assert prob.constraints[0].dual_value == approx(1 / np.sum(1 / GAINS), rel=1e-5)


def test_multicast_rates_and_their_duals():
    def build():
        Q, common = covariance(), cp.Variable()
        limits = [common <= rate(Q, channel) for channel in (H[:2], H[1:], ORTHOGONAL[1:])]
        return cp.Problem(cp.Maximize(common), [used(Q) <= 3, Q >> 0, *limits])

    assert_duals_are_stationary(assert_solves_like_clarabel(build, duals=False))


@pytest.mark.parametrize("decibels", DECIBELS)
def test_tr_inv_of_a_hermitian_matrix(decibels):
    """Under ``tr(R Q) ≤ P`` the best Q is a multiple of ``R^(−1/2)``."""
    Q, power = covariance(3), 10 ** (decibels / 10)
    prob = cp.Problem(cp.Minimize(cp.tr_inv(Q)), [used(H @ dagger(H) @ Q) <= power])
    assert solved(prob) == approx(np.sqrt(GAINS).sum() ** 2 / power, rel=1e-7, abs=0)
    assert np.linalg.eigvalsh(Q.value) == approx(power / np.sqrt(GAINS) / np.sqrt(GAINS).sum(), rel=1e-3, abs=0)


@pytest.mark.parametrize("decibels", DECIBELS)
def test_a_rate_under_a_limit_on_the_largest_eigenvalue(decibels):
    Q, power = covariance(), 10 ** (decibels / 10)
    prob = cp.Problem(cp.Maximize(rate(Q)), [Q >> 0, Q << power * np.eye(4)])
    assert solved(prob) == approx(np.log1p(GAINS * power).sum(), rel=1e-7, abs=0)


@pytest.mark.parametrize("aim", [rate, lambda Q: cp.minimum(*(heard(h, Q) for h in H))], ids=["rate", "multicast"])
def test_a_forgotten_budget_is_unbounded(aim):
    Q = covariance()
    prob = cp.Problem(cp.Maximize(aim(Q)), [Q >> 0])
    assert (prob.solve(method="cgp"), prob.status, Q.value) == (np.inf, "unbounded", None)


@pytest.mark.parametrize("target", [0.5, 0.99, 1.01, 10])
def test_two_users_on_one_channel_cannot_both_pass_an_sinr_of_one(target):
    Q, h = [covariance(), covariance()], H[0]
    limits = [heard(h, own) >= target * (1 + heard(h, other)) for own, other in (Q, Q[::-1])]
    prob = cp.Problem(cp.Minimize(used(sum(Q))), [*limits, Q[0] >> 0, Q[1] >> 0])
    if target < 1:
        assert solved(prob) == approx(2 * target / (1 - target) / np.linalg.norm(h) ** 2, rel=1e-6)
    else:
        assert (prob.solve(method="cgp"), prob.status, Q[0].value) == (np.inf, "infeasible", None)


@pytest.mark.parametrize("is_matrix", [False, True])
def test_a_covariance_in_real_parts_under_a_complex_equality(is_matrix):
    X, Y = cp.Variable((4, 4), symmetric=True), cp.Variable((4, 4))
    channel = H if is_matrix else H[:1]
    helper = covariance(3) if is_matrix else cp.Variable((1, 1))
    limits = [Y + Y.T == 0, cp.bmat([[X, -Y], [Y, X]]) >> 0, cp.norm1(cp.diag(X)) <= 3]
    limits.append(channel @ (X + 1j * Y) @ dagger(channel) == helper)
    prob = cp.Problem(cp.Maximize(cp.log_det(np.eye(len(channel)) + helper)), limits)
    assert solved(prob) == approx(water_filling(np.linalg.svd(channel, compute_uv=False) ** 2, 3), rel=1e-7)


def test_a_second_solve_reads_only_what_holds_a_parameter(monkeypatch):
    read, compiled = [], []
    start, compile_atom = inventory.Inventory.__init__, compiler.map_of_affine_atom
    monkeypatch.setattr(inventory.Inventory, "__init__", lambda *args: read.append(1) or start(*args))
    monkeypatch.setattr(
        compiler, "map_of_affine_atom", lambda node, args: compiled.append(node) or compile_atom(node, args)
    )
    prob = multicast(power := cp.Parameter(nonneg=True, value=1.0))
    solved(prob)
    for power.value in (5.0, 1e-3):
        compiled.clear()
        assert solved(prob) == approx(power.value / np.sum(1 / GAINS), rel=1e-7)
        assert compiled and all(node.parameters() for node in compiled)
    assert len(read) == 1


def test_validate_covers_a_general_model():
    prob = multicast(2.0)
    report = cm.validate(prob, solvers=["CLARABEL"])
    assert report.agrees and report.interval == approx((2 / np.sum(1 / GAINS),) * 2, rel=1e-6)
    assert prob.status is None and prob.variables()[0].value is None and prob.constraints[0].dual_value is None


def uplink(Q, noise, *limits):
    signal = sum(dagger(h) @ q @ h for h, q in zip((H[:2], H[1:]), Q, strict=True))
    spent = sum(used(q) if q.is_complex() else cp.trace(q) for q in Q)
    return cp.Problem(cp.Maximize(cp.log_det(noise + signal)), [spent <= 3, *limits, *(q >> 0 for q in Q)])


SLIPS = {
    None: lambda Q: uplink(Q, np.eye(4)),
    "PSD=True": lambda Q: uplink([cp.Variable((2, 2), PSD=True) for _ in Q], np.eye(4)),
    "np.eye(n)": lambda Q: uplink(Q, 1),
    "cm.solve_downlink": lambda Q: uplink(Q, np.eye(4), cp.real(Q[0][0, 0]) <= 0.1),
}


@pytest.mark.parametrize("slip", SLIPS)
def test_explain_points_out_a_slip(slip):
    text = cm.explain(SLIPS[slip]([covariance(2), covariance(2)]))
    assert ("directly" if slip is None else "interior-point method") in text
    for other in ("PSD=True", "np.eye(n)"):
        assert (other in text) == (other == slip)
    assert "cm.solve_downlink" not in text if slip is None else slip in text


def test_a_solve_leaves_the_filters_and_the_constants_as_they_were():
    Q, on = covariance(), cp.Variable(boolean=True)
    tiny = cp.Constant(9e-6 + 12e-6j)  # CVXPY calls it imaginary, by a tolerance
    prob = cp.Problem(cp.Maximize(rate(Q) + 1e-4 * cp.real(tiny * Q[0, 1]) - on), [used(Q) <= 1 + 4 * on, Q >> 0])

    def constants():
        return [(each.value.tobytes(), each.is_complex(), each.is_imag(), each.sign) for each in prob.constants()]

    before, filters = constants(), list(warnings.filters)
    want = max(water_filling(GAINS, 1), water_filling(GAINS, 5) - 1)
    assert prob.solve(method="cgp") == approx(want, rel=1e-6)
    assert constants() == before and warnings.filters == filters


def test_a_parameter_in_an_exponent_is_read_at_each_solve():
    p, distance, alpha = cp.Variable(), cp.Parameter(pos=True, value=2.0), cp.Parameter(value=2.0)
    prob = cp.Problem(cp.Maximize(cm.sum_capacity([[[1.0]]], p)), [cp.power(distance, alpha) * p <= 9])
    for alpha.value in (2.0, 3.0, 1.5):
        assert (prob.solve(method="cgp"), prob.status) == (approx(np.log1p(9 / 2**alpha.value), rel=1e-7), "optimal")


def test_a_parameter_in_huber_is_read_at_each_solve():
    x, knee = cp.Variable(), cp.Parameter(nonneg=True, value=1.0)
    prob = cp.Problem(cp.Minimize(cp.huber(x, knee)), [x >= 3])
    for knee.value, want in [(1.0, 5), (2.0, 8), (4.0, 9)]:
        assert (prob.solve(method="cgp"), prob.status) == (approx(want, rel=1e-7), "optimal")


@pytest.mark.parametrize("approximates", [True, False])
@pytest.mark.parametrize("exponent", [np.pi, 1 / np.sqrt(2), -np.e])
def test_irrational_exponents(exponent, approximates):
    x = cp.Variable()
    atom = cp.power(x, exponent, approx=approximates)
    prob = cp.Problem(
        cp.Minimize(atom) if atom.is_convex() else cp.Maximize(atom), [x >= 7 if exponent > 1 else x <= 7]
    )
    assert (prob.solve(method="cgp"), prob.status) == (approx(7**exponent, rel=1e-7), "optimal")


def test_a_model_with_no_constraint():
    x = cp.Variable(2)
    prob = cp.Problem(cp.Minimize(cp.sum(cp.exp(x)) - np.array([2, 3]) @ x))
    assert (prob.solve(method="cgp"), prob.status) == (approx(5 - np.log(4 * 27), rel=1e-7), "optimal")


def test_constraints_with_no_entry_or_no_variable():
    p = cp.Variable(3, nonneg=True)
    objective = cp.Maximize(cp.sum(cp.log1p(cp.multiply(GAINS, p))))
    limits = [cp.sum(p) <= 2, cp.Constant(1) <= 2]
    with suppress(ValueError):  # CVXPY 1.8 has no empty expressions
        limits += [p[:0] >= 1, p[3:] == 1]
    prob = cp.Problem(objective, limits)
    assert (prob.solve(method="cgp"), prob.status) == (approx(water_filling(GAINS, 2), rel=1e-7), "optimal")
    prob = cp.Problem(objective, [*limits, cp.Constant(3) <= 2])
    assert (prob.solve(method="cgp"), prob.status) == (-np.inf, "infeasible")


@pytest.mark.parametrize(
    "rule, holds",
    [
        (lambda on: cp.logic.Xor(on[0], on[1]), lambda on: on[0] != on[1]),
        (lambda on: cp.logic.Not(cp.logic.And(on[0], on[1])), lambda on: not (on[0] and on[1])),
        (lambda on: cp.logic.Or(cp.logic.Not(on[0]), on[2]), lambda on: not on[0] or on[2]),
    ],
)
def test_logic_matches_enumeration(rule, holds):
    on, p, costs = [cp.Variable(boolean=True) for _ in GAINS], cp.Variable(3, nonneg=True), np.array([0.1, 0.2, 0.9])
    rates = cm.sum_capacity(np.sqrt(GAINS)[:, None, None, None], p)
    limits = [cp.sum(p) <= 2, p <= 2 * cp.hstack(on), rule(on) == 1]
    prob = cp.Problem(cp.Maximize(cp.sum(rates) - costs @ cp.hstack(on)), limits)
    choices = [np.array(each) for each in product([0, 1], repeat=3) if any(each) and holds(each)]
    want = max(water_filling(GAINS * each, 2) - costs @ each for each in choices)
    assert (prob.solve(method="cgp"), prob.status) == (approx(want, rel=1e-7), "optimal")


@pytest.mark.parametrize("seed", range(4))
def test_a_part_that_cancels_in_a_log_det_has_no_effect(seed):
    """The symmetric part of Y has no share in the Hermitian part, but its rounding errors would have."""
    h, X, Y = gaussian(np.random.default_rng(seed), 2, 2), cp.Variable((2, 2), symmetric=True), cp.Variable((2, 2))
    prob = cp.Problem(cp.Maximize(rate(X + 1j * Y, h)), [cp.trace(X) <= 3])
    floors = np.linalg.svd(h, compute_uv=False) ** -2  # with no cone, the water may lie under a floor
    assert solved(prob) == approx(np.log((3 + floors.sum()) / 2 / floors).sum(), rel=1e-7)
    assert "PSD=True" not in cm.explain(prob)


def test_explain_points_out_a_one_sided_product():
    Q = covariance()
    objective = cp.Maximize(cp.log_det(np.eye(4) + Q @ dagger(H) @ H))
    assert "is not Hermitian" in cm.explain(cp.Problem(objective, [Q >> 0, used(Q) <= 3]))


def test_a_null_that_would_not_fit_is_refused(monkeypatch):
    monkeypatch.setattr("cvx_mimo._memory.capacity", lambda: 2**27)
    Q = covariance(100)
    prob = cp.Problem(cp.Maximize(used(Q)), [Q >> 0, cp.real(cp.diag(Q)) <= 1, heard(np.ones(100), Q) <= 0])
    with pytest.raises(cm.StructureError, match="a null under"):
        prob.solve(method="cgp")


def under_a_null(null):
    """Also returns the optimum, which beams into the one direction that the neighbour cannot hear."""
    Q, neighbour = covariance(), gaussian(np.random.default_rng(0), 3, 4)
    gain = np.linalg.norm(H @ np.linalg.svd(neighbour)[2][-1].conj()) ** 2
    limits = [Q >> 0, used(Q) <= 5, null(neighbour @ Q @ dagger(neighbour))]
    return cp.Problem(cp.Maximize(rate(Q)), limits), np.log1p(5 * gain)


def test_a_null_as_a_matrix_inequality():
    prob, want = under_a_null(lambda leak: leak << 0)
    assert solved(prob) == approx(want, rel=1e-7)


@pytest.mark.filterwarnings("ignore::cvx_mimo.UncertifiedWarning")
@pytest.mark.parametrize("size", [cp.lambda_max, lambda leak: cp.max(cp.real(cp.diag(leak)))])
def test_huge_duals_of_a_hidden_null_prove_nothing(size):
    """Rounding leaves the neighbour a trace of every direction, and such duals would use that to forbid them all."""
    prob, want = under_a_null(lambda leak: size(leak) <= 0)
    value = prob.solve(method="cgp", max_iters=70)
    assert prob.status == "user_limit" or value == approx(want, rel=1e-6)


def test_the_entropy_of_a_hermitian_matrix():
    Q = covariance(2)
    assert solved(cp.Problem(cp.Maximize(cp.von_neumann_entr(Q)), [used(Q) == 1])) == approx(np.log(2), rel=1e-7)
