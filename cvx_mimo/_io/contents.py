"""What a file holds, whatever its format: arrays, cells and structs, each under a name that selects it."""

import math
import re
import struct
import tokenize
import zipfile
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.io

from cvx_mimo._core.arrays import Array
from cvx_mimo._io.text_cells import Row

MAX_DEPTH = 16
MAX_HEADINGS = 40
PART_WORDS = [
    ("real", "imag"), ("real", "imaginary"), ("real", "img"), ("re", "im"), ("r", "i"), ("i", "q"),
    ("inphase", "quadrature"),
]  # fmt: skip
# Each library has its own errors for bytes that it cannot decode.
DECODING_ERRORS = (
    EOFError, OSError, ValueError, TypeError, IndexError, KeyError, SyntaxError, RuntimeError, OverflowError,
    struct.error, tokenize.TokenError, zipfile.BadZipFile, zlib.error, scipy.io.matlab.MatReadError,
)  # fmt: skip
LONE_PART = re.compile(r"(^|_)(real|imag)($|_)|_(re|im)$", re.IGNORECASE)


class Numbers(NamedTuple):
    """An array that has not been read yet."""

    shape: tuple[int, ...]
    read: Callable[[], Array]
    note: str = ""
    is_complex: Callable[[], bool] = lambda: True


class Cells(NamedTuple):
    shape: tuple[int, ...]
    """Without axes of length 1, unless there is one cell."""
    items: list["Node"]


class Table(NamedTuple):
    """The cells of a text file. The header and the rows have one length."""

    header: list[str] | None
    rows: list[Row]
    delimiter: str
    ends_cleanly: bool
    remarks: dict[int, str]
    """The titles and comments, by line."""

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.rows[0].cells)


class Other(NamedTuple):
    """Anything that cannot be read as a channel."""

    why: str
    may_be_channels: bool = False
    """If so, no other variable passes for the file's only array."""


Node: TypeAlias = Numbers | Cells | Table | Other | dict[str, "Node"]


def member(open_it: Callable[[], Node]) -> Node:
    """One that cannot be decoded does not spoil the others."""
    try:
        return open_it()
    except DECODING_ERRORS as error:
        cause = str(error).partition("\n")[0]
        return Other(f"not readable ({cause})", may_be_channels=True)


def cells(shape: tuple[int, ...], items: list[Node]) -> Node:
    return Cells(tuple(n for n in shape if n != 1) or (1,), items) if items else Other("empty")


def numbers(shape: tuple[int, ...], dtype: np.dtype, read: Callable[[], Any]) -> Node:
    """An array of numbers, or of records that hold a real and an imaginary part."""
    if dtype.names and len(dtype.names) == 2 and (pairs := paired(list(dtype.names))):
        [(real, imaginary)] = pairs.values()
        if all(dtype[name].kind in "iuf" and not dtype[name].shape for name in dtype.names):
            return Numbers(shape, lambda: joined((records := read())[real], records[imaginary]))
    if dtype.kind == "O":
        return Other("pickled objects, which are never loaded; save a plain array")
    if dtype.kind not in "iufc":
        return Other(f"not numbers but {dtype}")
    return Numbers(shape, read, "", lambda: dtype.kind == "c")


def joined(real: Array, imaginary: Array) -> Array:
    if np.iscomplexobj(real) or np.iscomplexobj(imaginary):
        raise ValueError("the real and imaginary parts must both be real")
    whole = np.array(real, complex)
    whole.imag = imaginary
    return whole


def paired(names: list[str]) -> dict[str, tuple[str, str]]:
    """Names such as H_re and H_im, or H and H_imag, under what they have in common."""
    known, pairs = set(names), dict[str, tuple[str, str]]()
    for name in names:
        for real, imaginary in PART_WORDS:
            # The word must end, as in Hi, H_im_0 or imH, and unlike in imperfect.
            for found in re.finditer(f"(?i:{imaginary})(?![a-z])", name):
                before, after = name[: found.start()], name[found.end() :]
                stem = re.sub(r"[_ -]{2,}|\(\)", "_", before + after).strip("_ -")
                partners = [before + word + after for word in (real, real.upper(), real.title())]
                partners += [stem] * (real == "real" or (real == "re" and before.endswith("_")))
                partner = next((partner for partner in partners if partner in known), None)
                if partner and not any(name in pair for pair in pairs.values()):
                    pairs[stem or "H"] = partner, name
    return pairs


def catalogue(fields: dict[str, Node], prefix: str = "") -> dict[str, Node]:
    """Every node by its full name. Fields are joined by dots, and a cell is chosen by ``[index]``."""
    named: dict[str, Node] = {}
    for name, node in _with_parts_joined(fields).items():
        name = prefix + name
        if isinstance(node, dict):
            named |= catalogue(node, name + ".")
            continue
        named[name] = node
        if isinstance(node, Cells):
            structs = [item for item in node.items if isinstance(item, dict)]
            if len(structs) == len(node.items):
                shared = [field for field in structs[0] if all(field in struct for struct in structs)]
                del named[name]
                named |= catalogue(
                    {field: Cells(node.shape, [s[field] for s in structs]) for field in shared}, name + "."
                )
            named |= catalogue({f"[{index}]": item for index, item in enumerate(node.items)}, name)
    return named


def combined(real: Node, imaginary: Node, note: str = "") -> Node | None:
    if not (_is_real(real) and _is_real(imaginary)):
        return None
    if isinstance(real, Numbers) and isinstance(imaginary, Numbers) and real.shape == imaginary.shape:
        return Numbers(real.shape, lambda: joined(real.read(), imaginary.read()), note)
    if isinstance(real, Cells) and isinstance(imaginary, Cells) and real.shape == imaginary.shape:
        items = [combined(*parts) for parts in zip(real.items, imaginary.items, strict=True)]
        return None if None in items else Cells(real.shape, [item for item in items if item is not None])
    return None


class Part(NamedTuple):
    """Half of a complex array, which must not pass for the whole."""

    node: "Node"
    whole: str | None


def _with_parts_joined(fields: dict[str, Node]) -> dict[str, Any]:
    result: dict[str, Any] = dict(fields)
    for stem, (real, imaginary) in paired(list(fields)).items():
        if (whole := combined(fields[real], fields[imaginary], f"from {real} and {imaginary}")) is not None:
            name = stem if stem == real or stem not in fields else f"{real}+{imaginary}"
            result |= {real: Part(fields[real], name), imaginary: Part(fields[imaginary], name), name: whole}
    for name, node in result.items():
        if LONE_PART.search(name) and _is_real(node):
            result[name] = Part(node, None)
    return result


def _is_real(node: Node) -> bool:
    if isinstance(node, Cells):
        return all(map(_is_real, node.items))
    return isinstance(node, Numbers) and not node.is_complex()


def entries(node: Node) -> int:
    if isinstance(node, Cells):
        return sum(map(entries, node.items))
    return math.prod(node.shape) if isinstance(node, Numbers) else 0


def is_array(node: Node | Part) -> bool:
    if isinstance(node, Cells):
        return any(map(is_array, node.items))
    if isinstance(node, Other):
        return node.may_be_channels
    return isinstance(node, Table) or (isinstance(node, Numbers) and entries(node) > 1)


def describe(node: Node | Part) -> str:
    if isinstance(node, Part):
        return f"one part of {node.whole or 'a complex array whose other part is missing'}"
    if isinstance(node, Numbers):
        return f"{node.shape} {node.note}".strip() if node.shape else "a number"
    if isinstance(node, Table):
        if node.header is None:
            return "{} rows of {} columns, with no header".format(*node.shape)
        return f"{len(node.rows)} rows under the header {_first(node.header, MAX_HEADINGS)}"
    if isinstance(node, Cells):
        kinds = list(dict.fromkeys(map(describe, node.items)))
        return f"{' x '.join(map(str, node.shape))} cells of {_first(kinds, 3)}"
    return node.why if isinstance(node, Other) else "a struct"


def _first(names: list[str], count: int) -> str:
    return ", ".join(names if len(names) <= count else [*names[:count], "..."])
