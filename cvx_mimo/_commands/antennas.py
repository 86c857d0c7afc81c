"""``cvx-mimo solve`` with ``--antenna-power``."""

import argparse
import sys
from contextlib import redirect_stdout

import numpy as np

from cvx_mimo._api.base_station import solve_downlink
from cvx_mimo._commands import arguments, designs, output
from cvx_mimo._commands.entries import Entries

FIELDS = output.RATE_FIELDS | {"iterations": "iterations"}


def refuse_conflicts(args: argparse.Namespace) -> None:
    others = {"--user-power, which states an uplink": args.user_power, "--plot": args.plot}
    arguments.refuse_with("--antenna-power", arguments.sum_rate_flags(args) | others)


def run(args: argparse.Namespace, entries: Entries) -> bool:
    given = {
        "antenna_power": arguments.one_or_each(args.antenna_power),
        "weights": arguments.one_or_each(args.weights),
        "tones": args.tones,
        "verbose": args.verbose,
    }
    given |= entries.noise_of_one | arguments.limits(args)
    with redirect_stdout(sys.stderr):
        links = [solve_downlink(H, args.power, **given) for H in entries]
    columns = entries.columns | output.columns_of(links, FIELDS)
    rates = entries.shaped([link.rates for link in links], 1)
    if args.weights:
        columns = output.with_plain_sum(columns, rates)
    arrays = {}
    if output.holds_arrays(args):
        prices = [link.prices[args.power is not None :] for link in links]
        arrays = designs.downlink(entries, links, args.tones) | {"antenna_prices": entries.shaped(prices, 1)}
    output.report(args, columns, output.formats(columns), arrays, rates)
    return bool(np.all(columns["status"] == "optimal"))
