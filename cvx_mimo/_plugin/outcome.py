"""How the solve of a model ended."""

from typing import NamedTuple

import numpy as np

from cvx_mimo._core.solution import Sharing, Solution


class Outcome(NamedTuple):
    """What `cgp` records in the problem, beyond the variables and the duals.

    Attributes:
        status: One of CVXPY's.
        rounds: For a model that needs no master, its terms' most iterations.
        value: The objective at the variables' values.
        bound: On the objective, as far as one was proven.
        solutions: One for each term and then for each region, if the variables have been set.
        has_duals: Whether the duals have been set too.
        remark: The text of a warning, if there is more to say than the status.
    """

    status: str
    rounds: int
    value: float = np.nan
    bound: float = np.nan
    solutions: tuple[Solution | Sharing, ...] = ()
    has_duals: bool = False
    remark: str = ""
