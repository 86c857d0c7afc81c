"""Solves the master, solves each term at the power that it was given, adds the cuts, and repeats."""

import time
from types import MappingProxyType
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo._core.solution import Settings, Solution
from cvx_mimo._plugin import compat
from cvx_mimo._plugin.embed.cuts import BOX, Subproblem
from cvx_mimo._plugin.embed.master import Master
from cvx_mimo._plugin.embed.sizes import MAX_SHRINK, Sizes, is_integer
from cvx_mimo._plugin.recognise.affine import Values
from cvx_mimo._plugin.recognise.model import Model

MAX_ROUNDS = 200
WELL_SCALED = 30.0
"""The master's answer is trusted only while each unit is within this factor of what the answer suggests."""

MAX_BREACH = 1e-6
IDLE_SHARE = 1e-2  # the unit of a term with no power, against the largest power
LEAST_UNIT = 1e-12  # against a term's typical power


class Outcome(NamedTuple):
    status: str
    rounds: int
    solutions: tuple[Solution, ...] = ()
    """One for each term, if the variables have been set."""
    remark: str = ""
    bound: float = np.nan
    """On the objective, from the last master."""
    sizes: Values = MappingProxyType({})
    """For each input of the model, the size under which it is as good as zero."""


class Rounds:
    def __init__(self, model: Model, settings: Settings, solver: str | None, starts: list[Array | None]) -> None:
        self.model, self.settings = model, settings
        inner = settings._replace(tol=max(settings.tol / 10, 1e-13), max_iters=None, time_limit=np.inf, verbose=False)
        self.cells = [Subproblem(term, inner, start) for term, start in zip(model.terms, starts, strict=True)]
        for cell in self.cells:
            cell.solve()
        self.sizes = Sizes(model, self.cells, {})
        chooses = any(isinstance(statement.original, cp.FiniteSet) for statement in model.rest)
        self.continuous = not (chooses or any(map(is_integer, self.sizes.variables.values())))
        self.solver = solver or (cp.CLARABEL if self.continuous else cp.HIGHS)
        self.logarithmic = self.continuous and compat.has_exponential_cones(self.solver)

    def run(self) -> Outcome:
        deadline = time.perf_counter() + self.settings.time_limit
        max_rounds = MAX_ROUNDS if self.settings.max_iters is None else max(self.settings.max_iters, 1)
        aimless, best, bound = False, -np.inf, np.nan
        solved: Master | None = None
        for count in range(1, max_rounds + 1):
            master = Master(self.model, self.cells, self.sizes)
            status = self._solve(master, aimless)
            if solved is not None and not aimless and status.startswith(cp.UNBOUNDED):
                # Cuts and units cannot unbound a master, so the solver has lost its way.
                return self._finish(solved, cp.OPTIMAL_INACCURATE, count, bound)
            if status in (cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE, cp.settings.INFEASIBLE_OR_UNBOUNDED) and not aimless:
                aimless = True  # the rest is unbounded, if the rates can be met at all
                continue
            if status not in cp.settings.SOLUTION_PRESENT:
                if self._widen(master):
                    continue
                sure = status != cp.INFEASIBLE_INACCURATE and all(cell.all_optimal for cell in self.cells)
                return Outcome(cp.INFEASIBLE if sure else cp.INFEASIBLE_INACCURATE, count)

            solved, bound = master, float(master.objective.value) * master.sizes.objective if not aimless else 0.0
            shortfall = self._cut(master)
            growth, shrinkage = self._rescale(master)
            if self.settings.verbose:
                print(
                    f"round {count:3d}: bound {self.model.structure.sign * bound:.10g}, rates short by {shortfall:.1e}"
                )
            if shortfall <= self.settings.tol and shrinkage <= WELL_SCALED:
                if aimless:
                    return Outcome(cp.UNBOUNDED, count)
                if (runaway := self._runaway()) and bound > best + 1e-7 * master.sizes.objective:
                    return Outcome(cp.UNBOUNDED, count, remark=f"the objective still improves {runaway}")
                # Power that costs nothing may drift upwards; that matters only if it earns something.
                if growth <= WELL_SCALED or bound <= best + 1e-7 * master.sizes.objective:
                    sure = status == cp.OPTIMAL and all(cell.solution.status == "optimal" for cell in self.cells)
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
        try:
            return master.solve(self.solver, logarithmic=False, aimless=aimless)
        except cp.error.SolverError as error:
            need = "a conic solver" if self.continuous else "a mixed-integer solver that takes its cones, such as SCIP"
            raise cp.error.SolverError(
                f"{self.solver} could not solve the master problem; name {need} in solver=. {error}"
            ) from None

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

    def _rescale(self, master: Master) -> tuple[float, float]:
        """Takes the units that the answer suggests; returns the largest factors by which any rose and fell."""
        varying = [cell for cell in self.cells if cell.varies]
        most_power = max((cell.solution.problem.power for cell in varying), default=0.0)
        most_rate = max(cell.solution.value for cell in self.cells)
        for cell in varying:
            idle = IDLE_SHARE * min(most_power, most_rate / (cell.solution.marginal or 1e-200))
            cell.unit = max(cell.solution.problem.power, idle, MAX_SHRINK * cell.unit, LEAST_UNIT * cell.typical)
        self.sizes, old = Sizes(self.model, self.cells, master.seen(), master.sizes), master.sizes
        powers = np.array([cell.unit for cell in self.cells]) / master.units
        ratios = np.concatenate([powers, *(np.ravel(self.sizes.of[key] / old.of[key]) for key in old.variables)])
        return ratios.max(), max(1 / ratios.min(), old.objective / self.sizes.objective)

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
        return bool(held)

    def _runaway(self) -> str:
        """What has grown past any sense, if anything has."""
        if any(cell.varies and cell.solution.problem.power > 0.9 * cell.ceiling for cell in self.cells):
            return "at an SNR of 160 dB"
        return "with a variable past 1e60" * any(self.sizes.of[key].max() > 1e60 for key in self.sizes.variables)

    def _finish(self, master: Master, status: str, count: int, bound: float) -> Outcome:
        duals, remark = self.continuous and master.has_duals, ""
        self.model.write(master.settle(duals=duals), duals=duals)
        solutions = tuple(cell.solution for cell in self.cells)
        # The solver's word is not enough: the user's own constraints must hold, with the rates that are attained.
        floors = master.negligible()
        breach = max(
            self.model.violation([solution.value for solution in solutions], floors), self._overspent(solutions)
        )
        if status == cp.OPTIMAL and breach > max(MAX_BREACH, 1e3 * self.settings.tol):
            status, remark = cp.OPTIMAL_INACCURATE, "the master's point breaks a constraint; tighten any huge bounds"
        return Outcome(status, count, solutions, remark, self.model.structure.sign * bound, floors)

    def _overspent(self, solutions: tuple[Solution, ...]) -> float:
        """By how many units any atom's power exceeds its argument."""
        shown = self.model.output_values([solution.value for solution in solutions])
        supplies = [
            (cell, cell.term.power_argument)
            for cell in self.cells
            if cell.varies and cell.term.power_argument is not None
        ]
        return max(
            (
                (c.solution.problem.power - supply.value(shown).item()) / max(c.unit, np.abs(supply.offset).item())
                for c, supply in supplies
            ),
            default=0.0,
        )
