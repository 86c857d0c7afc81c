"""Agreement and time against SCS and Clarabel, as `cm.validate` scores them. Writes docs/validation.md."""

from measure import duration, machine, publish, table  # isort: skip

import cvx_mimo as cm

CASES = [
    ((10, 2, 4), 10),
    ((100, 4, 4), -20),
    ((100, 4, 4), 10),
    ((100, 4, 4), 60),
    ((100, 1, 8), 10),
    ((20, 2, 16), 10),
]


def time_and_error(row):
    return ("fails", "") if row.status == "failed" else (duration(row.seconds), f"{row.distance:+.0e}")


def main():
    rows = []
    cm.validate(cm.SumPowerMAC(cm.rayleigh(3, 2, 2, rng=0), 1.0))  # warms every solver up
    for shape, db in CASES:
        report = cm.validate(cm.SumPowerMAC(cm.rayleigh(*shape, rng=0), 10 ** (db / 10)))
        ours, *theirs = report.rows
        cells = [cell for row in theirs for cell in time_and_error(row)]
        rows.append(
            [shape, db, f"{ours.claimed:.6f}", duration(ours.seconds), *cells, "yes" if report.agrees else "no"]
        )
    header = ["users, rx, tx", "power, dB", "nats", "cgp", "SCS", "its error", "Clarabel", "its error", "agrees"]
    publish("validation.md", "agreement", f"{table(header, rows)}\n\n{machine()}")


if __name__ == "__main__":
    main()
