"""The master problem: the user's model with each capacity term replaced by a rate variable under its cuts."""

import warnings
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.sparse import issparse

from cvx_mimo._core.arrays import Array, finite
from cvx_mimo._plugin import compat
from cvx_mimo._plugin.embed.cuts import BOX, Subproblem
from cvx_mimo._plugin.embed.homogeneous import CONES, EXTREMA, in_units
from cvx_mimo._plugin.embed.sizes import Sizes, is_integer
from cvx_mimo._plugin.errors import NotConvexError, quote
from cvx_mimo._plugin.parameters import value_of
from cvx_mimo._plugin.recognise.affine import Affine, dense
from cvx_mimo._plugin.recognise.constraints import StandardConstraint
from cvx_mimo._plugin.recognise.model import Model
from cvx_mimo._plugin.recognise.terms import TermSolution

# The master is small, so it can afford more accuracy than these solvers aim for by default.
ACCURATE: dict[str, dict[str, float]] = {
    cp.CLARABEL: {
        f"{prefix}tol_{name}": tol
        for prefix, tol in (("", 1e-10), ("reduced_", 1e-7))
        for name in ("gap_abs", "gap_rel", "feas")
    },
    cp.SCS: {"eps_abs": 1e-9, "eps_rel": 1e-9},
    cp.HIGHS: {
        "mip_rel_gap": 1e-9,
        "mip_abs_gap": 1e-9,
        "mip_feasibility_tolerance": 1e-9,
        "primal_feasibility_tolerance": 1e-9,
    },
}


class Master:
    """Every entry of a variable counts in its own unit, and every row is divided by the size of its terms."""

    def __init__(self, model: Model, cells: Sequence[Subproblem], sizes: Sizes) -> None:
        self.model, self.cells, self.sizes = model, cells, sizes
        self.units, self.rate_units = np.array([(cell.unit, cell.rate_unit) for cell in cells]).T
        self.power, self.rate = cp.Variable(len(cells)), cp.Variable(len(cells))
        self._floor = self.power >= 0
        self._box = self.power <= np.minimum(BOX, [min(c.term.most_power, c.ceiling) / c.unit for c in cells])
        self.constraints = [self._floor, self._box]
        self._replacements: dict[int, Any] = dict.fromkeys(model.structure.layout.spans)
        self.scaled = {key: self._in_units(key, variable) for key, variable in sizes.variables.items()}
        self._spending: dict[int, list[tuple[int, Array]]] = {}
        for j, cell in enumerate(cells):
            for site, coefficients in cell.term.power_coefficients.items():
                self._spending.setdefault(site, []).append((j, coefficients))
            # The minimum of one entry is concave like the rate, so CVXPY holds the model to the same rules.
            rate = self.rate_units[j] * cp.min(self.rate[j : j + 1])
            if cell.term.power_argument is not None and not cell.varies:
                rate = cp.Constant(cell.solution.value if cell.cuts else 1.0)
            self._replacements |= cell.term.output_values(rate)

        self.objective = self._rebuild(model.structure.objective) * (model.structure.sign / sizes.objective)
        self._rest = {statement: self._restate(statement, rows) for statement, rows in model.rest.items()}
        for j, cell in enumerate(cells):
            if cell.varies and cell.term.power_argument is not None:
                excess = cell.unit * self.power[j] - self._rebuild(cell.term.power_argument)
                self._add_rows(excess, sizes.rows(cell.term.power_argument), -cell.term.power_argument.offset)
        self._require_convex()

    def solve(self, solver: str, *, logarithmic: bool, aimless: bool = False) -> str:
        """Solves under the cuts, for any feasible point if `aimless`; returns the status."""
        self._stated = [cell.stated(logarithmic) for cell in self.cells]
        self._cuts = [(j, cut) for j, cuts in enumerate(self._stated) for cut in cuts]
        self._cuts.sort(key=lambda entry: entry[1].streams)
        self._cut_constraints = self._state_cuts()
        return _solve(0 if aimless else self.objective, self.constraints + self._cut_constraints, solver)

    def powers_within_reach(self, solver: str) -> Array | None:
        """In units, the powers that the rest allows whatever the rates; None if it allows nothing."""
        status = _solve(cp.sum(self.power), self.constraints, solver)
        return self.power.value if status in cp.settings.SOLUTION_PRESENT else None

    def bound(self, term: int, power: float) -> float:
        """The most that the cuts, as they were stated, allow a term."""
        return min(cut.at(power) for cut in self._stated[term])

    @property
    def has_duals(self) -> bool:
        return self._floor.dual_value is not None

    def values(self) -> dict[int, Any]:
        """The values of the user's own variables."""
        values = {key: np.zeros(x.shape) if x.value is None else x.value for key, x in self.scaled.items()}
        for key, value in values.items():
            size, is_whole = self.sizes.of[key], is_integer(self.scaled[key])
            values[key] = np.round(value) + 0.0 if is_whole else value * (size.max() if issparse(value) else size)
        return values

    def seen(self) -> dict[int, Array]:
        """The magnitudes of the user's variables and nonlinear terms."""
        terms = {key: x.value for key, x in self._replacements.items() if x is not None and x.value is not None}
        with np.errstate(all="ignore"):
            return {key: finite(np.abs(dense(value))) for key, value in (terms | self.values()).items()}

    def negligible(self) -> dict[int, Any]:
        """For each input of the model, the size under which the solver cannot tell it from zero. Integers are exact."""
        sizes = {
            key: size
            for key, size in self.sizes.of.items()
            if key not in self.scaled or not is_integer(self.scaled[key])
        }
        for cell, unit in zip(self.cells, self.units, strict=True):
            sizes |= dict.fromkeys(cell.term.variables, unit / cell.term.variable_unit)
        return sizes

    def settle(self, *, duals: bool) -> list[TermSolution]:
        """Sets the user's variables and credits the duals of the rest; returns each term's answer and prices."""
        for key, value in self.values().items():
            self.sizes.variables[key].save_value(value)
        rate_prices, power_prices = np.zeros((2, len(self.cells)))
        if duals:
            for statement, restated in self._rest.items():
                self._credit(statement, *restated)
            multipliers = np.concatenate([np.ravel(constraint.dual_value) for constraint in self._cut_constraints])
            for (j, cut), multiplier in zip(self._cuts, multipliers, strict=True):
                price = multiplier * self.sizes.objective / self.rate_units[j]
                rate_prices[j] += price
                power_prices[j] += price * cut.slope_at(self.cells[j].solution.problem.power)
            power_prices += (self._floor.dual_value - self._box.dual_value) * self.sizes.objective / self.units
        return [
            TermSolution(cell.solution, rate_price, power_price if cell.varies else rate_price * cell.solution.marginal)
            for cell, rate_price, power_price in zip(self.cells, rate_prices, power_prices, strict=True)
        ]

    def _in_units(self, key: int, variable: cp.Variable) -> cp.Variable:
        size, scaled = self.sizes.of[key], cp.Variable(variable.shape, **variable.attributes | {"bounds": None})
        self._replacements[key] = whole = scaled if np.all(size == 1) else cp.multiply(size, scaled)
        for side, bound in zip((-1, 1), variable.attributes["bounds"] or (None, None), strict=True):
            if bound is not None:
                bound = np.broadcast_to(dense(value_of(bound)), variable.shape)
                self._add_rows(side * (whole - bound), size + finite(np.abs(bound)), -side * bound)
        return scaled

    def _add_rows(
        self, expression: cp.Expression, sizes: Array, offset: Array, rows: Any = True, sense: str = "<="
    ) -> tuple[cp.Constraint | None, Array, Array]:
        """Adds ``expression <= 0`` or ``== 0`` for those `rows` that limit anything. Returns it, sizes and rows."""
        sizes, offset = (np.broadcast_to(array, expression.shape).ravel() for array in (sizes, offset))
        kept, sizes = rows & (offset != -np.inf), np.where(sizes > 0, sizes, 1)
        if not kept.any():
            return None, sizes, kept
        flat = cp.reshape(expression, len(kept), order="C")
        scaled = cp.multiply(1 / sizes[kept], flat if kept.all() else flat[kept])
        self.constraints.append(scaled == 0 if sense == "==" else scaled <= 0)
        return self.constraints[-1], sizes[kept], kept

    def _extremum(self, node: Any, arguments: list[Affine], size: Array) -> cp.Expression:
        side, bound = EXTREMA[type(node).__name__], cp.Variable(node.shape)
        level: cp.Expression = cp.multiply(size, bound)
        if getattr(node, "axis", None) is not None:
            size = size.reshape(
                [
                    1 if axis in np.atleast_1d(node.axis) % node.args[0].ndim else n
                    for axis, n in enumerate(node.args[0].shape)
                ]
            )
            level = cp.reshape(level, size.shape, order="C")
        for argument in arguments:
            self._add_rows(
                side * (level - self._rebuild(argument)), self.sizes.rows(argument) + size, -side * argument.offset
            )
        # It keeps the curvature, so that CVXPY still refuses an extremum on the wrong side.
        return cp.multiply(size.reshape(node.shape), (cp.minimum if side > 0 else cp.maximum)(bound, bound))

    def _rebuild(self, affine: Affine) -> cp.Expression:
        for key, arguments in affine.nonlinear.items():
            if key not in self._replacements:
                node, size = affine.inputs[key], self.sizes.of.get(key, np.ones(affine.inputs[key].shape))
                if type(node).__name__ in EXTREMA:
                    self._replacements[key] = self._extremum(node, arguments, size)
                else:
                    sizes = [self.sizes.rows(argument, offset=False) for argument in arguments]
                    self._replacements[key] = in_units(node, list(map(self._rebuild, arguments)), sizes, size)
        rest = affine.rebuild({key: self._replacements[key] for key in affine.inputs})
        if id(affine) not in self._spending:
            return cp.Constant(np.zeros(affine.root.shape)) if rest is None else rest
        terms, coefficients = map(np.array, zip(*self._spending[id(affine)], strict=True))
        spent = cp.reshape((coefficients.T * self.units[terms]) @ self.power[terms], affine.root.shape, order="C")
        return spent if rest is None else spent + rest

    def _restate(self, statement: StandardConstraint, rows: Array) -> tuple[cp.Constraint | None, Any, Array]:
        if statement.sense in ("<=", "=="):
            affine = statement.affine
            return self._add_rows(self._rebuild(affine), self.sizes.rows(affine), affine.offset, rows, statement.sense)
        is_cone = statement.sense == ">>" or isinstance(statement.original, CONES)
        size = (max(self.sizes.rows(part).max() for part in statement.arguments) or 1.0) if is_cone else 1.0
        self.constraints.append(statement.original.copy([self._rebuild(part) / size for part in statement.arguments]))
        return self.constraints[-1], size, rows

    def _credit(self, statement: StandardConstraint, constraint: cp.Constraint | None, size: Any, rows: Array) -> None:
        factor = self.sizes.objective / size
        if constraint is not None and statement.sense == "other":
            for theirs, ours in zip(statement.original.dual_variables, constraint.dual_variables, strict=True):
                theirs.save_value(None if ours.value is None else ours.value * factor)
        elif constraint is not None and constraint.dual_value is not None:
            if statement.sense == ">>" and constraint.expr.is_complex():
                factor /= compat.COMPLEX_PSD_DUAL
            statement.add_row_duals(np.ravel(constraint.dual_value) * factor, rows)

    def _state_cuts(self) -> list[cp.Constraint]:
        terms = np.array([j for j, _ in self._cuts])
        units, rate_units = self.units[terms], self.rate_units[terms]
        value, slope = np.array(
            [(cut.at(u), cut.slope_at(u) * u) for (_, cut), u in zip(self._cuts, units, strict=True)]
        ).T
        streams = np.array([cut.streams for _, cut in self._cuts])
        constraints = []
        for chosen in (np.flatnonzero(streams < np.inf), np.flatnonzero(streams == np.inf)):
            if len(chosen):
                step, per_unit = self.power[terms[chosen]] - 1, 1 / rate_units[chosen]
                if streams[chosen[0]] < np.inf:
                    logarithm = cp.log(1 + cp.multiply(slope[chosen] / streams[chosen], step))
                    rise = cp.multiply(streams[chosen] * per_unit, logarithm)
                else:
                    rise = cp.multiply(slope[chosen] * per_unit, step)
                constraints.append(self.rate[terms[chosen]] <= value[chosen] * per_unit + rise)
        return constraints

    def _require_convex(self) -> None:
        faults = [
            s.name for s, (constraint, _, _) in self._rest.items() if constraint is not None and not constraint.is_dcp()
        ]
        if not self.objective.is_concave():
            faults.append(f"the objective {quote(self.model.structure.objective.root)}")
        if not all(constraint.is_dcp() for constraint in self.constraints):
            faults.append("the power of a cm.sum_capacity, or the argument of a minimum or maximum,")
        if faults:
            raise NotConvexError(
                f"{faults[0]} does not follow the DCP rules; rates are concave, and need a concave power"
            )


def _solve(objective: Any, constraints: list[cp.Constraint], solver: str) -> str:
    problem = cp.Problem(cp.Maximize(objective), constraints)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # its status says the same
        problem.solve(solver=solver, **ACCURATE.get(solver, {}))
    # Clarabel's reduced tolerances are set tightly enough for an answer.
    return str(cp.OPTIMAL if solver == cp.CLARABEL and problem.status == cp.OPTIMAL_INACCURATE else problem.status)
