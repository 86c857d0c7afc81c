"""Puts a table's values in their places, by its index columns and the numbers in its headings."""

import itertools
import math
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo._io.axes import CORE, KNOWN, axis_name
from cvx_mimo._io.headings import ANTENNA, REMARK, ROW_NAME, family, is_numbered, numbers_in
from cvx_mimo._io.text_cells import DATE, MISSING, Row, TextError, is_count, number


class Index(NamedTuple):
    """Tells apart the rows of a table, or its entries."""

    axis: str | None
    """None if the table does not say which axis it is."""
    heading: str
    labels: list[str]
    positions: list[int]
    """For each row or entry, the place of its label."""


def column_indices(names: list[str], *, keep_order: bool) -> list[Index]:
    """One for each number that varies among the entries' names. In ``rx0_tx1``, each names its axis."""
    if len(names) == 1:
        return []
    if not is_numbered(names[0]) or len({family(name) for name in names}) > 1:
        return [_in_order(None, "column", names)]

    indices = []
    words = family(names[0]).split("#")
    for word, numbers in zip(words, zip(*map(numbers_in, names), strict=True), strict=False):
        labels = list(dict.fromkeys(numbers)) if keep_order else sorted(set(numbers))
        gaps = [low + 1 for low, high in itertools.pairwise(labels) if high > low + 1]
        if gaps and not keep_order:
            raise TextError(
                f"number {gaps[0]} is missing among its columns {names[0]!r} to {names[-1]!r}; "
                "if the others are the channel, name them with columns="
            )
        if len(labels) > 1:
            axis = axis_name(re.split(r"[\W_]", word)[-1])
            places = {label: place for place, label in enumerate(labels)}
            index = Index(axis if axis in KNOWN else None, word, list(map(str, labels)), [places[n] for n in numbers])
            indices.append(index)
    return indices


def row_indices(labels: dict[int, str], rows: list[Row], axes: list[str], of_columns: list[Index]) -> list[Index]:
    """`labels` has the heading of each column that is not the channel."""
    indices, wanted = [], [axis for axis in axes if axis != "complex"]
    for place, heading in labels.items():
        axis = axis_name(heading)
        if axis in wanted:
            wanted.remove(axis)
            indices.append(_index(axis, heading, place, rows))
        elif ANTENNA.fullmatch(heading):
            indices.append(_index(None, heading, place, rows))
    if not indices:
        across = {index.axis for index in of_columns}
        return [_row_order(labels, rows, next((axis for axis in axes if axis not in across), axes[0]))]

    [first, *others] = indices
    is_a_family = len({family(label) for label in first.labels}) == 1 or number(first.labels[0]) is not None
    if of_columns and not others and not is_a_family and len(first.labels) == len(rows):  # a list of names has an order
        return [_in_order(first.axis, first.heading, [first.labels[position] for position in first.positions])]
    return indices


def placed(values: Array, of_rows: list[Index], of_columns: list[Index], axes: list[str], rows: list[Row]) -> Array:
    """`values`, ``(rows, entries)``, with an axis for each name in `axes`."""
    indices = of_rows + of_columns
    slots = _slots(indices, axes)
    by_row = _order(of_rows, [f"line {row.line}" for row in rows])
    by_column = _order(of_columns, [f"entry {entry + 1}" for entry in range(values.shape[1])])
    array = values[by_row][:, by_column].reshape([len(indices[place].labels) for place in slots])
    array = array.reshape(array.shape + (1,) * (len(axes) - array.ndim))
    return np.moveaxis(array, range(len(slots)), list(slots.values()))


def _in_order(axis: str | None, heading: str, labels: Sequence[Any]) -> Index:
    return Index(axis, heading, list(map(str, labels)), list(range(len(labels))))


def _row_order(labels: dict[int, str], rows: list[Row], axis: str) -> Index:
    """No column is headed like an axis, so each row is one `axis`. No other column may say otherwise."""
    columns = {place: [row.cells[place] for row in rows] for place in labels}
    numbered = {place: _axes_numbered_in(cells) for place, cells in columns.items()}
    is_each_row_named = any(numbered[place] == {axis} and len(set(columns[place])) == len(rows) for place in labels)
    for place, heading in labels.items():
        cells, called = columns[place], repr(heading) if heading else place + 1
        if len(set(cells)) == 1:
            continue
        if (named := axis_name(heading)) in CORE or (named in KNOWN and axis in CORE):
            raise TextError(f"its rows differ in the column {called}, so axes must name {named}")
        if is_each_row_named or REMARK.fullmatch(heading):
            continue
        if others := sorted(numbered[place] - {axis}):
            raise TextError(
                f"axes makes each row one {axis}, but its column {called} counts {others[0]}, as in {cells[0]!r}; "
                "change axes, or give each index a column headed by its axis"
            )
        if _groups_the_rows(heading, cells):
            raise TextError(
                f"its column {called} repeats its labels, so several rows could be one {axis}; "
                f"if so, head it {axis} and add an index such as rx; if not, head it note"
            )
    return _in_order(None, "row", range(len(rows)))


def _axes_numbered_in(cells: list[str]) -> set[str]:
    """``UE1``, ``UE2`` number the users."""
    return {index.axis for index in column_indices(cells, keep_order=True) if index.axis in CORE}


def _groups_the_rows(heading: str, cells: list[str]) -> bool:
    """Whether it could be an index with several rows for a label. A merged cell has its label in its first row."""
    labels = set(cells) - {""}
    if not (cells[0] and 1 < len(labels) < len(cells)) or all(map(DATE.match, labels)):
        return False
    if ROW_NAME.fullmatch(heading) or any(number(label) is None for label in labels):
        return True
    return is_count(sorted(labels, key=_sort_key)) if heading else all(map(str.isdigit, labels))


def _index(axis: str | None, heading: str, place: int, rows: list[Row]) -> Index:
    keys: dict[str, tuple[Any, ...]] = {}
    for row in rows:
        cell = row.cells[place]
        if cell in keys:
            continue
        if not cell or MISSING.fullmatch(cell):
            raise TextError(f"line {row.line} has no label in the column {heading!r}")
        keys[cell] = _sort_key(cell)
        if len(keys[cell]) != len(keys[rows[0].cells[place]]):
            raise TextError(f"line {row.line} has {cell!r} in the column {heading!r}, which mixes numbers and names")
    labels = {key: cell for cell, key in sorted(keys.items(), key=lambda item: item[1])}
    places = {key: position for position, key in enumerate(labels)}
    return Index(axis, heading, list(labels.values()), [places[keys[row.cells[place]]] for row in rows])


def _sort_key(label: str) -> tuple[Any, ...]:
    """Numbers sort as numbers, also inside a name."""
    if isinstance(value := number(label), float):
        return (value,)
    name = unicodedata.normalize("NFKC", label).casefold()
    pieces = re.split(r"(\d+)", name)
    return tuple(int(piece) if place % 2 else piece for place, piece in enumerate(pieces)), name


def _slots(indices: list[Index], axes: list[str]) -> dict[int, int]:
    """For each index, its place in `axes`. Those that name no axis take what is left, the rows before the columns."""
    slots, free = {}, list(range(len(axes)))
    for place, index in enumerate(indices):
        if index.axis is not None:
            slot = next((slot for slot in free if axes[slot] == index.axis), None)
            if slot is None:
                raise TextError(f"its columns are numbered by {index.heading!r}, so axes must name {index.axis}")
            slots[place] = slot
            free.remove(slot)

    unnamed = [place for place, index in enumerate(indices) if index.axis is None]
    if len(unnamed) > len(free):
        unnamed = [place for place in unnamed if len(indices[place].labels) > 1]
    if unnamed and len(unnamed) != len(free):
        found = ", ".join(f"{index.heading or 'column'} ({len(index.labels)})" for index in indices)
        raise TextError(
            f"axes gives {len(axes)} names, but its entries are told apart by {found}; "
            "name one axis for each, or choose the channel with columns="
        )
    for place, slot in zip(unnamed, free, strict=False):
        if ANTENNA.fullmatch(indices[place].heading) and axes[slot] not in ("rx", "tx"):
            raise TextError(f"axes makes its {indices[place].heading!r} the {axes[slot]}; head it rx or tx")
        slots[place] = slot
    return dict(sorted(slots.items()))


def _order(indices: list[Index], origins: list[str]) -> list[int]:
    """The rows or entries, sorted by their labels. Each combination of labels must be there once."""

    def described(key: tuple[int, ...]) -> str:
        return ", ".join(f"{index.heading} {index.labels[at]}" for index, at in zip(indices, key, strict=True))

    found: dict[tuple[int, ...], int] = {}
    for place, origin in enumerate(origins):
        key = tuple(index.positions[place] for index in indices)
        if key in found:
            raise TextError(
                f"{described(key) or 'a number'} is repeated, in {origins[found[key]]} and {origin}; "
                "if another column tells them apart, name it in axes"
            )
        found[key] = place
    keys = itertools.product(*(range(len(index.labels)) for index in indices))
    if len(found) < math.prod(len(index.labels) for index in indices):
        raise TextError(f"the entry for {described(next(key for key in keys if key not in found))} is missing")
    return [found[key] for key in keys]
