"""Hands a scaled program to a solver: to our own, to Clarabel directly, or to any through CVXPY."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse

from cvx_mimo._conic import method
from cvx_mimo._conic.cones.log_det import LogDet
from cvx_mimo._conic.cones.power import Power
from cvx_mimo._conic.cones.second_order import SecondOrder
from cvx_mimo._conic.cones.semidefinite import Semidefinite
from cvx_mimo._conic.product import Product, Sparse
from cvx_mimo._conic.program import Program
from cvx_mimo._conic.real_form import real_form
from cvx_mimo._core.arrays import Array
from cvx_mimo._core.hermitian import triangle_layout
from cvx_mimo._plugin import compat
from cvx_mimo._plugin.errors import StructureError
from cvx_mimo._plugin.solver_options import dual_bound, with_limits

INTERIOR_POINT = method.NAME

# The master is small, so it can afford more accuracy than these solvers aim for by default.
FINE = 1e-11
ACCURATE: dict[str, dict[str, Any]] = {
    cp.CLARABEL: {"tol_gap_abs": FINE, "tol_gap_rel": FINE, "tol_feas": FINE, "chordal_decomposition_enable": False},
    cp.SCS: {"eps_abs": 1e-10, "eps_rel": 1e-10},
    cp.HIGHS: {
        "mip_rel_gap": 1e-9,
        "mip_abs_gap": 1e-9,
        "mip_feasibility_tolerance": 1e-9,
        "primal_feasibility_tolerance": 1e-9,
        "dual_feasibility_tolerance": 1e-9,
    },
    cp.SCIPY: {"scipy_options": {"mip_rel_gap": 1e-9}},
}

CAREFUL: dict[str, dict[str, Any]] = {cp.CLARABEL: {"static_regularization_constant": 1e-11, "max_step_fraction": 0.9}}
"""For a second try: shorter steps, and a regularisation that stays under the master's least proximal weight."""

AFTER_A_JAM = {"max_step_fraction": 0.8, "equilibrate_enable": False}
"""With a few logarithms among thousands of rows, Clarabel can run into a cone's wall in its first steps."""

USABLE_RESIDUAL = 1e-4
"""A solver that gives up this near a solution has still shown where to look, and the answer is tested anyway."""

BOX = 1e3
"""Without a quadratic term, a step stays within this many units."""

LEAST_SECONDS = 0.1  # even with no time left, a solver gets enough to return a point

CVXPY_KINDS = {SecondOrder: cp.SOC, Semidefinite: cp.PSD, LogDet: cp.ExpCone, Power: cp.PowCone3D}


class Found(NamedTuple):
    """A solver's point and duals."""

    x: Array
    z: Array


class Solver(NamedTuple):
    """An installed solver or our own, with the user's options for it."""

    name: str
    options: Mapping[str, Any] = {}
    verbose: bool = False

    def lacks(self, cones: Product, *, integer: bool) -> str | None:
        """What it cannot take of such a program, if anything."""
        kinds = compat.cones_of(self.name, integer=integer)
        if integer and not kinds:
            return "integers"
        lacking = (cone for cone, _ in cones.batches if CVXPY_KINDS[type(cone)] not in kinds or _is_log_det(cone))
        return next((cone.name for cone in lacking), None)

    def is_for(self, cones: Product, *, integer: bool) -> bool:
        """Not for log_dets, which only our own method takes whole. Any other lack is an error."""
        if any(_is_log_det(cone) for cone, _ in cones.batches):
            return False
        if lack := self.lacks(cones, integer=integer):
            raise StructureError(f"the rest of the model has {lack}, which {self.name} cannot take; leave solver= out")
        return True

    def careful(self) -> "Solver":
        return self._replace(options=CAREFUL.get(self.name, {}) | dict(self.options))

    def solve(self, program: Program, hessian: Sparse, seconds: float) -> Found | None:
        """Minimises the objective plus ``xᵀ hessian x / 2``; None if that fails, for whatever reason."""
        if self.name == INTERIOR_POINT:
            return _solve_by_interior_point(program, hessian, seconds)
        program, to_real_rows = real_form(program)
        solve = self._solve_by_clarabel if self.name == cp.CLARABEL else self._solve_by_cvxpy
        found = solve(program, hessian, self._options(seconds))
        return None if found is None else Found(found.x, found.z @ to_real_rows)

    def solve_in_integers(self, program: Program, whole: Array, seconds: float) -> tuple[Array | None, float]:
        """Its best point, and the bound that it proves: +∞ if there is no point, and −∞ if it has none."""
        x, (program, _) = cp.Variable(len(program.cost), integer=(whole,)), real_form(program)
        problem = cp.Problem(cp.Minimize(program.cost @ x), [constraint for constraint, _ in _constraints(program, x)])
        found = self._run(problem, self._options(seconds))
        if found is None:
            return None, -np.inf
        return x.value, np.inf if found.status == cp.INFEASIBLE else dual_bound(self.name, found.attr)

    def _options(self, seconds: float) -> dict[str, Any]:
        # SCS takes `eps` for both of its tolerances.
        defaults = {} if "eps" in self.options else ACCURATE.get(self.name, {})
        return with_limits(self.name, defaults | dict(self.options), max(seconds, LEAST_SECONDS))

    def _run(self, problem: cp.Problem, options: dict[str, Any]) -> Any:
        try:
            return compat.solve_quietly(problem, self.name, self.verbose, options)
        except cp.error.SolverError:
            return None

    def _solve_by_cvxpy(self, program: Program, hessian: Sparse, options: dict[str, Any]) -> Found | None:
        x = cp.Variable(len(program.cost))
        objective, box = program.cost @ x, []
        if compat.takes_quadratic_objective(self.name):
            objective += cp.quad_form(x, hessian, assume_PSD=True) / 2
        else:
            objective += hessian.diagonal().min(where=hessian.diagonal() > 0, initial=1) * cp.norm1(x)
            box = [cp.norm_inf(x) <= BOX]
        blocks = list(_constraints(program, x))
        self._run(cp.Problem(cp.Minimize(objective), [constraint for constraint, _ in blocks] + box), options)
        if x.value is None or any(dual.value is None for each, _ in blocks for dual in each.dual_variables):
            return None
        z = np.zeros(len(program.b))
        for constraint, arguments in blocks:
            for dual, (rows, factors) in zip(constraint.dual_variables, arguments, strict=True):
                np.add.at(z, rows, factors * np.reshape(dual.value, rows.shape))
        return Found(x.value, z)

    def _solve_by_clarabel(self, program: Program, hessian: Sparse, options: dict[str, Any]) -> Found | None:
        """That saves most of a round."""
        cones = program.cones
        kinds = [clarabel.ZeroConeT(cones.equalities)]
        for cone, _ in cones.batches:
            if isinstance(cone, SecondOrder):
                kinds += [clarabel.SecondOrderConeT(cone.size)] * cone.count
            elif isinstance(cone, Power):
                kinds += map(clarabel.PowerConeT, cone.alphas)
            elif isinstance(cone, Semidefinite):
                kinds += [clarabel.PSDTriangleConeT(cone.side)] * cone.count
            else:
                kinds += [clarabel.ExponentialConeT()] * cone.count
        kinds.append(clarabel.NonnegativeConeT(len(program.b) - cones.end))
        data = scipy.sparse.triu(hessian, format="csc"), program.cost, -program.A.tocsc(), program.b
        for own in (options, options | AFTER_A_JAM):
            solver = clarabel.DefaultSolver(*data, kinds, compat.clarabel_settings(self.verbose, own))
            try:
                found = solver.solve()
            except (KeyboardInterrupt, SystemExit):
                raise
            except BaseException:  # a panic in Rust is no `Exception`
                return None
            x, z, status = np.array(found.x), np.array(found.z), str(found.status)
            is_usable = "Infeasible" not in status and max(found.r_prim, found.r_dual) < USABLE_RESIDUAL
            if is_usable and np.isfinite(np.append(x, z)).all():
                return Found(x, z)
            if "InsufficientProgress" not in status:
                break
        return None


def _is_log_det(cone: Any) -> bool:
    return isinstance(cone, LogDet) and cone.side > 1


def _solve_by_interior_point(program: Program, hessian: Sparse, seconds: float) -> Found | None:
    best, least = None, USABLE_RESIDUAL
    for iterate in method.iterates(program, _root(hessian, program), max(seconds, LEAST_SECONDS)):
        if iterate.gap == np.inf:  # a ray
            continue
        size = max(np.abs(iterate.x).max() / iterate.tau, 1)
        error = max(iterate.gap / iterate.tau, iterate.error) / (iterate.tau * size)
        if error < least:
            best, least = Found(iterate.x / iterate.tau, iterate.z / iterate.tau), error
        if least < FINE / 10 or iterate.tau < FINE**1.5 * iterate.kappa:
            break
    return best


def _root(hessian: Sparse, program: Program) -> Sparse:
    """L with ``Lᵀ L = hessian``; but nothing for the entries off a matrix's diagonal, which that diagonal confines."""
    diagonal = hessian.diagonal()
    diagonal[program._replace(b=0 * program.b).off_diagonal_columns()[0]] = 0
    coupled = np.flatnonzero(np.diff(hessian.indptr) > 1)
    diagonal[coupled] = 0
    gains, axes = np.linalg.eigh(hessian[coupled][:, coupled].toarray())
    identity = scipy.sparse.eye_array(len(diagonal), format="csr")
    parts = (
        (identity * np.sqrt(diagonal)).tocsr()[diagonal > 0],
        Sparse((axes * np.sqrt(gains.clip(0))).T) @ identity[coupled],
    )
    return scipy.sparse.vstack(parts, format="csr")


def _constraints(program: Program, x: cp.Variable) -> Iterator[tuple[cp.Constraint, list[tuple[Array, Any]]]]:
    """Of a `real_form`; and for each one's arguments, their rows and the factor from dual to row."""
    cones, A, b = program.cones, program.A, program.b

    def entries(rows: Array) -> cp.Expression:
        return cp.reshape(A[rows.ravel()] @ x + b[rows.ravel()], rows.shape, order="C")

    rows: Array
    if cones.equalities:
        rows = np.arange(cones.equalities)
        yield entries(rows) == 0, [(rows, -1)]
    if len(b) > cones.end:
        rows = np.arange(cones.end, len(b))
        yield entries(rows) >= 0, [(rows, 1)]
    for cone, rows in cones.batches:
        if isinstance(cone, SecondOrder):
            yield cp.SOC(entries(rows[:, 0]), entries(rows[:, 1:].T)), [(rows[:, 0], 1), (rows[:, 1:].T, 1)]
        elif isinstance(cone, Power):
            yield cp.PowCone3D(*map(entries, rows.T), cone.alphas), [(each, 1) for each in rows.T]
        elif isinstance(cone, Semidefinite):
            coordinates, factors = triangle_layout(cone.side)
            for own in rows[:, coordinates]:
                yield cp.multiply(factors, entries(own)) >> 0, [(own, factors)]
        else:
            yield cp.ExpCone(*map(entries, rows.T)), [(each, 1) for each in rows.T]
