"""The subproblem of all terms that have one rate, which depends on one total power."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from cvx_mimo._conic.product import Sparse
from cvx_mimo._core.arrays import Array
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.solutions import Settings, Solution
from cvx_mimo._plugin.embed.cuts import LADDER, NEAR_CEILING, SHORT_LADDER, Cuts, power_range
from cvx_mimo._plugin.embed.subproblem import Approximation, Visit
from cvx_mimo._plugin.formulation import typical_power
from cvx_mimo._plugin.recognise.terms import Term, TermSolution
from cvx_mimo._solvers.router import solve_each

SAME_POWER = 1e-5
"""Two powers this close, relatively, give tangents that differ by its square, and a secant that is mostly noise."""

NEAR = 0.5  # within this share of the last power, the curvature there describes the capacity well
KINK = 3.0  # unless the slope changes this many times faster, as it does where a cap fills


class Capacities:
    """A `Subproblem` whose v is each term's rate, and then each term's power. A round solves them as one batch."""

    def __init__(self, terms: Sequence[Term], settings: Settings, starts: Sequence[Array | None]) -> None:
        self._terms, self._settings = terms, settings
        self._least = np.array([term.power or 0.0 for term in terms])
        self._most = np.array([term.most_power if term.power is None else term.power for term in terms])
        self._varies = self._least < self._most
        sizes = np.array([(term.channels.H.size, term.channels.energy) for term in terms])
        self._negligible, self._ceiling = power_range(*sizes.T)
        self._most_streams = np.array([term.channels.most_weighted_streams(term.weights) for term in terms])
        self._streams_in_use = self._most_streams
        self._cuts = Cuts.none(len(terms))

        self._typical = np.array([typical_power(term.channels) for term in terms])
        powers = self._typical.clip(self._least, self._most)
        self._solutions = solve_each(self._problems(powers), settings, starts)
        self._add_cuts(powers)

    def guess(self) -> Array:
        rates, powers = self._cuts.value[0], self._cuts.power[0]
        return np.append(np.where(rates > 0, rates, 1), np.where(powers > 0, powers, self._typical))

    def approximate(self, units: Array, unlimited: Array, duals: Array | None = None) -> Approximation:
        count, cuts = len(self._terms), self._cuts
        # With n streams in use, the water level 1/λ rises by 1/n for a unit of power. So −C″ = λ² / n.
        bend = cuts.slope[-1] ** 2 / self._streams_in_use
        worth = np.zeros(count) if duals is None else np.maximum(-duals[:count], 0)
        curvature = scipy.sparse.diags_array(np.append(np.zeros(count), worth * bend), format="csr")

        rungs = np.minimum((LADDER if duals is None else SHORT_LADDER)[:, None] * units[count:], self._most)
        values, slopes = cuts.lowest_at(rungs)
        powers, values, slopes = map(np.vstack, [(rungs, cuts.power), (values, cuts.value), (slopes, cuts.slope)])
        distance = np.abs(powers - powers[-1])
        # A tangent that the curvature already accounts for would stop a Newton step halfway.
        is_foreseen = (distance < NEAR * powers[-1]) & (np.abs(slopes - slopes[-1]) < KINK * bend * distance)
        is_kept = self._varies & (distance > SAME_POWER * powers[-1]) & ~(is_foreseen & (worth > 0))
        is_kept[-1] = True
        points, terms = np.nonzero(is_kept & ~unlimited[:count])
        slopes = np.where(self._varies[terms], slopes[points, terms], 0)
        intercepts = values[points, terms] - slopes * powers[points, terms]

        # Each tangent says rate ≤ intercept + slope · power. The other rows are each power's floor and ceiling.
        varying, limited = np.flatnonzero(self._varies), np.flatnonzero(self._varies & ~unlimited[count:])
        rows = np.tile(np.arange(len(terms)), 2), len(terms) + np.arange(len(varying) + len(limited))
        columns = terms, count + terms, count + varying, count + limited
        entries = -np.ones(len(terms)), slopes, np.ones(len(varying)), -np.ones(len(limited))
        b = np.concatenate([intercepts, np.zeros(len(varying)), np.minimum(self._most, self._ceiling)[limited]])
        A = Sparse((np.concatenate(entries), (np.concatenate(rows), np.concatenate(columns))), (len(b), 2 * count))
        return Approximation(A, b, curvature)

    def hull(self, units: Array) -> None:
        """Any power gives an attained point."""

    def visit(self, v: Array, duals: Array | None = None) -> Visit:
        powers = v[len(self._terms) :]
        powers = np.where(powers < self._negligible, 0, np.minimum(powers, self._ceiling)).clip(self._least, self._most)
        moved = np.flatnonzero(powers != self._cuts.power[-1])
        if len(moved):
            problems = self._problems(powers)
            found = solve_each([problems[index] for index in moved], self._settings)
            by_index = dict(enumerate(self._solutions)) | dict(zip(moved.tolist(), found, strict=True))
            self._solutions = list(by_index.values())
            self._add_cuts(powers)
            self._estimate_streams()
        rates = [solution.value for solution in self._solutions]
        at_ceiling = self._varies & (powers > NEAR_CEILING * self._ceiling)
        return Visit(np.append(rates, powers), bool(at_ceiling.any()), self._solutions)

    def least_cost(self, duals: Array) -> tuple[float, Array]:
        rate_costs, power_costs = duals.reshape(2, -1)
        is_wanted = rate_costs < 0
        worth = np.where(is_wanted, -rate_costs, 1)
        with np.errstate(over="ignore"):
            with_rate = -worth * self._cuts.most_surplus(power_costs / worth, self._least, self._most)
        without_rate = power_costs * np.where(power_costs < 0, self._most, self._least)
        costs = np.where(is_wanted, with_rate, without_rate)
        return float(costs.sum()), np.tile(costs == -np.inf, 2)

    @property
    def floor(self) -> Array:
        return np.append(np.full(len(self._terms), -np.inf), np.zeros(len(self._terms)))

    @property
    def open_ended(self) -> Array:
        return np.append(np.zeros(len(self._terms), bool), self._most == np.inf)

    def freed_by(self, grown: Array) -> Array:
        powers = grown[len(self._terms) :]
        can_earn = self._cuts.slope[-1] > 0
        return np.append(powers & can_earn, powers)

    def write(self, answer: list[Solution], duals: Array) -> list[TermSolution]:
        rate_costs, power_costs = duals.reshape(2, -1)
        worth = np.maximum(-rate_costs, 0)
        # Nothing in the rest holds a constant power, so its dual comes from the term.
        power_duals = np.where(self._varies, power_costs, worth * [solution.marginal for solution in answer])
        return [TermSolution(*each) for each in zip(answer, worth.tolist(), power_duals.tolist(), strict=True)]

    def _problems(self, powers: Array) -> list[Problem]:
        return [term.problem(power) for term, power in zip(self._terms, powers.tolist(), strict=True)]

    def _add_cuts(self, powers: Array) -> None:
        values, slopes = np.array([(each.upper_bound, each.marginal) for each in self._solutions]).T
        self._cuts = self._cuts.plus(powers, values, np.maximum(slopes, 0), self._most_streams)

    def _estimate_streams(self) -> None:
        """From the secant of the water level through the last two solves."""
        (before, power), (slope_before, slope) = self._cuts.power[-2:], self._cuts.slope[-2:]
        with np.errstate(all="ignore"):
            secant = (power - before) / (1 / slope - 1 / slope_before)
        is_clear = (np.abs(slope - slope_before) > SAME_POWER * slope) & (secant > 0)
        self._streams_in_use = np.where(is_clear, np.minimum(secant, self._most_streams), self._streams_in_use)
