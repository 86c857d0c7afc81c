"""Batches against a loop, and two threads against one. Writes docs/speed.md."""

from measure import best_time, duration, machine, publish, table, timed  # isort: skip

import subprocess
import sys
from functools import partial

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
    alone, with_baseline = (
        duration(timed(subprocess.run, command + flags, check=True, capture_output=True)[0])
        for flags in (["--no-baselines"], [])
    )
    sweep = (
        f"`cvx-mimo {SWEEP} --no-baselines`, which is 130,000 certified solves, takes {alone} from start to end.\n"
        f"Without that flag it adds greedy zero forcing, and takes {with_baseline}."
    )
    publish("speed.md", "batches", f"{table(['', 'a problem', 'times the row above'], rows)}\n\n{sweep}\n\n{machine()}")


def closed_form(H, power):
    """Water-filling for single links, as NumPy does it for a whole batch."""
    gains, beams = np.linalg.eigh(H @ H.conj().mT)
    levels = ((power + (1 / gains[:, ::-1]).cumsum(axis=1)) / np.arange(1, H.shape[1] + 1)).min(axis=1)
    powers = np.maximum(levels[:, None] - 1 / gains, 0)
    return np.log1p(powers * gains).sum(axis=1), beams * powers[:, None] @ beams.conj().mT


def fields():
    links, H = cm.rayleigh(1, 4, 4, draws=20_000, rng=0), cm.rayleigh(10, 2, 4, draws=2000, rng=0)
    solve = partial(cm.solve_batch, power=10.0, workers=1, progress=False)
    assert np.allclose(solve(links).value, closed_form(links[:, 0], 10.0)[0])
    ratio = best_time(closed_form, links[:, 0], 10.0) / best_time(solve, links)
    readers = {"rates": lambda b: b.rates, "gradient": lambda b: b.gradient, "downlink()": lambda b: b.downlink()}
    costs = {
        name: min(timed(read, solve(H))[0] for _ in range(5)) / best_time(solve, H) for name, read in readers.items()
    }
    lines = [
        f"- 20,000 single links at 4×4 are solved {ratio:.1f} times as fast as by their closed form in NumPy.",
        *(
            f"- On 2,000 draws at (10, 2, 4), `{name}` costs {cost:.1f} times the solve."
            for name, cost in costs.items()
        ),
    ]
    publish("speed.md", "fields", "\n".join(lines))


if __name__ == "__main__":
    throughput()
    fields()
