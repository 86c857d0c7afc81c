"""A model's variables and Parameters. One that came back through pickle is a second object with the same id."""

from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np

from cvx_mimo._plugin.nodes import dense, key_of
from cvx_mimo._plugin.state import copy_value


class Leaves:
    """As in CVXPY, the first object with an id speaks for all.

    Attributes:
        variables: That object for each variable, by its key.
        has_parameters: Whether there are any.
    """

    def __init__(self, leaves: Iterable[Any]) -> None:
        firsts: dict[int, Any] = {}
        self._copies: dict[int, tuple[Any, Any]] = {}  # each with its first
        for leaf in leaves:
            first = firsts.setdefault(leaf.id, leaf)
            if first is not leaf:
                _require_same_kind(first, leaf)
                self._copies[id(leaf)] = leaf, first
        self.variables = {key_of(leaf): leaf for leaf in firsts.values() if isinstance(leaf, cp.Variable)}
        self.has_parameters = len(self.variables) < len(firsts)

    def update_copies(self) -> None:
        """Gives each copy of a variable the value of the first."""
        for copy, first in self._copies.values():
            if isinstance(copy, cp.Variable):
                copy_value(first, copy)

    def require_parameters_to_agree(self) -> None:
        for copy, first in self._copies.values():
            if isinstance(copy, cp.Parameter) and not np.array_equal(dense(copy.value), dense(first.value)):
                raise ValueError(
                    f"the model holds two copies of the Parameter {first.name()} with different values, as happens "
                    "when a constraint comes back through pickle; build that constraint on the original"
                )


def _require_same_kind(first: Any, other: Any) -> None:
    if isinstance(first, cp.Variable) != isinstance(other, cp.Variable) or first.shape != other.shape:
        raise ValueError(
            f"{first.name()} and {other.name()} differ but have one id, as happens when they are made in different "
            "processes; make all variables and Parameters in one"
        )
