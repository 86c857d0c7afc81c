"""Agreement with SCS and Clarabel, as `cm.validate` scores them. Writes docs/validation.md."""

from measure import publish, table  # isort: skip

import cvx_mimo as cm

CASES = [
    ((10, 2, 4), 10),
    ((100, 4, 4), -20),
    ((100, 4, 4), 10),
    ((100, 4, 4), 60),
    ((100, 1, 8), 10),
    ((20, 2, 16), 10),
]


def error(row):
    return "fails" if row.status == "failed" else f"{row.distance:+.0e}"


def main():
    rows = []
    for shape, db in CASES:
        report = cm.validate(cm.SumPowerMAC(cm.rayleigh(*shape, rng=0), 10 ** (db / 10)))
        ours, *theirs = report.rows
        rows.append([shape, db, f"{ours.claimed:.6f}", *map(error, theirs), "yes" if report.agrees else "no"])
    header = ["users, rx, tx", "power, dB", "nats", "SCS's error", "Clarabel's error", "agrees"]
    publish("validation.md", "agreement", table(header, rows))


if __name__ == "__main__":
    main()
