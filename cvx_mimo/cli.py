"""The ``cvx-mimo`` command."""

import argparse
import sys
from collections.abc import Sequence

import numpy as np

import cvx_mimo as cm
from cvx_mimo._table import format_table


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="cvx-mimo", description="Certified capacity of multi-user MIMO channels.")
    commands = parser.add_subparsers(required=True)
    commands.add_parser("demo", help="solve 100 users at 4x4, and check with SCS and Clarabel").set_defaults(run=demo)
    command = commands.add_parser("solve", help="solve the channels H in an .npz file")
    command.add_argument("file")
    command.add_argument("--power", type=float, required=True)
    command.add_argument("--noise", type=float, default=1.0)
    command.add_argument("--validate", action="store_true")
    command.set_defaults(run=solve)
    args = parser.parse_args(argv)
    try:
        return int(args.run(args))
    except (ValueError, TypeError, OSError) as error:
        print(f"cvx-mimo: error: {error}", file=sys.stderr)
        return 2


def demo(args: argparse.Namespace) -> int:
    print("100 users with 4 antennas each, 4 at the base station, Rayleigh fading, power 10. Rates are in nats.")
    report = cm.validate(cm.SumPowerMAC(cm.rayleigh(100, 4, 4, rng=0), 10.0))
    print(report)
    return 0 if report.agrees else 1


def solve(args: argparse.Namespace) -> int:
    with np.load(args.file) as stored:
        if "H" not in stored:
            raise ValueError(f"{args.file} has no variable H, only {list(stored)}")
        H = stored["H"]
    rows, good = [], True
    for index in np.ndindex(H.shape[:-3]):
        problem = cm.SumPowerMAC(H[index], args.power, noise=args.noise)
        problem.solve(method="cgp")
        result = problem.solver_stats.extra_stats
        rows.append([",".join(map(str, index)) or "-", result.status, f"{result.value:.9g}", f"{result.bits:.9g}"])
        good &= result.status == "optimal"
        if args.validate:
            report = cm.validate(problem)
            print(report, end="\n\n")
            good &= report.agrees
    print(format_table(["entry", "status", "nats", "bits"], rows))
    return 0 if good else 1
