"""Solves many awkward problems, and scores each apart from the package. Writes docs/limits.md."""

from measure import duration, publish, table, timed  # isort: skip

import argparse
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from reference import awkward_problem, interval
from tqdm import tqdm

import cvx_mimo as cm

TOL, ROUNDING = 1e-8, 1e-10
OUTCOMES = ["certified", "not certified", "false claim", "error"]


def attempt(family, seed):
    """How one solve ended, and its seconds."""
    rng = np.random.default_rng(seed)
    H, power, _ = awkward_problem(rng)
    extras = {}
    if family != "sum rate":
        H = H[:40, :4, :8]
        extras["weights"] = rng.uniform(0.1, 2, len(H)) if seed % 3 else None
        extras["user_power"] = power * rng.uniform(0, 4, len(H)) / len(H) if seed % 3 < 2 else None
    try:
        seconds, result = timed(cm.solve, H, power, **extras)
    except Exception as error:
        print(f"{family}, seed {seed}: {error!r}")
        return "error", 0.0
    try:
        value, bound = interval(H, result.Q, power, **extras)
    except AssertionError:  # Q is infeasible
        value = bound = np.nan
    is_true = abs(result.value - value) <= ROUNDING * value and result.upper_bound >= value * (1 - ROUNDING)
    if not is_true or (result.status == "optimal" and bound - value > (TOL + ROUNDING) * value):
        print(f"{family}, seed {seed}: {result} lies outside [{value}, {bound}]")
        return "false claim", seconds
    if result.status != "optimal":
        print(f"{family}, seed {seed}: {result}")
    return "certified" if result.status == "optimal" else "not certified", seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=2_000_000)
    first, rows = parser.parse_args().first_seed, []
    with ProcessPoolExecutor(initializer=cm.solve, initargs=(np.ones((2, 1, 2)), 1.0)) as pool:
        for family, count in {"sum rate": 100_000, "weights, caps or both": 3000}.items():
            runs = pool.map(attempt, [family] * count, range(first, first + count), chunksize=100)
            outcomes, seconds = zip(*tqdm(runs, total=count, desc=family), strict=True)
            tally = Counter(outcomes)
            rows.append(
                [family, f"{count:,}", *(f"{tally[outcome]:,}" for outcome in OUTCOMES), duration(max(seconds))]
            )
    publish("limits.md", "campaign", table(["problem", "solves", *OUTCOMES, "slowest"], rows))


if __name__ == "__main__":
    main()
