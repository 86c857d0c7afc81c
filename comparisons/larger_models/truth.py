"""Solves the twin, and scores any point of the subject on it."""

from itertools import product

import cvxpy as cp
import numpy as np
import scipy.sparse
from reference import dagger, interval

LEAST_SCALE = 0.1
"""The main term of a twin's cost is near 1 at the anchor. An optimum near zero is judged against this much."""
AGREEMENT = 5e-8
"""How well a twin's answers must agree, relative to the scale."""
TOLERANCES = (1e-11, 1e-10, 1e-9)
SOLVES = [(1.0, {}), (7.0, {"equilibrate_enable": False, "max_step_fraction": 0.9})]
"""A factor on the objective, and Clarabel's settings. The two solves take different paths."""


class UnreliableTwin(Exception):
    """The twin's answer cannot serve as the truth."""


def solve_tightly(problem, settings):
    """The value, which is ∞ if there is no point, at the tightest tolerance that Clarabel reaches."""
    for tol in TOLERANCES:
        for variable in problem.variables():
            variable.value = None  # CVXPY's `sum_largest` crashes when it starts from a value
        try:
            problem.solve(cp.CLARABEL, warm_start=False, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol, **settings)
        except cp.SolverError:
            continue
        except ValueError as error:  # CVXPY cannot compile a concave norm beside a complex variable
            raise UnreliableTwin("not compiled") from error
        if problem.status in (cp.OPTIMAL, cp.INFEASIBLE):
            return problem.solution.opt_val
    raise UnreliableTwin("inaccurate")


def least_cost(model, factor, settings):
    """Over all values of the whole numbers. The twin's variables are left at the best point."""
    problem = cp.Problem(cp.Minimize(factor * model.twin_cost()), model.twin_rows + model.inner_rows)

    def cost_of(values):
        for choice, value in zip(model.choices, values, strict=True):
            choice.tried.value = value
        return solve_tightly(problem, settings) / factor

    patterns = product(*(choice.values for choice in model.choices))
    return cost_of(min(patterns, key=cost_of) if model.choices else ())


def solve_twin(model):
    return confirmed(model, [least_cost(model, factor, settings) for factor, settings in SOLVES])


def confirmed(model, costs):
    """The least cost and the size of its terms. The solves must agree, and the exact capacities bear them out."""
    if np.isinf(costs).all():
        return np.inf, 1.0
    if np.isinf(costs).any():
        raise UnreliableTwin("two statuses")
    distance = move_into_domains(model)
    for group in model.capacities:
        sites_and_powers = list(zip(group.sites, group.powers.value, strict=True))
        if not all(site.cell.is_exact_at(power) for site, power in sites_and_powers):
            raise UnreliableTwin("beyond the quadrature")
        exact = [site.cell.capacity(power) for site, power in sites_and_powers] / group.usual_rates
        group.rates.value = np.clip(group.rates.value, 0, np.maximum(exact, 0))
    scale = max(sum(abs(weight * cost.twin.value) for weight, cost in model.costs), LEAST_SCALE)
    if not np.ptp([*costs, model.twin_cost().value]) <= AGREEMENT * scale < np.inf:
        raise UnreliableTwin("two values")
    if not np.max([distance, worst_row(model)]) <= AGREEMENT:
        raise UnreliableTwin("an infeasible point")
    return float(costs[0]), float(scale)


def move_into_domains(model):
    """Rounds whole numbers and lifts nonnegative variables to zero. Returns the longest move."""
    moves = [0.0]
    for link in model.links:
        if link.is_nonneg:
            moves.append(-np.min(link.twin.value))
            link.twin.value = np.maximum(link.twin.value, 0)
    for choice in model.choices:
        values = choice.variable.value.copy()
        distances = np.abs(choice.values - values[choice.index])
        moves.append(distances.min())
        values[choice.index] = choice.values[distances.argmin()]
        choice.variable.value = values
    return max(moves)


def worst_row(model):
    """The largest violation, relative to the row's sides where they exceed 1. NaN outside an atom's domain."""
    violations = [0.0]
    for row in model.twin_rows + model.loose_rows:
        if isinstance(row, cp.PSD):  # its `violation` sees only the real part
            matrix = row.expr.value
            violations.append(-np.linalg.eigvalsh(matrix + dagger(matrix))[0] / 2)
            continue
        left, right = (np.nan_to_num(np.abs(side.value)) for side in row.args)
        violations.append(np.max(np.abs(row.residual) / np.maximum(1, np.maximum(left, right))))
    return np.max(violations)


def value_in(problem, expression):
    """A pickled row holds copies of its variables, and a solver need only fill those that the problem lists."""
    listed = {variable.id: variable for variable in problem.variables()}
    if isinstance(expression, cp.Variable):
        value = listed[expression.id].value
        return value.toarray() if scipy.sparse.issparse(value) else value
    for variable in expression.variables():
        variable.save_value(listed[variable.id].value)
    return expression.value


def attained_rate(problem, site, power):
    """The rate at this power, or of the covariances if the subject has them, and how far those break their limits."""
    cell = site.cell
    if site.covariances is None:
        return cell.capacity(power), 0.0
    Q = np.array([value_in(problem, q) for q in site.covariances]) / site.power_unit
    eigenvalues, beams = np.linalg.eigh(Q)
    nearest = (beams * np.maximum(eigenvalues, 0)[:, None]) @ beams.conj().swapaxes(1, 2)
    spent = np.maximum(eigenvalues, 0).sum(axis=1)
    over_caps = 0.0 if cell.user_power is None else np.max(spent - cell.user_power)
    violation = max(np.abs(Q - nearest).max(), (spent.sum() - power) / max(power, 1), over_caps)
    return interval(cell.H, nearest, spent.sum(), weights=cell.weights)[0], violation


def score(model, problem):
    """The twin's cost at the subject's point, and the worst violation there."""
    for link in model.links:
        value = value_in(problem, link.stated)
        if value is None or not np.isfinite(value).all():
            return np.nan, np.inf
        link.twin.save_value(np.asarray(value / link.unit))
    violations = [move_into_domains(model), *(check() for check in model.checks)]
    for group in model.capacities:
        sites_and_powers = zip(group.sites, group.powers.value, strict=True)
        rates, excesses = np.array([attained_rate(problem, site, power) for site, power in sites_and_powers]).T
        group.rates.value = np.maximum(rates, 0) / group.usual_rates
        violations.append(excesses.max())
    return float(model.twin_cost().value), float(np.max([*violations, worst_row(model)]))
