"""``"closed-form"``: one user water-fills over its channel's singular values."""

import numpy as np

from cvx_mimo._core.arrays import herm
from cvx_mimo._core.certificate import ROUNDING, Certificate
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.projection import compose, water_fill
from cvx_mimo._core.solutions import Settings
from cvx_mimo._solvers.driver import Iterate, Iterates

NAME = "closed-form"


def nothing(problem: Problem, settings: Settings) -> Iterates:
    """Where no power can earn anything, none is spent."""
    yield Iterate(problem.zeros())


def water_filled(problem: Problem, settings: Settings) -> Iterates:
    tol = settings.tol
    H, power = problem.H[0, 0], problem.power
    # The Gram matrix is quicker, but its small eigenvalues carry the rounding errors of the large ones.
    if len(H) <= H.shape[1] and 1e-13 * max(power * problem.channels.energy, 1) < min(tol, 1e-8):
        gains, beams = np.linalg.eigh(H @ herm(H))
    else:
        beams, singular, _ = np.linalg.svd(H, full_matrices=False)
        gains = singular**2
    powers = water_fill(gains, power)
    value, slopes = float(np.log1p(powers * gains).sum()), gains / (1 + powers * gains)
    gap = max(power * slopes.max() - powers @ slopes, 0)
    rounding = max(0.1 * min(tol, 1e-8), ROUNDING) * value
    proof = Certificate(value, float(value + gap + rounding), float(slopes.max()))
    yield Iterate(compose(beams, powers)[None, None], proof=proof)
