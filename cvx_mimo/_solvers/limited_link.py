"""One link under upper limits ``tr(A Q) ≤ b``. That is a downlink with one user, whose methods solve it."""

from functools import partial

import numpy as np

from cvx_mimo._core.arrays import herm
from cvx_mimo._core.channels import Channels
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.solutions import Settings
from cvx_mimo._solvers.driver import Glimpse, Iterate, Iterates, Method


def adapted(method: Method) -> Method:
    return method._replace(iterates=partial(_iterates, method))


def _iterates(method: Method, problem: Problem, settings: Settings) -> Iterates:
    channels = Channels.of_whitened(np.ascontiguousarray(herm(problem.H)))
    for found in method.iterates(Problem(channels, problem.limits._replace(is_uplink=False)), settings):
        assert found is not None
        yield found._replace(point=partial(_as_sent, found)) if isinstance(found, Glimpse) else _as_sent(found)


def _as_sent(found: Iterate | Glimpse) -> Iterate:
    point = found.point() if isinstance(found, Glimpse) else found
    assert point.sent is not None
    return point._replace(Q=point.sent.precoders @ herm(point.sent.precoders), sent=None)
