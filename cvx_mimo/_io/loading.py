"""Channels from files and from other tools' arrays."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvx_mimo._core.arrays import Array
from cvx_mimo._inputs.numbers import numeric, scalar
from cvx_mimo._io.axes import arrange, read_axes
from cvx_mimo._io.contents import Cells, Numbers, Part, Table, cells, combined, describe, entries, numbers
from cvx_mimo._io.sources import Source, opened, printable
from cvx_mimo._io.suggestions import MEANINGS, Suggestion, suggest
from cvx_mimo._io.tables import read_table

MAX_BYTES = 2**31


class UnclearError(ValueError):
    """The caller must say more. The suggestion shows how."""

    def __init__(self, problem: str, source: Source, suggestion: Suggestion | None = None) -> None:
        self.explanation = f"{printable(problem)}\n{source.listing()}"
        self.suggestion = names, axes = suggestion or suggest(source)
        arguments = ["array" if source.kind == "memory" else repr(source.name)]
        if names and source.kind != "memory":
            arguments.append(f"variable={names if len(names) > 1 else names[0]!r}")
        call = f"cm.load_channels({', '.join(arguments)}, axes={axes!r})"
        super().__init__(f"{self.explanation}\nIn {call}, name each axis: {MEANINGS}.")

    def __reduce__(self) -> tuple[Any, ...]:
        return ValueError, self.args


def load_channels(
    source: str | os.PathLike[str] | ArrayLike | Sequence[ArrayLike],
    *,
    variable: str | tuple[str, str] | None = None,
    axes: str | None = None,
    columns: Sequence[str] | None = None,
    conjugate: bool = False,
    max_bytes: float = MAX_BYTES,
) -> Array | tuple[Array, ...]:
    """Channels ``(..., users, rx, tx)`` from a ``.npy``, ``.npz``, MATLAB, HDF5 or CSV file, or from an array.

    Args:
        source: A path, an array, or a list of arrays.
        variable: Which one, if the file has several: ``"H"``, a field ``"run.H"``, one cell ``"H[0]"``, or the
            names of a real and an imaginary part.
        axes: A name for each axis, in the order in which the file's author sees them, such as ``"rx tx user"``.
            Without ``rx``, users have one antenna; without ``user``, there is one user, or one in each cell.
            A repeated name merges its axes, and ``complex`` holds a real and an imaginary part. ``draw``, ``time``,
            ``tone`` and their kin are leading axes of the result, as is any other name beside all of ``user``, ``rx``
            and ``tx``. A long table has a column for each name. Only a list of ``(rx, tx)`` matrices needs no `axes`.
        columns: The headings of the columns that hold a table's channels, in the order to read them. Without a header,
            columns count from ``"0"``.
        conjugate: Conjugate every entry, for channels stored as the h of ``hᴴx``.
        max_bytes: A variable that would take more memory than this, as complex doubles, is refused unread.

    Returns:
        A new array in double precision; or a tuple of matrices, for cells of users with unequal antennas.

    Raises:
        ValueError: If the file is damaged or too large, or `variable`, `axes` and `columns` do not say enough. The
            message then lists what the file holds, or names the column.
        OSError: If the file cannot be opened, or is locked.
        ImportError: If an HDF5 file needs h5py or a compression plugin, and that is not installed.

    Example:
        >>> cm.load_channels(np.ones((8, 3, 100)), axes="tx user draw").shape
        (100, 3, 1, 8)
    """
    names = None if axes is None else read_axes(axes)
    max_bytes = math.inf if max_bytes == math.inf else scalar(max_bytes, "max_bytes", positive=True)
    if isinstance(columns, str) or (columns is not None and not len(columns)):
        raise ValueError(f'columns must be a list of headings, such as ["h1", "h2"]; got {columns!r}')
    if isinstance(source, str | os.PathLike):
        with opened(Path(source), max_bytes) as file:
            H = _read(file, variable, names, columns, max_bytes)
    elif variable is not None:
        raise ValueError("variable chooses within a file, but source is an array")
    else:
        H = _read(Source("the source", "memory", {"array": _in_memory(source)}), "array", names, columns, math.inf)
    if conjugate:
        return tuple(h.conj() for h in H) if isinstance(H, tuple) else H.conj()
    return H


def _in_memory(value: Any) -> Any:
    is_cells = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype.kind == "O")
    if is_cells and len(items := list(getattr(value, "flat", value))) and all(getattr(x, "ndim", 0) > 1 for x in items):
        return cells(getattr(value, "shape", (len(items),)), [_in_memory(item) for item in items])
    array = value if getattr(getattr(value, "dtype", None), "names", None) else numeric(value, "source")
    return numbers(array.shape, array.dtype, lambda: array)


def _choose(source: Source, variable: Any) -> tuple[str, Any]:
    variables = source.variables
    if isinstance(variable, tuple | list) and len(variable) == 2:
        parts = [variables.get(name) for name in variable]
        if isinstance(parts[1], Part) and parts[1].whole == variable[0]:
            return variable[0], parts[0]
        whole = combined(*(part.node if isinstance(part, Part) else part for part in parts))  # type: ignore[arg-type]
        if whole is None:
            raise UnclearError(f"variable {variable} must name two real arrays of one shape.", source)
        return variable[0], whole
    if variable is None:
        found = ["H"] if source.kind in (".npz", ".npy") and "H" in variables else source.arrays()
        if len(found) != 1:
            raise UnclearError("Say which variable holds the channels.", source)
        variable = found[0]
    if not isinstance(variable, str):
        raise TypeError(f"variable must be a name or a pair of names, got {variable!r}")
    name = variable if variable in variables else variable.strip("/").replace("/", ".")
    if name not in variables and (inside := [key for key in source.arrays() if key.startswith(name + ".")]):
        name = inside[0] if len(inside) == 1 else name
    if name not in variables:
        raise UnclearError(f"There is no array called {variable}.", source)
    return name, variables[name]


def _read(
    source: Source, variable: Any, names: list[str] | None, columns: Sequence[str] | None, max_bytes: float
) -> Any:
    name, node = _choose(source, variable)
    if not isinstance(node, Table):
        if columns is not None:
            raise ValueError(f"columns= chooses within a text table, but {source.name} is not one")
        given = tuple(variable) if isinstance(variable, tuple | list) else (name,)
        return _read_array(source, given, node, names, max_bytes)
    if names is None:
        raise UnclearError("Say what the table's axes are; they are never guessed.", source)
    with source.reading():
        array = read_table(node, names, None if columns is None else list(map(str, columns)))
    return arrange(array, names)


def _read_array(source: Source, variable: tuple[str, ...], node: Any, names: list[str] | None, max_bytes: float) -> Any:
    name = printable(variable[0])
    leaves: list[Any] = node.items if isinstance(node, Cells) else [node]
    if not all(isinstance(leaf, Numbers) and entries(leaf) for leaf in leaves):
        raise UnclearError(f"{name} cannot be the channels: it is {describe(node)}.", source)
    if (size := 16 * entries(node)) > max_bytes:
        raise ValueError(f"{name} in {source.name} declares {size:.3g} bytes, more than max_bytes = {max_bytes:.3g}")

    shown = suggest(source, variable, node)
    shapes, outer = {leaf.shape for leaf in leaves}, len(node.shape) if isinstance(node, Cells) else 0
    inner = max(map(len, shapes))
    if names is None:
        if not (source.kind == "memory" and outer == 1 and len(shapes) == 1 and inner == 2):
            raise UnclearError(f"Say what the axes of {name} are; they are never guessed.", source, shown)
        names = ["rx", "tx"]
    if outer == 1 and "user" not in names and (len(names) != inner + 1 or names[0] in ("rx", "tx")):
        names = ["user", *names]
    # MATLAB and Octave drop trailing axes of length 1.
    if len(names) < outer + inner or (not source.is_column_major and {len(s) for s in shapes} != {len(names) - outer}):
        advice = f" Name the cells' own axis first, or choose one cell, as in {name}[0]." if outer else ""
        problem = f"axes gives {len(names)} names, but {name} is {describe(node)}.{advice}"
        raise UnclearError(problem, source, shown)

    with source.reading():
        arrays = [
            np.reshape(leaf.read(), leaf.shape + (1,) * (len(names) - outer - len(leaf.shape))) for leaf in leaves
        ]
    if len({array.shape for array in arrays}) == 1:
        return arrange(np.reshape(arrays, node.shape + arrays[0].shape) if outer else arrays[0], names)
    users: list[Array] = [arrange(array, names[outer:]) for array in arrays]
    if names[:outer] != ["user"] or {(len(h), h.ndim, h.shape[-1]) for h in users} != {(1, 3, users[0].shape[-1])}:
        problem = f"The cells of {name} differ in more than a user's antennas; choose one cell."
        raise UnclearError(problem, source, shown)
    return tuple(h[0] for h in users)
