"""The numbers of a table. Where there are two ways to read them, they are refused."""

import cmath
import re

import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo._io.contents import Table, joined
from cvx_mimo._io.table_columns import Entry
from cvx_mimo._io.text_cells import Row, TextError, is_count, number


def read_values(table: Table, entries: list[Entry]) -> Array:
    """``(rows, entries)``."""
    places = [place for entry in entries for place in entry.places]
    values = np.array([[_value(row, place) for place in places] for row in table.rows])
    cells = [row.cells[place] for row in table.rows for place in places]
    _refuse_unclear_commas(cells, table.delimiter)

    # A complex number that is cut short leaves a real one.
    ends_in_a_real = isinstance(number(table.rows[-1].cells[-1]), float) and table.shape[1] - 1 in places
    are_the_rest_complex = values.size > 3 and np.count_nonzero(values.imag) == values.size - 1
    if ends_in_a_real and are_the_rest_complex and not table.ends_cleanly:
        raise TextError(f"line {table.rows[-1].line} seems to be cut off in its last value")

    if len(entries[0].places) == 1:
        return values
    if np.iscomplexobj(values):
        raise TextError("its columns of real and imaginary parts hold complex numbers")
    return joined(values[:, ::2], values[:, 1::2])


def refuse_what_needs_a_header(table: Table, entries: list[Entry], values: Array) -> None:
    """Bare numbers are a matrix, unless they look like something else."""
    cells = np.array([[row.cells[entry.places[0]] for entry in entries] for row in table.rows])
    is_whole = np.char.isdigit(np.char.lstrip(cells, "+-"))
    if table.delimiter == "," and is_whole.all() and any(re.fullmatch(r"0\d+|-0", cell) for cell in cells.flat):
        raise TextError("its commas could be decimal marks or delimiters; save it with semicolons or decimal points")

    is_real = np.vectorize(lambda cell: isinstance(number(cell), float))(cells)
    if len(entries) % 2 == 0 and is_real[:, ::2].all() and not (is_real[:, 1::2].any() or values[:, 1::2].real.any()):
        raise TextError("its columns are real and imaginary by turns; write each entry as one value, like 1+2i")
    if len(cells) > 1 and is_real.all(axis=0).any() and not is_real.any(axis=0).all():
        place = entries[np.argmax(is_real.all(axis=0))].places[0]
        raise TextError(
            f"its column {place + 1} is real among complex ones, so it may not be the channel; "
            "add a header, or choose with columns="
        )

    first_row = cells[0].tolist()
    if len(cells) > 1 and is_count(first_row) and (not is_whole.all() or first_row[:3] == ["0", "1", "2"]):
        raise TextError(
            f"line {table.rows[0].line} could be data or column numbers; delete it, or write it with decimals"
        )


def refuse_a_column_of_ids(entries: list[Entry], values: Array) -> None:
    """For bare numbers. A matrix typed in single digits often counts by chance, so there both signs are needed."""
    if len(entries) == 1:
        return
    is_typed = np.isin(values, range(-9, 10)).all()
    for entry, column in zip(entries, values.T, strict=True):
        if np.any(column != column.real.round()):
            continue
        labels = list(dict.fromkeys(map(int, column.real)))
        leads_with_a_count = entry is entries[0] and is_count(list(map(str, labels)))
        is_a_run = len(labels) > 2 and max(labels) - min(labels) == len(labels) - 1
        is_an_id = (leads_with_a_count and is_a_run) if is_typed else (leads_with_a_count or is_a_run)
        if is_an_id:
            raise TextError(
                f"its column {entry.places[0] + 1} could be data or row numbers; add a header, or choose with columns="
            )


def _value(row: Row, place: int) -> float | complex:
    cell = row.cells[place]
    value = number(cell)
    if value is None or not cmath.isfinite(value):
        found = repr(cell[:40]) if cell else "nothing"
        raise TextError(f"line {row.line} has {found} in column {place + 1}, where a finite number should be")
    return value


def _refuse_unclear_commas(cells: list[str], delimiter: str) -> None:
    with_commas = [cell for cell in cells if "," in cell]
    if not with_commas:
        return
    if any("." in cell for cell in cells):
        raise TextError(f"it mixes decimal points with commas, as in {with_commas[0]!r}")
    if delimiter != ";" and all(re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", cell) for cell in with_commas):
        raise TextError(
            f"the comma of {with_commas[0]!r} could mark decimals or thousands; save it with decimal points"
        )
