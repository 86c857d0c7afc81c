"""Names for a stored array's axes, and the way from them to ``(..., users, rx, tx)``."""

import math
import re

import numpy as np

from cvx_mimo._core.arrays import Array, double
from cvx_mimo._io.contents import joined

CORE = ("user", "rx", "tx")
SYNONYMS = {"users": "user", "reim": "complex"}
MAX_AXES = 30


def read_axes(axes: str) -> list[str]:
    if not isinstance(axes, str):
        raise TypeError(f'axes must be a string such as "rx tx user", got {axes!r}')
    names = [SYNONYMS.get(name, name) for name in re.split(r"[\s,]+", axes.lower()) if name]
    if not all(name.isidentifier() for name in names) or len(names) > MAX_AXES:
        raise ValueError(f'axes must be at most {MAX_AXES} plain names, such as "rx tx user"; got {axes!r}')
    if "tx" not in names:
        raise ValueError(f"axes must name tx, the base station's antennas; got {axes!r}")
    return names


def arrange(array: Array, names: list[str]) -> Array:
    """`array` has one axis for each name."""
    if "complex" in names:
        axis = names.index("complex")
        if names.count("complex") > 1 or array.shape[axis] != 2:
            raise ValueError(f"axes may call one axis complex, and it must have length 2; the shape is {array.shape}")
        array, names = joined(*np.moveaxis(array, axis, 0)), names[:axis] + names[axis + 1 :]
    groups = [*dict.fromkeys(name for name in names if name not in CORE), *CORE]
    members = [[axis for axis, name in enumerate(names) if name == group] for group in groups]
    ordered = double(array.transpose([axis for axes in members for axis in axes]))
    return ordered.reshape([math.prod(array.shape[axis] for axis in axes) for axes in members])
