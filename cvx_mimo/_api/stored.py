"""How results are pickled."""

import dataclasses
from typing import Any

import numpy as np

FORMAT_VERSION = 2


class Stored:
    """A frozen dataclass that pickles as its fields and a format version. What it computes on demand is left out."""

    def __getstate__(self) -> dict[str, Any]:
        names = [field.name for field in dataclasses.fields(self)]  # type: ignore[arg-type]
        return {"format_version": FORMAT_VERSION} | {name: getattr(self, name) for name in names}

    def __setstate__(self, state: dict[str, Any]) -> None:
        fields = dict(state)
        if (version := fields.pop("format_version", 1)) > FORMAT_VERSION:
            raise ValueError(f"this {type(self).__name__} has format version {version}; upgrade cvx_mimo to open it")
        for value in fields.values():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)
        vars(self).update(fields)
