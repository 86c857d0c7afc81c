"""``cvx-mimo solve`` with ``--fair`` or ``--rates``."""

import argparse
import sys
from contextlib import redirect_stdout

import numpy as np

from cvx_mimo import plots
from cvx_mimo._api.fairness import fair_rates
from cvx_mimo._api.least_power import min_power
from cvx_mimo._api.schedule import Schedule
from cvx_mimo._commands import arguments, designs, output
from cvx_mimo._commands.entries import Entries
from cvx_mimo._core.arrays import Array
from cvx_mimo._table import format_table


def refuse_conflicts(args: argparse.Namespace) -> None:
    flag = "--fair" if args.rates is None else "--rates"
    conflicts = {
        "both --antenna-power and --user-power, which states an uplink": args.antenna_power and args.user_power,
        f"--plot-kind {args.plot_kind}": args.plot_kind != "users",
        "--power, since it finds the least": args.rates and args.power is not None,
        "--weights": args.rates and args.weights,
    }
    arguments.refuse_with(flag, arguments.sum_rate_flags(args) | conflicts)


def run(args: argparse.Namespace, entries: Entries) -> bool:
    try:
        with redirect_stdout(sys.stderr):
            schedules = _solve(args, entries)
    except ValueError as refusal:  # it counts any draws from within the chosen entry
        if not args.entry:
            raise
        raise ValueError(f"within --entry {' '.join(map(str, args.entry))}, {refusal}") from None
    if args.rates is None:
        fields = {"status": "status", "value_nats": "value", "upper_bound_nats": "upper_bound", "power": "power"}
    else:
        fields = {"status": "status", "power": "power", "lower_bound_power": "lower_bound"}
    if np.all(schedules.power == np.inf):
        del fields["power"]
    columns = entries.columns | output.columns_of([schedules], fields)
    columns |= {
        "bits": np.ravel(schedules.bits.sum(axis=-1)),
        "slots": np.ravel(np.count_nonzero(schedules.shares, axis=-1)),
        "iterations": np.ravel(schedules.iterations),
    }
    arrays = _designs(args, schedules, entries) if output.holds_arrays(args) else {}
    output.report(args, columns, output.formats(columns), arrays, schedules.rates)
    first = schedules[(0,) * len(entries.shape)] if entries.shape else schedules
    if entries.count == 1 and not args.json:
        _print_users(first)
    if args.plot:
        output.save_plot(args, lambda ax: plots.users(first, ax=ax))
    return bool(np.all(columns["status"] == "optimal"))


def _solve(args: argparse.Namespace, entries: Entries) -> Schedule:
    shared = entries.shared_arguments | {"user_power": arguments.one_or_each(args.user_power)}
    if args.rates is not None:
        return min_power(entries.H, rates=arguments.one_or_each(args.rates), **shared)
    return fair_rates(entries.H, args.power, alpha=args.fair, weights=arguments.one_or_each(args.weights), **shared)


def _designs(args: argparse.Namespace, schedules: Schedule, entries: Entries) -> dict[str, Array]:
    Q, orders, slot_axis = designs.padded_squares(schedules.Q), schedules.orders, len(entries.shape)
    arrays = {"Q": Q, "orders": orders, "shares": schedules.shares, "prices": schedules.prices}
    if args.antenna_power:
        del arrays["Q"]  # it belongs to one merge of the limits
        arrays["antenna_prices"] = np.asarray(schedules.limit_prices)[..., -entries.tx :]
    if args.user_power is None:
        beams = [designs.precoders(link, entries.rx) for link in schedules.downlink()]
        return arrays | {"precoders": np.stack(beams, axis=slot_axis)}
    by_slot = [designs.uplink(entries, Q, order) for order in np.moveaxis(orders, slot_axis, 0)]
    return arrays | {
        "uplink_precoders": by_slot[0]["uplink_precoders"],
        "uplink_receivers": np.stack([each["uplink_receivers"] for each in by_slot], axis=slot_axis),
        "decoding_orders": orders[..., ::-1],
    }


def _print_users(schedule: Schedule) -> None:
    figures = np.column_stack([schedule.rates, schedule.bits, schedule.prices])
    rows = [[str(user), *(f"{figure:.6g}" for figure in own)] for user, own in enumerate(figures)]
    print(f"\n{format_table(['user', 'nats', 'bits', 'price'], rows)}")
