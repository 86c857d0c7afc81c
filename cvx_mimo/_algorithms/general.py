"""``"cgp-numpy"``: one loop for weights, caps and tones.

The optimum is the fixed point of the projected gradient step. Each iteration makes that projection, which shows
the face, and then solves Newton's equations for the fixed point by conjugate gradients. The power is scaled to 1.
"""

from collections.abc import Iterator

import numpy as np

from cvx_mimo._algorithms.driver import Iterate, Iterates
from cvx_mimo._algorithms.face import Face
from cvx_mimo._algorithms.uplink import equal_powers
from cvx_mimo._inputs.numbers import Array, herm
from cvx_mimo._inputs.problem import Problem
from cvx_mimo._model.projection import compose, project
from cvx_mimo._model.rate import Rate

# These were tuned by trial, and change only the speed.
BACKTRACK, MAX_TRIALS = 0.3, 12
VALUE_NOISE = 1e-14  # a relative fall in the rate that a step may cause: near the optimum, it cannot rank points
PATIENCE = 40


def cgp_numpy(problem: Problem, start: Array | None) -> Iterates:
    power, users = problem.spendable, problem.H.shape[1]
    weights = np.ones(users) if problem.weights is None else problem.weights / problem.weights.max()
    caps = np.full(users, np.inf) if problem.caps is None else problem.caps / power
    H = problem.H * (np.sqrt(power) * ((weights > 0) & (caps > 0)))[:, None, None]
    Q = project(
        (_cold_start(problem, weights) if start is None else start) / power, 1.0, None if problem.caps is None else caps
    )
    yield Iterate(power * Q)

    rate, caution, best_gap, idle = Rate.at(H, weights, Q), 1.0, np.inf, 0
    while idle < PATIENCE:
        face = Face(Q, rate, caps, caution)
        newton, gap = face.newton_step(careful=caution > 1 or idle > 0), face.gap
        for trials, (trial, V) in enumerate(_trials(face, newton), 1):  # noqa: B007
            if (reached := Rate(H, weights, V)).value >= rate.value * (1 - VALUE_NOISE):
                break
        else:
            return
        progressed = reached.value > rate.value * (1 + 1e3 * VALUE_NOISE) or gap < 0.9 * best_gap
        idle, best_gap = 0 if progressed else idle + 1, min(gap, best_gap)
        Q, rate, caution = trial, reached, 4 * caution if trials > 1 else max(caution / 2, 1)
        yield Iterate(power * Q, trials)


def _trials(face: Face, newton: Array) -> Iterator[tuple[Array, Array]]:
    """Feasible points and their roots: along Newton's step, then along the projected gradient's, which must ascend."""
    for step, count in ((newton, MAX_TRIALS // 3), (face.gradient_step, 3 * MAX_TRIALS)):
        for length in BACKTRACK ** np.arange(count):
            powers, beams = face.retract(length * step)
            Q, V = np.zeros((2, *face.shape), beams.dtype)
            Q[:, face.users], V[:, face.users] = compose(beams, powers), np.sqrt(powers)[..., None] * herm(beams)
            yield Q, V


def _cold_start(problem: Problem, weights: Array) -> Array:
    """Equal powers. Without caps, few users will keep any, so only the most promising get some."""
    Q = equal_powers(problem._replace(power=problem.spendable))
    tones, users, _, tx = problem.H.shape
    if problem.caps is None and users > 4 * tx:
        promise = weights * np.log1p(problem.power / tones * (np.abs(problem.H) ** 2).sum(axis=(2, 3)))
        Q *= (promise >= np.sort(promise)[:, -4 * tx, None])[..., None, None] * (users / (4 * tx))
    return Q
