"""MATLAB files before version 7.3, through SciPy."""

import math
import struct
import zlib
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from cvx_mimo._core.arrays import Array
from cvx_mimo._io.contents import MAX_DEPTH, Node, Numbers, Other, cells, numbers

HEADER_BYTES, COMPRESSED = 128, 15
NUMERIC = ("double", "single", "sparse", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)))


def open_matlab(path: Path, max_bytes: float) -> dict[str, Node]:
    """Arrays are read on demand. Cells and structs show their shapes only once read, so they are read now."""
    is_version_5 = scipy.io.matlab.matfile_version(str(path), appendmat=False)[0] == 1
    sizes = list(_declared_bytes(path)) if is_version_5 else []
    fields: dict[str, Node] = {}
    for index, (name, shape, kind) in enumerate(scipy.io.whosmat(str(path), appendmat=False)):
        declared = sizes[index] if sizes else 0
        if kind not in (*NUMERIC, "cell", "struct"):
            fields[name] = Other(f"not numbers but {kind}")
        elif max(declared, 0 if kind in NUMERIC else 8 * math.prod(shape)) > max_bytes:
            fields[name] = Other(f"{shape} {kind}, larger than max_bytes = {max_bytes:.3g} allows")
        elif kind in NUMERIC:
            load = cache(partial(_load, path, name))
            fields[name] = Numbers(shape, partial(_dense, load), "", partial(_is_complex, load))
        else:
            fields[name], max_bytes = _node(_load(path, name), 0), max_bytes - declared
    return fields


def _load(path: Path, name: str) -> Any:
    return scipy.io.loadmat(str(path), appendmat=False, variable_names=[name])[name]


def _is_complex(load: Any) -> bool:
    return bool(load().dtype.kind == "c")


def _dense(load: Any) -> Array:
    return value.toarray() if scipy.sparse.issparse(value := load()) else value


def _node(value: Any, depth: int) -> Node:
    if scipy.sparse.issparse(value):
        return numbers(value.shape, value.dtype, value.toarray)
    if depth > MAX_DEPTH or type(value) is not np.ndarray or not value.size:
        return Other("empty, or not an array")
    if value.dtype.names:
        structs: list[Node] = [
            {name: _node(item[name], depth + 1) for name in value.dtype.names} for item in value.flat
        ]
        return structs[0] if value.size == 1 else cells(value.shape, structs)
    if value.dtype.kind == "O":
        return cells(value.shape, [_node(item, depth + 1) for item in value.flat])
    return numbers(value.shape, value.dtype, lambda: value)


def _declared_bytes(path: Path) -> Iterator[int]:
    """The size of each variable once unpacked, from its tag alone."""
    length = path.stat().st_size
    with path.open("rb") as file:
        tag = struct.Struct("<II" if file.read(HEADER_BYTES).endswith(b"IM") else ">II")
        while head := file.read(tag.size):
            kind, size = tag.unpack(head)
            if (end := file.tell() + size) > length:
                raise EOFError("it ends in the middle of a variable")
            yield (
                tag.unpack(zlib.decompressobj().decompress(file.read(1024), tag.size))[1]
                if kind == COMPRESSED
                else size
            )
            file.seek(end)
