"""Tests the claims of Liu, Hou and Sherali. Writes the figures and tables of docs/paper.md."""

from measure import DOCS, duration, machine, peak_bytes, publish, rounded, table  # isort: skip

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
from tqdm import tqdm

import cvx_mimo as cm

METHODS = [
    "cgp-paper", "iwf1", "iwf2", "iwf-hybrid", "gradient-projection",
    "cgp-repaired", "steepest-descent", "dual-decomposition", "minimax", "cgp",
]  # fmt: skip
DRAWS = {10: 15, 100: 15, 1000: 7, 10_000: 3}
PATIENCE = 100  # iterations, as in the paper's figure


@cache
def channels(users, draw):
    return cm.rayleigh(users, 4, 4, rng=np.random.default_rng([users, draw]))


@cache
def run(method, users=100, power=10.0, draw=0, max_iters=PATIENCE, **options):
    """The history of one solve, and the true relative gap at each iteration."""
    H = channels(users, draw)
    result = cm.solve(H, power, algorithm=method, max_iters=max_iters, history=True, options=options, tol=1e-9)
    return result.history, 1 - result.history.value / cm.solve(H, power, tol=1e-12).value


def runs(method, users=100, **settings):
    return [run(method, users, draw=draw, **settings) for draw in range(DRAWS[users])]


def iterations_to(gap, outcomes):
    """The median and the range over draws; a dash stands for never."""
    counts = sorted(np.argmax(gaps <= gap) if gaps.min() <= gap else np.inf for _, gaps in outcomes)
    low, middle, high = ("–" if n == np.inf else str(n) for n in (counts[0], counts[len(counts) // 2], counts[-1]))
    return middle if low == "–" else f"{middle} ({low} to {high})"


def median_end(outcomes):
    return [
        int(np.median([len(gaps) - 1 for _, gaps in outcomes])),
        f"{np.median([gaps[-1] for _, gaps in outcomes]):.0e}",
    ]


def figure():
    fig, (rates, by_iteration, by_time) = plt.subplots(1, 3, figsize=(13, 4.4), layout="constrained")
    for method, colour in zip(METHODS, plt.cm.tab10.colors, strict=True):
        history, gaps = run(method, max_iters=300)
        gaps, style = np.maximum(gaps, 1e-12), {"color": colour, "label": method}
        if method in METHODS[:3]:
            rates.plot(history.value[: PATIENCE + 1], **style)
        by_iteration.semilogy(gaps[: PATIENCE + 1], **style)
        by_time.loglog(history.seconds, gaps, drawstyle="steps-post", **style)
    rates.axhline(history.value[-1], color="black", linewidth=0.7, linestyle=":")
    rates.set(xlabel="iteration", ylabel="sum rate, nats", title="The paper's figure (dotted: capacity)")
    by_iteration.set(xlabel="iteration", ylabel="true relative gap", title="Every method, by iteration")
    by_time.set(
        xlabel="seconds, without scoring", ylabel="true relative gap", title="By time, for up to 300 iterations"
    )
    fig.legend(*by_time.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    fig.savefig(DOCS / "figures" / "paper.png", dpi=100)


def accuracy():
    rows = []
    for method in ("cgp-paper", "gradient-projection", "cgp-repaired", "iwf1", "iwf2", "iwf-hybrid", "cgp"):
        outcomes = runs(method, max_iters=1000)
        rows.append([f"`{method}`", *(iterations_to(gap, outcomes) for gap in (1e-2, 1e-3, 1e-4, 1e-6))])
    publish("paper.md", "accuracy", table(["iterations to a gap of", "1e-2", "1e-3", "1e-4", "1e-6"], rows))


def users_and_power():
    methods, rows = ("cgp-paper", "cgp-repaired", "cgp", "iwf1", "iwf2"), []
    for power, users in tqdm([(power, users) for power in (1.0, 10.0, 100.0) for users in DRAWS], leave=False):
        cells = [
            "not run"
            if method.startswith("iwf") and users > 1000
            else iterations_to(1e-3, runs(method, users, power=power))
            for method in methods
        ]
        rows.append([f"{power:g}", f"{users:,}", *cells])
    publish("paper.md", "users", table(["power", "users", *(f"`{method}`" for method in methods)], rows))


def cost():
    claims = {"cgp-paper": "(m + 1 + rx)K; one iterate", "iwf1": "(2 + rx)K; K − 1 iterates", "iwf2": "(2 + rx)K"}
    rows = []
    for method, claim in claims.items():
        cells = []
        for users in DRAWS:
            if method == "iwf1" and users > 1000:
                cells.append(f"needs {users**2 * 256 / 1e9:.0f} GB")
                continue
            seconds = np.median(np.diff(run(method, users, max_iters=8)[0].seconds))
            memory = peak_bytes(cm.solve, channels(users, 0), 10.0, algorithm=method, max_iters=3)
            cells.append(f"{duration(seconds)}; {rounded(memory / 1e6)} MB")
        rows.append([f"`{method}`", claim, *cells])
    header = ["time an iteration; peak memory", "the paper's order; storage", *(f"K = {users:,}" for users in DRAWS)]
    publish("paper.md", "cost", f"{table(header, rows)}\n\n{machine()}")


def constants():
    rows = []
    changes = [{}, {"sigma": 1e-8}, {"sigma": 1e-2}, {"sigma": 0.1}, {"beta": 0.8}, {"s": 0.1}, {"s": 10.0}]
    for change in [*changes, {"epsilon": 1e-2}, {"power": 0.1}, {"power": 1000.0}]:
        outcomes, plain = (runs(method, max_iters=300, **change) for method in ("cgp-paper", "gradient-projection"))
        trials = np.concatenate([history.trials[1:] for history, _ in outcomes])
        name = ", ".join(f"{key} = {value:g}" for key, value in change.items()) or "none"
        spread = f"{trials.mean():.1f}; {np.mean((trials >= 2) & (trials <= 4)):.0%}"
        rows.append([name, *median_end(outcomes), spread, *median_end(plain)])
    header = [
        "change",
        "stops after",
        "short by",
        "mean trials; share with 2 to 4",
        "without deflection: stops after",
        "short by",
    ]
    publish("paper.md", "constants", table(header, rows))


def main():
    cm.solve(channels(10, 0), 1.0)  # loads the engine before any clock starts
    for part in tqdm([figure, accuracy, users_and_power, cost, constants], desc="reproducing the paper"):
        part()


if __name__ == "__main__":
    main()
