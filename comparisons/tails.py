"""The slowest ordinary jobs, each as a multiple of a cheaper call on the same channels. Writes docs/speed.md."""

from measure import best_time, duration, machine, peak_bytes, publish, rounded, table, timed  # isort: skip

import warnings
from functools import partial

import cvxpy as cp
import numpy as np
from reference import gaussian

import cvx_mimo as cm

POWER = 10.0
TONES, ANTENNAS = 68, 64  # of the carrier


def proven(call, *args, **options):
    assert np.all(call(*args, **options).status == "optimal")


def solved(build):
    def job():
        problem = build()
        problem.solve(method="cgp")
        return problem

    return partial(proven, job)


def weighted(call, H, power, **options):
    return partial(call, H, power, weights=np.linspace(1, 2, H.shape[-3]), **options)


def near_and_far(rng, *shape):
    """Rayleigh channels whose users are spread evenly over 20 dB."""
    return gaussian(rng, *shape) * np.geomspace(1, 0.1, shape[-3])[:, None, None]


def clustered(rng, users, rx, tx, paths=3):
    """Each user's paths leave a linear array within about two degrees. Users are spread over 30 dB."""
    sines = np.sin(rng.uniform(-1, 1, (users, 1, 1)) + np.radians(2) * rng.normal(size=(users, paths, 1)))
    departures = np.exp(1j * np.pi * sines * np.arange(tx))
    arrivals = np.exp(1j * np.pi * np.arange(rx)[:, None] * np.sin(rng.uniform(-1, 1, (users, 1, paths))))
    gains = gaussian(rng, users, 1, paths) * np.geomspace(1, 0.1, paths) * 10 ** rng.uniform(-1.5, 0, (users, 1, 1))
    return gains * arrivals @ departures


def above_floors(H, floor):
    cell = cm.RateRegion(H, POWER)
    return cp.Problem(cp.Maximize(cp.sum(cell.rates)), [cell.rates >= floor, *cell.constraints])


def fair_on_average(states):
    cells = [cm.RateRegion(H, POWER) for H in states]
    limits = [limit for cell in cells for limit in cell.constraints]
    return cp.Problem(cp.Maximize(cp.sum(cp.log(sum(cell.rates for cell in cells)))), limits)


def jobs(rng, carrier):
    """Each one's name and call, and those of its unit."""
    max_min, one = partial(cm.fair_rates, alpha=np.inf), "a weighted solve"
    H = clustered(rng, 100, 2, 16)
    yield (
        "max-min, 100 users in clusters at 2×16",
        partial(proven, max_min, H, 100.0),
        one,
        weighted(cm.solve, H, 100.0),
    )
    H = gaussian(rng, 100, 1, 8)
    yield "max-min, 100 users at 1×8", partial(proven, max_min, H, POWER), one, weighted(cm.solve, H, POWER)
    model = partial(above_floors, H, 0.7 * max_min(H, POWER).value)
    yield "their sum rate above floors, in a model", solved(model), "max-min", partial(max_min, H, POWER)
    H = near_and_far(rng, 100, 8, 2, 4)
    batch = weighted(cm.solve_batch, H, POWER, workers=1)
    model = partial(fair_on_average, H)
    yield "fairness over 100 fading states, a `RateRegion` each", solved(model), "a weighted batch", batch
    total = TONES * POWER
    job = partial(proven, cm.fair_rates, carrier, total, tones=True)
    yield "fairness on a carrier", job, one, weighted(cm.solve_tones, carrier, total)
    job = partial(proven, cm.solve_downlink, carrier, antenna_power=total / ANTENNAS, tones=True)
    yield "antenna limits on that carrier", job, "a plain solve", partial(cm.solve_tones, carrier, total)
    H = gaussian(rng, 2000, 20, 2, 4)
    job = partial(cm.zero_forcing, H, POWER, select="greedy")
    yield "greedy zero forcing, 2,000 draws of 20 users at 2×4", job, "their batch", partial(cm.solve_batch, H, POWER)


def main():
    warnings.filterwarnings("ignore", "Objective contains too many")
    rng, rows = np.random.default_rng(0), []
    carrier = near_and_far(rng, TONES, 16, 4, ANTENNAS)
    for name, job, unit_name, unit in jobs(rng, carrier):
        one, seconds = best_time(unit), timed(job)[0]
        rows.append([name, duration(seconds), unit_name, rounded(seconds / one)])
    memory = peak_bytes(cm.fair_rates, carrier, TONES * POWER, tones=True) / carrier.nbytes
    notes = f"Fairness on the carrier takes {memory:.0f} times the memory of `H`."
    publish("speed.md", "tails", f"{table(['job', 'time', 'unit', 'units'], rows)}\n\n{notes}\n\n{machine()}")


if __name__ == "__main__":
    main()
