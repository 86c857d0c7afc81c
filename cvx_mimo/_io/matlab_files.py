"""MATLAB files before version 7.3, through SciPy."""

import math
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from cvx_mimo._core.arrays import Array
from cvx_mimo._io.contents import MAX_DEPTH, Node, Numbers, Other, cells, member, numbers
from cvx_mimo._io.matlab_headers import headers


def open_matlab(path: Path, max_bytes: float) -> dict[str, Node]:
    """Arrays are read on demand. Cells and structs show their shapes only once read, so they are read now."""
    if scipy.io.matlab.matfile_version(str(path), appendmat=False)[0] == 0:
        return _version_4(path)
    fields: dict[str, Node] = {}
    for name, shape, kind, is_complex, size in headers(path):
        if kind not in ("numbers", "cell", "struct"):
            fields[name] = Other(f"not numbers but {kind}")
        elif max(size, 0 if kind == "numbers" else 8 * math.prod(shape)) > max_bytes:
            fields[name] = Other(
                f"{shape} {kind}, larger than max_bytes = {max_bytes:.3g} allows", may_be_channels=True
            )
        elif kind == "numbers":
            fields[name] = Numbers(shape, partial(_dense, path, name), "", partial(bool, is_complex))
        else:
            fields[name], max_bytes = member(partial(_container, path, name)), max_bytes - size
    return fields


def _version_4(path: Path) -> dict[str, Node]:
    """Such a file holds only matrices and text."""

    def matrix(name: str, shape: tuple[int, ...]) -> Node:
        return Numbers(shape, read := cache(partial(_dense, path, name)), "", lambda: np.iscomplexobj(read()))

    listed = scipy.io.whosmat(str(path), appendmat=False)
    return {
        name: Other("not numbers but char") if kind == "char" else matrix(name, shape) for name, shape, kind in listed
    }


def _load(path: Path, name: str) -> Any:
    return scipy.io.loadmat(str(path), appendmat=False, variable_names=[name])[name]


def _dense(path: Path, name: str) -> Array:
    return value.toarray() if scipy.sparse.issparse(value := _load(path, name)) else value


def _container(path: Path, name: str) -> Node:
    return _node(_load(path, name), 0)


def _node(value: Any, depth: int) -> Node:
    if scipy.sparse.issparse(value):
        return numbers(value.shape, value.dtype, value.toarray)
    if depth > MAX_DEPTH or type(value) is not np.ndarray or not value.size:
        return Other("empty, or an object")
    if value.dtype.names:
        structs: list[Node] = [
            {name: _node(item[name], depth + 1) for name in value.dtype.names} for item in value.flat
        ]
        return structs[0] if value.size == 1 else cells(value.shape, structs)
    if value.dtype.kind == "O":
        return cells(value.shape, [_node(item, depth + 1) for item in value.flat])
    return numbers(value.shape, value.dtype, lambda: value)
