"""Names for a stored array's axes, and the way from them to ``(..., users, rx, tx)``."""

import math
import re

import numpy as np

from cvx_mimo._core.arrays import Array, double
from cvx_mimo._io.contents import joined

CORE = ("user", "rx", "tx")
LEADING = (
    "draw", "run", "drop", "trial", "sample", "realization", "realisation", "batch", "snapshot", "packet", "frame",
    "subframe", "slot", "time", "symbol", "tone", "frequency", "band", "rb", "prb",
)  # fmt: skip
SYNONYMS = {
    "user": ("ue", "ut", "usr", "terminal", "client", "mobile", "sta"),
    "rx": ("nr", "nrx", "rxant", "ueant", "ueantenna", "utant", "userant", "userantenna"),
    "tx": ("nt", "ntx", "txant", "bsant", "bsantenna"),
    "tone": ("subcarrier", "sc"),
    "frequency": ("freq", "frequencies"),
    "complex": ("reim",),
}
KNOWN = {name: name for name in (*CORE, *LEADING, "complex")} | {
    synonym: name for name, synonyms in SYNONYMS.items() for synonym in synonyms
}
DECORATION = re.compile(r"(index|idx|id|number|no|name|antennas?|s)$")
MAX_AXES = 30


def axis_name(word: str) -> str:
    """The usual name for ``UEs``, ``user_id`` or ``Rx antenna``. An unknown word keeps its letters and digits."""
    plain = re.sub(r"[\W_]", "", word.lower())
    return KNOWN.get(plain) or KNOWN.get(DECORATION.sub("", plain), plain)


def read_axes(axes: str) -> list[str]:
    if not isinstance(axes, str):
        raise TypeError(f'axes must be a string such as "rx tx user", got {axes!r}')
    words = axes.lower().replace(",", " ").split()
    if not all(word.isidentifier() for word in words) or len(words) > MAX_AXES:
        raise ValueError(
            f"axes must give each axis a name, such as user, rx, tx, draw or tone, up to {MAX_AXES}; got {axes!r}"
        )
    names = [axis_name(word) for word in words]
    if "tx" not in names:
        raise ValueError(f"axes must name tx, the base station's antennas; got {axes!r}")

    missing = " or ".join(name for name in CORE if name not in names)
    for word, name in zip(words, names, strict=True):
        if missing and name not in KNOWN:
            raise ValueError(
                f"axes has no {missing}, and {word!r} could mean that. If it does, write {missing}; "
                f"if it counts separate problems, write one of {', '.join(LEADING)}"
            )
        if (first := words[names.index(name)]) != word:
            raise ValueError(f"in axes, {first!r} and {word!r} both mean {name}; to merge them, write {name} twice")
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
