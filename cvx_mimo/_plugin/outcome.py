"""How the solve of a model ended."""

from typing import NamedTuple

import numpy as np

from cvx_mimo._core.solutions import Sharing, Solution


class Outcome(NamedTuple):
    """What `cgp` records in the problem, beyond the variables and the duals.

    Attributes:
        status: One of CVXPY's.
        rounds: For a model that needs no master, its most iterations.
        value: The objective at the variables' values; NaN if they have not been set.
        bound: On the objective, as far as one was proven.
        solutions: One for each capacity term and then for each region, if the variables have been set.
        has_duals: Whether the duals have been set too.
        remark: The text of a warning, if there is more to say than the status.
        algorithm: What solved the cone program, if there was one.
        given: The values of the nodes that CVXPY could evaluate only by another solve, by their key.
    """

    status: str
    rounds: int
    value: float = np.nan
    bound: float = np.nan
    solutions: tuple[Solution | Sharing, ...] = ()
    has_duals: bool = False
    remark: str = ""
    algorithm: str = ""
    given: dict | None = None

    @property
    def has_point(self) -> bool:
        return self.given is not None
