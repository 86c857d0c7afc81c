"""One user has a closed form: water-filling over the channel's singular values."""

import numpy as np

from cvx_mimo._algorithms.driver import Iterate, Iterates
from cvx_mimo._inputs.numbers import herm
from cvx_mimo._inputs.problem import Problem
from cvx_mimo._model.certificate import ROUNDING, Certificate
from cvx_mimo._model.projection import compose, water_fill


def single_user(problem: Problem, tol: float) -> Iterates:
    H, power = problem.H[0, 0], problem.power
    # The Gram matrix is quicker, but its small eigenvalues carry the rounding errors of the large ones.
    if len(H) <= H.shape[1] and 1e-13 * max(power * problem.channels.energy, 1) < min(tol, 1e-8):
        gains, beams = np.linalg.eigh(H @ herm(H))
    else:
        beams, singular, _ = np.linalg.svd(H, full_matrices=False)
        gains = singular**2
    powers = water_fill(gains, power)
    value, slopes = float(np.log1p(powers * gains).sum()), gains / (1 + powers * gains)
    gap = max(power * slopes.max() - powers @ slopes, 0) + max(0.1 * min(tol, 1e-8), ROUNDING) * value
    yield Iterate(compose(beams, powers)[None, None], proof=Certificate(value, float(value + gap), float(slopes.max())))
