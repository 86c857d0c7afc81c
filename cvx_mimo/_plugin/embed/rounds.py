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

TERM_TOL_FACTOR = 10  # terms are solved this much more tightly than the model, so that their gaps do not stall it
LEAST_TERM_TOL = 1e-13  # rounding error prevents a proof of less
LEAST_PROGRESS = 1e-7  # against the objective's size; less is within the master's tolerance
MAX_VIOLATION = 1e-6  # of a constraint at an optimal point, against its terms
VIOLATION_PER_TOL = 1e3  # a loose `tol` allows this many times itself instead

ZERO_POWER = 1e-14  # against its unit; less is the master's rounding error
IDLE_SHARE = 1e-2  # the unit of a term with no power, against the largest power
LEAST_UNIT = 1e-12  # against a term's typical power
ROOM_TO_GROW = 2  # if the rest allows a power more units than this, its unit may be what holds it back
NEAR_CEILING = 0.9  # a power over this share of its ceiling has run away
HUGE_VARIABLE = 1e60  # and so has a variable of this size
TINY = 1e-200  # keeps a division by zero finite

MAYBE_UNBOUNDED = (cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE, cp.settings.INFEASIBLE_OR_UNBOUNDED)


class Outcome(NamedTuple):
    """How the solve of a model ended.

    Attributes:
        status: One of CVXPY's.
        rounds: For a model that needs no master, its terms' most iterations.
        solutions: One for each term, if the variables have been set.
        remark: The text of a warning, if there is more to say than the status.
        bound: On the objective, from the last master.
        sizes: For each input of the model, the size under which it is as good as zero.
    """

    status: str
    rounds: int
    solutions: tuple[Solution, ...] = ()
    remark: str = ""
    bound: float = np.nan
    sizes: Values = MappingProxyType({})


class Rounds:
    """The cutting-plane loop for one solve of a larger model.

    Attributes:
        sizes: The units for the next master.
        continuous: Whether the model has no integer variable and no finite set.
        solver: The master's.
        logarithmic: Whether it can take the cuts as they are, and not only their tangents.
    """

    def __init__(self, model: Model, settings: Settings, solver: str | None, starts: list[Array | None]) -> None:
        self.model, self.settings = model, settings
        term_tol = max(settings.tol / TERM_TOL_FACTOR, LEAST_TERM_TOL)
        term_settings = settings._replace(tol=term_tol, max_iters=None, time_limit=np.inf, verbose=False)
        self.subproblems = [
            Subproblem(term, term_settings, start) for term, start in zip(model.terms, starts, strict=True)
        ]
        for sub in self.subproblems:
            sub.solve()
        self._varying = [sub for sub in self.subproblems if sub.varies]
        self.sizes = Sizes(model, self.subproblems, {})
        has_finite_set = any(isinstance(constraint.original, cp.FiniteSet) for constraint in model.rest)
        has_integer = any(map(is_integer, self.sizes.variables.values()))
        self.continuous = not (has_finite_set or has_integer)
        self.solver = solver or (cp.CLARABEL if self.continuous else cp.HIGHS)
        self.logarithmic = self.continuous and compat.has_exponential_cones(self.solver)

    def run(self) -> Outcome:
        """Solves the model, and sets its variables and duals if there is an answer."""
        deadline = time.perf_counter() + self.settings.time_limit
        # Even `max_iters=0` gets a round, since there is no point to return before one.
        max_rounds = MAX_ROUNDS if self.settings.max_iters is None else max(self.settings.max_iters, 1)
        feasibility_only = False
        last_solved: Master | None = None
        bound = np.nan  # from `last_solved`
        attained = -np.inf  # the last bound whose rates were attained
        for count in range(1, max_rounds + 1):
            master = Master(self.model, self.subproblems, self.sizes)
            status = self._solve(master, feasibility_only)
            if status in MAYBE_UNBOUNDED and not feasibility_only:
                if last_solved is not None and status.startswith(cp.UNBOUNDED):
                    # Cuts and units cannot unbound a master, so the solver has lost its way.
                    return self._finish(last_solved, cp.OPTIMAL_INACCURATE, count, bound)
                feasibility_only = True  # the rest is unbounded, if the rates can be met at all
                continue
            if status not in cp.settings.SOLUTION_PRESENT:
                if self._widen_box(master):
                    continue
                sure = status != cp.INFEASIBLE_INACCURATE and all(sub.all_optimal for sub in self.subproblems)
                return Outcome(cp.INFEASIBLE if sure else cp.INFEASIBLE_INACCURATE, count)

            last_solved = master
            bound = 0.0 if feasibility_only else float(master.objective.value) * master.sizes.objective
            shortfall = self._add_cuts(master)
            growth, shrinkage = self._rescale(master)
            if self.settings.verbose:
                signed_bound = self.model.structure.sign * bound
                print(f"round {count:3d}: bound {signed_bound:.10g}, rates short by {shortfall:.1e}")
            if shortfall <= self.settings.tol and shrinkage <= WELL_SCALED:
                if feasibility_only:
                    return Outcome(cp.UNBOUNDED, count)
                improves = bound > attained + LEAST_PROGRESS * master.sizes.objective
                runaway = self._runaway()
                if improves and runaway:
                    return Outcome(cp.UNBOUNDED, count, remark=f"the objective still improves {runaway}")
                # Power that costs nothing may drift upwards; that matters only if it earns something.
                if growth <= WELL_SCALED or not improves:
                    sure = status == cp.OPTIMAL and all(sub.solution.status == "optimal" for sub in self.subproblems)
                    return self._finish(master, cp.OPTIMAL if sure else cp.OPTIMAL_INACCURATE, count, bound)
                attained = bound
            if time.perf_counter() >= deadline:
                break
        if last_solved is None or feasibility_only:
            raise cp.error.SolverError(f"no point that meets the constraints was found in {count} rounds")
        return self._finish(last_solved, cp.USER_LIMIT, count, bound)

    def _solve(self, master: Master, feasibility_only: bool) -> str:
        if self.logarithmic:
            try:
                status = master.solve(self.solver, logarithmic=True, feasibility_only=feasibility_only)
                if status != cp.USER_LIMIT:
                    return status
            except cp.error.SolverError:
                pass  # tangents bound the same rates, and are easier on the solver
        try:
            return master.solve(self.solver, logarithmic=False, feasibility_only=feasibility_only)
        except cp.error.SolverError as error:
            need = "a conic solver" if self.continuous else "a mixed-integer solver that takes its cones, such as SCIP"
            raise cp.error.SolverError(
                f"{self.solver} could not solve the master problem; name {need} in solver=. {error}"
            ) from None

    def _add_cuts(self, master: Master) -> float:
        """Solves each term at its new power; returns the largest share of a promised rate that is not attained."""
        shortfall = 0.0
        for j, sub in enumerate(self.subproblems):
            if sub.varies:
                power = min(float(master.power.value[j]) * sub.unit, sub.term.most_power, sub.ceiling)
                power = power if power > ZERO_POWER * sub.unit else 0.0
                # The solver's own rounding may promise a little more than its cuts allow.
                promised = min(master.rate.value[j] * master.rate_units[j], master.bound(j, power))
                attained = sub.solve(power).upper_bound
                scale = max(attained, IDLE_SHARE * master.rate_units[j])
                shortfall = max(shortfall, (promised - attained) / scale)
        return shortfall

    def _rescale(self, master: Master) -> tuple[float, float]:
        """Takes the units that the answer suggests; returns the largest factors by which any rose and fell."""
        most_power = max((sub.solution.problem.power for sub in self._varying), default=0.0)
        most_rate = max(sub.solution.value for sub in self.subproblems)
        for sub in self._varying:
            power_for_most_rate = most_rate / (sub.solution.marginal or TINY)
            idle = IDLE_SHARE * min(most_power, power_for_most_rate)
            sub.unit = max(sub.solution.problem.power, idle, MAX_SHRINK * sub.unit, LEAST_UNIT * sub.typical)
        old = master.sizes
        self.sizes = Sizes(self.model, self.subproblems, master.magnitudes(), old)
        power_ratios = np.array([sub.unit for sub in self.subproblems]) / master.units
        variable_ratios = [np.ravel(self.sizes.of[key] / old.of[key]) for key in old.variables]
        ratios = np.concatenate([power_ratios, *variable_ratios])
        growth = ratios.max()
        shrinkage = max(1 / ratios.min(), old.objective / self.sizes.objective)
        return growth, shrinkage

    def _widen_box(self, master: Master) -> bool:
        """After an infeasible master: raises the units of any powers that its box may have held back, and says so."""
        powers = master.largest_powers(self.solver)
        if powers is None:  # a constraint may demand more power than the box allows
            factors = {sub: BOX for sub in self._varying if sub.unit * BOX < min(sub.ceiling, sub.term.most_power)}
        else:
            by_term = zip(self.subproblems, powers, strict=True)
            factors = {sub: power for sub, power in by_term if sub.varies and power > ROOM_TO_GROW}
        for sub, factor in factors.items():
            sub.unit *= factor
        self.sizes = Sizes(self.model, self.subproblems, {})
        return bool(factors)

    def _runaway(self) -> str | None:
        """What has grown past any sense, if anything has."""
        if any(sub.solution.problem.power > NEAR_CEILING * sub.ceiling for sub in self._varying):
            return "at an SNR of 160 dB"
        if any(self.sizes.of[key].max() > HUGE_VARIABLE for key in self.sizes.variables):
            return "with a variable past 1e60"
        return None

    def _finish(self, master: Master, status: str, count: int, bound: float) -> Outcome:
        duals = self.continuous and master.has_duals
        self.model.write(master.unpack(duals=duals), duals=duals)
        solutions = tuple(sub.solution for sub in self.subproblems)

        # The solver's word is not enough: the user's own constraints must hold, with the rates that are attained.
        rates = [solution.value for solution in solutions]
        negligible = master.negligible()
        violation = max(self.model.violation(rates, negligible), self._excess_power(rates))
        remark = ""
        if status == cp.OPTIMAL and violation > max(MAX_VIOLATION, VIOLATION_PER_TOL * self.settings.tol):
            status = cp.OPTIMAL_INACCURATE
            remark = "the master's point breaks a constraint; tighten any huge bounds"
        return Outcome(status, count, solutions, remark, self.model.structure.sign * bound, negligible)

    def _excess_power(self, rates: list[float]) -> float:
        """By how many units the power of any ``cm.sum_capacity`` exceeds its argument."""
        outputs = self.model.output_values(rates)
        excesses = []
        for sub in self._varying:
            argument = sub.term.power_argument
            if argument is not None:
                excess = sub.solution.problem.power - argument.value(outputs).item()
                excesses.append(excess / max(sub.unit, np.abs(argument.offset).item()))
        return max(excesses, default=0.0)
