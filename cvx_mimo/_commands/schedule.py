"""``cvx-mimo solve`` with ``--fair`` or ``--rates``."""

import argparse
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout
from typing import Any

import numpy as np

from cvx_mimo import plots
from cvx_mimo._api.fairness import fair_rates
from cvx_mimo._api.least_power import min_power
from cvx_mimo._api.link import Link
from cvx_mimo._api.schedule import Schedule
from cvx_mimo._commands import arguments, output
from cvx_mimo._core.arrays import Array
from cvx_mimo._table import format_table


def refuse_conflicts(args: argparse.Namespace) -> None:
    flag = "--fair" if args.rates is None else "--rates"
    conflicts = {
        "--start": args.start,
        "--validate": args.validate,
        "--algorithm": args.algorithm != "cgp",
        "--option": args.option,
        f"--plot-kind {args.plot_kind}": args.plot_kind != "users",
        "--power, since it finds the least": args.rates and args.power is not None,
        "--weights": args.rates and args.weights,
    }
    for other in (other for other, is_given in conflicts.items() if is_given):
        raise ValueError(f"{flag} cannot go with {other}")


def run(args: argparse.Namespace, H: Any, leading: tuple[int, ...], entries: dict[str, Array], noise: Any) -> bool:
    """`entries` are the columns that name each index of the `leading` axes, and `noise` the calls' keywords for it."""
    with redirect_stdout(sys.stderr):
        schedules = [_solve(args, H[index] if leading else H, noise) for index in np.ndindex(leading)]
    if args.rates is None:
        fields = {"status": "status", "value_nats": "value", "upper_bound_nats": "upper_bound", "power": "power"}
    else:
        fields = {"status": "status", "power": "power", "lower_bound_power": "lower_bound"}
    columns = {name: np.array([getattr(each, field) for each in schedules]) for name, field in fields.items()}
    columns |= {
        "bits": np.array([each.bits.sum() for each in schedules]),
        "slots": np.array([len(each.shares) for each in schedules]),
        "iterations": np.array([each.iterations for each in schedules]),
    }
    shown = {name: {"i": "d", "f": ".9g"}.get(column.dtype.kind, "") for name, column in (entries | columns).items()}
    rates = np.array([each.rates for each in schedules]).reshape(*leading, -1)
    arrays = _designs(args, schedules, leading) if args.out and args.out.suffix.lower() != ".csv" else {}
    output.report(args, entries | columns, shown, arrays, rates)
    if len(schedules) == 1 and not args.json:
        _print_users(schedules[0])
    if args.plot:
        output.save_plot(args, lambda ax: plots.users(schedules[0], ax=ax))
    return bool(np.all(columns["status"] == "optimal"))


def _solve(args: argparse.Namespace, H: Any, noise: dict[str, Any]) -> Schedule:
    shared = noise | {
        "user_power": arguments.one_or_each(args.user_power),
        "tones": args.tones,
        "verbose": args.verbose,
    }
    shared |= arguments.limits(args)
    if args.rates is not None:
        return min_power(H, rates=arguments.one_or_each(args.rates), **shared)
    return fair_rates(H, args.power, alpha=args.fair, weights=arguments.one_or_each(args.weights), **shared)


def _designs(args: argparse.Namespace, schedules: list[Schedule], leading: tuple[int, ...]) -> dict[str, Array]:
    """An entry with fewer slots than another repeats its last, with a share of zero."""
    slots = max(len(each.shares) for each in schedules)

    def filled(by_slot: Sequence[Any]) -> list[Any]:
        return [*by_slot, *[by_slot[-1]] * (slots - len(by_slot))]

    designs = {
        "Q": np.array([output.padded_squares(each.Q) for each in schedules]),
        "orders": np.array([filled(list(each.orders)) for each in schedules]),
        "shares": np.array([np.pad(each.shares, (0, slots - len(each.shares))) for each in schedules]),
        "prices": np.array([each.prices for each in schedules]),
    }
    if args.user_power is None:
        rx = designs["Q"].shape[-1]
        designs["precoders"] = np.array(
            [filled([_precoders(link, rx) for link in each.downlink()]) for each in schedules]
        )
    return {name: array.reshape(leading + array.shape[1:]) for name, array in designs.items()}


def _precoders(link: Link, rx: int) -> Array:
    """With zeros for the columns that a user does not use."""

    def padded(part: Any) -> Any:
        return list(map(padded, part)) if isinstance(part, tuple) else np.pad(part, ((0, 0), (0, rx - part.shape[1])))

    return np.array(padded(link.precoders))


def _print_users(schedule: Schedule) -> None:
    figures = np.column_stack([schedule.rates, schedule.bits, schedule.prices])
    rows = [[str(user), *(f"{figure:.6g}" for figure in own)] for user, own in enumerate(figures)]
    print(f"\n{format_table(['user', 'nats', 'bits', 'price'], rows)}")
