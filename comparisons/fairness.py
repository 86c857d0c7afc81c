"""Max-min rates against Clarabel on every subset of six users. Writes docs/speed.md."""

from measure import best_time, duration, machine, peak_bytes, publish, rounded, table, timed  # isort: skip

import warnings

import cvxpy as cp
import numpy as np
from reference import by_subsets

import cvx_mimo as cm

POWER, DRAWS = 10.0, 3
SHAPES = [(6, 2, 4), (16, 2, 8), (30, 2, 4)]


def max_min(H, power=POWER, **more):
    schedule = cm.fair_rates(H, power, alpha=np.inf, **more)
    assert schedule.status == "optimal"
    return schedule


def rival_time(H):
    rates, limits = by_subsets(H, POWER)
    seconds, value = timed(cp.Problem(cp.Maximize(cp.min(rates)), limits).solve, solver=cp.CLARABEL)
    assert abs(value - max_min(H).value) <= 1e-4 * value
    return seconds


def model_time(H):
    """The largest sum rate that leaves each user most of its max-min rate."""
    cell = cm.RateRegion(H, POWER)
    prob = cp.Problem(cp.Maximize(cp.sum(cell.rates)), [cell.rates >= 0.7 * max_min(H).value, *cell.constraints])
    seconds, _ = timed(prob.solve, method="cgp")
    assert prob.status == "optimal"
    return seconds


def on_tones(count):
    H = cm.rayleigh(8, 2, 4, draws=count, rng=0)
    seconds, schedule = timed(max_min, H, POWER * count, tones=True)
    megabytes = peak_bytes(max_min, H, POWER * count, tones=True) / 1e6
    return f"{count} tones take {duration(seconds)} and {rounded(megabytes)} MB, in {schedule.iterations} steps"


def main():
    warnings.simplefilter("ignore")  # CVXPY's advice to vectorise
    slow = np.median([rival_time(cm.rayleigh(*SHAPES[0], rng=seed)) for seed in range(DRAWS)])
    rows = []
    for users, rx, tx in SHAPES:
        draws = [cm.rayleigh(users, rx, tx, rng=seed) for seed in range(DRAWS)]
        fast = np.median([best_time(max_min, H, repeats=2) for H in draws])
        least = np.median([timed(cm.min_power, H, rates=max_min(H).value)[0] for H in draws])
        model = np.median([model_time(H) for H in draws])
        ratio = rounded(slow / fast) if (users, rx, tx) == SHAPES[0] else ""
        rows.append([f"{users} users at {rx}×{tx}", duration(fast), ratio, duration(least), duration(model)])
    header = ["problem", "max-min", "times faster than Clarabel", "least power", "a model with floors"]
    notes = f"Clarabel takes {duration(slow)}. For 8 users at 2×4, {on_tones(64)}; {on_tones(640)}."
    publish("speed.md", "fairness", f"{table(header, rows)}\n\n{notes}\n\n{machine()}")


if __name__ == "__main__":
    main()
