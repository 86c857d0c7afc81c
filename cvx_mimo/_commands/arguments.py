"""The flags, and the inputs that several subcommands read from them."""

import argparse
import math
import sys
import warnings
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from cvx_mimo._io.loading import MAX_BYTES, load_channels
from cvx_mimo._io.sources import printable
from cvx_mimo._solvers.router import ALGORITHMS

SUSPICIOUS_SNR = 1e-3


def parser() -> argparse.ArgumentParser:
    main = argparse.ArgumentParser(
        prog="cvx-mimo",
        description="Certified capacity of multi-user MIMO channels.",
        epilog="Exit codes: 0 certified; 1 a missed tolerance or a solver that disagrees; 2 bad input.",
        allow_abbrev=False,
    )
    main.add_argument("--version", action="version", version=version("cvx_mimo"))
    commands = main.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose.capitalize() + ".", allow_abbrev=False)

    command("demo", "solve 100 users at 4x4, and check the answer with two conic solvers")

    inspect = command("inspect", "list the variables of a channel file")
    inspect.add_argument("file", type=Path)
    _add_size_and_json(inspect)

    solve = command("solve", "solve the channels in a file, with a row for each entry of the leading axes")
    solve.add_argument("file", type=Path)
    _add_level(solve, "power", "the total power")
    _add_shared(solve)
    solve.add_argument(
        "--noise-cov",
        type=Path,
        metavar="FILE",
        help="a noise covariance for all users, or for each; with --user-power, the base station's",
    )
    solve.add_argument("--weights", type=float, nargs="+", metavar="W", help="one for each user")
    solve.add_argument("--user-power", type=float, nargs="+", metavar="P", help="a cap for all users, or for each")
    aims = solve.add_mutually_exclusive_group()
    aims.add_argument(
        "--fair",
        type=fairness,
        nargs="?",
        const=1.0,
        metavar="KIND",
        help="give each user a fair rate: proportional (the default), max-min, or a positive alpha",
    )
    aims.add_argument("--rates", type=float, nargs="+", metavar="NATS", help="the least power for each user's rate")
    solve.add_argument("--tones", action="store_true", help="the last leading axis holds tones that share the power")
    solve.add_argument("--entry", type=int, nargs="+", metavar="I", help="solve only this index of the leading axes")
    solve.add_argument("--start", type=Path, metavar="FILE", help="start from the Q of an earlier --out")
    solve.add_argument("--verbose", action="store_true", help="print the progress of each solve on stderr")
    solve.add_argument("--validate", action="store_true", help="check each answer with SCS and Clarabel")
    solve.add_argument("--plot-kind", choices=["users", "convergence", "region"], default="users")

    sweep = command("sweep", "make a curve of mean capacity against power, from a file or from random draws")
    source = sweep.add_mutually_exclusive_group(required=True)
    source.add_argument("file", type=Path, nargs="?", help="every entry of its leading axes is a draw")
    source.add_argument("--rayleigh", type=int, nargs=3, metavar=("USERS", "RX", "TX"))
    sweep.add_argument("--draws", type=int, help="for --rayleigh (default: 1000)")
    sweep.add_argument("--seed", type=int, help="for --rayleigh (default: 0)")
    powers = _add_level(sweep, "power", "the total powers", nargs="+")
    powers.add_argument("--db-range", type=float, nargs=3, metavar=("FROM", "TO", "STEP"), help="default: -20 40 5")
    sweep.add_argument(
        "--baselines",
        action=argparse.BooleanOptionalAction,
        help="add greedy zero forcing, RZF, WMMSE and the best user; or leave out even zero forcing, which is quickest",
    )
    _add_shared(sweep)
    return main


def _add_level(command: argparse.ArgumentParser, name: str, what: str, **more: Any) -> Any:
    group = command.add_mutually_exclusive_group()
    group.add_argument(f"--{name}", type=float, metavar="X", help=f"{what}, linear", **more)
    group.add_argument(f"--{name}-db", dest=name, type=decibels, metavar="DB", help="the same in dB", **more)
    return group


def _add_size_and_json(command: argparse.ArgumentParser) -> None:
    command.add_argument("--max-bytes", type=float, default=MAX_BYTES, metavar="N", help="refuse larger variables")
    command.add_argument("--json", action="store_true", help="print JSON instead of a table")


def _add_shared(command: argparse.ArgumentParser) -> None:
    _add_level(command, "noise", "the noise power (default: 1), for all users or for each", nargs="+")
    command.add_argument("--antenna-power", type=float, nargs="+", metavar="P", help="for all antennas, or for each")
    command.add_argument("--variable", nargs="+", metavar="NAME", help="the array, or its real and imaginary parts")
    command.add_argument("--axes", help='the names of its axes, such as "rx tx user"')
    command.add_argument("--columns", nargs="+", metavar="NAME", help="the columns of a table that are the channel")
    command.add_argument("--conjugate", action="store_true", help="conjugate the stored channels")
    _add_size_and_json(command)
    command.add_argument("--out", type=Path, metavar="FILE", help="write .npz, .mat or .csv")
    command.add_argument("--plot", type=Path, metavar="FILE", help="draw to .png, .pdf or .svg")
    command.add_argument("--force", action="store_true", help="overwrite those files")
    command.add_argument("--algorithm", choices=ALGORITHMS, default="cgp", metavar="NAME", help=", ".join(ALGORITHMS))
    command.add_argument("--option", type=option, action="append", default=[], metavar="NAME=X", help="its constants")
    command.add_argument(
        "--tol",
        type=float,
        help="the relative gap to prove (default: 1e-8 for a plain solve, or 1e-6)",
    )
    command.add_argument("--max-iters", type=int, metavar="N")
    command.add_argument("--time-limit", type=float, metavar="SECONDS", help="for each problem")
    command.add_argument("--workers", type=int, metavar="N", help="threads (default: one for each core)")


def decibels(text: str) -> float:
    return math.inf if float(text) > 3000 else 10 ** (float(text) / 10)


def fairness(text: str) -> float:
    return {"proportional": 1.0, "max-min": math.inf}.get(text) or float(text)


def option(text: str) -> tuple[str, float]:
    name, value = text.split("=")
    return name, float(value)


def one_or_each(values: list[Any] | None) -> Any:
    return values[0] if values is not None and len(values) == 1 else values


def limits(args: argparse.Namespace) -> dict[str, Any]:
    """Those that were given, since each call has its own defaults."""
    given = {"tol": args.tol, "max_iters": args.max_iters, "time_limit": args.time_limit}
    return {name: value for name, value in given.items() if value is not None}


def refuse_with(flag: str, others: dict[str, Any]) -> None:
    for other, is_given in others.items():
        if is_given:
            raise ValueError(f"{flag} cannot go with {other}")


def sum_rate_flags(args: argparse.Namespace) -> dict[str, Any]:
    """Whether each flag was given that only a plain solve can honour."""
    return {
        "--start": args.start,
        "--validate": args.validate,
        "--algorithm": args.algorithm != "cgp",
        "--option": args.option,
    }


def solver_options(args: argparse.Namespace) -> dict[str, Any]:
    return {"algorithm": args.algorithm, "options": dict(args.option), **limits(args)}


def stored_channels(args: argparse.Namespace) -> Any:
    """Says what it read, since wrong axes give a problem that solves just as well."""
    H = load_channels(
        args.file,
        variable=one_or_each(args.variable),
        axes=args.axes,
        columns=args.columns,
        conjugate=args.conjugate,
        max_bytes=args.max_bytes,
    )
    print(f"cvx-mimo: read {printable(str(args.file))}: {_described(H)}", file=sys.stderr)
    return H


def _described(H: Any) -> str:
    parts = H if isinstance(H, tuple) else [H]
    users = len(H) if isinstance(H, tuple) else H.shape[-3]
    antennas = " or ".join(map(str, sorted({part.shape[-2] for part in parts})))
    facts = [
        f"{users} user{'s' * (users != 1)} with {antennas} antenna{'s' * (antennas != '1')}",
        f"{parts[0].shape[-1]} at the base station",
        "complex" if any(np.iscomplexobj(part) and part.imag.any() for part in parts) else "real",
    ]
    if parts[0].ndim > 3:
        facts.append(f"leading axes {' x '.join(map(str, H.shape[:-3]))}")
    if not any(part.any() for part in parts):
        facts.append("and every channel is zero")
    return ", ".join(facts)


def check_noise(args: argparse.Namespace, users: int) -> None:
    if args.noise is not None and len(args.noise) not in (1, users):
        raise ValueError(f"--noise takes one value, or one for each of the {users} users; got {len(args.noise)}")


def noise_for(args: argparse.Namespace, leading_axes: int) -> Any:
    noise = np.array(one_or_each(args.noise or [1.0]))
    return noise.reshape((1,) * leading_axes + (-1,)) if noise.ndim else float(noise)


def warn_if_noise_was_forgotten(args: argparse.Namespace, H: Any, power: float) -> None:
    if args.noise is None and getattr(args, "noise_cov", None) is None:
        parts = H if isinstance(H, tuple) else [H]
        gain = sum(np.vdot(h, h).real for h in parts) / sum(h.size for h in parts)
        if 0 < power * gain < SUSPICIOUS_SNR and gain < 0.01:
            snr = f"{10 * math.log10(power * gain):.0f} dB"
            warnings.warn(f"the mean SNR is {snr} with the noise left at 1; for watts, give --noise", stacklevel=2)
