"""``cvx-mimo solve`` and ``cvx-mimo demo``."""

import argparse
import sys
from contextlib import redirect_stdout
from typing import Any

import numpy as np

from cvx_mimo import plots
from cvx_mimo._api.batch import solve_batch
from cvx_mimo._api.fading import rayleigh
from cvx_mimo._api.region import capacity_region
from cvx_mimo._api.result import Result
from cvx_mimo._api.solve import solve, solve_tones
from cvx_mimo._commands import arguments, output, schedule
from cvx_mimo._core.arrays import Array
from cvx_mimo._inputs.batches import check_draws, read_stack
from cvx_mimo._plugin.sum_power_mac import SumPowerMAC
from cvx_mimo._plugin.validate import PROVEN_GAP, validate

FIELDS = {
    "status": "status",
    "nats": "value",
    "bits": "bits",
    "upper_bound_nats": "upper_bound",
    "marginal_nats": "marginal",
    "power": "power",
    "iterations": "iterations",
}
SHOWN = {"status": "", "nats": ".9g", "bits": ".9g", "upper_bound_nats": ".9g", "iterations": "d"}


def demo(args: argparse.Namespace) -> bool:
    print("100 users with 4 antennas each, 4 at the base station, Rayleigh fading, power 10. Rates are in nats.")
    report = validate(SumPowerMAC(rayleigh(100, 4, 4, rng=0), 10.0))
    print(report)
    return report.agrees


def run(args: argparse.Namespace) -> bool:
    output.check_targets(args)
    H, chosen = arguments.stored_channels(args), tuple(args.entry or ())
    leading = stored = _leading_axes(args, H)
    if chosen:
        if len(chosen) > len(leading) or not all(0 <= i < n for i, n in zip(chosen, leading, strict=False)):
            raise ValueError(f"--entry {' '.join(map(str, chosen))} is outside the leading axes {leading}")
        H, leading = H[chosen], leading[len(chosen) :]
    _refuse_conflicts(args, int(np.prod(leading)))
    arguments.check_noise(args, len(H) if isinstance(H, tuple) else H.shape[-3])
    arguments.warn_if_noise_was_forgotten(args, H, args.power or sum(args.user_power or [0]))

    indices = list(np.ndindex(leading))
    entries = {
        f"entry_{axis}": np.array(at) for axis, at in enumerate(zip(*(chosen + i for i in indices), strict=True))
    }
    noise_cov = _read_noise_cov(args)
    if leading and (_wants_schedule(args) or args.tones or args.verbose or args.plot):
        check_draws(read_stack(H, 0.0))  # refuses a bad entry by its index, before any work
    if _wants_schedule(args):
        return schedule.run(args, H, leading, entries, _noise_of_one(args, noise_cov, H))

    start = None if args.start is None else output.read_start(args.start)
    if (
        start is not None
        and chosen
        and start.shape[: len(stored)] == stored
        and start.ndim == len(stored) + 3 + args.tones
    ):
        start = start[chosen]
    Q: Any
    problem: dict[str, Any] = {
        "weights": arguments.one_or_each(args.weights),
        "user_power": arguments.one_or_each(args.user_power),
    }
    if isinstance(H, tuple) or args.tones or args.verbose or args.plot:
        results = _solve_each(args, H, leading, start, problem | _noise_of_one(args, noise_cov, H))
        columns = {name: np.array([getattr(result, field) for result in results]) for name, field in FIELDS.items()}
        Q = np.array([output.padded_squares(result.Q) for result in results])
        Q = Q.reshape(leading + Q.shape[1:])
    else:
        settings = arguments.solver_options(args) | _noise(args, noise_cov, len(leading))
        keep_Q = args.out is not None and args.out.suffix.lower() != ".csv"
        batch = solve_batch(H, args.power, **problem, **settings, start=start, workers=args.workers, keep_Q=keep_Q)
        columns, Q = {name: np.ravel(getattr(batch, field)) for name, field in FIELDS.items()}, batch.Q

    columns, shown = entries | columns, dict.fromkeys(entries, "d") | SHOWN
    if args.validate:
        problem |= _noise(args, noise_cov, 0)
        agrees = [
            _validate(args, H[index] if leading else H, chosen + index, problem, nats)
            for index, nats in zip(indices, columns["nats"], strict=True)
        ]
        columns, shown = columns | {"agrees": np.array(agrees)}, shown | {"agrees": ""}
    output.report(args, columns, shown, {"Q": Q})
    if args.plot:
        _plot(args, H[indices[0]] if leading else H, results[0], _noise_of_one(args, noise_cov, H))
    return bool(np.all(columns["status"] == "optimal") and np.all(columns.get("agrees", True)))


def _leading_axes(args: argparse.Namespace, H: Any) -> tuple[int, ...]:
    leading = () if isinstance(H, tuple) else H.shape[:-3]
    if args.tones and not leading:
        raise ValueError("--tones needs a leading axis, but the channels are only (users, rx, tx)")
    return leading[:-1] if args.tones else leading


def _wants_schedule(args: argparse.Namespace) -> bool:
    return args.fair is not None or args.rates is not None


def _refuse_conflicts(args: argparse.Namespace, entries: int) -> None:
    if _wants_schedule(args):
        schedule.refuse_conflicts(args)
    if args.power is None and args.user_power is None and args.rates is None:
        raise ValueError("give --power, --power-db or --user-power")
    if args.tones and args.validate:
        raise ValueError("--validate checks one tone at a time, so it cannot go with --tones")
    if args.plot and entries > 1:
        raise ValueError(f"--plot draws one problem, but the file has {entries}; choose one with --entry")


def _read_noise_cov(args: argparse.Namespace) -> Array | None:
    if args.noise_cov is None:
        return None
    covariances = output.stored_array(args.noise_cov, "noise_cov", "--noise-cov")
    if covariances.ndim != 3:
        raise ValueError(f"--noise-cov must hold one matrix for each user, (users, rx, rx); got {covariances.shape}")
    return covariances


def _noise(args: argparse.Namespace, noise_cov: Array | None, leading_axes: int) -> dict[str, Any]:
    """The noise arguments of a call whose channels have this many axes before the users."""
    if noise_cov is not None:
        noise_cov = noise_cov.reshape((1,) * leading_axes + noise_cov.shape)
    return {"noise": arguments.noise_for(args, leading_axes), "noise_cov": noise_cov}


def _noise_of_one(args: argparse.Namespace, noise_cov: Array | None, H: Any) -> dict[str, Any]:
    """The same for one entry, which may have tones."""
    noise = _noise(args, noise_cov, int(args.tones))
    if args.tones and noise_cov is not None:
        noise["noise_cov"] = noise["noise_cov"].repeat(H.shape[-4], axis=0)
    return noise


def _solve_each(
    args: argparse.Namespace, H: Any, leading: tuple[int, ...], start: Array | None, problem: dict[str, Any]
) -> list[Result]:
    if start is not None and start.shape[: len(leading)] != leading:
        raise ValueError(f"--start holds Q of shape {start.shape}, but the leading axes are {leading}")
    needs_history = args.plot is not None and args.plot_kind == "convergence"
    settings = arguments.solver_options(args) | {"history": needs_history, "verbose": args.verbose}
    results = []
    with redirect_stdout(sys.stderr):
        for index in np.ndindex(leading):
            begin: Any = None if start is None else start[index]
            if isinstance(H, tuple) and begin is not None:
                begin = [q[: len(h), : len(h)] for q, h in zip(begin, H, strict=False)]
            call: Any = solve_tones if args.tones else solve
            results.append(call(H[index] if leading else H, args.power, start=begin, **problem, **settings))
    return results


def _validate(args: argparse.Namespace, H: Any, entry: tuple[int, ...], problem: dict[str, Any], nats: float) -> bool:
    report = validate(SumPowerMAC(H, args.power, **problem))
    heading = f"Entry {', '.join(map(str, entry))}. " if entry else ""
    print(f"{heading}{report}\n", file=sys.stderr if args.json else sys.stdout, flush=True)
    return report.agrees and bool(abs(nats - report.interval[0]) <= max(args.tol or 0, PROVEN_GAP) * report.interval[1])


def _plot(args: argparse.Namespace, H: Any, result: Result, noise: dict[str, Any]) -> None:
    if args.plot_kind == "region":
        region = capacity_region(
            H, args.power, user_power=arguments.one_or_each(args.user_power), tones=args.tones, **noise
        )
        output.save_plot(args, lambda ax: plots.region(region, ax=ax))
    else:
        output.save_plot(args, lambda ax: getattr(plots, args.plot_kind)(result, ax=ax))
