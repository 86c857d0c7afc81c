import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from reference import awkward_problem, dagger, downlink_objective, gaussian, interval
from scipy.linalg import null_space

import cvx_mimo as cm

H = gaussian(np.random.default_rng(6), 3, 2, 5)


def assert_proven(link, H, power=None, antenna_power=None, limits=(), weights=None, tol=1e-6):
    """The link keeps every limit and attains its value, and its prices prove its bound."""
    identity = np.eye(H.shape[2])
    pairs = [] if power is None else [(identity, power)]
    if antenna_power is not None:
        pairs += zip(map(np.diag, identity), np.broadcast_to(antenna_power, len(identity)), strict=True)
    A, b = map(np.array, zip(*pairs, *limits, strict=True))
    sent = link.covariances.sum(axis=0)
    assert np.all(
        np.einsum("mij,ji->m", A, sent).real <= b * (1 + 1e-9) + 1e-14 * np.abs(A).max() * np.trace(sent).real
    )
    rates = downlink_objective(H, link.covariances, link.order)
    assert link.value == approx(rates.sum() if weights is None else rates @ weights, rel=1e-7, abs=1e-13)

    assert np.array_equal(np.isinf(link.prices), b == 0) and link.prices.min() >= 0
    allowed, priced = null_space(A[b == 0].sum(axis=0), rcond=1e-12), (b > 0) & np.isfinite(b)
    levels, axes = np.linalg.eigh(dagger(allowed) @ np.tensordot(link.prices[priced], A[priced], 1) @ allowed)
    merged, budget = H @ allowed @ (axes / np.sqrt(levels)), link.prices[priced] @ b[priced]
    bound = interval(merged, cm.solve(merged, budget, weights=weights).Q, budget, weights=weights)[1]
    assert link.upper_bound == approx(bound, rel=1e-7)
    assert (link.status == "optimal") == (link.upper_bound - link.value <= tol * link.value)


def random_limits(rng, power, users, tx):
    victims = gaussian(rng, 2, 1, tx)
    choices = {
        "power": power,
        "antenna_power": power / tx * rng.uniform(0.2, 2, tx),
        "limits": [(dagger(g) @ g, power * 10 ** rng.uniform(-4, 1)) for g in victims],
        "weights": rng.uniform(0.5, 2, users),
    }
    chosen = {name: value for name, value in choices.items() if rng.random() < 0.5}
    return chosen if "antenna_power" in chosen else chosen | {"power": power}


@pytest.mark.parametrize("seed", range(60))
def test_awkward_channels_under_random_limits(seed):
    rng = np.random.default_rng(seed)
    H, power, _ = awkward_problem(rng)
    H = H[:12, :3, :10]
    problem = random_limits(rng, np.clip(power, 1e-4, 1e5), len(H), H.shape[2])
    link = cm.solve_downlink(H, **problem)
    assert link.status == "optimal"
    if H.any():
        assert_proven(link, H, **problem)


def test_one_antenna_a_user_has_a_closed_form(rng):
    h, limits = gaussian(rng, 6), rng.uniform(0.5, 2, 6)
    link = cm.solve_downlink([[1e-6 * h]], antenna_power=limits, noise=1e-12, tol=1e-9)
    amplitude = np.abs(h) @ np.sqrt(limits)
    assert link.value == approx(np.log1p(amplitude**2), rel=1e-9)
    assert link.prices == approx(amplitude * np.abs(h) / np.sqrt(limits) / (1 + amplitude**2), rel=1e-3)


def test_one_link_against_clarabel():
    X, g = cp.Variable((5, 5), hermitian=True), H[1, :1]
    limits = [X >> 0, cp.real(cp.diag(X)) <= 1, cp.real(cp.trace(X)) <= 4, cp.real(g @ X @ dagger(g)) <= 0.1]
    want = cp.Problem(cp.Maximize(cp.log_det(np.eye(2) + H[0] @ X @ dagger(H[0]))), limits).solve(solver="CLARABEL")
    assert cm.solve_downlink(H[:1], 4, antenna_power=1, limits=[(dagger(g) @ g, 0.1)]).value == approx(want, rel=1e-5)


def test_limits_of_zero_remove_directions():
    problem = {"power": 4, "antenna_power": [1, 0, 1, np.inf, 1], "limits": [(dagger(H[0]) @ H[0], 0)]}
    link = cm.solve_downlink(H, **problem)
    assert link.status == "optimal" and not link.covariances[:, 1].any() and link.rates[0] == 0
    assert_proven(link, H, **problem)
    for silent in (cm.solve_downlink(H, 0), cm.solve_downlink(H[:1], 1, limits=problem["limits"])):
        assert (silent.status, silent.value, silent.upper_bound) == ("optimal", 0, 0)


@pytest.mark.parametrize(
    "options, statuses",
    [({"max_iters": 2}, ["iteration_limit"]), ({"tol": 1e-16, "max_iters": 60}, ["stalled", "iteration_limit"])],
)
@pytest.mark.filterwarnings("ignore::cvx_mimo.UncertifiedWarning")
def test_an_open_gap_is_reported(options, statuses):
    link = cm.solve_downlink(H, antenna_power=1, **options)
    assert link.status in statuses
    assert_proven(link, H, antenna_power=1, tol=options.get("tol", 1e-6))


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({}, "power may be None only"),
        ({"power": -1}, "power must be"),
        ({"antenna_power": [1, 1]}, "antenna_power .* 5 antennas"),
        ({"antenna_power": [1, 1, -1, 1, 1]}, "antenna 2"),
        ({"antenna_power": [1, 1, np.inf, 1, 1]}, "unbounded"),
        ({"limits": [(dagger(H[0]) @ H[0], 1)]}, "limits leave the power unbounded in 3"),
        ({"limits": [(np.diag([1, 1, 1, 1, -1e-3]), 1)]}, r"limits\[0\] must be positive semidefinite"),
        ({"limits": [(np.triu(np.ones((5, 5))), 1)]}, "Hermitian"),
        ({"limits": [(np.eye(4), 1)]}, r"limits\[0\] must have shape"),
        ({"limits": [(np.eye(5), -1)]}, r"b of limits\[0\]"),
        ({"limits": (np.eye(5), 1)}, "pairs"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        cm.solve_downlink(H, **arguments)


@pytest.mark.parametrize("weights", [None, [1.0, 3.0]])
def test_limits_over_tones_are_limits_on_a_block_diagonal_channel(rng, weights):
    H, g = gaussian(rng, 3, 2, 2, 3), gaussian(rng, 1, 3)
    limits = [(np.diag(row), 2.0) for row in np.eye(3)] + [(dagger(g) @ g, 0.5)]
    link = cm.solve_downlink(H, antenna_power=2.0, limits=limits[3:], weights=weights, tones=True)
    joint = np.einsum("nkat,nm->knamt", H, np.eye(3)).reshape(2, 6, 9)
    want = cm.solve_downlink(joint, limits=[(np.kron(np.eye(3), A), b) for A, b in limits], weights=weights)
    assert link.status == "optimal" and link.value == approx(want.value, rel=2e-6)
    assert all(np.trace(A @ link.covariances.sum(axis=(0, 1))).real <= b * (1 + 1e-9) for A, b in limits)
    assert link.rates == approx(sum(map(downlink_objective, H, link.covariances, [link.order] * 3)))
