"""``cvx-mimo inspect``, and the advice for a file whose contents are unclear."""

import argparse
import json
import os
import shlex

from cvx_mimo._commands.output import FORMAT_VERSION
from cvx_mimo._io.loading import MAX_BYTES
from cvx_mimo._io.sources import opened, printable
from cvx_mimo._io.suggestions import MEANINGS, Suggestion, suggest


def run(args: argparse.Namespace) -> bool:
    with opened(args.file, args.max_bytes) as source:
        if args.json:
            variables = [
                {"name": name, "shape": getattr(source.variables[name], "shape", None), "description": text}
                for name, text in source.listed().items()
            ]
            print(json.dumps({"format_version": FORMAT_VERSION, "kind": source.kind, "variables": variables}, indent=1))
        else:
            print(source.listing(), flush=True)
            print(advice("solve", args, suggest(source)))
    return True


def advice(command: str, args: argparse.Namespace, suggestion: Suggestion) -> str:
    """The command, which runs only once its axes are filled in."""
    names, axes = suggestion
    words = ["cvx-mimo", command, os.path.join(".", args.file) if str(args.file).startswith("-") else str(args.file)]
    if names:
        words += [f"--variable={names[0]}"] if names[0].startswith("-") else ["--variable", *names]
    if columns := getattr(args, "columns", None):
        words += ["--columns", *columns]
    if getattr(args, "conjugate", False):
        words += ["--conjugate"]
    if args.max_bytes != MAX_BYTES:
        words += ["--max-bytes", f"{args.max_bytes:.17g}"]
    call = printable(" ".join(map(_quoted, words)))
    order = "in the order of its shape" if names else "a table's indices, or its rows and then its columns"
    return f'Fill in a name for each axis ({order}). The names are\n{MEANINGS}.\n  {call} --axes "{axes}" --power 1'


def _quoted(word: str) -> str:
    """Windows' shell knows only double quotes, and plain words in them are safe in every shell."""
    return f'"{word}"' if " " in word and word.replace(" ", "").isalnum() else shlex.quote(word)
