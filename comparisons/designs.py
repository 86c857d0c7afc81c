"""What tones and base-station limits cost, against plain solves. Writes docs/speed.md."""

from measure import best_time, duration, machine, peak_bytes, publish, rounded, table  # isort: skip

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


if __name__ == "__main__":
    tones()
