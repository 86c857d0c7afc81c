"""Solves many awkward problems, and scores each apart from the package. Writes docs/validation.md."""

from measure import duration, publish, table, timed  # isort: skip

import argparse
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from reference import awkward_limits, awkward_problem, interval
from tqdm import tqdm

import cvx_mimo as cm

TOL, ROUNDING = 1e-8, 1e-10
SLOW = 10.0  # seconds
OUTCOMES = ["certified", "not certified", "false claim", "error"]
FAMILIES = {"sum rate": 100_000, "weights, caps or tones": 100_000}


def problem_of(family, seed):
    rng = np.random.default_rng(seed)
    H, power, _ = awkward_problem(rng)
    tones, limits = (H[None], {}) if family == "sum rate" else awkward_limits(rng, H, power)
    return tones, power, limits


def attempt(family, seed):
    """How one solve ended, its seconds, and whether the interior-point method took over."""
    H, power, limits = problem_of(family, seed)
    try:
        seconds, result = timed(cm.solve_tones, H, power, **limits)
    except Exception as error:
        print(f"{family}, seed {seed}: {error!r}")
        return "error", 0.0, False
    try:
        value, bound = interval(H, result.Q, power, **limits)
    except AssertionError:  # Q is infeasible
        value = bound = np.nan
    outcome = "certified" if result.status == "optimal" else "not certified"
    is_true = abs(result.value - value) <= ROUNDING * value and result.upper_bound >= value * (1 - ROUNDING)
    if not is_true or (result.status == "optimal" and bound - value > (TOL + ROUNDING) * value):
        outcome = "false claim"
    if outcome != "certified" or seconds > SLOW:
        scored = f"scored as [{value}, {bound}]"
        print(f"{family}, seed {seed}, {H.shape}: {outcome} in {seconds:.1f} s, {result}, {scored}", flush=True)
    return outcome, seconds, "interior-point" in result.algorithm


def compile_engine():
    for weights in (None, [1, 2]):
        cm.solve(np.ones((2, 1, 2)), 1.0, weights=weights)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=3_000_000)
    parser.add_argument("--workers", type=int, help="processes; one for each core by default")
    options, rows = parser.parse_args(), []
    first = options.first_seed
    compile_engine()
    with ProcessPoolExecutor(options.workers, initializer=compile_engine) as pool:
        for family, count in FAMILIES.items():
            runs = pool.map(attempt, [family] * count, range(first, first + count), chunksize=100)
            outcomes, seconds, finished = zip(*tqdm(runs, total=count, desc=family, disable=None), strict=True)
            tally = Counter(outcomes)
            counts = [count, *(tally[outcome] for outcome in OUTCOMES), sum(finished), sum(s > SLOW for s in seconds)]
            rows.append([family, *(f"{number:,}" for number in counts), duration(max(seconds))])
    header = ["problem", "solves", *OUTCOMES, "handed over", f"over {SLOW:g} s", "slowest"]
    publish("validation.md", "campaign", table(header, rows))


if __name__ == "__main__":
    main()
