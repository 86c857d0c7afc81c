"""Splits text into a header and rows of cells, the way MATLAB, NumPy, pandas and spreadsheets save them."""

import csv
import math
import re

import charset_normalizer

from cvx_mimo._io.contents import Table
from cvx_mimo._io.headings import ENTRY_NAME, PART_OR_UNIT, UNIT, is_label
from cvx_mimo._io.text_cells import MISSING, Row, TextError, is_count, is_heading, is_word, number

ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]
LOOKALIKES = str.maketrans({"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": "", "\x1a": ""})
DELIMITERS = (";", "\t", "|", ",", " ")
SAMPLE_LINES = 50


def open_text(data: bytes) -> Table:
    lines = _lines(data)
    delimiter = _delimiter(lines)
    rows = _split(["" if _is_comment(line) else line for line in lines], delimiter)
    first = next((place for place, row in enumerate(rows) if not is_heading(row.cells, delimiter)), None)
    if first is None:
        raise TextError("it holds no row of numbers")
    above, rows = rows[:first], rows[first:]

    width = max(len(row.cells) for row in rows)
    header = _header(above + _comments(lines[: rows[0].line], delimiter), rows[0], width, delimiter)
    if header is not None:
        # Words under the header are units, or else a row that has lost its values.
        rows = [row for row in above if row.line > header.line and not all(map(UNIT.fullmatch, row.cells))] + rows
    elif _numbers_the_columns(rows):
        header, rows = rows[0], rows[1:]
    width = max(len(row.cells) for row in [*rows, header or rows[0]])

    def padded(row: Row) -> Row:
        return Row(row.line, row.cells + [""] * (width - len(row.cells)))

    in_table = {row.line for row in [*rows, header] if row}
    remarks = {place: line for place, line in enumerate(lines, 1) if place not in in_table and re.search(r"\w", line)}
    return Table(padded(header).cells if header else None, list(map(padded, rows)), delimiter, not lines[-1], remarks)


def _lines(data: bytes) -> list[str]:
    # Numbers are not prose, so the first encoding that fits is taken, however the text looks in it.
    decoded = charset_normalizer.from_bytes(
        data, steps=1, chunk_size=1, threshold=math.inf, cp_isolation=ENCODINGS, preemptive_behaviour=False
    )
    text = str(decoded.best()).translate(LOOKALIKES)
    if "\0\0" in text:
        raise TextError("it is neither text nor a NumPy, MATLAB or HDF5 file")
    return re.split(r"\r\n|\r|\n", text)


def _comments(lines: list[str], delimiter: str) -> list[Row]:
    """Those that could be the header, which NumPy writes as a comment. ``Source: lab`` is not one."""
    rows = []
    for place, line in enumerate(lines, 1):
        if _is_comment(line) and "```" not in line:
            found = _split([line.lstrip("#%/ ")], delimiter)
            rows += [Row(place, cells) for _, cells in found if ":" not in line or _count_entry_names(cells) > 1]
    return [row for row in rows if is_heading(row.cells, delimiter)]


def _is_comment(line: str) -> bool:
    """A row may begin with ``#N/A``, or with a name such as ``#1``."""
    first = re.split(r"[,;|\s]", line.strip())[0]
    return first.startswith(("#", "%", "//", "```")) and not (MISSING.fullmatch(first) or re.fullmatch(r"#\d+", first))


def _delimiter(lines: list[str]) -> str:
    """The one that leaves the most digits in numbers. In a tie with a semicolon, commas are decimal marks."""
    sample = [line for line in lines if re.search(r"\d", line) and not _is_comment(line)][-SAMPLE_LINES:]

    def digits_in_numbers(delimiter: str) -> int:
        rows = [row for line in sample for row in _split([line], delimiter) if len(row.cells) > 1]
        return sum(len(re.findall(r"\d", cell)) for row in rows for cell in row.cells if number(cell) is not None)

    scores = {delimiter: digits_in_numbers(delimiter) for delimiter in DELIMITERS}
    if any(scores.values()):
        return max(scores, key=scores.__getitem__)
    return "," if any("," in line for line in sample) else " "


def _split(lines: list[str], delimiter: str) -> list[Row]:
    """The rows with anything in them, without their empty cells at the right."""
    if delimiter == " ":
        lines = [re.sub(r"(?<=[\d.]) ([+-]) (?=[\d.ij])", r"\1", " ".join(line.split())) for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    try:
        for record in reader:
            cells = [cell.strip() for cell in record]
            if any("\n" in cell and cell.count(delimiter) >= max(len(cells) - 1, 1) for cell in cells):
                raise TextError(f"a quotation mark on line {line} is not closed before the next row")
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                rows.append(Row(line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise TextError(f"line {line} cannot be split: {error}") from None
    return rows


def _header(headings: list[Row], first: Row, width: int, delimiter: str) -> Row | None:
    """Of the rows above the numbers, the one that tells most columns apart. The others are titles or units."""
    headers = []
    for line, cells in headings:
        words = " ".join(cells).replace(",", " ").split()
        if len(cells) == width - 1 and is_word(first.cells[0]) and not is_label(cells[0]) and len(cells) > 1:
            headers.append(Row(line, ["", *cells]))  # R leaves out the first heading
        elif len(cells) == width or _count_entry_names(cells) > 1:
            headers.append(Row(line, cells))
        elif delimiter != " " and (len(cells) > width or (len(cells) > 1 and _count_entry_names(cells))):
            headers.append(Row(line, cells))  # of the wrong length, which will be refused
        elif len(words) == width and _count_entry_names(words) > 1:  # typed with another delimiter than the rows
            headers.append(Row(line, words))
    if not headers:
        return None

    def rank(row: Row) -> tuple[int, ...]:
        told_apart = min(len(set(row.cells) - {""}), width)
        return told_apart, _count_entry_names(row.cells) > 1, sum(map(is_label, row.cells)), row.line

    header = max(headers, key=rank)
    for line, cells in headings:
        if line != header.line and (parts := [cell for cell in cells if PART_OR_UNIT.fullmatch(cell)]):
            raise TextError(f"line {line} has {parts[0]!r} apart from the header; write one header, as in h1_re,h1_im")
    return header


def _count_entry_names(cells: list[str]) -> int:
    return sum(bool(ENTRY_NAME.fullmatch(cell) or PART_OR_UNIT.fullmatch(cell)) for cell in cells)


def _numbers_the_columns(rows: list[Row]) -> bool:
    """Whether the first row is the header of pandas, ``0,1,2``, after those of any indices."""
    cells = rows[0].cells
    counted = [cell for cell in cells if cell and not is_label(cell)]
    if len(rows) == 1 or not is_count(counted):
        return False
    if cells == counted:
        return all(isinstance(number(cell), complex) for cell in rows[1].cells)
    return cells[-len(counted) :] == counted and bool(rows[1].cells[0])
