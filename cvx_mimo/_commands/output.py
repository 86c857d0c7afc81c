"""Prints and writes what a subcommand found."""

import argparse
import csv
import io
import json
import math
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io

from cvx_mimo._commands.whole_files import write_whole
from cvx_mimo._core.arrays import Array
from cvx_mimo._extras import require
from cvx_mimo._table import format_table

FORMAT_VERSION = 1
UNITS = "nats and bits are per channel use; powers are linear, in the unit of the noise, unless their name ends in _db"
SUFFIXES = {"out": (".npz", ".mat", ".csv"), "plot": (".png", ".pdf", ".svg")}
MAX_MATLAB_BYTES = 2**31  # for one variable, before version 7.3
RATE_FIELDS = {"status": "status", "nats": "value", "bits": "bits", "upper_bound_nats": "upper_bound"}
WEIGHTED = {"nats": "weighted_nats", "bits": "weighted_bits"}


def check_targets(args: argparse.Namespace) -> None:
    """Refuses a target that cannot be written, before any work is done."""
    for flag, suffixes in SUFFIXES.items():
        if (path := getattr(args, flag)) is None:
            continue
        if path.suffix.lower() not in suffixes:
            raise ValueError(f"--{flag} must end in one of {', '.join(suffixes)}; got {path}")
        target = Path(os.path.realpath(path))
        is_special = os.path.lexists(target) and not target.is_file()
        if is_special or not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
            raise ValueError(f"--{flag} {path} cannot be written: it needs a file's name in a writable folder")
        for what, source in {"channels": args.file, "noise": getattr(args, "noise_cov", None)}.items():
            if path.exists() and source is not None and source.exists() and path.samefile(source):
                raise ValueError(f"--{flag} {path} is the file that holds the {what}")
        if os.path.lexists(path) and not args.force:
            raise ValueError(f"--{flag} {path} exists; pass --force to overwrite it")
    if args.plot:
        require("matplotlib", "plots", "--plot")


def check_size(args: argparse.Namespace, largest_array: int) -> None:
    if args.out and args.out.suffix.lower() == ".mat" and largest_array >= MAX_MATLAB_BYTES:
        raise ValueError(
            f"--out {args.out} may need an array of {largest_array / 2**30:.3g} GiB, "
            f"and .mat holds under {MAX_MATLAB_BYTES / 2**30:.3g} GiB in each; write .npz or .csv"
        )


def with_plain_sum(columns: Mapping[str, Array], rates: Array) -> dict[str, Array]:
    """What the users get, beside the weighted sum."""
    items = list(columns.items())
    items.insert(list(columns).index("bits") + 1, ("sum_bits", np.ravel(rates.sum(axis=-1)) / math.log(2)))
    return dict(items)


def columns_of(answers: Sequence[Any], fields: Mapping[str, str]) -> dict[str, Array]:
    """`fields` maps each column to an attribute. There is an answer for each row, or one batch for all."""
    return {name: np.ravel([getattr(answer, field) for answer in answers]) for name, field in fields.items()}


def formats(columns: Mapping[str, Array]) -> dict[str, str]:
    return {name: {"i": "d", "f": ".9g"}.get(column.dtype.kind, "") for name, column in columns.items()}


def holds_arrays(args: argparse.Namespace) -> bool:
    """Whether the output has room for more than columns."""
    return args.out is not None and args.out.suffix.lower() != ".csv"


def report(
    args: argparse.Namespace,
    columns: Mapping[str, Array],
    shown: Mapping[str, str],
    arrays: Mapping[str, Any],
    rates: Array | None = None,
) -> None:
    """Writes `columns`, and prints those in `shown` in their formats. Only binary files hold the further `arrays`.

    Each user's `rates` go into every kind of output but the table.
    """
    header: dict[str, Any] = {"format_version": FORMAT_VERSION, "units": UNITS}
    listed = dict(columns)
    if rates is not None:
        arrays, listed["rates_nats"] = {**arrays, "rates_nats": rates}, rates.reshape(-1, rates.shape[-1])
    rows = (
        [dict(zip(listed, row, strict=True)) for row in zip(*(c.tolist() for c in listed.values()), strict=True)]
        if args.json or args.out
        else []
    )
    if args.out:
        fields = {**header, **columns, **arrays}
        writers: dict[str, Callable[[IO[bytes]], Any]] = {
            ".npz": lambda file: np.savez(file, **fields),
            ".mat": lambda file: scipy.io.savemat(file, _for_matlab(fields), oned_as="column"),
            ".csv": lambda file: file.write(_as_csv([_flat(row) | header for row in rows]).encode()),
        }
        write_whole(args.out, writers[args.out.suffix.lower()], args.force)
    if args.json:
        print(json.dumps(header | {"rows": [{name: _or_none(x) for name, x in row.items()} for row in rows]}, indent=1))
    else:
        cells = [
            ["-" if _or_none(x) is None else format(x, form) for x in columns[name].tolist()]
            for name, form in shown.items()
        ]
        headings = [WEIGHTED.get(name, name) if "sum_bits" in shown else name for name in shown]
        print(format_table(headings, list(zip(*cells, strict=True))))


def save_plot(args: argparse.Namespace, draw: Callable[[Any], Any]) -> None:
    figure = require("matplotlib.figure", "plots", "--plot").Figure(figsize=(6.4, 4.2), layout="constrained")
    draw(figure.add_subplot())
    write_whole(args.plot, lambda file: figure.savefig(file, format=args.plot.suffix[1:].lower(), dpi=120), args.force)


def _or_none(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _flat(row: dict[str, Any]) -> dict[str, Any]:
    """A list becomes a numbered column for each entry."""
    flat = {name: value for name, value in row.items() if not isinstance(value, list)}
    return flat | {f"{name}_{at}": x for name in row if name not in flat for at, x in enumerate(row[name])}


def _as_csv(rows: list[dict[str, Any]]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]))
    writer.writeheader()
    writer.writerows({name: _or_none(value) for name, value in row.items()} for row in rows)
    return text.getvalue()


def _for_matlab(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Strings go in cells, since a matrix of characters pads them. MATLAB rounds whatever meets an integer."""
    kinds = {"U": object, "i": float}
    arrays = {name: np.asarray(value) for name, value in fields.items() if not isinstance(value, str)}
    return {**fields, **{name: x.astype(kinds[x.dtype.kind]) for name, x in arrays.items() if x.dtype.kind in kinds}}
