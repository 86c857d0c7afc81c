"""The titles and comments of a table without a header. They are left out only where they cannot give it a shape."""

import re
from bisect import bisect
from collections import Counter

from cvx_mimo._core.arrays import Array
from cvx_mimo._io.contents import Table
from cvx_mimo._io.text_cells import TextError

BRACKETED = re.compile(r"\(.*?\)|\[.*?\]")
NAME = re.compile(r"[^\W\d][^\s,;|]*")


def refuse_a_title_that_could_be_the_header(table: Table, values: Array) -> None:
    """A column of complex numbers is the channel under any heading. A real one could be anything."""
    if values.imag.any(axis=0).all():
        return
    for line, text in table.remarks.items():
        if line < table.rows[0].line and _could_head(text, table.delimiter, range(values.shape[1], table.shape[1] + 1)):
            raise TextError(
                f"line {line}, {text.strip()[:60]!r}, could be a title or the header; delete a title, "
                "give a header one name for each column, such as h1 h2, or choose the channel with columns="
            )


def refuse_blocks(table: Table) -> None:
    """Equal blocks, each under its own comment, are the slices of a larger array."""
    lines = list(table.remarks)
    blocks = Counter(bisect(lines, row.line) for row in table.rows)
    if len(blocks) > 1 and 0 not in blocks and min(blocks.values()) == max(blocks.values()) > 1:
        raise TextError(
            f"its comments part it into {len(blocks)} equal blocks, which could be an axis; "
            "if so, give it a header and index columns such as user and rx; if not, delete them"
        )


def _could_head(text: str, delimiter: str, columns: range) -> bool:
    """`columns` counts them with and without those of text, which may lack a heading."""
    text = BRACKETED.sub(" ", text)  # units are not headings
    if delimiter == " ":  # a heading may have several words
        return len(NAME.findall(text)) >= columns.start
    names = len(NAME.findall(text.split(": ", 1)[-1]))  # as in "columns: distance gain"
    cells = len([cell for cell in text.split(delimiter) if NAME.search(cell)])
    return names in columns or cells in columns or names == cells > 1
