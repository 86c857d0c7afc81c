"""What all the runs of one solve share, and how each of them ends."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvx_mimo._conic.program import Program
from cvx_mimo._conic.units import Units
from cvx_mimo._core.arrays import Array
from cvx_mimo._core.monitor import Clock
from cvx_mimo._core.solutions import Settings
from cvx_mimo._plugin.embed.certificate import Bound, Certifier
from cvx_mimo._plugin.embed.rest import Rest
from cvx_mimo._plugin.embed.solvers import Solver
from cvx_mimo._plugin.embed.subproblem import Subproblem, Visit
from cvx_mimo._plugin.proof import ACCURACY


class Point(NamedTuple):
    """A point of the rest, with the terms solved there, and the integers that it was `fixed` at."""

    x: Array
    visit: Visit
    fixed: Array


class Verdict(NamedTuple):
    """How the solve of a program ended.

    Attributes:
        status: One of CVXPY's.
        remark: The text of a warning, if there is more to say than the status.
        value: The objective at `point`, if that has been shown to be feasible.
        bound: The last that was proven.
        allowance: The gap that counts as closed.
        direction: In which the points kept growing at no cost, if they did.
        needs_inner_point: Whether `point` uses slack that may hide a small term, so that there may be no point at all.
    """

    status: str
    units: Units
    remark: str = ""
    point: Point | None = None
    value: float = np.inf
    bound: Bound | None = None
    allowance: float = 0.0
    direction: Array | None = None
    needs_inner_point: bool = False

    @property
    def is_proven(self) -> bool:
        return self.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED)


class Decomposition:
    """What all the rounds of one solve share, and their limits.

    Attributes:
        solver: The one that the user named for continuous programs, if any.
        rounds: How many masters have been solved, and how many steps have been taken on a whole program.
        algorithm: The last solver that ran.
        first_units: Guessed from the model alone. Later ones follow a solver's point, and so share its errors.
    """

    def __init__(
        self, rest: Rest, subproblem: Subproblem, solver: Solver | None, settings: Settings, clock: Clock
    ) -> None:
        self.rest, self.subproblem, self.solver, self.settings = rest, subproblem, solver, settings
        self._clock, self.accuracy = clock, max(settings.tol, ACCURACY)
        self.rounds, self.algorithm = 0, ""
        self.first_units: Units | None = None

    @property
    def time_left(self) -> float:
        return self._clock.time_left

    @property
    def is_out_of_limits(self) -> bool:
        """Even ``max_iters=0`` gets a round, since there is no point to return before one."""
        return self.rounds > 0 and self._clock.limit_reached(self.rounds) is not None

    def units_around(self, program: Program, term_sizes: Array) -> Units:
        known = np.zeros(len(program.cost))
        known[self.rest.term_columns], known[self.rest.whole_columns] = term_sizes, 1
        return Units.guess(program, known)

    def certifier(self, program: Program, accuracy: float) -> Certifier:
        return Certifier(program, self.subproblem, self.rest.term_columns, accuracy)
