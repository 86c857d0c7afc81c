"""Which columns of a table are the channel.

Under a header, every column is an index, a label, one of a real and an imaginary pair, or an entry of one numbered
family that is complex or named as the channel. Any other column is refused by name.
"""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from cvx_mimo._io.axes import axis_name
from cvx_mimo._io.contents import paired
from cvx_mimo._io.headings import PART, PART_OR_UNIT, POLAR, STATISTIC, family, is_label, is_numbered, names_the_channel
from cvx_mimo._io.text_cells import MISSING, TextError, is_word, number

CHOOSE = "say which columns are the channel with columns="


class Entry(NamedTuple):
    """One of the channel's values in each row."""

    name: str
    places: tuple[int, ...]
    """Its column, or those of its real and its imaginary part."""


def accounted_for(header: list[str], columns: list[list[str]], axes: list[str]) -> list[Entry]:
    for heading, column in zip(header, columns, strict=True):
        if all(map(PART_OR_UNIT.fullmatch, column)):
            raise TextError(
                f"its column {heading!r} says that a row holds {column[0]!r}; save real and imaginary parts in columns"
            )
    places = [
        place
        for place, heading in enumerate(header)
        if not (is_label(heading) or axis_name(heading) in axes or _is_row_count(place, heading, columns[place]))
    ]
    numeric = [place for place in places if any(number(cell) is not None for cell in columns[place])]
    if not numeric:
        raise TextError(f"each of its columns is an index or a label; {CHOOSE}")
    # A column without one number is a label, unless it is headed like the channel: then its values are lost.
    families = {family(header[place]) for place in numeric} - {""}
    places = [p for p in places if p in numeric or family(header[p]) in families or PART.search(header[p])]

    entries = _entries(header, places)
    for entry in entries:
        if len(entry.places) == 1 and PART.search(entry.name):
            raise TextError(f"its column {entry.name!r} is one part of a complex number, without the other; {CHOOSE}")
    if strays := _strays(entries, columns):
        place = strays[0].places[0]
        called = repr(header[place]) if header[place] else f"{place + 1}, which has no heading,"
        raise TextError(
            f"its column {called} is not an index, a label, one of a real and imaginary pair, "
            f"or one of a numbered family named like h1, h2 or tx1, tx2; {CHOOSE}"
        )
    return entries


def chosen(header: list[str], names: Sequence[str]) -> list[Entry]:
    """The columns that the caller names, in the caller's order."""
    places = []
    for name in names:
        found = [place for place, heading in enumerate(header) if heading == name]
        found = found or [place for place, heading in enumerate(header) if heading.lower() == name.lower()]
        if len(found) != 1:
            raise TextError(f"columns= names {name!r}, which heads {len(found)} of its columns: {', '.join(header)}")
        if found[0] in places:
            raise TextError(f"columns= names {name!r} twice")
        places += found
    entries = _entries(header, places)
    alone = [entry.name for entry in entries if len(entry.places) == 1]
    if alone and len(alone) < len(entries):
        raise TextError(f"columns= names real and imaginary pairs, but {alone[0]!r} has no partner")
    return entries


def without_header(columns: list[list[str]]) -> list[Entry]:
    """Every column but those of names and notes."""
    places = [place for place, column in enumerate(columns) if not _holds_text(place, column)]
    places = places or list(range(len(columns)))
    while not any(columns[places[0]]):  # a table may begin further to the right
        places = places[1:]
    return [Entry(str(count), (place,)) for count, place in enumerate(places)]


def _entries(header: list[str], places: list[int]) -> list[Entry]:
    """With real and imaginary parts paired."""
    named: dict[str, int] = {}
    repeats, seen = Counter(header), Counter[str]()
    for place in places:
        name = header[place]
        if POLAR.search(name):
            raise TextError(
                f"its column {name!r} holds a level or an angle, which is never the channel's value; "
                f"save real and imaginary parts, or {CHOOSE}"
            )
        if STATISTIC.fullmatch(name):
            raise TextError(f"its column {name!r} seems to hold a statistic; {CHOOSE}")
        if repeats[name] > 1 and PART.fullmatch(name):  # re, im, re, im
            seen[name] += 1
            name += str(seen[name])
        if name and name in named:
            raise TextError(f"two of its columns are headed {name!r}")
        named[name] = place

    pairs = [Entry(stem, (named[real], named[imaginary])) for stem, (real, imaginary) in paired(list(named)).items()]
    in_pairs = {place for pair in pairs for place in pair.places}
    alone = [Entry(name, (place,)) for name, place in named.items() if place not in in_pairs]
    return sorted(pairs + alone, key=lambda entry: places.index(entry.places[0]))


def _strays(entries: list[Entry], columns: list[list[str]]) -> list[Entry]:
    """Those outside the largest family that could be the channel. A long table's one value is a family too."""

    def kind(entry: Entry) -> tuple[int, str]:
        is_unnumbered_pair = len(entry.places) == 2 and not is_numbered(entry.name)
        return len(entry.places), "" if is_unnumbered_pair else family(entry.name)

    def could_be_the_channel(entry: Entry) -> bool:
        """Complex numbers are, under any name. Real ones could be anything."""
        if len(entry.places) == 2 or names_the_channel(entry.name):
            return True
        return any(isinstance(number(cell), complex) for cell in columns[entry.places[0]])

    families = Counter(kind(entry) for entry in entries if could_be_the_channel(entry))
    largest = max(families, key=families.__getitem__, default=None)
    return [entry for entry in entries if kind(entry) != largest]


def _is_row_count(place: int, heading: str, column: list[str]) -> bool:
    """pandas and R write it first, with no heading."""
    return place == 0 and not heading and all(cell.isdigit() for cell in column)


def _holds_text(place: int, column: list[str]) -> bool:
    """Notes may have gaps. In a table of one row, a word after the first cell may be a damaged value."""
    filled = [cell for cell in column if cell and not MISSING.fullmatch(cell)]
    are_words = all(is_word(cell) and number(cell) is None and not _has_a_unit(cell) for cell in filled)
    return bool(filled) and are_words and (place == 0 or len(column) > 1)


def _has_a_unit(cell: str) -> bool:
    return bool(re.fullmatch(r"[(+-]?[\d.,]+ ?[^\d]+", cell))
