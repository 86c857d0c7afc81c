"""The master problem of one round: the rest under the terms' cuts, centred and in its units."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from cvx_mimo._conic.product import Sparse
from cvx_mimo._conic.program import Program, selection
from cvx_mimo._conic.units import Scaled, Units
from cvx_mimo._core.arrays import Array
from cvx_mimo._plugin.embed.solvers import Found, Solver
from cvx_mimo._plugin.embed.subproblem import Approximation


class Proposal(NamedTuple):
    """What a master found, in the units of the rest.

    Attributes:
        x: The point.
        z: The duals of the rest's rows.
        step: From the centre to x, in the master's units.
        scaled_duals: The sizes of z in the master's units.
        violation: If the master has no point: the least sum of its rows' violations, which x attains. Otherwise None.
    """

    x: Array
    z: Array
    step: Array
    scaled_duals: Array
    violation: float | None

    @property
    def has_point(self) -> bool:
        return self.violation is None


class Master:
    """The program of one round.

    Attributes:
        scaled: The program in the columns of `Units`.
    """

    def __init__(self, rest: Program, cuts: Approximation, term_columns: Array, units: Units) -> None:
        self._rest_rows, self._rest_columns = rest.A.shape
        further = cuts.A.shape[1] - len(term_columns)
        program = rest.with_columns(further)
        columns = np.append(term_columns, self._rest_columns + np.arange(further))
        program = program.with_inequalities(cuts.A @ selection(columns, len(program.cost)), cuts.b)
        units = Units(
            np.append(units.centre, np.zeros(further)), np.append(units.columns, np.ones(further)), units.objective
        )
        self._units, self._curvature, self._term_columns = units, cuts.curvature, term_columns
        self._scaled = Scaled(program, units)
        self.scaled = self._scaled.program

    def solve(self, solver: Solver, proximal: float, seconds: float) -> Proposal | None:
        """Adds ``proximal · ‖step‖² / 2``, which bounds the step; and the curvature, which makes it Newton's."""
        found = solver.solve(self.scaled, self._hessian(proximal, self._units.objective), seconds)
        return None if found is None else self._proposal(found, None)

    def solve_nearest(self, solver: Solver, proximal: float, seconds: float) -> Proposal | None:
        """Minimises the violations of the rest instead. That always has a point, and its duals may prove a minimum."""
        program, columns = self.scaled, len(self.scaled.cost)
        relaxations = program.cones.relaxations(self._rest_rows)
        count = relaxations.shape[1]
        relaxations.resize(len(program.b), count)
        A = scipy.sparse.block_array([[program.A, relaxations], [None, scipy.sparse.eye_array(count)]], format="csr")
        cost = np.append(np.zeros(columns), np.ones(count))
        hessian = self._hessian(proximal, 1.0)
        hessian.resize(len(cost), len(cost))
        found = solver.solve(
            Program(cost, 0.0, A, np.append(program.b, np.zeros(count)), program.cones), hessian, seconds
        )
        if found is None:
            return None
        return self._proposal(Found(found.x[:columns], found.z[: len(program.b)]), float(cost @ found.x))

    def _hessian(self, proximal: float, objective_unit: float) -> Sparse:
        units, bend = self._units.columns, self._curvature.tocoo()
        rows, columns, diagonal = self._term_columns[bend.row], self._term_columns[bend.col], np.arange(len(units))
        entries = np.append(bend.data * units[rows] * units[columns] / objective_unit, np.full(len(units), proximal))
        return Sparse((entries, (np.append(rows, diagonal), np.append(columns, diagonal))), (len(units), len(units)))

    def _proposal(self, found: Found, violation: float | None) -> Proposal:
        rows, columns, scaled = slice(self._rest_rows), slice(self._rest_columns), self._scaled
        z = scaled.duals(found.z) / (1.0 if violation is None else self._units.objective)
        return Proposal(
            scaled.point(found.x)[columns], z[rows], found.x[columns], scaled.dual_sizes(found.z)[rows], violation
        )
