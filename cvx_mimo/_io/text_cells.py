"""The cells of a text file: which are numbers, and which are words."""

import re
from typing import NamedTuple

_REAL = r"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_IMAGINARY = rf"(?:(?:{_REAL})?\*?(?:im|i|j)|[ij]\*?{_REAL})"
PLAIN = re.compile(rf"[+-]?{_REAL}", re.ASCII)
NUMBER = re.compile(rf"(?P<real>[+-]?{_REAL})(?P<part>[+-]{_IMAGINARY})?|(?P<alone>[+-]?{_IMAGINARY})", re.ASCII)
MISSING = re.compile(r"[+-]?(nan|inf(inity)?|na|n/a|null|none|#n/a|#.*[!?])[ij]?([+-].*)?", re.IGNORECASE)
DATE = re.compile(r"\d+[-/.]\d+[-/.]\d")
WORD = re.compile(rf"^[^\d+.(-]|^-$|[^\W\d]{{2}}(?<!im)|^{DATE.pattern}", re.IGNORECASE)
NUMBERS_INSIDE = re.compile(r"\d[+-][\d.,]+(e[+-]?\d+)?[ij]\b|\d\.\d+[,;\t|]-?\d+\.\d", re.IGNORECASE)


class Row(NamedTuple):
    line: int
    cells: list[str]


class TextError(ValueError):
    """The text is not a table of channels, or there are two ways to read it."""


def number(cell: str) -> float | complex | None:
    """Complex only if it is written so."""
    cell = cell.lower()
    if PLAIN.fullmatch(cell):
        return float(cell)
    if cell.startswith("(") and not re.search("[ij]", cell):  # to a spreadsheet, that is a negative number
        return None
    cell = re.sub(r" *([+*-]) *| +(?=[ij])", r"\1", cell.strip("'()[] ").replace(",", ".")).replace("+-", "-")
    if not (found := NUMBER.fullmatch(cell)):
        return None
    imaginary = found["part"] or found["alone"]
    if not imaginary:
        return float(found["real"])
    factor = re.sub(r"im|[ij*]", "", imaginary)
    return complex(float(found["real"] or 0), float(factor if factor.strip("+-") else factor + "1"))


def is_word(cell: str) -> bool:
    """Whether it is text, and not a number that is damaged or missing."""
    return bool(WORD.search(cell)) and not MISSING.fullmatch(cell) and not NUMBERS_INSIDE.search(cell)


def is_heading(cells: list[str], delimiter: str) -> bool:
    filled = [cell for cell in cells if cell]
    if all(number(cell) is not None for cell in filled) or any(map(NUMBERS_INSIDE.search, filled)):
        return False
    words = [is_word(cell) for cell in filled]
    return words[0] and 2 * sum(words) >= len(words) if delimiter == " " else all(words)  # a title may hold a number


def is_count(cells: list[str]) -> bool:
    """Whether they are 0, 1, 2, … or 1, 2, 3, …"""
    return len(cells) > 1 and any(cells == [str(first + n) for n in range(len(cells))] for first in (0, 1))
