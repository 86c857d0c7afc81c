"""The master problem: the user's model with each capacity term replaced by a rate variable under its cuts."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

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
        "tol_gap_abs": 1e-10,
        "tol_gap_rel": 1e-10,
        "tol_feas": 1e-10,
        "reduced_tol_gap_abs": 1e-7,
        "reduced_tol_gap_rel": 1e-7,
        "reduced_tol_feas": 1e-7,
    },
    cp.SCS: {"eps_abs": 1e-9, "eps_rel": 1e-9},
    cp.HIGHS: {
        "mip_rel_gap": 1e-9,
        "mip_abs_gap": 1e-9,
        "mip_feasibility_tolerance": 1e-9,
        "primal_feasibility_tolerance": 1e-9,
    },
}


class _ScaledRows(NamedTuple):
    """The master's `constraint` for the masked `rows` of another, each divided by its size; None if there are none."""

    constraint: cp.Constraint | None
    sizes: Any
    rows: Array


class Master:
    """One round's master. Every entry of a variable counts in its own unit, and every row is divided by its size.

    Attributes:
        power: Each term's total power, counted in `units`.
        rate: Each term's rate, counted in `rate_units`.
        scaled: The stand-in for each of the user's other variables, by its `id`, counted in `sizes`.
        objective: To be maximised, counted in ``sizes.objective``.
        constraints: All but the cuts.
    """

    def __init__(self, model: Model, subproblems: Sequence[Subproblem], sizes: Sizes) -> None:
        self.model, self.subproblems, self.sizes = model, subproblems, sizes
        self.units = np.array([sub.unit for sub in subproblems])
        self.rate_units = np.array([sub.rate_unit for sub in subproblems])
        self.power = cp.Variable(len(subproblems))
        self.rate = cp.Variable(len(subproblems))
        most_powers = [min(sub.term.most_power, sub.ceiling) / sub.unit for sub in subproblems]
        self._floor = self.power >= 0
        self._box = self.power <= np.minimum(BOX, most_powers)
        self.constraints = [self._floor, self._box]

        # What takes the place of each input of the model. Covariances become zero, and `power` is added instead.
        self._replacements: dict[int, Any] = dict.fromkeys(model.structure.layout.spans)
        self._power_coefficients: dict[int, list[tuple[int, Array]]] = {}
        self.scaled = {key: self._replace_variable(key, variable) for key, variable in sizes.variables.items()}
        self._replace_terms()

        self.objective = self._rebuild(model.structure.objective) * (model.structure.sign / sizes.objective)
        self._rest = {constraint: self._add_constraint(constraint, rows) for constraint, rows in model.rest.items()}
        self._limit_powers_of_atoms()
        self._require_convex()

    def solve(self, solver: str, *, logarithmic: bool, feasibility_only: bool = False) -> str:
        """Solves under the cuts, with no objective if `feasibility_only`; returns the status."""
        self._cuts_by_term = [sub.cuts_for_master(logarithmic) for sub in self.subproblems]
        self._cuts = [(j, cut) for j, cuts in enumerate(self._cuts_by_term) for cut in cuts]
        self._cuts.sort(key=lambda entry: entry[1].streams)  # tangents last, in the order of their constraints' rows
        self._cut_constraints = self._constraints_of_cuts()
        objective = 0 if feasibility_only else self.objective
        return _solve(objective, self.constraints + self._cut_constraints, solver)

    def largest_powers(self, solver: str) -> Array | None:
        """In units, the powers of largest sum that the rest allows whatever the rates; None if it allows nothing."""
        status = _solve(cp.sum(self.power), self.constraints, solver)
        return self.power.value if status in cp.settings.SOLUTION_PRESENT else None

    def bound(self, term: int, power: float) -> float:
        """The most that the cuts, as the master took them, allow a term."""
        return min(cut.at(power) for cut in self._cuts_by_term[term])

    @property
    def has_duals(self) -> bool:
        return self._floor.dual_value is not None

    def values(self) -> dict[int, Any]:
        """The values of the user's own variables."""
        values = {}
        for key, scaled in self.scaled.items():
            value = np.zeros(scaled.shape) if scaled.value is None else scaled.value
            size = self.sizes.of[key]
            if is_integer(scaled):
                values[key] = np.round(value) + 0.0  # adding zero turns −0.0 into 0.0
            else:
                values[key] = value * (size.max() if issparse(value) else size)
        return values

    def magnitudes(self) -> dict[int, Array]:
        """The absolute values of the user's variables and nonlinear terms."""
        terms = {key: x.value for key, x in self._replacements.items() if x is not None and x.value is not None}
        with np.errstate(all="ignore"):
            return {key: finite(np.abs(dense(value))) for key, value in (terms | self.values()).items()}

    def negligible(self) -> dict[int, Any]:
        """For each input of the model, the size under which the solver cannot tell it from zero. Integers are exact."""
        integers = {key for key, scaled in self.scaled.items() if is_integer(scaled)}
        sizes = {key: size for key, size in self.sizes.of.items() if key not in integers}
        for sub, unit in zip(self.subproblems, self.units, strict=True):
            sizes |= dict.fromkeys(sub.term.variables, unit / sub.term.variable_unit)
        return sizes

    def unpack(self, *, duals: bool) -> list[TermSolution]:
        """Sets the user's variables and adds the duals of the rest; returns each term's solution and duals."""
        for key, value in self.values().items():
            self.sizes.variables[key].save_value(value)
        if duals:
            for constraint, scaled_rows in self._rest.items():
                self._pass_dual_back(scaled_rows, constraint)
            rate_duals, power_duals = self._term_duals()
        else:
            rate_duals, power_duals = np.zeros((2, len(self.subproblems)))
        return [
            TermSolution(sub.solution, rate_dual, power_dual if sub.varies else rate_dual * sub.solution.marginal)
            for sub, rate_dual, power_dual in zip(self.subproblems, rate_duals, power_duals, strict=True)
        ]

    def _replace_variable(self, key: int, variable: cp.Variable) -> cp.Variable:
        """Returns a stand-in that counts in the variable's sizes. Its bounds become rows, to be scaled like any."""
        size = self.sizes.of[key]
        scaled = cp.Variable(variable.shape, **variable.attributes | {"bounds": None})
        replacement = scaled if np.all(size == 1) else cp.multiply(size, scaled)
        self._replacements[key] = replacement
        lower, upper = variable.attributes["bounds"] or (None, None)
        for sign, bound in ((-1, lower), (1, upper)):
            if bound is not None:
                bound = np.broadcast_to(dense(value_of(bound)), variable.shape)
                self._add_rows(sign * (replacement - bound), size + finite(np.abs(bound)), -sign * bound)
        return scaled

    def _replace_terms(self) -> None:
        for j, sub in enumerate(self.subproblems):
            for key, coefficients in sub.term.power_coefficients.items():
                self._power_coefficients.setdefault(key, []).append((j, coefficients))
            # The minimum of one entry is concave like the rate, so CVXPY holds the model to the same rules.
            rate = self.rate_units[j] * cp.min(self.rate[j : j + 1])
            if sub.term.power_argument is not None and not sub.varies:
                rate = cp.Constant(sub.solution.value if sub.cuts else 1.0)  # `explain` solves nothing
            self._replacements |= sub.term.output_values(rate)

    def _limit_powers_of_atoms(self) -> None:
        """``power <= argument`` for each ``cm.sum_capacity``, which loses nothing since capacity rises with power."""
        for j, sub in enumerate(self.subproblems):
            argument = sub.term.power_argument
            if sub.varies and argument is not None:
                excess = sub.unit * self.power[j] - self._rebuild(argument)
                self._add_rows(excess, self.sizes.rows(argument), -argument.offset)

    def _add_rows(
        self, expression: cp.Expression, sizes: Array, offset: Array, rows: Array | None = None, sense: str = "<="
    ) -> _ScaledRows:
        """Adds ``expression <= 0`` or ``== 0``, for those of the masked `rows` that limit anything."""
        sizes = np.broadcast_to(sizes, expression.shape).ravel()
        sizes = np.where(sizes > 0, sizes, 1)
        kept = np.broadcast_to(offset, expression.shape).ravel() != -np.inf
        if rows is not None:
            kept &= rows
        if not kept.any():
            return _ScaledRows(None, sizes, kept)
        flat = cp.reshape(expression, len(kept), order="C")
        scaled = cp.multiply(1 / sizes[kept], flat if kept.all() else flat[kept])
        self.constraints.append(scaled == 0 if sense == "==" else scaled <= 0)
        return _ScaledRows(self.constraints[-1], sizes[kept], kept)

    def _add_constraint(self, constraint: StandardConstraint, rows: Array) -> _ScaledRows:
        if constraint.sense in ("<=", "=="):
            affine = constraint.affine
            return self._add_rows(self._rebuild(affine), self.sizes.rows(affine), affine.offset, rows, constraint.sense)
        size = 1.0
        if constraint.sense == ">>" or isinstance(constraint.original, CONES):  # a cone can be scaled only as a whole
            size = max(self.sizes.rows(argument).max() for argument in constraint.arguments) or 1.0
        arguments = [self._rebuild(argument) / size for argument in constraint.arguments]
        self.constraints.append(constraint.original.copy(arguments))
        return _ScaledRows(self.constraints[-1], size, rows)

    def _rebuild(self, affine: Affine) -> cp.Expression:
        """`affine` in the master's variables."""
        for key, arguments in affine.nonlinear.items():
            if key not in self._replacements:
                self._replacements[key] = self._rebuild_nonlinear(affine.inputs[key], arguments)
        rest = affine.rebuild({key: self._replacements[key] for key in affine.inputs})
        if id(affine) not in self._power_coefficients:
            return cp.Constant(np.zeros(affine.root.shape)) if rest is None else rest
        terms, coefficients = map(np.array, zip(*self._power_coefficients[id(affine)], strict=True))
        flat_powers = (coefficients.T * self.units[terms]) @ self.power[terms]
        powers = cp.reshape(flat_powers, affine.root.shape, order="C")
        return powers if rest is None else powers + rest

    def _rebuild_nonlinear(self, node: Any, arguments: list[Affine]) -> cp.Expression:
        size = self.sizes.of.get(id(node), np.ones(node.shape))
        if type(node).__name__ in EXTREMA:
            return self._rebuild_extremum(node, arguments, size)
        argument_sizes = [self.sizes.rows(argument, offset=False) for argument in arguments]
        return in_units(node, [self._rebuild(argument) for argument in arguments], argument_sizes, size)

    def _rebuild_extremum(self, node: Any, arguments: list[Affine], size: Array) -> cp.Expression:
        """A new variable under each argument of a minimum, or over each of a maximum."""
        sign = EXTREMA[type(node).__name__]
        bound = cp.Variable(node.shape)
        level: cp.Expression = cp.multiply(size, bound)
        if getattr(node, "axis", None) is not None:  # put the reduced axes back, to broadcast against the argument
            shape = node.args[0].shape
            reduced = np.atleast_1d(node.axis) % len(shape)
            size = size.reshape([1 if axis in reduced else length for axis, length in enumerate(shape)])
            level = cp.reshape(level, size.shape, order="C")
        for argument in arguments:
            excess = sign * (level - self._rebuild(argument))
            self._add_rows(excess, self.sizes.rows(argument) + size, -sign * argument.offset)
        # It keeps the curvature, so that CVXPY still refuses an extremum on the wrong side.
        extremum = cp.minimum if sign > 0 else cp.maximum
        return cp.multiply(size.reshape(node.shape), extremum(bound, bound))

    def _constraints_of_cuts(self) -> list[cp.Constraint]:
        """One constraint for the logarithms and one for the tangents, with each cut taken about one unit of power."""
        terms = np.array([j for j, _ in self._cuts])
        values = np.array([cut.at(self.units[j]) for j, cut in self._cuts])
        slopes = np.array([cut.slope_at(self.units[j]) * self.units[j] for j, cut in self._cuts])
        streams = np.array([cut.streams for _, cut in self._cuts])
        constraints = []
        for chosen in (np.flatnonzero(streams < np.inf), np.flatnonzero(streams == np.inf)):
            if not len(chosen):
                continue
            step = self.power[terms[chosen]] - 1
            per_unit = 1 / self.rate_units[terms[chosen]]
            if streams[chosen[0]] < np.inf:
                logarithm = cp.log(1 + cp.multiply(slopes[chosen] / streams[chosen], step))
                rise = cp.multiply(streams[chosen] * per_unit, logarithm)
            else:
                rise = cp.multiply(slopes[chosen] * per_unit, step)
            constraints.append(self.rate[terms[chosen]] <= values[chosen] * per_unit + rise)
        return constraints

    def _pass_dual_back(self, scaled_rows: _ScaledRows, constraint: StandardConstraint) -> None:
        """Gives the user's `constraint` the dual of the master's, in the user's units."""
        scaled, sizes, rows = scaled_rows
        if scaled is None:
            return
        factor = self.sizes.objective / sizes
        if constraint.sense == "other":
            for theirs, ours in zip(constraint.original.dual_variables, scaled.dual_variables, strict=True):
                theirs.save_value(None if ours.value is None else ours.value * factor)
        elif scaled.dual_value is not None:
            if constraint.sense == ">>" and scaled.expr.is_complex():
                factor /= compat.COMPLEX_PSD_DUAL
            constraint.add_row_duals(np.ravel(scaled.dual_value) * factor, rows)

    def _term_duals(self) -> tuple[Array, Array]:
        """By stationarity, a rate's dual is the sum of its cuts' duals, and a power's weights each by its slope."""
        rate_duals, power_duals = np.zeros((2, len(self.subproblems)))
        scaled_duals = np.concatenate([np.ravel(constraint.dual_value) for constraint in self._cut_constraints])
        for (j, cut), scaled_dual in zip(self._cuts, scaled_duals, strict=True):
            dual = scaled_dual * self.sizes.objective / self.rate_units[j]
            rate_duals[j] += dual
            power_duals[j] += dual * cut.slope_at(self.subproblems[j].solution.problem.power)
        power_duals += (self._floor.dual_value - self._box.dual_value) * self.sizes.objective / self.units
        return rate_duals, power_duals

    def _require_convex(self) -> None:
        faults = [
            constraint.name
            for constraint, (scaled, _, _) in self._rest.items()
            if scaled is not None and not scaled.is_dcp()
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
