"""Weights and caps against spectral projected gradient in NumPy. Writes docs/speed.md."""

from measure import best_time, duration, machine, peak_bytes, publish, rounded, table, timed  # isort: skip

import numpy as np
from reference import interval
from spectral import spectral_projected_gradient
from tqdm import tqdm

import cvx_mimo as cm

POWER = 10.0
WEIGHTED = [(20, 1, 4), (30, 2, 4), (100, 4, 4), (30, 2, 8), (1000, 2, 8), (50, 2, 32), (16, 4, 64)]
CAPPED = [(10, 2, 4), (30, 2, 8), (16, 4, 64)]


def race(H, weights):
    """Our seconds and the rival's. Without weights, each user is capped at an equal share of the power."""
    limits = {"user_power": POWER / len(H)} if weights is None else {"weights": weights}
    value, bound = interval(H, cm.solve(H, POWER, **limits).Q, POWER, **limits)
    slow, theirs = timed(spectral_projected_gradient, H, limits.get("user_power", POWER), weights, each=weights is None)
    assert bound - value <= 1e-8 * value and abs(theirs - value) <= 1e-7 * value
    return best_time(cm.solve, H, POWER, repeats=5, **limits), slow


def against_numpy(rng):
    rows = []
    for kind, shape in tqdm([*(("weights", s) for s in WEIGHTED), *(("caps", s) for s in CAPPED)], desc="shapes"):
        draws = cm.rayleigh(*shape, draws=15 if np.prod(shape) < 2000 else 5, rng=rng)
        ours, theirs = np.array([race(H, rng.uniform(0.5, 2, len(H)) if kind == "weights" else None) for H in draws]).T
        rows.append([f"{kind}, {shape}", duration(np.median(ours)), rounded(np.median(theirs / ours))])

    H, weights = cm.rayleigh(16, 2, 8, draws=256, rng=rng), rng.uniform(0.5, 2, 16)
    ours = best_time(cm.solve_tones, H, POWER * len(H), weights=weights)
    theirs = sum(timed(spectral_projected_gradient, h, POWER, weights)[0] for h in H)
    rows.append(["256 weighted tones, (16, 2, 8)", duration(ours), rounded(theirs / ours)])

    H, weights = cm.rayleigh(20, 1, 4, draws=1000, rng=rng), rng.uniform(0.5, 2, (1000, 20))
    ours = best_time(cm.solve_batch, H, POWER, weights=weights, workers=1, progress=False)
    theirs = sum(timed(spectral_projected_gradient, h, POWER, w)[0] for h, w in zip(H, weights, strict=True))
    rows.append(["1,000 draws with their own weights, (20, 1, 4)", duration(ours), rounded(theirs / ours)])
    publish("speed.md", "weights", f"{table(['problem', 'time', 'times faster than SPG'], rows)}\n\n{machine()}")


def growth(rng):
    def cost(tones, users, kind):
        """The seconds, and the peak memory over that of H."""
        H, power = cm.rayleigh(users, 2, 8, draws=tones, rng=rng), POWER * tones
        limits = {"weights": rng.uniform(0.5, 2, users) if "weights" in kind else None}
        limits["user_power"] = power / users if "caps" in kind else None
        return best_time(cm.solve_tones, H, power, **limits), peak_bytes(cm.solve_tones, H, power, **limits) / H.nbytes

    rows = []
    for kind in ("weights", "caps", "weights and caps"):
        row = [kind]
        for sizes in ([(1, 1000), (1, 10_000)], [(256, 16), (2560, 16)]):
            small, large = (np.median([cost(*size, kind) for _ in range(3)], axis=0) for size in sizes)
            row += [f"{large[0] / small[0]:.1f}", f"{large[1]:.1f}"]
        rows.append(row)
    header = [
        "at 2×8",
        "10,000 users over 1,000: time",
        "peak memory / H",
        "2,560 tones over 256: time",
        "peak memory / H",
    ]
    publish("speed.md", "growth", table(header, rows))


if __name__ == "__main__":
    against_numpy(np.random.default_rng(0))
    growth(np.random.default_rng(1))
