"""Batches against a loop, and two threads against one. Writes docs/speed.md and a figure."""

from measure import DOCS, duration, machine, publish, table, timed  # isort: skip

import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np

import cvx_mimo as cm

SWEEP = "sweep --rayleigh 20 2 4 --draws 10000"


def throughput():
    H = cm.rayleigh(10, 4, 4, draws=40_000, rng=0)
    ways = {
        "a loop over `cm.solve`": lambda: [cm.solve(h, 10.0) for h in H],
        "`cm.solve_batch`, one thread": lambda: cm.solve_batch(H, 10.0, workers=1, progress=False),
        "`cm.solve_batch`, two threads": lambda: cm.solve_batch(H, 10.0, workers=2, progress=False),
    }
    seconds = np.min([[timed(way)[0] for way in ways.values()] for _ in range(5)], axis=0) / len(H)
    gains = ["", *(f"{ratio:.2f}" for ratio in seconds[:-1] / seconds[1:])]
    rows = zip(ways, map(duration, seconds), gains, strict=True)
    command = [sys.executable, "-m", "cvx_mimo", *SWEEP.split()]
    whole = timed(subprocess.run, command, check=True, capture_output=True)[0]
    sweep = f"`cvx-mimo {SWEEP}`, which is 130,000 certified solves, takes {duration(whole)} from start to end."
    publish("speed.md", "batches", f"{table(['', 'a problem', 'times the row above'], rows)}\n\n{sweep}\n\n{machine()}")


def gallery():
    fig, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
    H, dbs = cm.rayleigh(100, 4, 4, rng=0), np.arange(-10, 31, 5)
    names = ("cgp", "cgp-repaired", "cgp-paper")
    cm.plots.convergence({name: cm.solve(H, 10.0, algorithm=name, history=True) for name in names}, ax=axes[0, 0])
    for users in (2, 20):
        batch = cm.solve_batch(cm.rayleigh(users, 1, 4, draws=10, rng=0)[:, None], 10 ** (dbs / 10))
        cm.plots.capacity(dbs, batch, label=f"{users} users", ax=axes[0, 1])
    for power in (10.0, 1.0):
        cm.plots.region(cm.capacity_region(H[:2, :2], power), label=f"power {power:g}", ax=axes[1, 0])
    cm.plots.users(cm.solve(H, 10.0), ax=axes[1, 1])
    fig.savefig(DOCS / "figures" / "plots.png", dpi=90)


if __name__ == "__main__":
    throughput()
    gallery()
