"""What ``--start`` and ``--noise-cov`` read."""

from pathlib import Path
from typing import Any

import numpy as np

from cvx_mimo._commands.output import FORMAT_VERSION
from cvx_mimo._core.arrays import Array
from cvx_mimo._inputs.numbers import is_hermitian
from cvx_mimo._io.contents import Cells, Numbers, Table, entries
from cvx_mimo._io.loading import MAX_BYTES
from cvx_mimo._io.sources import Source, opened
from cvx_mimo._io.tables import read_table


def read_start(path: Path, shapes: list[tuple[int, ...]]) -> Array:
    """The Q that ``--out`` wrote. It takes one of `shapes` if it lacks only the last axes of 1, which MATLAB drops."""
    with opened(path, MAX_BYTES) as source:
        if not {"format_version", "Q"} <= set(source.variables):
            raise ValueError(f"--start needs the Q and format_version that --out writes, but {source.listing()}")
        version, Q = (np.asarray(_read(source, name, "--start")) for name in ("format_version", "Q"))
    if np.any(version > FORMAT_VERSION):
        raise ValueError(f"--start {path} has format version {version.max():g}; upgrade cvx_mimo to read it")
    for shape in shapes:
        if Q.shape + (1,) * (len(shape) - Q.ndim) == shape:
            return Q.reshape(shape)
    return Q


def read_noise_cov(path: Path, count: int, side: int, expected: str) -> Array | list[Array]:
    """``(count, side, side)``; or a list, from cells of unequal size. `expected` says in words whose they are."""
    with opened(path, MAX_BYTES) as source:
        names = ["noise_cov"] if "noise_cov" in source.variables else source.arrays() or list(source.listed())
        if len(names) != 1:
            raise ValueError(f"--noise-cov needs one array, or one called noise_cov, but {source.listing()}")
        stored = _read(source, names[0], "--noise-cov")
    if isinstance(stored, list):
        return np.array(stored) if len({matrix.shape for matrix in stored}) == 1 else stored
    if side == 1 and stored.squeeze().shape in ((), (count,)):
        return np.broadcast_to(stored.reshape(-1, 1, 1), (count, 1, 1))
    if stored.shape == (side, side):
        return np.broadcast_to(stored, (count, side, side))
    if stored.shape == (side, side, count) and not (count == side and is_hermitian(stored)):
        # If both readings of a cube are Hermitian, they are the same array.
        return np.moveaxis(stored, 2, 0)
    if stored.shape == (count, side, side):
        return stored
    raise ValueError(f"--noise-cov must hold {expected}; got {stored.shape}")


def _read(source: Source, name: str, flag: str) -> Any:
    """An array, or a list of them from cells."""
    node = source.variables[name]
    if isinstance(node, Table):
        with source.reading():
            return read_table(node, ["row", "column"], is_shape_known=True)
    leaves: list[Any] = node.items if isinstance(node, Cells) else [node]
    if not all(isinstance(leaf, Numbers) for leaf in leaves) or 16 * entries(node) > MAX_BYTES:
        raise ValueError(f"{flag} needs at most {MAX_BYTES} bytes of numbers in {name!r}, but {source.listing()}")
    with source.reading():
        return [leaf.read() for leaf in leaves] if isinstance(node, Cells) else node.read()
