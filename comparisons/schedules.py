"""Finds schedules for many awkward problems, and scores each apart from the package. Writes docs/validation.md."""

from measure import duration, publish, table, timed  # isort: skip

import argparse
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import cvxpy as cp
import numpy as np
from campaign import OUTCOMES, compile_engine
from reference import awkward_limits, awkward_problem, interval, power_mean, schedule_rates
from tqdm import tqdm

import cvx_mimo as cm

TOL, ROUNDING = 1e-6, 1e-9
MOST_USERS, MOST_UNKNOWNS, MOST_TONES = 30, 256, 16
DECIBELS = (-40, 60)
AIMS = ["max-min", "proportional", "other alphas", "least power"]
EMBEDDED, EMBEDDED_SHARE = "a model with a `RateRegion`", 0.1  # so many more solves
TIME_LIMIT = 60.0  # seconds, for such a model, and for a solve under limits


def problem_of(seed):
    """The aim; the channels, with tones; the power; the caps; and a weight for each user, which may be zero."""
    rng = np.random.default_rng(seed)
    H, _, _ = awkward_problem(rng)
    H = H[: max(min(MOST_USERS, MOST_UNKNOWNS // H.shape[1] ** 2), 1)]
    gains = np.linalg.norm(H, axis=(1, 2)) ** 2
    if not gains.any():
        return problem_of([seed, 1])
    power = 10 ** (rng.uniform(*DECIBELS) / 10) / gains.max()
    H, limits = awkward_limits(rng, H, power) if rng.random() < 0.5 else (H[None], {})
    H, caps = H[:MOST_TONES], limits.get("user_power")
    weights = 10 ** rng.uniform(0, rng.choice([0, 1, 4]), H.shape[1]) * (rng.random(H.shape[1]) > rng.choice([0, 0.2]))
    weights *= H.any(axis=(0, 2, 3)) & (True if caps is None else caps > 0)
    return (AIMS[rng.integers(4)], H, power, caps, weights, rng) if weights.any() else problem_of([seed, 1])


def worth(prices, H, power, caps):
    """No attainable rates are worth more. Any Q gives a true bound; the package only supplies a good one."""
    Q = cm.solve_tones(H, power, weights=prices, user_power=caps, tol=1e-11, max_iters=200).Q
    return interval(H, Q, power, weights=prices, user_power=caps)[1]


def attained(schedule, H, caps):
    """The rates of the slots. Raises if the schedule is infeasible, or claims others."""
    interval(H, schedule.Q, schedule.power, user_power=caps)
    rates = schedule_rates(H, schedule.Q, schedule.orders, schedule.shares)
    assert schedule.shares.min() > 0 and abs(schedule.shares.sum() - 1) < 1e-12 and len(schedule.shares) <= len(rates)
    assert np.allclose(schedule.rates, rates, rtol=100 * ROUNDING, atol=0), "other rates"
    return rates


def check_fair(schedule, H, caps, alpha, weights):
    counts = weights > 0
    value = power_mean(attained(schedule, H, caps)[counts], alpha, weights[counts])
    assert abs(value - schedule.value) <= 100 * ROUNDING * value and schedule.upper_bound >= value * (1 - ROUNDING)
    if schedule.status == "optimal":
        prices, weights = schedule.prices[counts], weights[counts]
        logs = np.log(weights) if alpha == np.inf else np.log(weights / prices) / alpha
        best = np.exp(logs - logs.max())
        bound = power_mean(best * worth(schedule.prices, H, schedule.power, caps) / (prices @ best), alpha, weights)
        assert bound <= value * (1 + 1.1 * TOL), f"the prices prove only {bound / value - 1:.1e}"


def check_least(schedule, H, caps, targets, enough_power):
    rates = attained(schedule, H, caps)
    assert schedule.lower_bound <= enough_power * (1 + ROUNDING), "a false lower bound"
    if schedule.status == "optimal":
        assert np.all(rates >= targets * (1 - 100 * ROUNDING)), "a target is missed"
        less = schedule.power * (1 - 2 * TOL)
        assert worth(schedule.prices, H, less, caps) <= schedule.prices @ targets, "the prices prove nothing"


def check_embedded(H, power, caps, weights, rng):
    """Solves a model with a `RateRegion`, in any units, whose answer an array call gives. Returns the problem."""
    shared, counts = {"user_power": caps, "tones": True}, weights > 0
    fairest = cm.fair_rates(H, power, alpha=np.inf, weights=weights, **shared)
    unit, p = 10 ** rng.uniform(-3, 8), cp.Variable()
    cell = cm.RateRegion(H, p if rng.random() < 0.5 else power, **shared)
    rates, limits = unit * cell.rates, [p <= power]
    match rng.integers(5):
        case 0:
            aim, want = cp.min(rates[counts] / weights[counts]), unit * fairest.value
        case 1:
            aim, want = weights @ rates, unit * cm.solve_tones(H, power, weights=weights, user_power=caps).value
        case 2:
            aim = weights[counts] / weights.sum() @ cp.log(rates[counts] / (unit * fairest.rates[counts].min())) + 1
            want = np.log(cm.fair_rates(H, power, weights=weights, **shared).value / fairest.rates[counts].min()) + 1
        case 3:
            cell, targets = cm.RateRegion(H, p, **shared), 0.9 * fairest.value * weights
            aim, limits = -p, [unit * cell.rates >= unit * targets]
            want = -cm.min_power(H, rates=targets, **shared).power
        case _:
            aim, want = cp.sum(rates), -np.inf
            limits.append(rates >= unit * 1.001 * fairest.upper_bound * weights)
    prob = cp.Problem(cp.Maximize(aim), limits + cell.constraints)
    prob.solve(method="cgp", time_limit=TIME_LIMIT)
    if prob.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
        assert np.isclose(prob.value, want, rtol=2 * TOL, atol=0), f"{prob.value} for {want}"
    if prob.status == cp.OPTIMAL:
        assert np.all(attained(cell.schedule, H, caps) >= cell.rates.value * (1 - TOL)), "the rates are not attained"
    return prob


def attempt_embedded(seed):
    _, *problem = problem_of(seed)
    seconds = 0.0
    try:
        with warnings.catch_warnings(action="ignore"):
            prob = check_embedded(*problem)
        outcome = "certified" if prob.status in (cp.OPTIMAL, cp.INFEASIBLE) else "not certified"
        seconds, fault = prob.solver_stats.solve_time, prob.status
    except (cm.StructureError, cp.SolverError) as refusal:
        outcome, fault = "not certified", repr(refusal)
    except Exception as error:
        outcome, fault = "false claim" if isinstance(error, AssertionError) else "error", repr(error)
    if outcome != "certified":
        print(f"seed {seed}, {EMBEDDED}, {problem[0].shape}: {outcome} in {seconds:.1f} s, {fault}", flush=True)
    return EMBEDDED, outcome, seconds


def attempt(seed):
    """The aim, how the solve ended, and its seconds."""
    aim, H, power, caps, weights, rng = problem_of(seed)
    alpha = {"proportional": 1, "other alphas": 10 ** rng.uniform(-1, 1.3)}.get(aim, np.inf)
    shared, seconds, fault = {"user_power": caps, "tones": True}, 0.0, ""
    try:
        seconds, schedule = timed(cm.fair_rates, H, power, alpha=alpha, weights=weights, **shared)
        if aim == "least power":
            targets = schedule.rates * rng.uniform(0.3, 1, len(weights))
            seconds, schedule = timed(cm.min_power, H, rates=targets, **shared)
    except Exception as error:
        outcome, fault = "error", repr(error)
    else:
        outcome, fault = "certified" if schedule.status == "optimal" else "not certified", repr(schedule)
        try:
            if aim == "least power":
                check_least(schedule, H, caps, targets, power)
            else:
                check_fair(schedule, H, caps, alpha, weights)
        except AssertionError as error:
            outcome, fault = "false claim", repr(error)
    if outcome != "certified":
        print(f"seed {seed}, {aim}, {H.shape}: {outcome} in {seconds:.1f} s, {fault}", flush=True)
    return aim, outcome, seconds


def tabulated(runs, aims):
    rows = []
    for aim in aims:
        outcomes, seconds = zip(*(run[1:] for run in runs if run[0] == aim), strict=True)
        tally = Counter(outcomes)
        counts = [len(outcomes), *(tally[outcome] for outcome in OUTCOMES)]
        rows.append([aim, *counts, duration(np.median(seconds)), duration(max(seconds))])
    return table(["aim", "solves", *OUTCOMES, "median", "slowest"], rows)


def main(description, marker, aims, first_seed, attempts):
    """The command line of a campaign. `attempts` gives each kind of attempt its share of the seeds."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--first-seed", type=int, default=first_seed)
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--workers", type=int, help="processes; one for each core by default")
    options, runs = parser.parse_args(), []
    compile_engine()
    with ProcessPoolExecutor(options.workers, initializer=compile_engine) as pool:
        for kind, share in attempts.items():
            seeds = range(options.first_seed, options.first_seed + round(share * options.count))
            runs += tqdm(pool.map(kind, seeds), total=len(seeds), disable=None)
    publish("validation.md", marker, tabulated(runs, aims))


if __name__ == "__main__":
    main(__doc__, "schedules", [*AIMS, EMBEDDED], 200_000, {attempt: 1, attempt_embedded: EMBEDDED_SHARE})
