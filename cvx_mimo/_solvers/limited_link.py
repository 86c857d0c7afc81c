"""One link under upper limits ``tr(A Q) ≤ b``. That is a downlink with one user, for the search over prices."""

import numpy as np

from cvx_mimo._core.arrays import herm
from cvx_mimo._core.problem import Channels, Problem
from cvx_mimo._core.rows import Rows
from cvx_mimo._core.solution import Settings, Solution
from cvx_mimo._inputs.limits import read_limits
from cvx_mimo._solvers import price_search
from cvx_mimo._solvers.router import solve_problem

PATIENCE = 30  # solves, and one more for each row that the general method would need. A very low SNR takes hundreds
MOST_RANK = 8  # of all limits together, for each antenna. A step costs its square, which the general method does not


def solve(problem: Problem, rows: Rows, settings: Settings) -> Solution | None:
    """None if the search does not take these limits, or stalls."""
    antennas = problem.H.shape[2]
    try:
        limits = read_limits(antennas, None, None, zip(rows.A, rows.bounds, strict=True))
    except ValueError:  # some A is not semidefinite, or they leave the power unbounded
        return None
    if len(limits.rows) > MOST_RANK * antennas:
        return None
    downlink = Problem(Channels.of_whitened(np.ascontiguousarray(herm(problem.H))), 0.0, None, None)
    patience = PATIENCE + problem.H.shape[3] ** 2
    own = settings._replace(max_iters=settings.iteration_limit(patience))
    found = price_search.solve(downlink, limits, own, solve_problem)
    if found.status == "stalled" or (found.status == "iteration_limit" and settings.max_iters is None):
        return None

    scales = rows.A[:, 0, 0].real
    is_budget = np.all(scales[:, None, None] * np.eye(antennas) == rows.A, axis=(1, 2))
    return Solution(
        problem._replace(power=float(np.min(rows.bounds[is_budget] / scales[is_budget], initial=np.inf))),
        Q=found.W @ herm(found.W),
        value=float(found.rates.sum()),
        upper_bound=found.upper_bound,
        marginal=float(found.prices[is_budget] @ scales[is_budget]),
        status=found.status,
        iterations=found.solves,
        algorithm=price_search.NAME,
        prices=found.prices,
    )
