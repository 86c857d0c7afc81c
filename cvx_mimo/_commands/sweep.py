"""``cvx-mimo sweep``."""

import argparse
import math
from typing import Any

import numpy as np

from cvx_mimo import plots
from cvx_mimo._api.answer import Certified
from cvx_mimo._api.base_station import solve_downlink
from cvx_mimo._api.batches import solve_batch
from cvx_mimo._api.fading import rayleigh
from cvx_mimo._commands import arguments, baselines, output
from cvx_mimo._core.arrays import Array
from cvx_mimo._core.statistics import mean_and_margin
from cvx_mimo._inputs.channels import read_channels
from cvx_mimo._inputs.numbers import count

MAX_POWERS = 10_000


def run(args: argparse.Namespace) -> bool:
    output.check_targets(args)
    powers, given = _powers(args), _draws(args)
    H = read_channels(given).H if isinstance(given, tuple) else given
    arguments.warn_if_noise_was_forgotten(args, H, float(np.median(powers)))
    arguments.check_noise(args, H.shape[1])
    output.check_size(args, 8 * len(H) * len(powers))
    noise = arguments.noise_for(args, 2)
    batch, antenna_power = _capacities(args, H[:, None], powers, noise), arguments.one_or_each(args.antenna_power)
    curves = {"capacity": batch.value}
    if args.baselines is not False:  # it is None without either flag
        curves |= baselines.curves(
            given, powers, antenna_power, arguments.noise_for(args, 0), wants_all=bool(args.baselines)
        )

    columns, shown = {"power_db": 10 * np.log10(powers), "power": powers}, {"power_db": ".4g"}
    for name, nats in curves.items():
        columns[f"{name}_bits"], columns[f"{name}_ci95_bits"] = mean_and_margin(nats / math.log(2))
        shown[f"{name}_bits"] = ".6g"
        if not args.baselines:  # the table would be too wide
            shown[f"{name}_ci95_bits"] = ".2g"
    columns |= {"draws": np.full(len(powers), len(H)), "certified": (batch.status == "optimal").sum(axis=0)}
    each_draw = {f"{name}_each_draw_nats": nats for name, nats in curves.items()}
    output.report(args, columns, shown | {"draws": "d", "certified": "d"}, each_draw)

    def draw(ax: Any) -> None:
        for name, nats in curves.items():
            plots.capacity(10 * np.log10(powers / np.mean(noise)), nats, label=baselines.LABELS.get(name, name), ax=ax)
        ax.set_title("{:,} draws of {} users at {}×{}".format(*H.shape))

    if args.plot:
        output.save_plot(args, draw)
    return bool(np.all(columns["certified"] == len(H)))


def _capacities(args: argparse.Namespace, H: Array, powers: Array, noise: Any) -> Certified:
    """Any limits on the antennas stay as they are, while the total rises."""
    if not args.antenna_power:
        return solve_batch(H, powers, noise=noise, keep_Q=False, workers=args.workers, **arguments.solver_options(args))
    arguments.refuse_with("--antenna-power", {"--algorithm": args.algorithm != "cgp", "--option": args.option})
    given = {"antenna_power": arguments.one_or_each(args.antenna_power), "noise": noise, "workers": args.workers}
    return solve_downlink(H, powers, **given, **arguments.limits(args))


def _powers(args: argparse.Namespace) -> Array:
    if args.power is not None:
        if not all(0 < power < math.inf for power in args.power):
            raise ValueError(f"--power must be positive and finite in a sweep, got {args.power}")
        return np.array(args.power)
    first, last, step = args.db_range or (-20, 40, 5)
    if not (step > 0 and 0 <= (last - first) / step < MAX_POWERS and -3000 < first <= last < 3000):
        raise ValueError(f"--db-range must rise from FROM to TO by a positive STEP, in under {MAX_POWERS} steps")
    return 10 ** ((first + step * np.arange(math.floor((last - first) / step + 1e-9) + 1)) / 10)


def _draws(args: argparse.Namespace) -> Array | tuple[Array, ...]:
    """A tuple is one draw of users with unequal antennas."""
    if args.rayleigh:
        if args.variable or args.axes or args.columns or args.conjugate:
            raise ValueError("--variable, --axes, --columns and --conjugate are for a file, not for --rayleigh")
        return rayleigh(
            *args.rayleigh, draws=1000 if args.draws is None else args.draws, rng=count(args.seed or 0, "--seed")
        )
    if args.draws is not None or args.seed is not None:
        raise ValueError("--draws and --seed are for --rayleigh; a file's draws are the entries of its leading axes")
    H = arguments.stored_channels(args)
    return H if isinstance(H, tuple) else H.reshape(-1, *H.shape[-3:])
