"""Solves the master, solves each term at the power that it was given, adds the cuts, and repeats."""

import time
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvx_mimo._inputs.numbers import Array
from cvx_mimo._inputs.problem import Settings
from cvx_mimo._plugin import compat
from cvx_mimo._plugin.embed.cuts import BOX, Cell
from cvx_mimo._plugin.embed.master import Master
from cvx_mimo._plugin.embed.sizes import Sizes, is_integer
from cvx_mimo._plugin.recognise.model import Model
from cvx_mimo._result import Result

MAX_ROUNDS = 200
WELL_SCALED = 30.0
"""The master's answer is trusted only while each unit is within this factor of what the answer suggests."""

MAX_SHRINK = 1e-4  # of a unit in one round: a smaller value is the solver's noise
IDLE_SHARE = 1e-2  # the unit of a term with no power, against the largest power
LEAST_UNIT = 1e-12  # against a term's typical power


class Outcome(NamedTuple):
    status: str
    rounds: int
    results: tuple[Result, ...] = ()
    """One for each term, if the variables have been set."""
    remark: str = ""
    bound: float = np.nan
    """On the objective, from the last master."""
    sizes: Sizes | None = None


class Rounds:
    def __init__(self, model: Model, settings: Settings, solver: str | None, starts: list[Array | None]) -> None:
        self.model, self.settings = model, settings
        inner = settings._replace(tol=max(settings.tol / 10, 1e-13), max_iters=None, time_limit=np.inf, verbose=False)
        self.cells = [Cell(term, inner, start) for term, start in zip(model.terms, starts, strict=True)]
        for cell in self.cells:
            cell.solve()
        self.sizes = Sizes(model, self.cells, {})
        self.objective_size = self._objective_size()
        self.continuous = not any(map(is_integer, self.sizes.variables.values()))
        self.solver = (solver or (cp.CLARABEL if self.continuous else cp.HIGHS)).upper()
        self.logarithmic = self.continuous and compat.has_exponential_cones(self.solver)

    def run(self) -> Outcome:
        deadline = time.perf_counter() + self.settings.time_limit
        max_rounds = MAX_ROUNDS if self.settings.max_iters is None else max(self.settings.max_iters, 1)
        aimless, best, solved = False, -np.inf, None
        for count in range(1, max_rounds + 1):
            master = Master(self.model, self.cells, self.sizes, self.objective_size)
            status = self._solve(master, aimless)
            if status in (cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE, cp.settings.INFEASIBLE_OR_UNBOUNDED) and not aimless:
                aimless = True  # the rest is unbounded, if the rates can be met at all
                continue
            if status not in cp.settings.SOLUTION_PRESENT:
                if self._widen(master):
                    continue
                sure = status != cp.INFEASIBLE_INACCURATE and all(cell.all_optimal for cell in self.cells)
                return Outcome(cp.INFEASIBLE if sure else cp.INFEASIBLE_INACCURATE, count)

            solved, bound = master, float(master.objective.value) * master.objective_size if not aimless else 0.0
            shortfall = self._cut(master)
            growth, shrinkage = self._rescale(master, bound)
            if self.settings.verbose:
                print(f"round {count:3d}: bound {self.model.outline.sign * bound:.10g}, rates short by {shortfall:.1e}")
            if shortfall <= self.settings.tol and shrinkage <= WELL_SCALED:
                if aimless:
                    return Outcome(cp.UNBOUNDED, count)
                if self._at_ceiling() and bound > best + 1e-7 * master.objective_size:
                    return Outcome(cp.UNBOUNDED, count, remark="the objective still improves at an SNR of 160 dB")
                # Power that costs nothing may drift upwards; that matters only if it earns something.
                if growth <= WELL_SCALED or bound <= best + 1e-7 * master.objective_size:
                    sure = status == cp.OPTIMAL and all(cell.result.status == "optimal" for cell in self.cells)
                    return self._finish(master, cp.OPTIMAL if sure else cp.OPTIMAL_INACCURATE, count, bound)
                best = bound
            if time.perf_counter() >= deadline:
                break
        if solved is None or aimless:
            raise cp.error.SolverError(f"no point that meets the constraints was found in {count} rounds")
        return self._finish(solved, cp.USER_LIMIT, count, bound)

    def _solve(self, master: Master, aimless: bool) -> str:
        if self.logarithmic:
            try:
                if (status := master.solve(self.solver, logarithmic=True, aimless=aimless)) != cp.USER_LIMIT:
                    return status
            except cp.error.SolverError:
                pass  # tangents bound the same rates, and are easier on the solver
        return master.solve(self.solver, logarithmic=False, aimless=aimless)

    def _cut(self, master: Master) -> float:
        """Solves each term at its new power; returns the largest share of a promised rate that is not attained."""
        shortfall = 0.0
        for j, cell in enumerate(self.cells):
            if cell.varies:
                power = min(float(master.power.value[j]) * cell.unit, cell.term.most_power, cell.ceiling)
                power = power if power > 1e-14 * cell.unit else 0.0
                # The solver's own rounding may promise a little more than its cuts allow.
                promised = min(master.rate.value[j] * master.rate_units[j], master.bound(j, power))
                attained = cell.solve(power).upper_bound
                shortfall = max(shortfall, (promised - attained) / max(attained, IDLE_SHARE * master.rate_units[j]))
        return shortfall

    def _rescale(self, master: Master, bound: float) -> tuple[float, float]:
        """Takes the units that the answer suggests; returns the largest factors by which any rose and fell."""
        varying = [cell for cell in self.cells if cell.varies]
        largest = max((cell.result.power for cell in varying), default=0.0)
        for cell in varying:
            idle = min(cell.typical, IDLE_SHARE * largest)
            cell.unit = max(cell.result.power, idle, MAX_SHRINK * cell.unit, LEAST_UNIT * cell.typical)
        self.sizes = Sizes(self.model, self.cells, master.seen())
        # A large penalty that the answer avoids must not set the scale of the objective.
        most, offset = self._objective_size(), self.model.outline.sign * self.model.outline.objective.offset.real.item()
        self.objective_size = min(max(abs(bound - offset), MAX_SHRINK * most), most)
        ratios = [cell.unit / unit for cell, unit in zip(self.cells, master.units, strict=True)]
        ratios += [self.sizes.of[key] / master.sizes.of[key] for key in self.sizes.variables]
        return max(ratios), max(1 / min(ratios), master.objective_size / self.objective_size)

    def _widen(self, master: Master) -> bool:
        """After an infeasible master: raises the units of the powers that its box may have held back."""
        reach = master.powers_within_reach(self.solver)
        held = [
            (cell, power)
            for cell, power in zip(self.cells, np.zeros(len(self.cells)) if reach is None else reach, strict=True)
            if cell.varies and power > 2
        ]
        if reach is None:  # a constraint may demand more power than the box allows
            held = [
                (cell, BOX)
                for cell in self.cells
                if cell.varies and cell.unit * BOX < min(cell.ceiling, cell.term.most_power)
            ]
        for cell, power in held:
            cell.unit *= power
        self.sizes = Sizes(self.model, self.cells, {})
        self.objective_size = self._objective_size()
        return bool(held)

    def _at_ceiling(self) -> bool:
        return any(cell.varies and cell.result.power > 0.9 * cell.ceiling for cell in self.cells)

    def _objective_size(self) -> float:
        return self.sizes.largest_term(self.model.outline.objective, offset=False) or 1.0

    def _finish(self, master: Master, status: str, count: int, bound: float) -> Outcome:
        duals = self.continuous and master.has_duals
        self.model.write(master.settle(duals=duals), duals=duals)
        results = tuple(cell.result for cell in self.cells)
        return Outcome(status, count, results, "", self.model.outline.sign * bound, master.sizes)
