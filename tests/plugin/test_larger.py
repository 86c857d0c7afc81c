"""Every kind of valid model is solved, or refused by name; and "cgp" takes what a CVXPY solve takes."""

import pickle
from functools import partial
from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms import indicator
from cvxpy.transforms.partial_optimize import partial_optimize
from pytest import approx
from reference import dagger, gaussian
from scipy.optimize import minimize_scalar
from support import assert_solves_like_clarabel, clarabel, water_filling

import cvx_mimo as cm
from cvx_mimo._solvers import router

pytestmark = pytest.mark.filterwarnings("ignore:.*may be inaccurate")

GAINS = np.array([4.0, 0.5])
H = gaussian(np.random.default_rng(5), 3, 2, 3)


def scalar_cells(p, gains=GAINS, *, twin=False):
    """Cell j has the capacity log(1 + gains[j] · p[j]), which the twin says in CVXPY's own atoms."""
    return cp.log1p(cp.multiply(gains, p)) if twin else cm.sum_capacity(np.sqrt(gains)[:, None, None, None], p)


def solved(prob, **options):
    value = prob.solve(method="cgp", **options)
    assert (prob.status, prob.solver_stats.solver_name) == ("optimal", "CGP")
    return value


def least_distance(p):
    y = cp.Variable(2)
    return partial_optimize(cp.Problem(cp.Minimize(cp.norm1(y - p)), [y <= 1]), opt_vars=[y])


def support(p):
    y = cp.Variable(2)
    return cp.suppfunc(y, [cp.norm(y) <= 1])(p)


def time_shared(p):
    s = cp.Variable(nonneg=True)
    return cp.perspective(cp.sum_squares(p), s) + s


COSTS = {
    "squared shortfalls": lambda r, p: cp.sum_squares(cp.pos(8 - r)),
    "huber of shortfalls": lambda r, p: cp.sum(cp.huber(cp.pos(8 - r))),
    "squared peak": lambda r, p: cp.square(cp.max(p)) - 9 * cp.sum(r),
    "log-sum-exp": lambda r, p: cp.log_sum_exp(-r),
    "geometric mean": lambda r, p: -cp.geo_mean(r, [1, 2]),
    "power cone": lambda r, p: -cp.sum(cp.power(r, 0.37, approx=False)),
    "matrix fraction": lambda r, p: cp.matrix_frac(np.ones(2), cp.diag(p) + 0.1) - cp.sum(r),
    "perspective": lambda r, p: 0.1 * time_shared(p) - cp.sum(r),
    "support function": lambda r, p: 0.3 * support(p) - cp.sum(r),
    "partial minimum": lambda r, p: 0.2 * least_distance(p) - cp.sum(r),
    "indicator": lambda r, p: indicator([p[0] <= 2]) - cp.sum(r),
}


def with_cost(name, twin=False):
    p = cp.Variable(2, nonneg=True)
    return cp.Problem(cp.Minimize(COSTS[name](scalar_cells(p, twin=twin), p)), [cp.sum(p) <= 10])


@pytest.mark.parametrize("solver", [None, "SCS"])
@pytest.mark.parametrize("name", COSTS)
def test_any_atom_passes_through(name, solver):
    ours, theirs = with_cost(name), with_cost(name, twin=True)
    assert solved(ours, solver=solver) == approx(clarabel(theirs), rel=1e-6)
    assert ours.constraints[0].dual_value == approx(theirs.constraints[0].dual_value, abs=1e-3)


def test_cones_and_attributes_get_values_and_duals():
    def build():
        p, t, u = cp.Variable(2, bounds=[0.5, 7]), cp.Variable(2), cp.Variable(nonpos=True)
        X, D = cp.Variable((3, 3), hermitian=True), cp.Variable((2, 2), symmetric=True)
        corner = cp.diag(np.array([1.0, 0, 0]))
        limits = [t <= scalar_cells(p), cp.SOC(9 + u, p), cp.ExpCone(-t[0], cp.Constant(1), D[0, 0])]
        limits += [cp.PowCone3D(t[0], t[1], D[1, 1], 0.3), X >> p[0] * corner + dagger(H[0]) @ H[0], X[0, 1] == 0.2j]
        return cp.Problem(cp.Maximize(D[1, 1] - D[0, 0] - 0.05 * cp.real(cp.trace(X)) - cp.square(u + 3)), limits)

    assert_solves_like_clarabel(build)


def test_the_trace_of_a_covariance_keeps_its_sign():
    def build():
        Q, x = cp.Variable((2, 2), PSD=True), cp.Variable()
        rate = cp.log_det(np.eye(3) + H[0].real.T @ Q @ H[0].real)
        return cp.Problem(cp.Maximize(rate - cp.square(cp.trace(Q) + cp.abs(x - 1)) + x))

    assert_solves_like_clarabel(build)


@pytest.mark.parametrize("where", ["rate", "covariance"])
def test_what_hides_in_a_model_of_its_own_is_solved(where):
    def build():
        p, s = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
        if where == "rate":
            return cp.Problem(cp.Maximize(cp.perspective(cm.sum_capacity([[[2.0]]], p), s)), [p <= 3, s <= 0.5])
        rate = cp.log_det(np.eye(1) + 4 * cp.reshape(p, (1, 1), order="C"))
        return cp.Problem(cp.Maximize(rate - cp.perspective(cp.square(p), s) / 20), [s <= 0.5])

    priced = -minimize_scalar(lambda p: p**2 / 10 - np.log1p(4 * p), bounds=(0, 9)).fun
    assert solved(build()) == approx(0.5 * np.log(25) if where == "rate" else priced, rel=1e-6)


@pytest.mark.parametrize("attribute", ["integer", "boolean"])
def test_only_the_listed_entries_are_whole(attribute):
    p, x = cp.Variable(2, nonneg=True), cp.Variable((2, 2), **{attribute: ((0,), (1,))})
    limits = [x[:, 0] <= scalar_cells(p), p <= 3 * x[0, 1], x[0, 1] <= 1.5, x[1, 1] == 0.25]
    assert solved(cp.Problem(cp.Maximize(cp.sum(x[:, 0]) - 0.1 * x[0, 1]), limits)) == approx(np.log(13 * 2.5) - 0.1)
    assert (x.value[0, 1], x.value[1, 1]) == (1, approx(0.25))


def test_integers_with_a_nonlinear_rest_match_enumeration():
    def build(on, twin=False):
        p = cp.Variable(2, nonneg=True)
        cost = cp.sum_squares(p) + cp.sum_squares(on - 0.3) - 6 * cp.sum(scalar_cells(p, twin=twin))
        return cp.Problem(cp.Minimize(cost), [p <= 0.4 * on])

    want = min(clarabel(build(np.array(on), twin=True)) for on in product(range(1, 6), repeat=2))
    assert solved(build(cp.Variable(2, integer=True))) == approx(want, rel=1e-6)
    with pytest.raises(cm.StructureError, match="second-order cones, which HIGHS cannot take"):
        build(cp.Variable(2, integer=True)).solve(method="cgp", solver="HIGHS")


def test_no_whole_number_fits():
    n = cp.Variable(integer=True)
    prob = cp.Problem(cp.Maximize(cm.sum_capacity(H, n)), [n >= 1.2, n <= 1.8])
    assert (prob.solve(method="cgp"), prob.status) == (-np.inf, "infeasible")


def returned(thing):
    return pickle.loads(pickle.dumps(thing))


@pytest.mark.parametrize("form", ["atom", "pieces", "by hand"])
def test_a_constraint_from_another_process_holds_the_same_variables(form):
    p, Q = cp.Variable(), [cp.Variable((2, 2), hermitian=True) for _ in H]
    if form == "atom":
        rate, limits = cm.sum_capacity(H, p), []
    elif form == "pieces":
        cell = cm.SumPowerMAC(H, p)
        rate, limits = cell.rate, cell.constraints
    else:
        rate = cp.log_det(np.eye(3) + sum(dagger(h) @ q @ h for h, q in zip(H, Q, strict=True)))
        limits = [sum(cp.real(cp.trace(q)) for q in Q) <= p, *(q >> 0 for q in Q)]
    limits, want = [returned(limit) for limit in [p <= 2, *limits]], cm.solve(H, 2.0)
    prob = cp.Problem(cp.Maximize(rate - 0.01 * p), limits)
    assert [solved(prob), prob.objective.value] == approx([want.value - 0.02] * 2)
    assert limits[0].dual_value == approx(want.marginal - 0.01, rel=1e-4)
    assert all(np.max(limit.violation()) < 1e-7 and limit.dual_value is not None for limit in limits)


def test_copies_of_a_parameter_must_agree():
    p, budget = cp.Variable(), cp.Parameter(value=2.0, name="budget")
    prob = cp.Problem(cp.Maximize(cm.sum_capacity(H, p) - budget), [returned(p <= budget)])
    assert solved(prob) == approx(cm.solve(H, 2.0).value - 2)
    budget.value = 3.0
    with pytest.raises(ValueError, match="two copies of the Parameter budget"):
        prob.solve(method="cgp")


def test_keywords_of_cvxpy_are_taken():
    want = clarabel(with_cost("log-sum-exp", twin=True))
    usual = {"gp": False, "qcp": True, "requires_grad": False, "ignore_dpp": True, "canon_backend": "SCIPY"}
    assert solved(with_cost("log-sum-exp"), **usual) == approx(want, rel=1e-6)
    assert solved(cm.SumPowerMAC(H, 2.0), **usual) == cm.solve(H, 2.0).value
    for name in ("gp", "requires_grad"):
        with pytest.raises(cm.StructureError, match=name):
            with_cost("log-sum-exp").solve(method="cgp", **{name: True})
    a, p = cp.Parameter(nonneg=True, value=1.0), cp.Variable()
    with pytest.raises(cp.error.DPPError):
        cp.Problem(cp.Maximize(cm.sum_capacity(H, p) - a * (a * p))).solve(method="cgp", enforce_dpp=True)


def test_a_solvers_options_reach_it():
    prob = with_cost("log-sum-exp")
    with pytest.raises(TypeError, match="unrecognized solver setting 'epsilon'"):
        prob.solve(method="cgp", solver="CLARABEL", epsilon=1)
    with pytest.warns(UserWarning, match="optimal_inaccurate"):
        prob.solve(method="cgp", solver="CLARABEL", tol_gap_abs=1e-4, tol_gap_rel=1e-4, tol_feas=1e-4)


def efficiency(power, circuit=3.0):
    return cm.solve(H, power).value / (power + circuit)


BEST = minimize_scalar(lambda power: -efficiency(power), bounds=(0, 40), options={"xatol": 1e-9})


@pytest.mark.parametrize("watt, bit", [(1.0, 1.0), (1e-9, 3e7), (1e6, 1e-6)])
@pytest.mark.parametrize("aim", ["bits per joule", "joules per bit"])
def test_energy_efficiency(aim, watt, bit):
    p = cp.Variable(nonneg=True)
    rate, spent, most = bit * cm.sum_capacity(H, p, noise=watt), p + 3 * watt, -BEST.fun * bit / watt
    objective = cp.Maximize(rate / spent) if aim == "bits per joule" else cp.Minimize(2 * (spent / rate))
    prob, want = cp.Problem(objective), most if aim == "bits per joule" else 2 / most
    assert [solved(prob, qcp=True), prob.objective.value] == approx([want] * 2, rel=2e-7, abs=0)
    assert p.value == approx(BEST.x * watt, rel=1e-3, abs=0)
    assert solved(prob, qcp=True, warm_start=True) == approx(want, rel=2e-7, abs=0)
    with pytest.raises(cp.error.DCPError, match="pass qcp=True"):
        prob.solve(method="cgp")


def test_the_dual_of_a_budget_is_the_slope_of_the_ratio():
    p = cp.Variable(nonneg=True)
    prob = cp.Problem(cp.Maximize(cm.sum_capacity(H, p) / (p + 3)), [p <= 0.5])
    assert solved(prob, qcp=True) == approx(efficiency(0.5))
    assert prob.constraints[0].dual_value == approx((efficiency(0.501) - efficiency(0.499)) / 0.002, rel=1e-4)


def test_the_least_of_several_ratios_and_a_limit_on_one():
    p = cp.Variable(2, nonneg=True)
    ratios = scalar_cells(p) / (p + 1)
    best = -minimize_scalar(lambda x: -np.log1p(0.5 * x) / (x + 1), bounds=(0, 9), options={"xatol": 1e-9}).fun
    assert solved(cp.Problem(cp.Maximize(cp.min(ratios)), [cp.sum(p) <= 20]), qcp=True) == approx(best, rel=1e-6)
    floors = np.log1p(GAINS * 9) / 10
    assert solved(cp.Problem(cp.Maximize(cp.sum(p)), [ratios >= floors]), qcp=True) == approx(18, rel=1e-6)
    prob = cp.Problem(cp.Maximize(cp.min(ratios)), [ratios >= 1.001 * best])
    assert (prob.solve(method="cgp", qcp=True), prob.status) == (-np.inf, "infeasible")


def test_a_ratio_by_hand_follows_the_advice_on_its_sign():
    Q = [cp.Variable((2, 2), hermitian=True) for _ in H]
    rate = cp.log_det(np.eye(3) + sum(dagger(h) @ q @ h for h, q in zip(H, Q, strict=True)))
    spent, cones = sum(cp.real(cp.trace(q)) for q in Q), [q >> 0 for q in Q]
    with pytest.raises(cm.StructureError, match=r"put `cp.pos` around a trace"):
        cp.Problem(cp.Maximize(rate / (spent + 3)), cones).solve(method="cgp", qcp=True)
    assert solved(cp.Problem(cp.Maximize(rate / (cp.pos(spent) + 3)), cones), qcp=True) == approx(-BEST.fun, rel=2e-7)


@pytest.mark.parametrize("embedded", [False, True])
def test_channels_and_weights_may_be_parameters(rng, embedded):
    channels = [cp.Parameter((rx, 3), complex=True) for rx in (2, 1, 2)]
    weights, noise = cp.Parameter(3, nonneg=True), cp.Parameter(pos=True)
    p = cp.Variable() if embedded else 10.0
    cell = cm.SumPowerMAC(channels, p, weights=weights, noise=noise)
    prob = cp.Problem(cp.Maximize(cell.rate), [*cell.constraints, p <= 10]) if embedded else cell
    with pytest.raises(cp.error.ParameterError):
        prob.solve(method="cgp")
    for is_real in (True, False, False):
        for parameter in channels:
            parameter.value = rng.normal(size=parameter.shape) if is_real else gaussian(rng, *parameter.shape)
        weights.value, noise.value = rng.uniform(0.2, 2, 3), rng.uniform(0.5, 2)
        want = cm.solve([h.value for h in channels], 10.0, weights=weights.value, noise=noise.value).value
        assert [prob.solve(solver="CLARABEL", ignore_dpp=True), cell.rate.value] == approx([want] * 2, rel=1e-5)
        assert [solved(prob), cell.rate.value] == approx([want] * 2, rel=1e-7)
    assert {parameter.id for parameter in prob.parameters()} == {leaf.id for leaf in [*channels, weights, noise]}


@pytest.mark.filterwarnings("ignore:.*not DPP")
def test_a_conic_solver_never_keeps_old_channels(rng):
    channels, p = cp.Parameter((2, 1, 2)), cp.Variable()
    cell = cm.SumPowerMAC(channels, p)
    prob = cp.Problem(cp.Maximize(cell.rate), [*cell.constraints, p <= 3])
    for channels.value in rng.normal(size=(2, 2, 1, 2)):
        assert prob.solve(solver="CLARABEL") == approx(cm.solve(channels.value, 3.0).value, rel=1e-6)
    with pytest.raises(TypeError, match="H may hold Parameters, but no variable"):
        cm.SumPowerMAC(cp.Variable((2, 1, 2)), 1.0)


def test_many_cells_are_one_batch_a_round(rng, monkeypatch):
    gains, stacks = 10 ** rng.uniform(-2, 2, 300), []
    solve_many = router.solve_many
    monkeypatch.setattr(
        router,
        "solve_many",
        lambda stack, *args, **more: stacks.append(len(stack.H)) or solve_many(stack, *args, **more),
    )
    p = cp.Variable(300)
    prob = cp.Problem(cp.Maximize(cp.sum(scalar_cells(p, gains))), [cp.sum(p) <= 100])
    assert solved(prob) == approx(water_filling(gains, 100), rel=1e-8)
    before_the_rounds = 2  # at an ordinary SNR, and at the budget
    assert stacks[:2] == [300, 300] and len(stacks) - before_the_rounds <= prob.solver_stats.num_iters <= 11
    level = 1 / prob.constraints[0].dual_value
    assert p.value == approx(np.maximum(level - 1 / gains, 0), abs=1e-3 * level)
    assert len(prob.solver_stats.extra_stats) == 300


def test_the_atom_of_many_cells_as_an_expression(rng):
    cells, powers, noise = gaussian(rng, 3, 2, 2, 2), np.array([1.0, 0.0, 7.0]), rng.uniform(0.5, 2, (3, 2))
    want, p = cm.solve_batch(cells, powers, noise=noise), cp.Variable(3, value=powers)
    atom = cm.sum_capacity(cells, p, noise=noise)
    assert atom.is_concave() and atom.is_nonneg() and atom.value == approx(want.value)
    assert atom.grad[p].diagonal() == approx(want.marginal)
    constant = cp.Problem(cp.Maximize(powers @ cm.sum_capacity(list(cells), powers, noise=noise)))
    assert solved(constant) == approx(powers @ want.value)
    assert cm.sum_capacity(cells, 2.0).value == approx(cm.solve_batch(cells, 2.0).value)
    assert cm.validate(cp.Problem(cp.Maximize(cp.min(atom)), [cp.sum(p) <= 6])).agrees


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"power": cp.Variable(2)}, r"power must be real, and a scalar or of shape \(3,\)"),
        ({"power": [1, 2]}, "one value for each of 3 cells"),
        ({"power": [1, -2, 3]}, "power must be finite and not negative"),
        ({"nominal_power": [1, 0, 1]}, "nominal_power must be finite and positive"),
        ({"H": np.ones((2, 3, 1, 1, 1))}, r"\(cells, users, rx, tx\)"),
        ({"H": np.full((3, 1, 1, 1), np.nan)}, "H must be finite"),
    ],
)
def test_bad_cells_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        partial(cm.sum_capacity, H=np.ones((3, 1, 1, 1)), power=1.0)(**arguments)
