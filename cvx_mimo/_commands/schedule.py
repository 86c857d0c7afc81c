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
from cvx_mimo._api.schedule import Schedule
from cvx_mimo._commands import arguments, designs, output
from cvx_mimo._commands.entries import Entries
from cvx_mimo._core.arrays import Array
from cvx_mimo._solvers.least_power import OutOfReach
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
    with redirect_stdout(sys.stderr):
        schedules = [_solve_entry(args, H, entries, index) for H, index in zip(entries, entries.indices, strict=True)]
    if args.rates is None:
        fields = {"status": "status", "value_nats": "value", "upper_bound_nats": "upper_bound", "power": "power"}
    else:
        fields = {"status": "status", "power": "power", "lower_bound_power": "lower_bound"}
    if schedules[0].power == np.inf:
        del fields["power"]
    columns = entries.columns | output.columns_of(schedules, fields)
    columns |= {
        "bits": np.array([each.bits.sum() for each in schedules]),
        "slots": np.array([len(each.shares) for each in schedules]),
        "iterations": np.array([each.iterations for each in schedules]),
    }
    arrays = _designs(args, schedules, entries) if output.holds_arrays(args) else {}
    output.report(args, columns, output.formats(columns), arrays, entries.shaped([each.rates for each in schedules], 1))
    if len(schedules) == 1 and not args.json:
        _print_users(schedules[0])
    if args.plot:
        output.save_plot(args, lambda ax: plots.users(schedules[0], ax=ax))
    return bool(np.all(columns["status"] == "optimal"))


def _solve_entry(args: argparse.Namespace, H: Any, entries: Entries, index: tuple[int, ...]) -> Schedule:
    try:
        return _solve(args, H, entries.noise_of_one)
    except OutOfReach as refusal:
        raise ValueError(f"in entry {index}, {refusal}" if index else str(refusal)) from None


def _solve(args: argparse.Namespace, H: Any, noise: dict[str, Any]) -> Schedule:
    shared = noise | {
        "user_power": arguments.one_or_each(args.user_power),
        "antenna_power": arguments.one_or_each(args.antenna_power),
        "tones": args.tones,
        "verbose": args.verbose,
    }
    shared |= arguments.limits(args)
    if args.rates is not None:
        return min_power(H, rates=arguments.one_or_each(args.rates), **shared)
    return fair_rates(H, args.power, alpha=args.fair, weights=arguments.one_or_each(args.weights), **shared)


def _designs(args: argparse.Namespace, schedules: list[Schedule], entries: Entries) -> dict[str, Array]:
    """An entry with fewer slots than another repeats its last, with a share of zero."""
    slots = max(len(each.shares) for each in schedules)

    def filled(by_slot: Sequence[Any]) -> list[Any]:
        return [*by_slot, *[by_slot[-1]] * (slots - len(by_slot))]

    Q = entries.shaped([designs.padded_squares(each.Q) for each in schedules], 3 + args.tones)
    orders = entries.shaped([filled(list(each.orders)) for each in schedules], 2)
    arrays = {
        "Q": Q,
        "orders": orders,
        "shares": entries.shaped([np.pad(each.shares, (0, slots - len(each.shares))) for each in schedules], 1),
        "prices": entries.shaped([each.prices for each in schedules], 1),
    }
    if args.antenna_power:
        del arrays["Q"]  # it belongs to one merge of the limits
        arrays["antenna_prices"] = entries.shaped(
            [np.asarray(each.limit_prices)[-entries.tx :] for each in schedules], 1
        )
    if args.user_power is None:
        beams = [filled([designs.precoders(link, entries.rx) for link in each.downlink()]) for each in schedules]
        return arrays | {"precoders": entries.shaped(beams, 4 + args.tones)}
    by_slot = [designs.uplink(entries, Q, orders[..., slot, :]) for slot in range(slots)]
    return arrays | {
        "uplink_precoders": by_slot[0]["uplink_precoders"],
        "uplink_receivers": np.stack([each["uplink_receivers"] for each in by_slot], axis=len(entries.shape)),
        "decoding_orders": orders[..., ::-1],
    }


def _print_users(schedule: Schedule) -> None:
    figures = np.column_stack([schedule.rates, schedule.bits, schedule.prices])
    rows = [[str(user), *(f"{figure:.6g}" for figure in own)] for user, own in enumerate(figures)]
    print(f"\n{format_table(['user', 'nats', 'bits', 'price'], rows)}")
