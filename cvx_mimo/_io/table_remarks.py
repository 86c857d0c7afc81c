"""A table's titles and comments. They are left out only where they cannot change what its numbers mean."""

import re
from bisect import bisect
from collections import Counter

from cvx_mimo._core.arrays import Array
from cvx_mimo._io.contents import Table
from cvx_mimo._io.headings import names_the_channel
from cvx_mimo._io.text_cells import TextError

BRACKETED = re.compile(r"\(.*?\)|\[.*?\]")
NAME = re.compile(r"[^\W\d][^\s,;|]*")
ONLY_THE_CHANNEL = re.compile(r"\W*(channels?|H) (matrix|coefficients|values)\W*", re.IGNORECASE)
SETTING = re.compile(r"\d *(dB\w*|deg\w*|rad\w*|°)|\w+[)\]]? *[:=] *[-+\d.e]+ *($|[,;])", re.IGNORECASE)
OTHER_FORM = re.compile(
    r"(?<![a-z])(db[mw]?|decibels?|deg(rees?)?|rad(ians?)?|abs|mag|(magnitude|amplitude|phase|angle)s?"
    r"|complex|imag(inary)?|re\W+im|i/?q)(?![a-z])|°(?![CF])",
    re.IGNORECASE,
)


def refuse_a_remark_of_another_form(table: Table) -> None:
    """For real numbers. A setting, such as ``SNR 10 dB``, says nothing of them."""
    for line, text in table.remarks.items():
        if found := OTHER_FORM.search(SETTING.sub(" ", text)):
            raise TextError(
                f"line {line} says {found[0]!r}, so its numbers may not be the channel's values; save real and "
                "imaginary parts under a header such as h1_re,h1_im, or if they are, choose them with columns="
            )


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
    """One heading may span several columns. `columns` counts them with and without those of text."""
    if ONLY_THE_CHANNEL.fullmatch(text):
        return False
    text = BRACKETED.sub(" ", text)  # units are not headings
    text = text.split(": ", 1)[-1]  # as in "columns: distance gain"
    headings = [cell for cell in text.split(delimiter if delimiter != " " else None) if NAME.search(cell)]
    words = NAME.findall(text)  # it may have been typed with another delimiter than the rows
    ends_with_the_channel = len(words) > 1 and names_the_channel(words[-1])
    return len(headings) > 1 or len(words) in columns or ends_with_the_channel
