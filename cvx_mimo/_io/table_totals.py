"""The rows that a spreadsheet adds under its data. One is left out only if its name and its numbers make it a total."""

import re

import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo._io.headings import REMARK, STATISTIC, TOTAL
from cvx_mimo._io.text_cells import Row, TextError, number

ROUNDING = 0.02  # of the terms' magnitudes, since a sheet saves them as it shows them


def split_totals(rows: list[Row], header: list[str]) -> tuple[list[Row], list[Row]]:
    """The data, and the rows that are named as totals."""
    notes = {place for place, heading in enumerate(header) if place and REMARK.fullmatch(heading)}
    data, totals = list[Row](), list[Row]()
    for row in rows:
        # A note names only a row whose first cell is empty.
        name = _name([cell for place, cell in enumerate(row.cells) if place not in notes or not row.cells[0]])
        if STATISTIC.fullmatch(name):
            raise TextError(f"line {row.line}, {name!r}, seems to hold a statistic; delete it")
        (totals if TOTAL.fullmatch(name) else data).append(row)
    return (data, totals) if data else (rows, [])


def refuse_a_total_that_is_none(totals: list[Row], data: list[Row], places: list[int]) -> None:
    """In the columns `places`, each must add up the rows since the last total, or all of them."""
    previous = 0
    for total in totals:
        block = [row for row in data if previous < row.line < total.line]
        if not (_adds_up(total, block, places) or _adds_up(total, data, places)):
            raise TextError(
                f"line {total.line}, {_name(total.cells)!r}, is not the sum of the other rows; "
                "delete it, or rename it if it is a channel"
            )
        previous = total.line


def refuse_a_total_by_another_name(rows: list[Row], values: Array) -> None:
    """In any language: the last row adds up the others, and is not named like them."""
    if len(rows) < 3 or np.abs(values[:-1].sum(axis=0) - values[-1]).max() >= 1e-3 * np.abs(values).max():
        return
    *others, last = (re.sub(r"\d", "", _name(row.cells)) for row in rows)
    if last not in others and (len(set(others)) == 1 or values.shape[1] > 1):
        line, cells = rows[-1]
        raise TextError(f"line {line}, {_name(cells)!r}, seems to be a total; delete it, or call it Total")


def _adds_up(total: Row, rows: list[Row], places: list[int]) -> bool:
    for place in places:
        stated = number(total.cells[place])
        terms = np.array([number(row.cells[place]) for row in rows])
        if stated is not None and abs(terms.sum() - stated) > ROUNDING * np.abs(terms).sum():
            return False
    return True


def _name(cells: list[str]) -> str:
    """The first cell that is no number. After a number, several words are a note, such as "total loss"."""
    filled = [cell for cell in cells if cell]
    name = next((cell for cell in filled if number(cell) is None), "")
    return name if name == filled[0] or " " not in name else ""
