"""The rows that a spreadsheet adds under its data."""

import re

import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo._io.headings import REMARK, STATISTIC, TOTAL
from cvx_mimo._io.text_cells import Row, TextError, number


def without_totals(rows: list[Row], header: list[str]) -> list[Row]:
    notes = {place for place, heading in enumerate(header) if place and REMARK.fullmatch(heading)}
    kept = []
    for row in rows:
        # A note names only a row whose first cell is empty.
        name = _name(Row(row.line, [cell for at, cell in enumerate(row.cells) if at not in notes or not row.cells[0]]))
        if STATISTIC.fullmatch(name):
            raise TextError(f"line {row.line}, {name!r}, seems to hold a statistic; delete it")
        if not TOTAL.fullmatch(name):
            kept.append(row)
    return kept or rows


def refuse_a_total_by_another_name(rows: list[Row], values: Array) -> None:
    """In any language: the last row adds up the others, and is not named like them."""
    if len(rows) < 3 or np.abs(values[:-1].sum(axis=0) - values[-1]).max() >= 1e-3 * np.abs(values).max():
        return
    *others, last = (re.sub(r"\d", "", _name(row)) for row in rows)
    if last not in others and (len(set(others)) == 1 or values.shape[1] > 1):
        raise TextError(f"line {rows[-1].line}, {_name(rows[-1])!r}, seems to be a total; delete it, or call it Total")


def _name(row: Row) -> str:
    """Its first cell that is no number. After a number, several words are a note, such as "total loss"."""
    filled = [cell for cell in row.cells if cell]
    name = next((cell for cell in filled if number(cell) is None), "")
    return name if name == filled[0] or " " not in name else ""
