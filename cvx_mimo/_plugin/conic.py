"""The rate as a real, well-scaled cone program, for SCS, Clarabel and their like.

The textbook ``log_det(I + Σ Hᴴ Q H)`` spans as many decades as the SNR, and conic solvers then call
wrong answers optimal. Whitened by its value at equal powers, the matrix stays near the identity.
"""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np

from cvx_mimo._core.arrays import Array, herm
from cvx_mimo._core.hermitian import embedded
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.rate import Covariance, levels_of, stacked
from cvx_mimo._memory import require_memory
from cvx_mimo._plugin import compat
from cvx_mimo._plugin.coordinates import Coordinates
from cvx_mimo._plugin.nodes import nodes_inside

FIRST_ORDER_SOLVERS = (cp.SCS,)
# Peak memory, measured and rounded up.
BYTES_PER_COEFFICIENT = 250
BYTES_PER_NEWTON_ENTRY = 40


def require_room(solver: str, sides: list[int], coefficients: float) -> None:
    """Refuses log_dets of real matrices of these `sides` if they would exhaust the memory.

    Each becomes a cone of twice the side, and an interior-point solver squares that cone's dimension.
    """
    needed = BYTES_PER_COEFFICIENT * coefficients
    if solver not in FIRST_ORDER_SOLVERS:
        needed += BYTES_PER_NEWTON_ENTRY * sum(float(side * (2 * side + 1)) ** 2 for side in sides)
    require_memory(needed, f"this model under {solver}", 'use method="cgp" or fewer antennas', cp.error.SolverError)


def require_room_for_log_dets(problem: cp.Problem, solver: str) -> None:
    """The same for the log_dets that someone has written by hand."""
    sides, coefficients = [], 0.0
    for node in nodes_inside([problem.objective, *problem.constraints]):
        if type(node) is cp.log_det:
            sides.append(node.args[0].shape[0] * (1 + node.args[0].is_complex()))
            is_bare = isinstance(node.args[0], cp.Variable)  # a product `H @ Q @ H` compiles densely
            coefficients += sides[-1] ** 2 * (1 if is_bare else sum(variable.size for variable in node.variables()))
    require_room(solver, sides, coefficients)


def whitened_log_dets(
    problem: Problem, coordinates: Coordinates, unit: float
) -> Iterator[tuple[float, Array, Array, float]]:
    """The weighted rate of the covariances with coordinates ``unit * x``, term by term.

    Each is a height, N, S and an offset, for ``height · (log det(N + Σ x_i S_i) + offset)``.
    """
    H = problem.H * np.sqrt(unit)
    for height, users in levels_of(problem.H, problem.weights):
        reference = Covariance.identity(1, H.shape[3]).plus(stacked(H[:, users]) / np.sqrt(coordinates.antennas.sum()))
        heard = reference.singular[0] > 1e-14 * reference.singular[0, 0]  # no user reaches the other directions
        if heard.any():
            B = (H[0] * users[:, None, None]) @ reference.whitener[0][:, heard]
            yield (
                height,
                np.diag(1 / (1 + reference.singular[0, heard] ** 2)),
                _signals(B, coordinates),
                reference.log_det,
            )


def conic_rate(
    x: cp.Expression, problem: Problem, coordinates: Coordinates, unit: float, solver: str
) -> tuple[cp.Expression, list[cp.Constraint]]:
    """That rate in real matrices, in canonical form."""
    copies, tx = 2 if coordinates.is_complex else 1, problem.H.shape[3]
    sides = [
        copies * min(tx, int(coordinates.antennas[users].sum())) for _, users in levels_of(problem.H, problem.weights)
    ]
    require_room(solver, sides, sum(side**2 for side in sides) * float(coordinates.size))

    rate = cp.Constant(0.0)
    constraints: list[cp.Constraint] = []
    for height, noise, signals, offset in whitened_log_dets(problem, coordinates, unit):
        noise = np.kron(np.eye(copies), noise)
        signal = cp.reshape(embedded(signals).reshape(coordinates.size, -1).T @ x, noise.shape, order="F")
        log_det, cones = compat.canonical_log_det(noise + signal)
        rate, constraints = rate + height * (log_det / copies + offset), constraints + cones
    return rate, constraints


def _signals(B: Array, coordinates: Coordinates) -> Array:
    """What each coordinate adds to ``Σ Bᴴ Q B``."""
    signals = np.empty((coordinates.size, B.shape[2], B.shape[2]), B.dtype)
    for users, rx, positions, basis in coordinates.groups():
        rows = B[users, None, :rx]
        signals[positions] = herm(rows) @ basis @ rows
    return signals
