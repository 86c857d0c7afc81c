"""One link under upper limits ``tr(A Q) ≤ b``. That is a downlink with one user, for the search over prices."""

from functools import partial

import numpy as np

from cvx_mimo._core.arrays import herm
from cvx_mimo._core.channels import Channels
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.solutions import Settings
from cvx_mimo._solvers import price_search
from cvx_mimo._solvers.driver import Glimpse, Iterate, Iterates, Solver

MAX_SOLVES = 10**6
PATIENCE = 30  # solves, and one more for each row that the general method would need. A very low SNR takes hundreds


def iterates(solver: Solver, problem: Problem, settings: Settings) -> Iterates:
    """It stalls where the general method would finish sooner."""
    channels = Channels.of_whitened(np.ascontiguousarray(herm(problem.H)))
    downlink = Problem(channels, problem.limits._replace(is_uplink=False))
    for solves, found in enumerate(price_search.iterates(solver, downlink, settings)):
        yield found._replace(point=partial(_as_sent, found)) if isinstance(found, Glimpse) else _as_sent(found)
        if solves >= PATIENCE + problem.H.shape[3] ** 2:
            return


def _as_sent(found: Iterate | Glimpse) -> Iterate:
    point = found.point() if isinstance(found, Glimpse) else found
    W = np.asarray(point.precoders)
    return point._replace(Q=W @ herm(W), precoders=None)
