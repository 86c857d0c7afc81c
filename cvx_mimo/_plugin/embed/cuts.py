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


class Cut(NamedTuple):
    """``C(P) <= value + streams · log(1 + slope · (P − power) / streams)``; a tangent if `streams` is infinite."""

    power: float
    value: float
    slope: float
    streams: float

    def at(self, power: float) -> float:
        rise = self.slope * (power - self.power)
        return self.value + (rise if self.streams == np.inf else self.streams * float(np.log1p(rise / self.streams)))

    def slope_at(self, power: float) -> float:
        return self.slope / (1 + self.slope * (power - self.power) / self.streams)

    def tangent(self, power: float) -> "Cut":
        return Cut(power, self.at(power), self.slope_at(power), np.inf)


class Subproblem:
    """A term, the solves made for it so far, and the unit in which the master counts its power."""

    def __init__(self, term: Term, settings: Settings, start: Array | None = None) -> None:
        self.term, self._settings = term, settings._replace(start=start)
        self.cuts: list[Cut] = []
        self.all_optimal = True
        self.typical = typical_power(term.channels)
        self.unit = min(self.typical, term.most_power) or self.typical
        self.ceiling = SNR_RANGE[1] / 100 / term.channels.energy if term.channels.energy else 1e16
        # tr(G Q) = Σ e / (1 + e) over the nonzero eigenvalues e of S − I, so it stays under their number.
        heaviest = 1.0 if term.weights is None else term.weights.max() or 1.0
        self._streams = float(heaviest * term.channels.most_streams)
        self.solution: Solution

    @property
    def varies(self) -> bool:
        return self.term.power is None

    def solve(self, power: float | None = None) -> Solution:
        """Solves the term at `power`, or else at its constant power or its unit, and keeps the cut."""
        if power is None:
            power = self.unit if self.term.power is None else self.term.power
        self.solution = solution = solve_problem(self.term.problem(power), self._settings)
        self._settings = self._settings._replace(start=solution.Q if power else None)
        self.all_optimal &= solution.status == "optimal"
        if self.varies:
            streams = max(self._streams, solution.marginal * power * (1 + 1e-12))
            self.cuts.append(Cut(power, solution.upper_bound, solution.marginal, streams))
        else:
            self.cuts = [Cut(0.0, solution.upper_bound, 0.0, np.inf)]
        return solution

    def stated(self, logarithmic: bool) -> list[Cut]:
        """The cuts as the master can take them."""
        stated, most = [], self.bound(BOX * self.unit)
        for cut in self.cuts:
            if cut.at(0) > 2 * most:  # idle within the box, and large enough to spoil the scaling
                continue
            if logarithmic and cut.slope_at(0) * self.unit > NEARLY_LINEAR * cut.streams:
                stated.append(cut)
            else:
                # A tangent far steeper than the rate's own scale says little, and spoils the scaling.
                steep = cut.slope * self.unit > 1e6 * self.rate_unit
                stated.append(cut.tangent(1e-6 * self.unit if steep else cut.power))
        return stated

    def bound(self, power: float) -> float:
        return min(cut.at(power) for cut in self.cuts)

    @property
    def rate_unit(self) -> float:
        return (self.bound(self.unit) if self.cuts else 0.0) or 1.0
