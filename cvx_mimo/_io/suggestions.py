"""What a call for a file looks like. No file says what its axes are, so they are left blank."""

from typing import Any, NamedTuple

from cvx_mimo._io.contents import Cells, Numbers, Table
from cvx_mimo._io.sources import Source, printable

MEANINGS = "user, rx (a user's antennas), tx (the base station's), or a leading axis such as draw, time or tone"


class Suggestion(NamedTuple):
    variable: tuple[str, ...]
    """One name, or those of a real and an imaginary part; none for a table."""
    axes: str


def suggest(source: Source, variable: tuple[str, ...] = (), node: Any = None) -> Suggestion:
    """For this variable; or else for the only array, or the one called H."""
    if not variable:
        names = source.arrays()
        if len(names) > 1:
            names = [name for name in names if name.rpartition(".")[2] == "H"]
        if len(names) != 1:
            return Suggestion(("NAME",), "? ...")
        variable, node = (names[0],), source.variables[names[0]]
    if isinstance(node, Table):
        return Suggestion((), "? ..." if node.header else "? ?")
    return Suggestion(tuple(map(printable, variable)), " ".join("?" * _count_axes(node)) or "? ...")


def _count_axes(node: Any) -> int:
    if isinstance(node, Cells):
        return len(node.shape) + max(map(_count_axes, node.items))
    return len(node.shape) if isinstance(node, Numbers) else 0
