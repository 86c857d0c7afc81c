"""What a file holds, whatever its format: arrays, cells and structs, each under a name that selects it."""

import math
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from cvx_mimo._inputs.numbers import Array

MAX_DEPTH = 16
PART_WORDS = [("real", "imag"), ("real", "imaginary"), ("re", "im"), ("r", "i"), ("i", "q")]


class Numbers(NamedTuple):
    """An array that has not been read yet."""

    shape: tuple[int, ...]
    read: Callable[[], Array]
    note: str = ""


class Cells(NamedTuple):
    shape: tuple[int, ...]
    """Without axes of length 1, unless there is one cell."""
    items: list["Node"]


class Other(NamedTuple):
    """Anything that cannot be a channel."""

    why: str


Node: TypeAlias = Numbers | Cells | Other | dict[str, "Node"]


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
    return Numbers(shape, read) if dtype.kind in "iufc" else Other(f"not numbers but {dtype}")


def joined(real: Array, imaginary: Array) -> Array:
    if np.iscomplexobj(real) or np.iscomplexobj(imaginary):
        raise ValueError("the real and imaginary parts must both be real")
    whole = np.array(real, complex)
    whole.imag = imaginary
    return whole


def paired(names: list[str]) -> dict[str, tuple[str, str]]:
    """Names such as H_re and H_im, or H and H_imag, under what they have in common."""
    by_lower = {name.lower(): name for name in names}
    pairs: dict[str, tuple[str, str]] = {}
    for name in names:
        for real, imaginary in PART_WORDS:
            for found in re.finditer(imaginary, name.lower()) if len(imaginary) > 1 else _lone_letters(imaginary, name):
                before, after = name[: found.start()], name[found.end() :]
                stem = re.sub(r"[_ -]{2,}|\(\)", "_", before + after).strip("_ -")
                partner = by_lower.get((before + real + after).lower())
                partner = partner or (
                    by_lower.get(stem.lower()) if real == "real" or ("_" in name and real == "re") else None
                )
                if partner and not any(name in pair for pair in pairs.values()):
                    pairs[stem or "H"] = partner, name
    return pairs


def _lone_letters(letter: str, name: str) -> Iterator[re.Match[str]]:
    """As in Hi, H_i, i_0 or i3, but not inside a word."""
    return re.finditer(rf"{letter}(?![a-z])", name.lower())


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
    if isinstance(real, Numbers) and isinstance(imaginary, Numbers) and real.shape == imaginary.shape:
        return Numbers(real.shape, lambda: joined(real.read(), imaginary.read()), note)
    if isinstance(real, Cells) and isinstance(imaginary, Cells) and real.shape == imaginary.shape:
        items = [combined(*parts) for parts in zip(real.items, imaginary.items, strict=True)]
        return None if None in items else Cells(real.shape, [item for item in items if item is not None])
    return None


class Part(NamedTuple):
    """Half of a complex array, which must not pass for the whole."""

    node: "Node"
    whole: str


def _with_parts_joined(fields: dict[str, Node]) -> dict[str, Any]:
    result: dict[str, Any] = dict(fields)
    for stem, (real, imaginary) in paired(list(fields)).items():
        if (whole := combined(fields[real], fields[imaginary], f"from {real} and {imaginary}")) is not None:
            name = stem if stem == real or stem not in fields else f"{real}+{imaginary}"
            result |= {real: Part(fields[real], name), imaginary: Part(fields[imaginary], name), name: whole}
    return result


def entries(node: Node) -> int:
    if isinstance(node, Cells):
        return sum(map(entries, node.items))
    return math.prod(node.shape) if isinstance(node, Numbers) else 0


def describe(node: Node | Part) -> str:
    if isinstance(node, Part):
        return f"one part of {node.whole}"
    if isinstance(node, Numbers):
        return f"{node.shape} {node.note}".strip() if node.shape else "a number"
    if isinstance(node, Cells):
        kinds = list(dict.fromkeys(map(describe, node.items)))
        return f"{' × '.join(map(str, node.shape))} cells of {', '.join(kinds[:3])}{', ...' * (len(kinds) > 3)}"
    return node.why if isinstance(node, Other) else "a struct"
