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
    weights = arguments.one_or_each(args.weights)
    with redirect_stdout(sys.stderr):
        links = solve_downlink(entries.H, args.power, weights=weights, **entries.shared_arguments)
    columns = entries.columns | output.columns_of([links], FIELDS)
    if args.weights:
        columns = output.with_plain_sum(columns, links.rates)
    arrays = {}
    if output.holds_arrays(args):
        arrays = designs.downlink(entries, [links], args.tones) | {"antenna_prices": links.prices[..., -entries.tx :]}
    output.report(args, columns, output.formats(columns), arrays, links.rates)
    return bool(np.all(columns["status"] == "optimal"))
