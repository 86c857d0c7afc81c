"""``.npy`` and ``.npz``. Headers are read first, and nothing is ever unpickled."""

import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo._io.contents import Node, member, numbers


def open_npy(path: Path) -> dict[str, Node]:
    return {"H": _array(lambda: path.open("rb"))}


def open_npz(archive: zipfile.ZipFile) -> dict[str, Node]:
    names = [name for name in archive.namelist() if name.endswith(".npy")]
    return {name.removesuffix(".npy"): member(partial(_array, partial(archive.open, name))) for name in names}


def _array(opener: Callable[[], IO[bytes]]) -> Node:
    with opener() as file:
        is_first_version = np.lib.format.read_magic(file) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(file)

    def read() -> Array:
        with opener() as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    return numbers(shape, dtype, read)
