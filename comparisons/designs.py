"""What tones and base-station limits cost, against plain solves. Writes docs/speed.md and a figure."""

from measure import DOCS, best_time, duration, machine, peak_bytes, publish, rounded, table, timed  # isort: skip

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvx_mimo as cm


def tones():
    rows, rng = [], np.random.default_rng(0)
    for count, fading_db in [(1024, 0), (1024, 40), (8192, 0)]:
        H = cm.rayleigh(16, 2, 8, draws=count, rng=rng) * 10 ** -rng.uniform(0, fading_db / 20, (count, 1, 1, 1))
        result = cm.solve_tones(H, 10.0 * count)
        assert result.status == "optimal"
        joint = best_time(cm.solve_tones, H, 10.0 * count)
        apart = best_time(lambda H=H: [cm.solve(h, 10.0) for h in H])
        memory = peak_bytes(cm.solve_tones, H, 10.0 * count) / H.nbytes
        rows.append(
            [f"{count:,}", fading_db, result.iterations + 1, duration(joint), rounded(joint / apart), f"{memory:.1f}"]
        )
    header = ["tones", "fading, dB", "rounds", "one budget", "times solving each once", "peak memory / H"]
    publish("speed.md", "tones", f"{table(header, rows)}\n\n{machine()}")


def one_link_under_clarabel(h, limit):
    X = cp.Variable((h.shape[1],) * 2, hermitian=True)
    prob = cp.Problem(
        cp.Maximize(cp.log_det(np.eye(len(h)) + h @ X @ h.conj().T)), [X >> 0, cp.real(cp.diag(X)) <= limit]
    )
    return timed(prob.solve, solver="CLARABEL")


def antennas():
    rows = []
    for shape in [(1, 4, 8), (16, 1, 64), (40, 2, 8)]:
        draws, limit = cm.rayleigh(*shape, draws=15, rng=0), 10 / shape[2]
        links = [cm.solve_downlink(H, antenna_power=limit) for H in draws]
        assert all(link.status == "optimal" for link in links)
        seconds, ratio = np.array([best_time(cm.solve_downlink, H, antenna_power=limit) for H in draws]), ""
        if shape[0] == 1:
            slow, values = np.array([one_link_under_clarabel(H[0], limit) for H in draws]).T
            assert np.allclose(values, [link.value for link in links], rtol=1e-5)
            ratio = rounded(np.median(slow / seconds))
        solves = [link.iterations for link in links]
        rows.append([shape, f"{np.median(solves):.0f}, at most {max(solves)}", duration(np.median(seconds)), ratio])
    publish(
        "speed.md", "antennas", table(["users, rx, tx", "inner solves", "time", "times faster than Clarabel"], rows)
    )


def zero_forcing_figure():
    dbs, draws = np.arange(-10, 31, 5), cm.rayleigh(4, 2, 8, draws=100, rng=0)
    schemes = {
        "capacity": cm.solve,
        "capacity, each antenna limited to an eighth": lambda H, power: cm.solve_downlink(H, antenna_power=power / 8),
        "zero forcing": cm.zero_forcing,
    }
    fig, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
    for (name, scheme), style in zip(schemes.items(), ("o-", "x--", "s-"), strict=True):
        ax.plot(dbs, [np.mean([scheme(H, 10 ** (db / 10)).bits for H in draws]) for db in dbs], style, label=name)
    ax.set(
        xlabel="power / noise, dB", ylabel="sum rate, bit/s/Hz", title="4 users with 2 antennas, 8 at the base station"
    )
    ax.legend(frameon=False)
    fig.savefig(DOCS / "figures" / "zero-forcing.png", dpi=100)


if __name__ == "__main__":
    tones()
    antennas()
    zero_forcing_figure()
