"""The status of a larger model is true, whatever units the master guesses."""

import pickle
import warnings
from itertools import product

import cvxpy as cp
import larger
import numpy as np
import pytest
from cvxpy.reductions.solvers.conic_solvers.highs_conif import HIGHS
from cvxpy.transforms import indicator
from cvxpy.transforms.partial_optimize import partial_optimize
from pytest import approx
from support import water_filling

import cvx_mimo as cm
from cvx_mimo._conic import method
from cvx_mimo._conic.units import Units
from cvx_mimo._memory import require_memory
from cvx_mimo._plugin import compat

GAINS = np.array([4.0, 0.5])


def cells(p, gains=GAINS):
    """Cell j has the capacity log(1 + gains[j] · p[j])."""
    return cm.sum_capacity(np.sqrt(gains)[:, None, None, None], p)


def solved(prob):
    value = prob.solve(method="cgp")
    assert prob.status == "optimal"
    return value


def test_a_slice_of_the_campaign():
    runs = [larger.attempt(seed) for seed in range(40)]
    assert [str(run) for run in runs if run.outcome in ("wrong", "error")] == []
    assert sum(run.outcome == "solved" for run in runs) >= 39


def test_the_campaign_notices_a_wrong_answer(monkeypatch):
    solve = cp.Problem.solve

    def spoilt(problem, *args, **options):
        value = solve(problem, *args, **options)
        if options.get("method") == "cgp":
            for variable in problem.variables():
                variable.save_value(0.999 * variable.value)
        return value

    monkeypatch.setattr(cp.Problem, "solve", spoilt)
    assert larger.attempt(0).outcome == "wrong"


@pytest.mark.parametrize("power", [1e3, 1e6, 1e9])
def test_a_nearly_flat_objective_reaches_its_minimum(power):
    p = cp.Variable(2)
    value = solved(cp.Problem(cp.Minimize(cp.sum(cp.exp(-cells(p)))), [cp.sum(p) <= power]))
    assert value == approx(np.sum(GAINS**-0.5) ** 2 / (power + np.sum(1 / GAINS)), rel=1e-6)


@pytest.mark.parametrize("watt", [1e-12, 1, 1e9])
@pytest.mark.parametrize("excess", [1e-4, 1.0])
def test_contradictory_powers_are_infeasible(watt, excess):
    p = cp.Variable(2)
    prob = cp.Problem(cp.Maximize(cp.sum(cells(p, GAINS / watt))), [p >= watt * (1 + excess), cp.sum(p) <= 2 * watt])
    assert (prob.solve(method="cgp"), prob.status) == (-np.inf, "infeasible")


@pytest.mark.parametrize("power", [1e-2, 1e-6, 1e-10])
def test_low_snr(power):
    p = cp.Variable(2)
    value = solved(cp.Problem(cp.Maximize(cp.sum(cells(p))), [cp.sum(p) <= power]))
    assert value == approx(np.log1p(GAINS[0] * power), rel=1e-7)


def test_log1p_of_bit_rates():
    p = cp.Variable(2)
    value = solved(cp.Problem(cp.Maximize(cp.sum(cp.log1p(3e7 * cells(p, np.ones(2))))), [cp.sum(p) <= 6]))
    assert value == approx(2 * np.log1p(3e7 * np.log(4)), rel=1e-8)


@pytest.mark.parametrize("watt", [1e-14, 1e17])
def test_a_constant_under_a_root_keeps_its_digits(watt):
    p = cp.Variable(2)
    limit = cp.sqrt(3.3 * watt - cp.sum(p)) >= np.sqrt(0.3 * watt)
    value = solved(cp.Problem(cp.Maximize(cp.sum(cells(p, GAINS / watt))), [limit]))
    assert value == approx(water_filling(GAINS, 3), rel=1e-7)


@pytest.mark.parametrize("as_parameter", [False, True])
def test_a_small_complex_constant_keeps_its_real_part(as_parameter):
    p, beam, channel = cp.Variable(2), cp.Variable(complex=True), np.array(9e-6 + 12e-6j)
    channel = cp.Parameter(complex=True, value=channel) if as_parameter else channel
    harvested = [cp.abs(beam) <= 2e5, cp.sum(p) <= cp.real(channel * beam)]
    assert solved(cp.Problem(cp.Maximize(cp.sum(cells(p))), harvested)) == approx(water_filling(GAINS, 3), rel=1e-7)


@pytest.mark.parametrize("coupling", [1 / 3, 0.2 + 0.8j / 3])
def test_traces_may_enter_a_matrix_inequality(coupling):
    Q = [cp.Variable((2, 2), hermitian=True) for _ in GAINS]
    rate = sum(cp.log_det(np.eye(2) + gain * q) for gain, q in zip(GAINS, Q, strict=True))
    spent = sum(cp.real(cp.trace(q)) for q in Q)
    limit = 4 * np.eye(2) - spent * np.array([[1, coupling], [np.conj(coupling), 1]]) >> 0
    value = solved(cp.Problem(cp.Maximize(rate), [limit, Q[0] >> 0, Q[1] >> 0]))
    assert value == approx(water_filling(np.repeat(GAINS, 2), 3), rel=1e-7)


def least_cover(x):
    y = cp.Variable(2)
    return partial_optimize(cp.Problem(cp.Minimize(cp.sum(y)), [y >= x]), opt_vars=[y])


def sum_by_support(x):
    y = cp.Variable(2)
    return cp.suppfunc(y, [y <= 1])(x)


HIDDEN_LIMITS = {
    "perspective": lambda x, s: cp.perspective(cp.sum_squares(x), s) <= 2,
    "partial_optimize": lambda x, s: least_cover(x) <= 2,
    "suppfunc": lambda x, s: sum_by_support(x) <= 2,
    "indicator": lambda x, s: indicator([cp.sum(x) <= 2, s <= 3]) <= 0,
}


@pytest.mark.parametrize("kind", HIDDEN_LIMITS)
@pytest.mark.parametrize("attributes", [{}, {"integer": True}])
@pytest.mark.parametrize("is_copy", [False, True])
def test_a_model_of_its_own_holds_the_same_variables(kind, attributes, is_copy):
    x, s, phase = cp.Variable(2, nonneg=True, **attributes), cp.Variable(nonneg=True), cp.Variable(complex=True)
    limit = HIDDEN_LIMITS[kind](x, s)
    limits = [x <= 10, s <= 1, cp.abs(phase) <= 1, pickle.loads(pickle.dumps(limit)) if is_copy else limit]
    assert solved(cp.Problem(cp.Maximize(cm.sum_capacity([[[1.0]]], cp.sum(x))), limits)) == approx(np.log(3))


def test_a_list_of_whole_entries_means_what_it_does_to_cvxpy():
    x = cp.Variable((2, 3), integer=[(0, 0), (1, 2)])
    cp.Problem(cp.Maximize(cp.sum(x)), [x <= 1.5]).solve(solver="SCIPY")
    expected = x.value
    solved(cp.Problem(cp.Maximize(cm.sum_capacity([[[1.0]]], cp.sum(x))), [x <= 1.5]))
    assert x.value == approx(expected, abs=1e-6)
    assert np.count_nonzero(np.isclose(expected, 1)) == 2


# name: the objective and the constraints of a power p, and the optimum
RATIOS = {
    "negative, least": (lambda p: (cp.Minimize(-3 / (p + 1)), [p <= 4]), -3),
    "negative, most": (lambda p: (cp.Maximize(-3 / (p + 1)), [p <= 4]), -0.6),
    "positive, least": (lambda p: (cp.Minimize(3 / (p + 1)), [p <= 4]), 0.6),
    "negative, no cap": (lambda p: (cp.Minimize(-3 / (p + 1)), []), -3),
    "a rate, no cap": (lambda p: (cp.Maximize(cm.sum_capacity([[[1.0]]], p) / (p + 1)), []), 1 / np.e),
    "a rate, negated": (lambda p: (cp.Minimize(-cm.sum_capacity([[[1.0]]], p) / (p + 1)), []), -1 / np.e),
    "a loss": (lambda p: (cp.Maximize((cm.sum_capacity([[[1.0]]], p) - 2) / (p + 1)), [p <= 1]), np.log(2) / 2 - 1),
}


@pytest.mark.parametrize("name", RATIOS)
def test_ratios_of_either_sign(name):
    build, want = RATIOS[name]
    prob = cp.Problem(*build(cp.Variable(nonneg=True)))
    assert (prob.solve(method="cgp", qcp=True), prob.status) == (approx(want, rel=1e-6), "optimal")


def test_a_ratio_under_a_rate_out_of_reach_is_infeasible():
    p = cp.Variable(nonneg=True)
    rate = cm.sum_capacity([[[1.0]]], p)
    prob = cp.Problem(cp.Maximize(rate / (p + 1)), [p <= 1, rate >= 1.001 * np.log(2)])
    assert (prob.solve(method="cgp", qcp=True), prob.status) == (-np.inf, "infeasible")


def knapsack():
    """The items are nearly alike, so many choices are close to the best. Also returns the optimum."""
    rng, chosen = np.random.default_rng(2), cp.Variable(10, boolean=True)
    sizes = rng.uniform(1, 2, 10)
    worths, room = sizes * rng.uniform(1, 1.05, 10), sizes.sum() / 2
    choices = np.array(list(product([0, 1], repeat=10)))
    best = np.log1p((choices @ worths)[choices @ sizes <= room].max())
    return cp.Problem(cp.Maximize(cm.sum_capacity([[[1.0]]], worths @ chosen)), [sizes @ chosen <= room]), best


@pytest.mark.parametrize("solver", [None, "SCIPY"])
def test_integers_reach_the_best_of_many_close_choices(solver):
    prob, best = knapsack()
    assert (prob.solve(method="cgp", solver=solver), prob.status) == (approx(best, rel=1e-7), "optimal")


@pytest.mark.filterwarnings("ignore::cvx_mimo.UncertifiedWarning")
@pytest.mark.parametrize(
    "solver, options", [("HIGHS", {"mip_rel_gap": 0.2}), ("SCIPY", {"scipy_options": {"mip_rel_gap": 0.2}})]
)
def test_an_integer_solvers_gap_never_gives_a_short_optimum(solver, options):
    prob, best = knapsack()
    value = prob.solve(method="cgp", solver=solver, **options)
    assert prob.status in ("optimal", "optimal_inaccurate") and value <= best * (1 + 1e-9)
    assert prob.status != "optimal" or value == approx(best, rel=1e-7)


def test_the_search_branches_when_highs_ends_with_an_unknown_status(monkeypatch):
    calls, solve = [], HIGHS.solve_via_data

    def gives_up(*args, **options):
        calls.append(args)
        return solve(*args, **options) | {"model_status": "kUnknown"}

    monkeypatch.setattr(HIGHS, "solve_via_data", gives_up)
    chosen = cp.Variable(3, boolean=True)
    prob = cp.Problem(cp.Maximize(cm.sum_capacity([[[1.0]]], [5, 4, 3] @ chosen)), [[4, 3, 2] @ chosen <= 6.5])
    assert (prob.solve(method="cgp"), prob.status) == (approx(np.log(9), rel=1e-7), "optimal")
    assert calls


def test_the_time_limit_reaches_the_integer_solver(monkeypatch):
    calls, solve = [], compat.solve_quietly
    monkeypatch.setattr(compat, "solve_quietly", lambda *args: calls.append(args) or solve(*args))
    knapsack()[0].solve(method="cgp", time_limit=1000)
    limits = [options["time_limit"] for _, name, _, options in calls if name == "HIGHS"]
    assert limits and all(0 < limit <= 1000 for limit in limits)


@pytest.mark.parametrize(
    "fallback, given, passed",
    [
        ("CLARABEL", {}, {"time_limit": 1000, "max_iter": 500}),
        ("CLARABEL", {"max_iter": 70}, {"time_limit": 1000, "max_iter": 70}),
        ("SCS", {}, {"time_limit_secs": 1000, "max_iters": 500}),
    ],
)
def test_limits_and_options_reach_a_fallback(fallback, given, passed, monkeypatch):
    calls, solve = [], cp.Problem.solve
    monkeypatch.setattr(cp.Problem, "solve", lambda prob, **options: calls.append(options) or solve(prob, **options))
    monkeypatch.setattr(method, "require_memory", lambda needed, *words: require_memory(1e18, *words))
    Q = cp.Variable((2, 2), PSD=True)
    prob = cp.Problem(cp.Maximize(cp.log_det(np.eye(2) + Q)), [cp.norm(Q, "fro") <= np.sqrt(2)])
    with pytest.warns(UserWarning, match=f"handing the model to {fallback}"):
        value = prob.solve(method="cgp", fallback=fallback, time_limit=1000, max_iters=500, **given)
    assert value == approx(np.log(4), rel=1e-3)
    assert calls[-1].items() >= (passed | {"solver": fallback}).items()


def test_an_optimum_past_the_supported_snr_is_not_called_optimal():
    p = cp.Variable(2)
    prob = cp.Problem(cp.Maximize(cp.sum(cells(p))), [cp.sum(p) <= 1e25])
    with pytest.warns(UserWarning, match="160 dB"):
        prob.solve(method="cgp")
    assert prob.status == "optimal_inaccurate"


@pytest.mark.filterwarnings("ignore:cgp ended")
@pytest.mark.parametrize("seed", range(12))
def test_bad_units_cost_a_status_and_never_the_answer(seed, monkeypatch):
    rng = np.random.default_rng(seed)

    def spoilt(method):
        def guess(*args):
            units = method(*args)
            errors = 10 ** rng.uniform(-seed, seed, len(units.columns) + 1)
            return Units(units.centre, units.columns * errors[1:], units.objective * errors[0])

        return guess

    monkeypatch.setattr(Units, "guess", spoilt(Units.guess))
    monkeypatch.setattr(Units, "at", spoilt(Units.at))
    p = cp.Variable(2)
    prob = cp.Problem(cp.Maximize(cp.sum(cells(p))), [cp.norm1(p) <= 3])
    try:
        prob.solve(method="cgp")
    except cm.StructureError as refusal:
        assert seed > 2 and "no point" in str(refusal)
    else:
        assert prob.status == "optimal" or (seed > 2 and prob.status.endswith("inaccurate"))
        assert prob.status != "optimal" or prob.value == approx(water_filling(GAINS, 3), rel=1e-7)


@pytest.mark.parametrize("growing", [cp.sqrt, cp.log, lambda x: x ** (2 / 3), lambda x: cp.log(cp.log(x))])
@pytest.mark.parametrize("has_capacity", [False, True])
def test_slow_growth_is_proven_unbounded(growing, has_capacity):
    p = cp.Variable(nonneg=True)
    prob = cp.Problem(cp.Maximize(growing(cm.sum_capacity([[[1.0]]], p) if has_capacity else p)), [p >= 9])
    assert (prob.solve(method="cgp"), prob.status) == (np.inf, "unbounded")


def test_a_slow_approach_to_a_bound_is_not_called_unbounded():
    """It gains nearly as much from each decade as from the one before, and never passes zero."""
    x = cp.Variable()
    prob = cp.Problem(cp.Maximize(-cp.power(x, -0.001)), [x >= 2])
    with pytest.warns(cm.UncertifiedWarning):
        assert prob.solve(method="cgp", max_iters=60) < 0


@pytest.mark.parametrize("numerator, limit", [(lambda p: 3, 0), (lambda p: 2 * p + 3, 2)])
def test_a_ratio_whose_limit_is_not_attained_ends_near_it(numerator, limit):
    p = cp.Variable(nonneg=True)
    prob = cp.Problem(cp.Minimize(numerator(p) / (p + 1)))
    with pytest.warns(cm.UncertifiedWarning):
        assert prob.solve(method="cgp", qcp=True) == approx(limit, abs=1e-6)
    assert prob.status == "optimal_inaccurate"


def test_a_large_constant_does_not_hide_the_gap_of_a_small_value():
    Q, gains = cp.Variable((2, 2), hermitian=True), np.array([1e-4, 2e-4])
    noise = 1e3 * np.diag(1 / gains)
    rate = cp.log_det(noise + 1e3 * Q) - np.linalg.slogdet(noise)[1]
    prob = cp.Problem(cp.Maximize(rate), [Q >> 0, cp.real(cp.diag(Q)) <= [100, 200]])
    assert (prob.solve(method="cgp"), prob.status) == (approx(np.log1p([0.01, 0.04]).sum(), rel=1e-6), "optimal")


@pytest.mark.filterwarnings("ignore::cvx_mimo.UncertifiedWarning")
def test_a_ratio_is_unbounded_only_if_its_denominator_can_stay_bounded():
    p, q = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    free = cp.Problem(cp.Maximize(p / (q + 1)))
    assert (free.solve(method="cgp", qcp=True), free.status) == (np.inf, "unbounded")
    huge = cp.Problem(cp.Maximize(1e45 * p / (p + 1)))
    huge.solve(method="cgp", qcp=True)
    assert huge.status.endswith("inaccurate")


def test_a_bound_that_is_not_attained_is_not_called_optimal_too_soon():
    t = cp.Variable()
    prob = cp.Problem(cp.Minimize(cp.norm(cp.hstack([t, 1])) - t))
    with warnings.catch_warnings(action="ignore", category=cm.UncertifiedWarning):
        prob.solve(method="cgp")
    assert prob.status == "optimal_inaccurate" or prob.value == approx(0, abs=1e-6)


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(22255, id="a nuclear norm that holds a power twice"),
        pytest.param(21218, id="a distance from a semidefinite variable"),
        pytest.param(20366, id="loose bounds on the zeros of a diagonal variable"),
        pytest.param(22815, id="a negative power beside log_dets"),
        pytest.param(21935, id="a ball that misses a half space, beside log_dets"),
        pytest.param(21870, id="an infeasible choice of integers"),
    ],
)
def test_noise_in_the_duals_costs_no_status(seed):
    assert larger.attempt(seed).outcome == "solved"


def beside(angle):
    """A covariance, and the power that it sends to each of two channels at about this angle."""
    S, first = cp.Variable((3, 3), PSD=True), np.array([1, 1, 0.5])
    second = first + np.array([0, angle, 0])
    return S, first @ S @ first, second @ S @ second


@pytest.mark.filterwarnings("ignore::cvx_mimo.UncertifiedWarning")
@pytest.mark.parametrize("most", [0, 1])
@pytest.mark.parametrize("angle", [1e-10, 2**-23, 1e-4])
def test_nearly_parallel_channels_give_no_false_status(angle, most):
    """Enough power always separates them."""
    S, leaked, heard = beside(angle)
    reward = cp.Problem(cp.Maximize(heard), [leaked <= most])
    reward.solve(method="cgp", max_iters=60)
    assert reward.status not in ("optimal", "infeasible")
    floor = cp.Problem(cp.Minimize(cp.trace(S)), [leaked <= most, heard >= (1 + most) ** 2])
    floor.solve(method="cgp", max_iters=60)
    assert floor.status not in ("infeasible", "unbounded")
    assert floor.status != "optimal" or floor.value == approx(1.8 / angle**2, rel=1e-6)


@pytest.mark.parametrize("most", [0, 1])
@pytest.mark.parametrize("angle, budget", [(0, np.inf), (1e-10, 100), (1e-4, 100)])
def test_channels_that_no_allowed_power_separates_are_infeasible(angle, budget, most):
    S, leaked, heard = beside(angle)
    prob = cp.Problem(cp.Minimize(cp.trace(S)), [leaked <= most, heard >= 4, cp.trace(S) <= budget])
    assert (prob.solve(method="cgp"), prob.status) == (np.inf, "infeasible")


@pytest.mark.filterwarnings("ignore::cvx_mimo.UncertifiedWarning")
@pytest.mark.parametrize(
    ("limits", "statuses"),
    [
        (lambda x, y, u: [u / y <= 5], {"unbounded"}),
        (lambda x, y, u: [u / y <= 5, y <= 0], {"infeasible"}),
        (lambda x, y, u: [cp.log1p(y) / y >= 2], {"infeasible", "unbounded_inaccurate"}),  # only 0 / 0 meets it
        (lambda x, y, u: [u / cp.pos(1 - x) >= 1, u <= 1], {"unbounded_inaccurate"}),  # x must stay under 1
    ],
)
def test_unbounded_holds_for_the_ratios_as_they_were_written(limits, statuses):
    x, y, u = (cp.Variable(nonneg=True) for _ in range(3))
    problem = cp.Problem(cp.Maximize(x), limits(x, y, u))
    problem.solve(method="cgp", qcp=True)
    assert problem.status in statuses


@pytest.mark.parametrize(("gain", "limits"), [(1e9, [1, 1]), (1, [1e20, 1])])
def test_a_link_past_the_engine_s_snr_goes_to_the_general_method(gain, limits):
    Q, h = cp.Variable((2, 2), hermitian=True), gain * np.array([[1, 2.0]])
    rate = cp.log_det(np.eye(1) + h @ Q @ h.T)
    problem = cp.Problem(cp.Maximize(rate), [Q >> 0, cp.real(cp.diag(Q)) <= np.array(limits)])
    assert problem.solve(method="cgp") == pytest.approx(np.log1p((h[0] @ np.sqrt(limits)) ** 2), rel=1e-7)
    assert problem.status == "optimal"
