"""``cvx-mimo inspect``."""

import argparse
import json
import shlex
from pathlib import Path

from cvx_mimo._commands.output import FORMAT_VERSION
from cvx_mimo._io.loading import suggestion
from cvx_mimo._io.sources import opened


def run(args: argparse.Namespace) -> bool:
    with opened(args.file, args.max_bytes) as source:
        if args.json:
            variables = [
                {"name": name, "shape": getattr(source.variables[name], "shape", None), "description": text}
                for name, text in source.listed().items()
            ]
            print(json.dumps({"format_version": FORMAT_VERSION, "kind": source.kind, "variables": variables}, indent=1))
        else:
            print(source.listing(), advice("solve", args.file, *suggestion(source)), sep="\n")
    return True


def advice(command: str, file: Path, variable: str, axes: str) -> str:
    call = shlex.join(["cvx-mimo", command, str(file), "--variable", variable, "--axes", axes, "--power", "1"])
    return f"Put the axis names in your file's own order, as in: {call}"
