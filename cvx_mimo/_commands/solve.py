"""``cvx-mimo solve`` and ``cvx-mimo demo``."""

import argparse
import sys
from contextlib import redirect_stdout
from typing import Any

import numpy as np

from cvx_mimo import plots
from cvx_mimo._api.batches import solve_batch
from cvx_mimo._api.fading import rayleigh
from cvx_mimo._api.region import capacity_region
from cvx_mimo._api.result import Batch, Result
from cvx_mimo._api.solve import solve, solve_tones
from cvx_mimo._commands import antennas, arguments, designs, output, schedule
from cvx_mimo._commands.entries import Entries
from cvx_mimo._core.arrays import Array
from cvx_mimo._inputs.channels import read_channels
from cvx_mimo._inputs.problems import read_draws
from cvx_mimo._plugin.sum_power_mac import SumPowerMAC
from cvx_mimo._plugin.validate import PROVEN_GAP, validate

FIELDS = output.RATE_FIELDS | {"marginal_nats": "marginal", "power": "power", "iterations": "iterations"}


def demo(args: argparse.Namespace) -> bool:
    print("100 users with 4 antennas each, 4 at the base station, Rayleigh fading, power 10. Rates are in nats.")
    report = validate(SumPowerMAC(rayleigh(100, 4, 4, rng=0), 10.0))
    print(report)
    return report.agrees


def run(args: argparse.Namespace) -> bool:
    output.check_targets(args)
    entries = Entries(args)
    _refuse_conflicts(args, entries)
    slots = entries.users if _wants_schedule(args) else 1  # at most
    output.check_size(args, slots * entries.design_bytes)
    power = args.power or sum(args.user_power or args.antenna_power or [0])
    arguments.warn_if_noise_was_forgotten(args, entries.H, power)
    is_batch = not (entries.is_ragged or args.tones or args.verbose or args.plot)
    if entries.shape and not is_batch:
        read_draws(read_channels(entries.H, many=True), 0.0)  # refuses a bad entry by its index, before any work
    if _wants_schedule(args):
        return schedule.run(args, entries)
    if args.antenna_power:
        return antennas.run(args, entries)

    # Either one batch, or a result for each entry.
    answers: list[Any] = [_solve_all(args, entries)] if is_batch else _solve_each(args, entries)
    columns = entries.columns | output.columns_of(answers, FIELDS)
    if args.validate:
        problem = _problem(args) | entries.noise_of_one
        each = zip(entries, entries.indices, columns["nats"], strict=True)
        columns["agrees"] = np.array([_validate(args, H, index, problem, nats) for H, index, nats in each])
    rates = entries.shaped([answer.rates for answer in answers], 1) if _needs_rates(args) else None
    if args.weights and rates is not None:
        columns = output.with_plain_sum(columns, rates)
    shown = {name: form for name, form in output.formats(columns).items() if name not in ("marginal_nats", "power")}
    output.report(args, columns, shown, _design(args, entries, answers) if output.holds_arrays(args) else {}, rates)
    if args.plot:
        _plot(args, next(iter(entries)), answers[0], entries.noise_of_one)
    return bool(np.all(columns["status"] == "optimal") and np.all(columns.get("agrees", True)))


def _wants_schedule(args: argparse.Namespace) -> bool:
    return args.fair is not None or args.rates is not None


def _needs_rates(args: argparse.Namespace) -> bool:
    return bool(args.out or args.json or args.weights)


def _refuse_conflicts(args: argparse.Namespace, entries: Entries) -> None:
    if _wants_schedule(args):
        schedule.refuse_conflicts(args)
    elif args.antenna_power:
        antennas.refuse_conflicts(args)
    if all(limit is None for limit in (args.power, args.user_power, args.antenna_power, args.rates)):
        raise ValueError("give --power, --power-db, --user-power or --antenna-power")
    if args.tones and args.validate:
        raise ValueError("--validate checks one tone at a time, so it cannot go with --tones")
    if args.plot and entries.count > 1:
        raise ValueError(f"--plot draws one problem, but the file has {entries.count}; choose one with --entry")
    if args.plot and args.plot_kind == "region" and entries.users != 2:
        raise ValueError(f"--plot-kind region is for two users, but there are {entries.users}")


def _problem(args: argparse.Namespace) -> dict[str, Any]:
    return {"weights": arguments.one_or_each(args.weights), "user_power": arguments.one_or_each(args.user_power)}


def _solve_all(args: argparse.Namespace, entries: Entries) -> Batch:
    given = _problem(args) | entries.noise_of_all | arguments.solver_options(args)
    keep_Q = _needs_rates(args)
    return solve_batch(entries.H, args.power, start=entries.start(), workers=args.workers, keep_Q=keep_Q, **given)


def _solve_each(args: argparse.Namespace, entries: Entries) -> list[Result]:
    start = entries.start()
    if start is not None and start.shape[: len(entries.shape)] != entries.shape:
        raise ValueError(f"--start holds Q of shape {start.shape}, but the leading axes are {entries.shape}")
    given = _problem(args) | entries.noise_of_one | arguments.solver_options(args)
    given |= {"history": args.plot is not None and args.plot_kind == "convergence", "verbose": args.verbose}
    call: Any = solve_tones if args.tones else solve
    results = []
    with redirect_stdout(sys.stderr):
        for index, H in zip(np.ndindex(entries.shape), entries, strict=True):
            begin: Any = None if start is None else start[index]
            if entries.is_ragged and begin is not None:
                begin = [Q[: len(h), : len(h)] for Q, h in zip(begin, H, strict=False)]
            results.append(call(H, args.power, start=begin, **given))
    return results


def _design(args: argparse.Namespace, entries: Entries, answers: list[Any]) -> dict[str, Array]:
    Q = entries.shaped([designs.padded_squares(answer.Q) for answer in answers], 3 + args.tones)
    if args.user_power is None:
        return {"Q": Q} | designs.downlink(entries, [answer.downlink() for answer in answers], args.tones)
    return {"Q": Q} | designs.uplink(entries, Q)


def _validate(args: argparse.Namespace, H: Any, entry: tuple[int, ...], problem: dict[str, Any], nats: float) -> bool:
    report = validate(SumPowerMAC(H, args.power, **problem))
    heading = f"Entry {', '.join(map(str, entry))}. " if entry else ""
    print(f"{heading}{report}\n", file=sys.stderr if args.json else sys.stdout, flush=True)
    return report.agrees and bool(abs(nats - report.interval[0]) <= max(args.tol or 0, PROVEN_GAP) * report.interval[1])


def _plot(args: argparse.Namespace, H: Any, result: Result, noise: dict[str, Any]) -> None:
    if args.plot_kind == "region":
        region = capacity_region(
            H,
            args.power,
            user_power=arguments.one_or_each(args.user_power),
            tones=args.tones,
            **noise,
            **arguments.limits(args),
        )
        output.save_plot(args, lambda ax: plots.region(region, ax=ax))
    else:
        output.save_plot(args, lambda ax: getattr(plots, args.plot_kind)(result, ax=ax))
