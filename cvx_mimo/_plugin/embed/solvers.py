"""Hands a scaled program to a solver: to Clarabel directly, which saves most of a round, or to any through CVXPY."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse

from cvx_mimo._core.arrays import Array
from cvx_mimo._plugin import compat
from cvx_mimo._plugin.embed.cones import Cones, Sparse
from cvx_mimo._plugin.embed.program import Program
from cvx_mimo._plugin.errors import StructureError

# The master is small, so it can afford more accuracy than these solvers aim for by default.
ACCURATE: dict[str, dict[str, Any]] = {
    cp.CLARABEL: {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11, "chordal_decomposition_enable": False},
    cp.SCS: {"eps_abs": 1e-10, "eps_rel": 1e-10},
    cp.HIGHS: {
        "mip_rel_gap": 1e-9,
        "mip_abs_gap": 1e-9,
        "mip_feasibility_tolerance": 1e-9,
        "primal_feasibility_tolerance": 1e-9,
        "dual_feasibility_tolerance": 1e-9,
    },
}

CAREFUL: dict[str, dict[str, Any]] = {cp.CLARABEL: {"static_regularization_constant": 1e-11, "max_step_fraction": 0.9}}
"""For a second try: shorter steps, and a regularisation that stays under the master's least proximal weight."""

USABLE_RESIDUAL = 1e-4
"""A solver that gives up this near a solution has still shown where to look, and the answer is tested anyway."""

BOX = 1e3
"""Without a quadratic term, a step stays within this many units."""


class Found(NamedTuple):
    """A solver's point and duals; an integer solver has no duals."""

    x: Array
    z: Array


class Solver(NamedTuple):
    """An installed solver, with the user's options for it."""

    name: str = cp.CLARABEL
    options: Mapping[str, Any] = {}
    verbose: bool = False

    def lacks(self, cones: Cones, *, integer: bool) -> str | None:
        """What it cannot take of such a program, if anything."""
        kinds = compat.cones_of(self.name, integer=integer)
        needs = {
            "integers": integer and not kinds,
            "second-order cones": len(cones.lengths) and cp.SOC not in kinds,
            "semidefinite cones": len(cones.sides) and cp.PSD not in kinds,
            "exponential cones": cones.exponential_rows.size and cp.ExpCone not in kinds,
            "power cones": len(cones.alphas) and cp.PowCone3D not in kinds,
        }
        return next((name for name, is_lacking in needs.items() if is_lacking), None)

    def require(self, cones: Cones, *, integer: bool) -> None:
        lack = self.lacks(cones, integer=integer)
        if lack is not None:
            raise StructureError(f"the rest of the model has {lack}, which {self.name} cannot take; leave solver= out")

    def careful(self) -> "Solver":
        return self._replace(options=CAREFUL.get(self.name, {}) | dict(self.options))

    def solve(self, program: Program, hessian: Sparse) -> Found | None:
        """Minimises the objective plus ``xᵀ hessian x / 2``; None if that fails, for whatever reason."""
        if self.name == cp.CLARABEL:
            return self._solve_by_clarabel(program, hessian)
        x = cp.Variable(len(program.cost))
        objective, box = program.cost @ x, []
        if compat.takes_quadratic_objective(self.name):
            objective += cp.quad_form(x, hessian, assume_PSD=True) / 2
        else:
            objective += hessian.diagonal().min(where=hessian.diagonal() > 0, initial=1) * cp.norm1(x)
            box = [cp.norm_inf(x) <= BOX]
        blocks = list(_constraints(program, x))
        status = self._solve_by_cvxpy(objective, [constraint for constraint, _ in blocks] + box)
        if status not in cp.settings.SOLUTION_PRESENT:
            return None
        z = np.zeros(len(program.b))
        for constraint, arguments in blocks:
            for dual, (rows, factors) in zip(constraint.dual_variables, arguments, strict=True):
                np.add.at(z, rows, factors * np.reshape(dual.value, rows.shape))
        return Found(x.value, _unrotation(program).T @ z)

    def solve_in_integers(self, program: Program, whole: Array) -> tuple[str, Array | None]:
        """The status, and the point if there is one."""
        x = cp.Variable(len(program.cost), integer=(whole,))
        status = self._solve_by_cvxpy(program.cost @ x, [constraint for constraint, _ in _constraints(program, x)])
        return status, x.value

    def _options(self) -> dict[str, Any]:
        # SCS takes `eps` for both of its tolerances.
        defaults = {} if "eps" in self.options else ACCURATE.get(self.name, {})
        return defaults | dict(self.options)

    def _solve_by_cvxpy(self, objective: cp.Expression, constraints: list[cp.Constraint]) -> str:
        problem = cp.Problem(cp.Minimize(objective), constraints)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # its status says the same
            try:
                problem.solve(solver=self.name, verbose=self.verbose, **self._options())
            except cp.error.SolverError:
                return str(cp.SOLVER_ERROR)
        return str(problem.status)

    def _solve_by_clarabel(self, program: Program, hessian: Sparse) -> Found | None:
        cones, unrotation = program.cones, _unrotation(program)
        kinds = [
            clarabel.ZeroConeT(cones.equalities),
            *map(clarabel.SecondOrderConeT, cones.lengths),
            *map(clarabel.PSDTriangleConeT, cones.sides),
            *(clarabel.ExponentialConeT() for _ in cones.exponential_rows[0]),
            *map(clarabel.PowerConeT, cones.alphas),
            clarabel.NonnegativeConeT(len(program.b) - cones.end),
        ]
        data = scipy.sparse.triu(hessian, format="csc"), program.cost, -(unrotation @ program.A).tocsc()
        settings = compat.clarabel_settings(self.verbose, self._options())
        solver = clarabel.DefaultSolver(*data, unrotation @ program.b, kinds, settings)
        try:
            found = solver.solve()
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException:  # a panic in Rust is no `Exception`
            return None
        x, z = np.array(found.x), np.array(found.z)
        is_usable = "Infeasible" not in str(found.status) and max(found.r_prim, found.r_dual) < USABLE_RESIDUAL
        return Found(x, unrotation.T @ z) if is_usable and np.isfinite(np.append(x, z)).all() else None


def _unrotation(program: Program) -> Sparse:
    """Takes the program's rows to those of ordinary second-order cones."""
    halves = np.ones(len(program.b))
    halves[np.add.outer(program.cones.second_order_starts, [0, 1])] = 0.5
    return program.cones.rotation(len(halves)) * halves


def _constraints(program: Program, x: cp.Variable) -> Iterator[tuple[cp.Constraint, list[tuple[Array, Any]]]]:
    """The program's constraints; and for each one's arguments, their rows and the factor from dual to row."""
    cones, unrotation = program.cones, _unrotation(program)
    A, b = unrotation @ program.A, unrotation @ program.b

    def entries(rows: Array) -> cp.Expression:
        return cp.reshape(A[rows.ravel()] @ x + b[rows.ravel()], rows.shape, order="C")

    if cones.equalities:
        rows = np.arange(cones.equalities)
        yield entries(rows) == 0, [(rows, -1)]
    if len(b) > cones.end:
        rows = np.arange(cones.end, len(b))
        yield entries(rows) >= 0, [(rows, 1)]
    for length in np.unique(cones.lengths):
        rows = cones.second_order_starts[cones.lengths == length] + np.arange(length)[:, None]
        yield cp.SOC(entries(rows[0]), entries(rows[1:])), [(rows[0], 1), (rows[1:], 1)]
    for all_rows, factors in cones.matrices():
        for rows in all_rows:
            yield cp.multiply(factors, entries(rows)) >> 0, [(rows, factors)]
    if cones.exponential_rows.size:
        yield cp.ExpCone(*map(entries, cones.exponential_rows)), [(rows, 1) for rows in cones.exponential_rows]
    if cones.power_rows.size:
        yield cp.PowCone3D(*map(entries, cones.power_rows), cones.alphas), [(rows, 1) for rows in cones.power_rows]
