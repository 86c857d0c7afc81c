"""What the master knows of one capacity term: concave bounds that hold at every power."""

from typing import NamedTuple

import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo._core.problem import SNR_RANGE
from cvx_mimo._core.solution import Settings, Solution
from cvx_mimo._plugin.formulation import typical_power
from cvx_mimo._plugin.recognise.terms import Term
from cvx_mimo._solvers.router import solve_problem

BOX = 1e3
"""Powers stay within this many units. No ray proves a logarithm unbounded, so a solver would not notice."""

NEARLY_LINEAR = 1e-3
"""A logarithm whose argument moves by less than this would drown in the solver's tolerances."""

STEEP = 1e6
"""A tangent that rises by more rate units than this over a unit of power says little, and spoils the scaling."""

MAX_SNR = SNR_RANGE[1] / 100  # 160 dB, safely inside what the solvers accept
DOMAIN_MARGIN = 1e-12  # keeps the argument of a cut's logarithm positive at zero power, despite rounding


class Cut(NamedTuple):
    """``C(P) <= value + streams · log(1 + slope · (P − power) / streams)``; a tangent if `streams` is infinite."""

    power: float
    value: float
    slope: float
    streams: float

    def at(self, power: float) -> float:
        rise = self.slope * (power - self.power)
        if self.streams == np.inf:
            return self.value + rise
        return self.value + self.streams * float(np.log1p(rise / self.streams))

    def slope_at(self, power: float) -> float:
        return self.slope / (1 + self.slope * (power - self.power) / self.streams)

    def tangent(self, power: float) -> "Cut":
        """A weaker cut, since a concave function lies under its tangents."""
        return Cut(power, self.at(power), self.slope_at(power), np.inf)


class Subproblem:
    """A capacity term, solved at the powers that the master proposes.

    Attributes:
        cuts: One from each solve.
        solution: From the last solve.
        all_optimal: Whether every solve met its tolerance.
        unit: The power in which the master counts this term's.
        typical: The power that gives an average link an ordinary SNR.
        ceiling: The power that gives `MAX_SNR`.
    """

    def __init__(self, term: Term, settings: Settings, start: Array | None = None) -> None:
        self.term, self._settings = term, settings._replace(start=start)
        self.cuts: list[Cut] = []
        self.all_optimal = True
        self.typical = typical_power(term.channels)
        self.unit = min(self.typical, term.most_power) or self.typical
        self.ceiling = MAX_SNR / (term.channels.energy or 1.0)
        # tr(G Q) = Σ e / (1 + e) over the nonzero eigenvalues e of S − I, so it stays under their number.
        heaviest = 1.0 if term.weights is None else term.weights.max() or 1.0
        self._streams = float(heaviest * term.channels.most_streams)
        self.solution: Solution

    @property
    def varies(self) -> bool:
        """Whether the master chooses its power."""
        return self.term.power is None

    @property
    def rate_unit(self) -> float:
        """The rate in which the master counts this term's: the bound at one unit of power."""
        if not self.cuts:
            return 1.0
        return self.bound(self.unit) or 1.0

    def solve(self, power: float | None = None) -> Solution:
        """Solves the term at `power`, or else at its constant power or its unit, and keeps the cut."""
        if power is None:
            power = self.unit if self.term.power is None else self.term.power
        self.solution = solution = solve_problem(self.term.problem(power), self._settings)
        self._settings = self._settings._replace(start=solution.Q if power else None)
        self.all_optimal &= solution.status == "optimal"
        if self.varies:
            streams = max(self._streams, solution.marginal * power * (1 + DOMAIN_MARGIN))
            self.cuts.append(Cut(power, solution.upper_bound, solution.marginal, streams))
        else:
            self.cuts = [Cut(0.0, solution.upper_bound, 0.0, np.inf)]
        return solution

    def cuts_for_master(self, logarithmic: bool) -> list[Cut]:
        """The cuts as the master can take them: as tangents, unless `logarithmic` and curved enough."""
        cuts = []
        most_in_box = self.bound(BOX * self.unit)
        for cut in self.cuts:
            if cut.at(0) > 2 * most_in_box:  # inactive within the box, and large enough to spoil the scaling
                continue
            if logarithmic and cut.slope_at(0) * self.unit > NEARLY_LINEAR * cut.streams:
                cuts.append(cut)
            elif cut.slope * self.unit > STEEP * self.rate_unit:
                cuts.append(cut.tangent(1 / STEEP * self.unit))  # a little further on, where it is less steep
            else:
                cuts.append(cut.tangent(cut.power))
        return cuts

    def bound(self, power: float) -> float:
        """The most that the cuts allow at `power`."""
        return min(cut.at(power) for cut in self.cuts)
