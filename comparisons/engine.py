"""The engine against its floor and its rivals, at a certified gap of 1e-8. Writes docs/speed.md."""

from measure import best_time, duration, machine, peak_bytes, publish, rounded, table, timed  # isort: skip

import warnings

import numpy as np
from conic import quickest_conic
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


def against_conic(H, power, seconds):
    """A ratio, and who was the quickest."""
    if len(H) > 1000 or H.shape[2] > 16:
        return ["not run", ""]
    slow, is_cut_short, name = quickest_conic(H, power, PATIENCE)
    return ["> " * is_cut_short + rounded(slow / seconds), name]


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
        row += against_conic(*first)
        for power, correlation in CONDITIONS.values():
            others = draws(shape, correlation)[:5]
            row.append(against_spectral(others, power, np.array([ours(H, power) for H in others])))
        rivals.append(row)
    header = ["users, rx, tx", "median", "slowest draw", "floor", "floors", "peak MB"]
    publish("speed.md", "engine", f"{table(header, own)}\n\n{machine()}")
    header = ["users, rx, tx", "SPG", "water-filling", "conic", "which", *(f"SPG, {name}" for name in CONDITIONS)]
    publish("speed.md", "rivals", table(header, rivals))


def details():
    ratios = []
    for H, moved in zip(*(cm.rayleigh(500, 4, 16, draws=15, rng=seed) for seed in (0, 1)), strict=True):
        start, moved = cm.solve(H, 10.0).Q, H + 0.01 * moved
        ratios.append(
            best_time(cm.solve, moved, 10.0, repeats=7) / best_time(cm.solve, moved, 10.0, start=start, repeats=7)
        )
    fixed = best_time(cm.solve, np.ones((1, 1, 1), complex), 10.0, repeats=1000)
    lines = [
        f"- At (500, 4, 16), a warm start on a channel that has moved by 1% is {np.median(ratios):.2f} times as fast.",
        f"- A solve of one scalar channel, which is nearly all Python, takes {duration(fixed)}.",
    ]
    publish("speed.md", "details", "\n".join(lines))


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # conic solvers that stop early say so
    main_tables()
    details()
