"""The method of Viswanathan, Venkatesan and Huang."""

import numpy as np
from scipy.optimize import brentq

from cvx_mimo._core.arrays import Array
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.projection import starting_point
from cvx_mimo._solvers.driver import Iterate, Iterates
from cvx_mimo._solvers.published.uplink import Uplink


def steepest_descent(problem: Problem, start: Array | None) -> Iterates:
    """Moves towards all power on the best user's best beam, as far as the rate rises."""
    Q = starting_point(problem, start)
    while True:
        yield Iterate(Q)
        here = Uplink(problem.H, Q)
        best = np.linalg.eigvalsh(here.gradient[0])[:, -1].argmax()
        beam = np.linalg.eigh(here.gradient[0, best])[1][:, -1]
        move = -Q
        move[0, best] += problem.power * np.outer(beam, beam.conj())
        length = _best_length(np.linalg.eigvalsh(here.change(move)))
        if length == 0:
            return
        Q = Q + length * move


def _best_length(e: Array) -> float:
    """The α in [0, 1] that maximises ``Σ log(1 + α e)``."""

    def slope(length: float) -> float:
        return float((e / np.maximum(1 + length * e, 1e-100)).sum())

    return 0.0 if slope(0) <= 0 else 1.0 if slope(1) >= 0 else float(brentq(slope, 0, 1, xtol=1e-15, maxiter=500))
