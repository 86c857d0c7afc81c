"""The engine against its floor and its rivals, at a certified gap of 1e-8. Writes docs/speed.md."""

from measure import best_time, duration, machine, peak_bytes, publish, rounded, table, timed  # isort: skip

import warnings

import cvxpy as cp
import numpy as np
from floor import floor_seconds
from reference import interval
from spectral import spectral_projected_gradient
from tqdm import tqdm

import cvx_mimo as cm

SHAPES = [
    (1, 4, 4), (1, 64, 64), (10, 4, 4), (100, 4, 4), (1000, 4, 4), (100_000, 4, 4), (200, 1, 2),
    (100, 1, 8), (50, 8, 8), (500, 4, 16), (64, 2, 32), (16, 4, 64), (200, 1, 64), (1000, 1, 64), (64, 1, 256),
]  # fmt: skip
# name: the power, and the correlation of neighbouring antennas at the base station
CONDITIONS = {"−10 dB": (0.1, 0), "40 dB": (1e4, 0), "correlated": (10.0, 0.9)}
PATIENCE = 3.0  # seconds for a rival
ACCURATE = {"SCS": {"eps": 1e-9, "time_limit_secs": PATIENCE}, "CLARABEL": {"time_limit": PATIENCE}}


def draws(shape, correlation=0):
    count = 15 if np.prod(shape) < 5000 else 7 if shape[0] < 10_000 else 3
    distances = np.abs(np.subtract.outer(*[np.arange(shape[2])] * 2))
    return cm.rayleigh(*shape, draws=count, rng=0) @ np.linalg.cholesky(correlation**distances).T


def ours(H, power):
    value, bound = interval(H, cm.solve(H, power).Q, power)
    assert bound - value <= 1e-8 * value
    return best_time(cm.solve, H, power, repeats=5)


def against_spectral(channels, power, seconds):
    """The median ratio. A rival that runs out of time counts with the time that it had."""
    runs = [timed(spectral_projected_gradient, H, power, time_limit=PATIENCE) for H in channels]
    cut_short = 2 * sum(value is None for _, value in runs) >= len(runs)
    return "> " * cut_short + rounded(np.median([slow for slow, _ in runs] / seconds))


def against_water_filling(H, power, seconds):
    """The quickest of the three to certify, without the time of their certificates."""
    names = ("iwf1", "iwf2", "iwf-hybrid") if len(H) <= 1000 else ("iwf2", "iwf-hybrid")
    results = [cm.solve(H, power, algorithm=name, history=True, time_limit=PATIENCE) for name in names]
    certified = [result.history.seconds[-1] for result in results if result.status == "optimal"]
    return "> " * (not certified) + rounded(min(certified or [r.history.seconds[-1] for r in results]) / seconds)


def against_conic(H, power, seconds, solver):
    """Conic answers seldom certify to 1e-8, so the gap that they do prove is shown."""
    if len(H) > 1000 or min(H.shape[2], len(H) * H.shape[1]) > 16 or H.size > 20_000:
        return "not run"
    prob = cm.SumPowerMAC(H, power)
    try:
        slow = timed(prob.solve, solver=solver, **ACCURATE[solver])[0]
    except cp.error.SolverError:
        return "fails"
    start = cm.solve(H, power, algorithm="cgp-repaired", start=[q.value for q in prob.Q], max_iters=0)
    return f"{rounded(slow / seconds)} ({start.upper_bound / start.value - 1:.0e})"


def main_tables():
    own, rivals = [], []
    for shape in tqdm(SHAPES, desc="shapes"):
        channels = draws(shape)
        seconds = np.array([ours(H, 10.0) for H in channels])
        floors = np.array([floor_seconds(H, 10.0) for H in channels])
        memory = rounded(peak_bytes(cm.solve, channels[0], 10.0) / 1e6)
        median, in_floors = np.median(seconds), rounded(np.median(seconds / floors))
        own.append([shape, duration(median), duration(seconds.max()), duration(np.median(floors)), in_floors, memory])
        first = channels[0], 10.0, seconds[0]
        row = [shape, against_spectral(channels, 10.0, seconds), against_water_filling(*first)]
        row += [against_conic(*first, solver) for solver in ACCURATE]
        for power, correlation in CONDITIONS.values():
            others = draws(shape, correlation)[:5]
            row.append(against_spectral(others, power, np.array([ours(H, power) for H in others])))
        rivals.append(row)
    header = ["users, rx, tx", "median", "slowest draw", "floor", "floors", "peak MB"]
    publish("speed.md", "engine", f"{table(header, own)}\n\n{machine()}")
    header = ["users, rx, tx", "SPG", "water-filling", "SCS", "Clarabel", *(f"SPG, {name}" for name in CONDITIONS)]
    publish("speed.md", "rivals", table(header, rivals))


def scaling():
    rows = []
    for users in 10 ** np.arange(2, 7):
        channels = [cm.rayleigh(users, 4, 4, rng=draw) for draw in range(3)]
        seconds = np.median([best_time(cm.solve, H, 10.0) for H in channels])
        memory = peak_bytes(cm.solve, channels[0], 10.0) / channels[0].nbytes
        rows.append([f"{users:,}", duration(seconds), rounded(seconds / users * 1e9), f"{memory:.1f}"])
    publish("speed.md", "scaling", table(["users at 4×4", "time", "ns a user", "peak memory / H"], rows))


def details():
    ratios = []
    for H, moved in zip(*(cm.rayleigh(500, 4, 16, draws=15, rng=seed) for seed in (0, 1)), strict=True):
        start, moved = cm.solve(H, 10.0).Q, H + 0.01 * moved
        ratios.append(
            best_time(cm.solve, moved, 10.0, repeats=7) / best_time(cm.solve, moved, 10.0, start=start, repeats=7)
        )
    fixed = best_time(cm.solve, np.ones((1, 1, 1), complex), 10.0, repeats=1000)
    whole = np.median([best_time(cm.solve, H, 10.0, repeats=100) for H in draws((100, 4, 4))])
    lines = [
        f"- At (500, 4, 16), a warm start on a channel that has moved by 1% is {np.median(ratios):.2f} times as fast.",
        f"- A solve of one scalar channel, which is nearly all Python, takes {duration(fixed)}: "
        f"{fixed / whole:.0%} of a solve at (100, 4, 4).",
    ]
    publish("speed.md", "details", "\n".join(lines))


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # conic solvers that stop early say so
    main_tables()
    scaling()
    details()
