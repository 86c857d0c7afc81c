"""Logarithms, tones, helper variables and linear limits, as people write them."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from linear_limits import Limited
from networks import CHANGES, Network
from pytest import approx
from reference import dagger, gaussian
from support import assert_duals_are_stationary, assert_solves_like_clarabel, clarabel, water_filling

import cvx_mimo as cm

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(not DPP|too many subexpressions|may be inaccurate|dimension greater)"
)

h, g = gaussian(np.random.default_rng(8), 2, 2, 4)
TONES = gaussian(np.random.default_rng(9), 5, 3, 2, 3)


def heard(channel, Q):
    return cp.real(cp.trace(channel @ Q @ dagger(channel)))


def used(Q):
    return cp.real(cp.trace(Q))


def link(limits, channel=h):
    Q = cp.Variable((channel.shape[1],) * 2, hermitian=True)
    rate = cp.log_det(np.eye(len(channel)) + channel @ Q @ dagger(channel))
    return cp.Problem(cp.Maximize(rate), [*limits(Q), Q >> 0])


def tones(limits):
    Q = np.array([[[cp.Variable((2, 2), hermitian=True), None] for _ in tone] for tone in TONES], object)[..., 0]
    signals = [sum(dagger(h) @ q @ h for h, q in zip(*tone, strict=True)) for tone in zip(TONES, Q, strict=True)]
    rate = sum(cp.log_det(np.eye(3) + signal) for signal in signals)
    return cp.Problem(cp.Maximize(rate), [*limits(Q), *(q >> 0 for q in Q.flat)])


def solved(prob, algorithm, **options):
    prob.solve(method="cgp", **options)
    stats = prob.solver_stats
    assert (prob.status, stats.solver_name, stats.extra_stats.algorithm) == ("optimal", "CGP", algorithm)
    return prob.value


@pytest.mark.parametrize("seed", range(60))
def test_random_networks(seed):
    prob = assert_solves_like_clarabel(lambda: Network(seed).problem, duals=False)
    if Network(seed).aim == "rate":  # a master's duals are accurate only to the root of tol
        assert_duals_are_stationary(prob)
    other = Network(seed, unit=1e-12 if seed % 2 else 1e12).problem
    assert other.solve(method="cgp") == approx(prob.value, rel=1e-6, abs=1e-9)
    assert other.status == "optimal"


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("seed", range(4))
def test_a_changed_meaning_is_solved_as_what_it_is(change, seed):
    network, twin = Network(seed, change), Network(seed, change).problem
    prob = network.problem
    if not twin.is_dcp():
        with pytest.raises(cp.error.DCPError) as refusal:
            prob.solve(method="cgp")
        assert str(refusal.value) in cm.explain(prob)
    elif change == "helper bounded from below" and network.aim != "least power":
        # The rate grows only as a logarithm, and Clarabel stops at a finite one.
        best = np.inf if isinstance(prob.objective, cp.Maximize) else -np.inf
        assert (prob.solve(method="cgp"), prob.status) == (best, "unbounded")
    else:
        assert prob.solve(method="cgp") == approx(clarabel(twin), rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("seed", range(10_000, 10_060))
def test_random_limits_are_proven_by_their_duals(seed):
    case = Limited(seed)
    prob = case.model()
    prob.solve(method="cgp")
    assert case.verdict(prob) == ("proven infeasible" if case.is_infeasible else "certified")


@pytest.mark.parametrize("power", [1e-9, 3.0, 1e9])
def test_water_filling(rng, power):
    gains, p = rng.exponential(size=200), cp.Variable(200)
    prob = cp.Problem(cp.Maximize(cp.sum(cp.log1p(cp.multiply(gains, p)))), [p >= 0, cp.sum(p) == power])
    assert solved(prob, "cgp") == approx(water_filling(gains, power), rel=1e-8)


def test_masks_floors_and_bandwidths_have_a_closed_form(rng):
    gains, widths, masks = rng.uniform(0.1, 3, (3, 30))

    def build():
        p = cp.Variable(30)
        rate = widths @ cp.log(1 + cp.multiply(gains, p))
        return cp.Problem(cp.Maximize(rate), [p >= masks / 4, p <= masks, cp.sum(p) <= masks.sum() / 2])

    assert assert_solves_like_clarabel(build).solver_stats.extra_stats.algorithm == "closed-form"


@pytest.mark.parametrize("floors", ["each rate at zero", "each power"])
def test_least_power_over_tones(floors):
    def build():
        p = cp.Variable(3, nonneg=True)
        rates = cp.log(0.5 + cp.multiply([4, 2, 0.3], p))
        return cp.Problem(cp.Minimize(cp.sum(p)), [cp.sum(rates) >= 2, p >= 0.2] if "power" in floors else [rates >= 0])

    assert_solves_like_clarabel(build)


def test_a_logarithm_of_a_flow_is_a_utility():
    def build():
        flow, p = cp.Variable(5), cp.Variable(5, nonneg=True)
        return cp.Problem(cp.Maximize(cp.sum(cp.log1p(flow))), [flow <= cm.sum_capacity(TONES, p), cp.sum(p) <= 4])

    assert "master" in cm.explain(assert_solves_like_clarabel(build, duals=False))


def test_tones_are_one_problem():
    prob, want = tones(lambda Q: [sum(map(used, Q.flat)) <= 7]), cm.solve_tones(TONES, 7.0)
    assert solved(prob, "cgp") == approx(want.value, rel=1e-8)
    assert "directly" in cm.explain(prob)
    result = pickle.loads(pickle.dumps(prob.solver_stats.extra_stats))
    assert isinstance(result, cm.Result) and result.Q.shape == (5, 3, 2, 2)
    assert cm.validate(prob, solvers=["CLARABEL"]).agrees


def test_an_energy_for_each_user_goes_to_the_engine():
    prob = tones(lambda Q: [sum(map(used, own)) <= energy for own, energy in zip(Q.T, [1, 2, 3], strict=True)])
    assert solved(prob, "cgp") == approx(cm.solve_tones(TONES, 6.0, user_power=[1, 2, 3]).value, rel=1e-8)


def test_each_antenna_with_one_receive_antenna_has_a_closed_form():
    Q, powers = cp.Variable((4, 4), hermitian=True), np.array([1, 2, 3, 4.0])
    prob = cp.Problem(cp.Maximize(cp.log(1 + heard(h[:1], Q))), [cp.real(cp.diag(Q)) <= powers, Q >> 0])
    assert solved(prob, "price-search") == approx(np.log1p((np.abs(h[0]) @ np.sqrt(powers)) ** 2), rel=1e-8)
    assert_duals_are_stationary(prob)


@pytest.mark.parametrize("budget", [3.0, np.inf])
def test_upper_limits_on_one_link_go_to_the_search_over_prices(budget):
    def limits(Q):
        return [cp.real(cp.diag(Q)) <= 1, heard(g, Q) <= 0.5] + [2 * used(Q) <= 2 * budget] * (budget < np.inf)

    prob = assert_solves_like_clarabel(lambda: link(limits))
    assert (prob.solver_stats.extra_stats.algorithm, prob.solver_stats.extra_stats.power) == ("price-search", budget)
    assert cm.validate(prob, solvers=["CLARABEL"]).agrees


def test_a_large_square_link_under_antenna_limits(rng):
    """The columns are orthogonal, so Hadamard's inequality gives the optimum."""
    gains, powers = rng.uniform(1, 9, (2, 70))
    prob = link(lambda Q: [cp.real(cp.diag(Q)) <= powers], np.linalg.qr(gaussian(rng, 70, 70))[0] * np.sqrt(gains))
    assert solved(prob, "price-search") == approx(np.log1p(gains * powers).sum(), rel=1e-8)


@pytest.mark.parametrize(
    "limits",
    [
        lambda Q: [cp.real(cp.diag(Q)) <= 1, heard(g, Q) >= 0.5],
        lambda Q: [cp.real(cp.diag(Q)) == 1],
        lambda Q: [used(Q) <= 4, heard(g, Q) >= 3.9 * np.linalg.norm(g, 2) ** 2],
        lambda Q: [used(Q) <= 4, Q[0, 1] == 0.3j],
        lambda Q: [used(Q) <= 4, cp.real(Q[0, 0]) <= cp.real(Q[1, 1]) / 9],
    ],
)
def test_other_linear_limits_go_to_the_interior_point_method(limits):
    prob = assert_solves_like_clarabel(lambda: link(limits))
    assert prob.solver_stats.extra_stats.algorithm == "interior-point"
    assert cm.validate(prob, solvers=["CLARABEL"]).agrees


def test_a_link_with_nearly_degenerate_limits_is_certified():
    case = Limited(23524)
    (prob := case.model()).solve(method="cgp")
    assert case.verdict(prob) == "certified"


def test_a_limit_of_zero_is_a_null():
    allowed = dagger(np.linalg.svd(g[:1])[2][1:])
    prob = link(lambda Q: [used(Q) <= 4, heard(g[:1], Q) <= 0])
    assert prob.solve(method="cgp") == approx(cm.solve([h @ allowed], 4.0).value, rel=1e-8)
    assert prob.constraints[1].violation() <= 1e-14


def test_a_covariance_that_is_sent_only_for_sensing():
    def build():
        Q, R = (cp.Variable((4, 4), hermitian=True) for _ in range(2))
        limits = [used(Q + R) <= 4, heard(g[:1], Q + R) >= 3 * np.linalg.norm(g[0]) ** 2, Q >> 0, R >> 0]
        return cp.Problem(cp.Maximize(cp.log_det(np.eye(2) + h @ Q @ dagger(h))), limits)

    assert_duals_are_stationary(assert_solves_like_clarabel(build, duals=False))


def test_rounding_in_an_imaginary_part_is_no_constraint():
    """``g Q gᴴ`` is real, though its coefficients are not exactly Hermitian."""
    prob = link(lambda Q: [used(Q) <= 4, (0.3 * g[0]) @ Q @ (0.7 * g[0].conj()) == 0.5])
    assert prob.solve(method="cgp") == approx(clarabel(link(lambda Q: [used(Q) <= 4, 0.21 * heard(g[:1], Q) == 0.5])))


@pytest.mark.parametrize("share, status", [(1 - 1e-6, "optimal"), (1 + 1e-5, "infeasible"), (1 + 1e-8, "infeasible")])
def test_the_edge_of_feasibility(share, status):
    prob = link(lambda Q: [used(Q) <= 4, heard(g, Q) >= share * 4 * np.linalg.norm(g, 2) ** 2])
    prob.solve(method="cgp")
    assert prob.status == status


def test_limits_that_leave_a_heard_direction_free():
    prob = link(lambda Q: [heard(g[:1], Q) <= 1])
    assert (prob.solve(method="cgp"), prob.status) == (np.inf, "unbounded")


def test_limits_follow_their_parameters():
    floor, cap = cp.Parameter(), cp.Parameter(4)
    prob = link(lambda Q: [cp.real(cp.diag(Q)) <= cap, heard(g, Q) >= floor])
    for floor.value, cap.value in [(0.0, np.ones(4)), (14.0, np.arange(1.0, 5)), (1e3, np.ones(4))]:
        twin = link(lambda Q: [cp.real(cp.diag(Q)) <= cap.value, heard(g, Q) >= floor.value])
        assert prob.solve(method="cgp") == approx(clarabel(twin), rel=1e-6)


@pytest.mark.parametrize("history", [False, True])
def test_an_early_stop_has_a_point_and_a_true_bound(history):
    prob, twin = (link(lambda Q: [cp.real(cp.diag(Q)) <= [1, 2, 3, 4]]) for _ in range(2))
    with pytest.warns(cm.UncertifiedWarning, match="user_limit"):
        prob.solve(method="cgp", max_iters=2, history=history)
    assert np.max(prob.constraints[0].violation()) <= 1e-9
    assert prob.value <= clarabel(twin) <= prob.solver_stats.extra_stats.upper_bound


def test_a_stop_before_any_point_says_so():
    prob = link(lambda Q: [used(Q) <= 4, heard(g, Q) >= 3.99 * np.linalg.norm(g, 2) ** 2])
    with pytest.warns(cm.UncertifiedWarning, match="user_limit"):
        prob.solve(method="cgp", max_iters=1)
    assert (prob.status, prob.solver_stats.num_iters) == ("user_limit", 1)


def test_a_size_past_the_memory_is_refused(rng):
    wide = gaussian(rng, 2, 600)
    prob = link(lambda Q: [used(Q) <= 1, heard(wide[:1], Q) >= 0.1], gaussian(rng, 600, 600))
    with pytest.raises(cm.StructureError, match="use fewer antennas"):
        prob.solve(method="cgp")


def test_explain_warns_of_limits_on_a_dual_uplink():
    assert "cm.solve_downlink" in cm.explain(
        tones(lambda Q: [sum(map(used, Q.flat)) <= 7, cp.real(Q[0, 0][0, 0]) <= 1])
    )
    assert "downlink" not in cm.explain(link(lambda Q: [cp.real(cp.diag(Q)) <= 1]))
