"""What all results share: their words, how they print, and how one with leading axes is taken apart."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import numpy as np

from cvx_mimo._core.arrays import Array, frozen, taken
from cvx_mimo._core.problems import Problem


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Answer:
    """A result. Those of many problems have fields that lead with the problems' axes."""

    value: Any

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._facts())})"

    def _facts(self) -> list[str]:
        if isinstance(self.value, np.ndarray):
            return [f"shape={self.value.shape}"]
        return [f"value={self.value:.9g} nats ({self.value / math.log(2):.6g} bits)"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Certified(Answer):
    """A result with a proof: ``value <= optimum <= upper_bound``, whatever the status.

    Attributes:
        upper_bound: No feasible point attains more.
        status: As for a `Result`.
        iterations: What ``max_iters`` limits.
        algorithm: What ran.
    """

    upper_bound: Any
    status: Any
    iterations: Any
    algorithm: Any

    def _facts(self) -> list[str]:
        if isinstance(self.status, np.ndarray):
            return [*super()._facts(), f"{np.count_nonzero(self.status == 'optimal')} of {self.status.size} optimal"]
        gap = self.upper_bound - self.value
        return [self.status, *super()._facts(), f"gap={gap:.1e}", f"iterations={self.iterations}"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Indexed(Answer):
    """A result that may hold many problems. An index then gives the result of one, or of fewer."""

    @classmethod
    def of_each(cls, answers: Sequence[Any], problems: Problem) -> Self:
        """From the result of each of the `problems`, in their flat order."""

        def stacked(name: str) -> Any:
            each = [getattr(answer, name) for answer in answers]
            if not isinstance(each[0], Problem):
                return None if each[0] is None else shaped(np.array(each), problems.shape)
            powers = shaped(np.array([problem.power for problem in each]), problems.shape)
            channels = problems.channels._replace(H=problems.H.copy())
            weights = None if each[0].weights is None else problems.weights
            return Problem(channels, problems.limits._replace(power=powers), weights)  # type: ignore[arg-type]

        return cls(**{field.name: stacked(field.name) for field in fields(cls)})

    @property
    def shape(self) -> tuple[int, ...]:
        """The leading axes; none for a single problem."""
        return np.shape(self.value)

    def __bool__(self) -> bool:
        return 0 not in self.shape

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError(f"this {type(self).__name__} holds a single problem")
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: Any) -> Self:
        return type(self)(**self._fields_at(index))

    def _fields_at(self, index: Any) -> dict[str, Any]:
        if not isinstance(self.value, np.ndarray):
            raise TypeError(f"this {type(self).__name__} holds a single problem")
        positions = self._positions[index]

        def own(field: Any) -> Any:
            if isinstance(field, Problem):
                return field.take(positions)
            if not isinstance(field, np.ndarray):
                return field
            part = taken(field, self.shape, positions, field.ndim - len(self.shape))
            return frozen(part) if isinstance(part, np.ndarray) else part

        return {field.name: own(getattr(self, field.name)) for field in fields(self)}

    @cached_property
    def _positions(self) -> Array:
        return np.arange(math.prod(self.shape)).reshape(self.shape)


def shaped(flat: Array, shape: tuple[int, ...]) -> Array:
    """Read-only, with these axes in place of the first. Words that were kept as objects become text."""
    if flat.dtype.kind == "O":
        flat = np.full(len(flat), flat[0]) if len(flat) and np.all(flat == flat[0]) else flat.astype(str)
    return frozen(flat.reshape(shape + flat.shape[1:]))


def shaped_or_plain(flat: Array, shape: tuple[int, ...]) -> Any:
    """The same, but a single problem's number or word is a plain one."""
    array = shaped(flat, shape)
    return array if array.ndim else array.item()
