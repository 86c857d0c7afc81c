"""How objects are pickled. This is the only module that a pickle names, so the others are free to move.

A pickle holds a call of `restore` or of `blank`, with a name that is fixed here for good and the format's version.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

FORMAT_VERSION = 3

Kind = TypeVar("Kind", bound=type)

_kinds: dict[str, type] = {}


def stored_as(name: str) -> Callable[[Kind], Kind]:
    """A dataclass or a named tuple is stored as its named fields. Any other class is stored with its state."""

    def register(kind: Kind) -> Kind:
        def reduce(self: Any, protocol: int) -> Any:
            if type(self) is not kind:  # a user's own subclass
                return object.__reduce_ex__(self, protocol)
            if isinstance(self, tuple):
                return restore, (name, FORMAT_VERSION, self._asdict())  # type: ignore[attr-defined]
            if dataclasses.is_dataclass(self):
                fields = {key: getattr(self, field) for key, field in _field_names(kind).items()}
                return restore, (name, FORMAT_VERSION, fields)
            return blank, (name, FORMAT_VERSION), self.__getstate__()

        _kinds[name] = kind
        kind.__reduce_ex__ = reduce  # type: ignore[method-assign, assignment]
        return kind

    return register


def restore(name: str, version: int, fields: dict[str, Any]) -> Any:
    kind = _kind(name, version)
    if issubclass(kind, tuple):
        return kind(**fields)
    for value in fields.values():
        if isinstance(value, np.ndarray):
            value.setflags(write=False)
    names = _field_names(kind)
    return kind(**{names[key]: value for key, value in fields.items()})


def blank(name: str, version: int) -> Any:
    """For pickle to fill in. The objects of a CVXPY model refer to one another, so none can be made whole."""
    return object.__new__(_kind(name, version))


def _kind(name: str, version: int) -> type:
    if version > FORMAT_VERSION or name not in _kinds:
        raise ValueError(f"this {name} has format version {version}; upgrade cvx_mimo to open it")
    return _kinds[name]


def _field_names(kind: type) -> dict[str, str]:
    """By the names under which they are stored."""
    return {field.name.lstrip("_"): field.name for field in dataclasses.fields(kind)}
