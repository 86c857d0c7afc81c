"""The ``cvx-mimo`` command."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from cvx_mimo._api.uncertified import UncertifiedWarning
from cvx_mimo._commands import inspect, solve, sweep
from cvx_mimo._commands.arguments import parser
from cvx_mimo._io.loading import UnclearError
from cvx_mimo._io.sources import printable

__all__ = ["main"]

_COMMANDS = {"demo": solve.demo, "inspect": inspect.run, "solve": solve.run, "sweep": sweep.run}


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0 if every answer is certified, 1 if one is not or a solver disagrees, and 2 for bad input."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")  # a console may lack the letters of a file's names
    args = parser().parse_args(argv)
    try:
        return 0 if _run(args) else 1
    except UnclearError as error:
        return _fail(f"{error.explanation}\n{inspect.advice(args.command, args, error.suggestion)}", 2)
    except BrokenPipeError:  # the reader has gone, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        return _fail(
            str(error).replace("max_bytes", "--max-bytes").replace("columns=", "--columns") or "out of memory", 2
        )
    except FloatingPointError as error:
        return _fail(str(error), 1)
    except KeyboardInterrupt:
        return _fail("interrupted", 130)


def _run(args: argparse.Namespace) -> bool:
    uncertified: list[UncertifiedWarning] = []

    def show(message: Warning | str, *place: Any, **unused: Any) -> None:
        if isinstance(message, UncertifiedWarning):
            uncertified.append(message)
        else:
            _warn(message)

    with warnings.catch_warnings():
        warnings.filterwarnings("default", category=UserWarning, module="cvx_mimo")
        warnings.filterwarnings("always", category=UncertifiedWarning)
        warnings.showwarning = show
        is_certified = _COMMANDS[args.command](args)
    if is_certified and uncertified:  # of a baseline or a plot, whose status is in no table
        _warn(uncertified[0])
    return is_certified


def _warn(message: Warning | str) -> None:
    print(f"cvx-mimo: warning: {message}", file=sys.stderr)


def _fail(message: str, code: int) -> int:
    print("cvx-mimo:", "\n".join(map(printable, message.split("\n"))), file=sys.stderr)
    return code
