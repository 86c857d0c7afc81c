"""An objective such as ``log x`` or ``√x`` has no bound, and yet no ray.

Along a direction that costs nothing, one side of a cone may grow while the other stays positive. Far enough along it,
what that cone limits can have any value. So the program without that limit has the same optimum, and may have a ray.
"""

import numpy as np
import scipy.sparse

from cvx_mimo._conic.cones.log_det import LogDet
from cvx_mimo._conic.cones.power import Power
from cvx_mimo._conic.cones.second_order import SecondOrder
from cvx_mimo._conic.program import Program
from cvx_mimo._core.arrays import Array

CLEARLY = 1e-4  # of a row's terms: far more than a test of feasibility lets pass


def without_outgrown_limits(program: Program, direction: Array, feasible: Array | None) -> Program | None:
    """None if no limit is outgrown. A side counts as positive if it is at the `feasible` point, or is a constant."""
    A, b, sizes = program.A, program.b, abs(program.A)
    is_constant = sizes.sum(axis=1) == 0
    is_positive = is_constant & (b > 0)
    if feasible is not None:
        is_positive = A @ feasible + b > CLEARLY * (sizes @ np.abs(feasible) + np.abs(b))
    moves = sizes @ np.abs(direction)
    grows, stays = A @ direction > CLEARLY * moves, is_positive & (moves == 0)

    is_kept = np.ones(len(b), bool)
    for cone, rows in program.cones.batches:
        if isinstance(cone, LogDet):
            is_outgrown = stays[rows[:, 1]] & grows[rows[:, 2 + cone.matrix.diagonal]].any(axis=1)
            is_kept[rows[is_outgrown, 0]] = False
        elif isinstance(cone, SecondOrder | Power):
            u, v = rows[:, :2].T
            is_kept[rows[(grows[u] & stays[v]) | (grows[v] & stays[u]), 2:]] = False
    if np.all(is_kept | is_constant):
        return None
    return program._replace(A=scipy.sparse.diags_array(1.0 * is_kept, format="csr") @ A)
