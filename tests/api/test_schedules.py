"""Fair rates and the least power for targets, against closed forms, conic solvers and the definition of a schedule."""

import pickle
import tracemalloc
from decimal import Decimal

import cvxpy as cp
import numpy as np
import pytest
import schedules
from pytest import approx
from reference import by_subsets, downlink_objective, gaussian, power_mean, schedule_rates
from scipy.optimize import brentq

import cvx_mimo as cm
from cvx_mimo._core.fairness import Mean

H = gaussian(np.random.default_rng(3), 4, 2, 3)
WEIGHTS = np.array([1.0, 2.5, 0.5, 1.5])
ALPHAS = [5e-324, 1e-9, 0.01, 0.5, 1 - 1e-12, 1, 1 + 1e-12, 3, 100, 500, 1e4, 1e6, 1e15, 1.7e308]


@pytest.mark.parametrize("seed", range(40))
def test_a_slice_of_the_campaign(seed):
    assert schedules.attempt(seed)[1] == "certified"


@pytest.mark.filterwarnings("ignore:.*may be inaccurate")
@pytest.mark.parametrize("alpha", [0.5, 1, 2, np.inf])
def test_fair_rates_match_every_subset_under_clarabel(alpha):
    rates, limits = by_subsets(H, 10.0)
    utilities = {
        0.5: WEIGHTS @ cp.sqrt(rates),
        1: WEIGHTS @ cp.log(rates),
        2: -WEIGHTS @ cp.inv_pos(rates),
        np.inf: cp.min(rates / WEIGHTS),
    }
    cp.Problem(cp.Maximize(utilities[alpha]), limits).solve(cp.CLARABEL)
    schedule = cm.fair_rates(H, 10.0, alpha=alpha, weights=WEIGHTS)
    assert (schedule.status, schedule.algorithm, schedule.lower_bound) == ("optimal", "nested-sets", None)
    assert schedule.value == approx(power_mean(rates.value, alpha, WEIGHTS), rel=1e-5)
    assert schedule.prices @ schedule.rates == approx(schedule.value, rel=1e-5)


@pytest.mark.parametrize("alpha", [*ALPHAS, np.inf])
def test_twins_split_the_sum_capacity(alpha):
    schedule = cm.fair_rates([H[0]] * 3, 5.0, alpha=alpha)
    assert schedule.status == "optimal" and schedule.value == approx(cm.solve(H[:1], 5.0).value / 3, rel=1e-6)


def exact_mean(rates, alpha):
    """Near an alpha of 1, the plain formula needs more digits than a float has."""
    if alpha == 1:
        return power_mean(rates, alpha, WEIGHTS)
    least, exponent = Decimal(rates.min()), 1 - Decimal(alpha)
    total = sum(Decimal(w) * (Decimal(r) / least) ** exponent for w, r in zip(WEIGHTS, rates, strict=True))
    return float(least * (total / Decimal(WEIGHTS.sum())) ** (1 / exponent))


@pytest.mark.parametrize("alpha", [alpha for alpha in ALPHAS if 0.01 <= alpha <= 1e15])
def test_users_who_do_not_hear_each_other_get_the_rates_of_one_price(alpha):
    """A rate r costs ``(eʳ − 1) / gain``, so at the optimum ``w · gain · e⁻ʳ / r^alpha`` is the same for all."""
    gains, power = np.array([30.0, 4.0, 1.0, 0.2]), 10.0

    def rates_at(level):
        def excess(log_rate, worth):
            return log_rate + (np.exp(log_rate) - worth) / alpha - level

        return np.exp([brentq(excess, -1e4, 50, args=worth, xtol=1e-14) for worth in np.log(WEIGHTS * gains)])

    level = brentq(lambda level: np.sum(np.expm1(rates_at(level)) / gains) - power, -3 / alpha - 5, 5 / alpha + 2)
    want = rates_at(level)
    schedule = cm.fair_rates(np.diag(gains**0.5)[:, None], power, alpha=alpha, weights=WEIGHTS)
    assert schedule.status == "optimal" and schedule.rates == approx(want, abs=1e-4)
    assert schedule.value * (1 - 1e-10) <= exact_mean(want, alpha) <= schedule.upper_bound


CELL = np.logspace(0, -1.5, 12)[:, None, None] * gaussian(np.random.default_rng(4), 12, 1, 4)


@pytest.mark.parametrize("alpha", [0.01, 30, 100, 500, 1e4, 1e6, 1e15])
@pytest.mark.parametrize("caps", [None, np.linspace(1, 20, 12)])
def test_the_prices_prove_every_alpha_in_a_crowded_cell(alpha, caps):
    weights = np.linspace(3, 1, 12)
    schedule = cm.fair_rates(CELL[None], 100.0, alpha=alpha, weights=weights, user_power=caps, tones=True)
    assert schedule.status == "optimal"
    schedules.check_fair(schedule, CELL[None], caps, alpha, weights)


def test_the_ends_of_alpha_are_the_weighted_sum_and_the_least_rate():
    least, most = (cm.fair_rates(H, 10.0, alpha=alpha, weights=WEIGHTS) for alpha in (ALPHAS[0], ALPHAS[-1]))
    assert least.status == most.status == "optimal"
    assert least.value == approx(cm.solve(H, 10.0, weights=WEIGHTS / WEIGHTS.sum()).value, rel=1e-6)
    assert most.value == approx(cm.fair_rates(H, 10.0, alpha=np.inf).value, rel=1e-6)


@pytest.mark.parametrize("watt", [1e-15, 1, 1e12])
def test_least_power_on_one_antenna_follows_the_closed_form(watt):
    gains, targets = np.array([1e-3, 0.2, 5.0, 1e3]) / watt, np.array([0.3, 2.0, 0.0, 6.0])
    want = np.sum(np.expm1(targets) * np.exp(targets.cumsum() - targets) / gains)  # the weakest is decoded last
    schedule = cm.min_power(np.sqrt(gains)[:, None, None], rates=targets)
    assert schedule.status == "optimal" and np.all(schedule.rates >= targets) and schedule.spent[2] == 0
    assert schedule.lower_bound <= want <= schedule.power <= schedule.lower_bound * (1 + 1e-6)


def test_the_prices_of_least_power_are_its_slopes():
    step = 1e-3 * np.array([1, -2, 0.5, 1])
    above, below = (cm.min_power(H, rates=WEIGHTS + sign * step, tol=1e-9).power for sign in (1, -1))
    assert cm.min_power(H, rates=WEIGHTS).prices @ step == approx((above - below) / 2, rel=1e-3)


def test_unequal_antennas_and_the_downlink_of_each_slot(rng):
    channels, noise = [gaussian(rng, rx, 3) for rx in (1, 3, 2, 2)], np.array([0.5, 2, 1, 1])
    channels[3] = channels[2]
    schedule = cm.fair_rates(channels, 8.0, noise=noise, alpha=np.inf)
    whitened = [h / np.sqrt(own) for h, own in zip(channels, noise, strict=True)]
    links = schedule.downlink()
    rates = [downlink_objective(whitened, link.covariances, link.order) for link in links]
    assert [len(q) for q in schedule.Q] == [1, 3, 2, 2] and len(links) > 1
    assert schedule.shares @ rates == approx(schedule.rates, rel=1e-8)
    assert max(np.einsum("kaa", link.covariances.sum(axis=0, keepdims=True)).real.sum() for link in links) <= 8 + 1e-8


def test_caps_and_tones_in_the_other_calls(rng):
    tones, caps = gaussian(rng, 3, 2, 2, 2), [1.0, 4.0]
    region = cm.capacity_region(tones, None, user_power=caps, tones=True, points=5)
    best = cm.solve_tones(tones, 3.0, user_power=caps).value
    assert region.rates[0, 0] == approx(cm.solve_tones(tones[:, :1], 1.0).value)
    assert region.rates.sum(axis=1).max() == approx(cm.solve_tones(tones, None, user_power=caps).value)
    assert cm.min_power(tones, sum_rate=best, user_power=caps, tones=True).power == approx(3.0, rel=1e-6)


def test_nothing_asked_and_nothing_given():
    assert (cm.min_power(H, rates=0).power, cm.fair_rates(H, 0.0).value) == (0, 0)
    assert cm.min_power(H, rates=0).status == cm.fair_rates(H, 0.0).status == "optimal"


@pytest.mark.filterwarnings("ignore::cvx_mimo.UncertifiedWarning")
@pytest.mark.parametrize("max_iters", [0, 1, 4])
def test_a_schedule_that_is_cut_short_is_still_true(max_iters):
    short, whole = cm.fair_rates(H, 10.0, max_iters=max_iters), cm.fair_rates(H, 10.0)
    assert (short.status, short.iterations) == ("iteration_limit", max_iters)
    assert short.rates == approx(schedule_rates(H[None], short.Q[None], short.orders, short.shares))
    assert short.value <= whole.upper_bound and whole.value <= short.upper_bound < np.inf


def test_a_search_for_targets_that_is_cut_short_says_so():
    with pytest.warns(cm.UncertifiedWarning, match="too little for the rates"):
        short = cm.min_power(H, rates=WEIGHTS, max_iters=1)
    assert short.status == "iteration_limit" and short.lower_bound <= cm.min_power(H, rates=WEIGHTS).power


def test_a_schedule_pickles_and_cannot_change():
    schedule = cm.fair_rates(H, 10.0)
    copy = pickle.loads(pickle.dumps(schedule))
    assert repr(copy) == repr(schedule) and np.array_equal(copy.Q, schedule.Q)
    assert not any(array.flags.writeable for array in (copy.rates, copy.orders, copy.shares, copy.prices, copy.Q))


@pytest.mark.parametrize("alpha", [0.3, 1, 4])
def test_the_bound_from_prices_is_the_best_mean_that_they_allow(alpha, rng):
    prices = rng.uniform(0.5, 2, 4)
    best = (WEIGHTS / prices) ** (1 / alpha)
    assert Mean(alpha, WEIGHTS).most_for(prices, prices @ best) == approx(power_mean(best, alpha, WEIGHTS))


SILENT = H * np.array([1, 0, 1, 1])[:, None, None]


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: cm.min_power(H, rates=[1, -1, 1, 1]), "rates must be finite and not negative, but user 1"),
        (lambda: cm.min_power(SILENT, rates=1), "rates must be 0 for user 1, who has a channel of zero"),
        (lambda: cm.min_power(H, rates=1, user_power=[1, 1, 0, 1]), "user 2, who has a user_power of zero"),
        (lambda: cm.min_power(H, rates=3, user_power=1), "within user_power.*rates"),
        (lambda: cm.min_power(H, rates=[9, 1, 1, 1], user_power=[1, np.inf, 1, 1]), "within user_power.*rates"),
        (lambda: cm.min_power(H, rates=100), "180 dB.*rates"),
        (lambda: cm.fair_rates(SILENT, 1.0), "weights must be 0 for user 1"),
        (lambda: cm.fair_rates(H, 1.0, weights=0), "at least one"),
        (lambda: cm.fair_rates(H, 1.0, alpha=0), "alpha"),
        (lambda: cm.fair_rates(np.ones((257, 1, 2)), 1.0), "256 users"),
        (lambda: cm.fair_rates(H, None, user_power=1).downlink(), "real uplink"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_min_power_takes_one_kind_of_target():
    for targets in ({}, {"rates": 1, "sum_rate": 1}):
        with pytest.raises(TypeError, match="either"):
            cm.min_power(H, **targets)


def test_a_hundred_users_need_few_orders(rng):
    schedule = cm.fair_rates(gaussian(rng, 100, 1, 8), 10.0, alpha=np.inf)
    assert schedule.status == "optimal" and schedule.iterations < 60


def test_users_that_are_all_alike_need_few_orders(rng):
    """The region is a simplex, so each user's share of the sum rate is that of its weight."""
    weights = rng.uniform(1, 2, 30)
    schedule = cm.fair_rates(np.exp(1j * rng.random((30, 1, 1))), 200.0, weights=weights)
    assert schedule.status == "optimal" and schedule.iterations < 60
    assert schedule.rates == approx(np.log(201) * weights / weights.sum(), rel=1e-3)


def test_a_carrier_needs_little_more_memory_than_its_channels(rng):
    H = gaussian(rng, 60, 16, 2, 32)
    cm.fair_rates(H[0], 10.0)  # compiles
    tracemalloc.start()
    schedule = cm.fair_rates(H, 600.0, tones=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert schedule.status == "optimal" and peak < 30 * H.nbytes
