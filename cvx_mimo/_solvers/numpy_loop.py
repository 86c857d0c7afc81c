"""``"cgp-numpy"``: the method in plain NumPy, for weights, caps and tones alike.

The optimum is the fixed point of the projected gradient step. Each iteration makes that projection, which shows
the face, and then solves Newton's equations for the fixed point by conjugate gradients. The power is scaled to 1.
"""

from collections.abc import Iterator
from itertools import count

import numpy as np

from cvx_mimo._core.arrays import Array, herm
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.projection import compose, equal_powers, project
from cvx_mimo._core.rate import Rate, traces
from cvx_mimo._core.solutions import Settings
from cvx_mimo._solvers.driver import Iterate, Iterates
from cvx_mimo._solvers.face import Face
from cvx_mimo._solvers.interior_point.weighted import operations_to_finish

NAME = "cgp-numpy"

# These were tuned by trial, and change only the speed.
BACKTRACK = 0.3
NEWTON_TRIALS, GRADIENT_TRIALS = 4, 36
VALUE_NOISE = 1e-14  # a relative fall in the rate that a step may cause: near the optimum, it cannot rank points
PATIENCE = 40  # iterations without progress before the loop gives up
CRAWLING = 60  # iterations before it leaves the rest to the interior-point method


def iterates(problem: Problem, settings: Settings) -> Iterates:
    power, users = problem.spendable, problem.H.shape[1]
    weights = np.ones(users) if problem.weights is None else problem.weights / problem.weights.max()
    caps = np.full(users, np.inf) if problem.caps is None else problem.caps / power
    H = problem.H * (np.sqrt(power) * ((weights > 0) & (caps > 0)))[:, None, None]
    start = _cold_start(problem, weights) if settings.start is None else settings.start
    Q = project(start / power, 1.0, None if problem.caps is None else caps)
    yield Iterate(power * Q)

    rate = Rate.at(H, weights, Q)
    damping_factor, best_gap, idle = 1.0, np.inf, 0
    for iteration in count():
        if idle >= PATIENCE or (iteration >= CRAWLING and operations_to_finish(problem, traces(Q) > 0) < np.inf):
            return
        face = Face(Q, rate, caps, damping_factor)
        newton = face.newton_step(stop_at_bounds=damping_factor > 1 or idle > 0)
        for trials, (trial, V) in enumerate(_trials(face, newton, Q.shape), 1):  # noqa: B007
            if (reached := Rate(H, weights, V)).value >= rate.value * (1 - VALUE_NOISE):
                break
        else:
            return
        progressed = reached.value > rate.value * (1 + 1e3 * VALUE_NOISE) or face.gap < 0.9 * best_gap
        idle = 0 if progressed else idle + 1
        best_gap = min(face.gap, best_gap)
        damping_factor = 4 * damping_factor if trials > 1 else max(damping_factor / 2, 1)
        Q, rate = trial, reached
        yield Iterate(power * Q, trials)


def _trials(face: Face, newton: Array, shape: tuple[int, ...]) -> Iterator[tuple[Array, Array]]:
    """Feasible points and their roots: along Newton's step, then along the projected gradient's, which must ascend."""
    for step, trials in ((newton, NEWTON_TRIALS), (face.gradient_step, GRADIENT_TRIALS)):
        for length in BACKTRACK ** np.arange(trials):
            powers, beams = face.retract(length * step)
            Q, V = np.zeros((2, *shape), beams.dtype)
            Q[:, face.users], V[:, face.users] = compose(beams, powers), np.sqrt(powers)[..., None] * herm(beams)
            yield Q, V


def _cold_start(problem: Problem, weights: Array) -> Array:
    """Equal powers. Without caps, few users will keep any, so only the most promising get some."""
    Q = equal_powers(problem.with_power(problem.spendable))
    tones, users, _, tx = problem.H.shape
    chosen = 4 * tx
    if problem.caps is None and users > chosen:
        rates_alone = weights * np.log1p(problem.power / tones * (np.abs(problem.H) ** 2).sum(axis=(2, 3)))
        is_chosen = rates_alone >= np.sort(rates_alone)[:, -chosen, None]
        Q *= is_chosen[..., None, None] * (users / chosen)
    return Q
