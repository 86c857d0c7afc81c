"""How the rounds are getting on, and how the next master is set up in return."""

import numpy as np

from cvx_mimo._conic.program import Program
from cvx_mimo._conic.units import Units
from cvx_mimo._core.arrays import Array
from cvx_mimo._plugin.embed.certificate import NOISE
from cvx_mimo._plugin.embed.evidence import CANCELLATION, largest_product
from cvx_mimo._plugin.embed.growth import STRIDE
from cvx_mimo._plugin.embed.master import Proposal

SETBACKS = 4  # rounds without progress that Newton's method may need to recover from a long step
PATIENCE = 12  # rounds without progress: enough to try finer and coarser units a few times each

PROXIMAL = 1e-3
"""The proximal weight for each unit of the last round's progress, so that a step is at most about 1,000 units."""

LEAST_PROXIMAL = 1e-10  # about the solver's last barrier weight: it keeps a free variable from drifting

BRISK = 5.0  # Newton's method shrinks the rates' shortfall by more than this in a round
NEARLY_ATTAINED = 1e-4  # in units; the user's model is evaluated only when the rates are this close


class Progress:
    """What the last round gained.

    Attributes:
        change: Of the master's objective, in its units.
        violation: The last master's, if it had no point.
        is_growing: Whether its step was a stride.
        is_slow: Whether the rates' shortfall fell by less than Newton's method would make it.
        has_stalled: Whether more rounds in these units would show nothing new.
        stalls: Rounds in a row without progress.
    """

    def __init__(self, cost: Array, accuracy: float) -> None:
        self._cost, self._accuracy = cost, accuracy
        self._least_change = self._shortfall = np.inf
        self._farthest = np.zeros(len(cost))
        self.change, self.stalls = np.inf, 0
        self.violation: float | None = None
        self.is_growing = self.is_slow = self.has_stalled = False

    def note(self, proposal: Proposal, shortfall: float, units: Units) -> None:
        self.change = self._change(proposal, units)
        self.violation = proposal.violation
        self.is_slow = proposal.has_point and shortfall > max(self._shortfall / BRISK, self._accuracy)
        self._shortfall = shortfall
        self.is_growing = bool(np.abs(proposal.step).max() > STRIDE)

        change = max(self.change, shortfall)
        if self.is_growing and self._is_new_ground(proposal.x) and change > NEARLY_ATTAINED:
            self._least_change, self.stalls = np.inf, 0
        elif NOISE < change < self._least_change / 2:
            self._least_change, self.stalls = change, 0
        else:
            self.stalls += 1
        self.has_stalled = change <= NOISE or self.stalls >= SETBACKS

    def _change(self, proposal: Proposal, units: Units) -> float:
        if proposal.violation is None:
            return float(abs(self._cost @ (proposal.x - units.centre)) / units.objective)
        if self.violation is None:
            return 1.0
        return abs(proposal.violation - self.violation)

    def _is_new_ground(self, x: Array) -> bool:
        """Whether some column has never been so large. Long steps to and fro are no growth."""
        before, self._farthest = self._farthest, np.maximum(self._farthest, np.abs(x))
        return bool(np.any(self._farthest > 2 * before))


class Setup:
    """Of the next master.

    Attributes:
        proximal: The weight that bounds its step.
        newton_duals: What the terms' curvature is weighed by; None to leave it out.
    """

    def __init__(self, program: Program, term_columns: Array, units: Units) -> None:
        self._cost, self._terms = program.cost, term_columns
        self.units, self.proximal = units, PROXIMAL
        self.newton_duals: Array | None = None

    @property
    def is_plain(self) -> bool:
        return self.proximal >= PROXIMAL and self.newton_duals is None

    def make_plain(self) -> None:
        self.proximal, self.newton_duals = PROXIMAL, None

    def follow(self, progress: Progress, term_duals: Array) -> None:
        """A long step or a run of setbacks is followed by a master without curvature."""
        self.proximal = float(np.clip(PROXIMAL * progress.change, LEAST_PROXIMAL, PROXIMAL))
        is_set_back = progress.stalls % SETBACKS == SETBACKS - 1
        self.newton_duals = None if progress.is_growing or is_set_back else term_duals

    def recentre(self, proposal: Proposal, dual_sizes: Array, term_duals: Array) -> None:
        x = np.where(np.abs(proposal.x) <= NOISE * self.units.columns, 0, proposal.x)
        if proposal.has_point and self._cost.any():
            of_terms = CANCELLATION * largest_product(term_duals, x[self._terms])
            self.units = self.units.at(x, dual_sizes, max(largest_product(self._cost, x), of_terms))
        else:
            units = self.units.at(x, np.zeros(len(x)), self.units.objective)
            self.units = units._replace(objective=largest_product(self._cost, units.columns) or 1.0)

    def resolve_duals(self, proposal: Proposal, columns: Array, dual_sizes: Array) -> None:
        """Of these masked `columns`, whose equations kept the last duals from proving a bound."""
        self.units = self.units.coarser(columns, dual_sizes, self.units.objective if proposal.has_point else 1.0)
        self.proximal = PROXIMAL
