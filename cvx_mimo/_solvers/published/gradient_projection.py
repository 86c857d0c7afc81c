"""Conjugate gradient projection as Liu, Hou and Sherali published it, and its two nearest relatives."""

from itertools import count

import numpy as np

from cvx_mimo._core.arrays import Array, inner
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.projection import project, starting_point
from cvx_mimo._solvers.driver import Iterate, Iterates
from cvx_mimo._solvers.published.uplink import Uplink, armijo

MAX_MOMENTUM = 0.99
STEP_CHANGE = 100.0  # the most that the repaired method lengthens or shortens its step in one iteration


def gradient_projection(
    deflect: bool,
    problem: Problem,
    start: Array | None,
    *,
    sigma: float = 1e-4,
    beta: float = 0.5,
    s: float = 1.0,
    epsilon: float = 1e-4,
) -> Iterates:
    """With `deflect`, the method of Liu, Hou and Sherali. Without it, that of Ye and Blum."""
    Q = starting_point(problem, start)
    yield Iterate(Q)
    D, previous = np.zeros_like(Q), np.zeros((*Q.shape[:2], 1, 1))
    while True:
        here = Uplink(problem.H, Q)
        gradient = 2 * here.gradient
        norms = (np.abs(gradient) ** 2).sum(axis=(2, 3), keepdims=True)
        rho = np.divide(norms, previous, out=np.zeros_like(norms), where=deflect & (previous > 0))  # Fletcher-Reeves
        D, previous = gradient + rho * D, norms
        move = project(Q + s * D, problem.power) - Q
        if inner(here.gradient, move) <= sigma * inner(D, move):
            return  # by concavity, no step length can pass Armijo's test
        length, trials = armijo(here.change(move), inner(D, move), sigma, beta)
        Q = Q + length * move
        yield Iterate(Q, trials)
        if length * np.abs(move).max() <= epsilon:
            return


def cgp_repaired(problem: Problem, start: Array | None, *, sigma: float = 1e-4, beta: float = 0.5) -> Iterates:
    """Deflects the projected gradient, which vanishes at the optimum, and takes its step from the curvature."""
    Q = starting_point(problem, start)
    yield Iterate(Q)
    last = np.zeros_like(Q)
    for iteration in count():
        here = Uplink(problem.H, Q)
        G = here.gradient
        if iteration == 0:
            s = problem.power / np.abs(G).max()
        R = project(Q + s * G, problem.power) - Q
        noise = 1e-15 * inner(G, Q)  # in a slope, from the rounding of Q
        slopes = np.array([max(inner(G, R), inner(R, R) / s), inner(G, last)])
        stretch, rho = _newton_on_plane(slopes, here.change(R), here.change(last), noise)
        s *= stretch
        move = project(Q + s * G + rho * last, problem.power) - Q
        if inner(G, move) <= -noise:
            move = R
        length, trials = armijo(here.change(move), inner(G, move), sigma, beta, noise)
        last = length * move
        if np.abs(last).max() <= 1e-15 * problem.power:
            return
        Q = Q + last
        yield Iterate(Q, trials)


def _newton_on_plane(slopes: Array, first: Array, second: Array, noise: float) -> tuple[float, float]:
    """The multiples of two directions that maximise the quadratic model, with the second in [0, 1)."""
    (a, b), c = (inner(first, first), inner(first, second)), inner(second, second)
    if a == 0:
        return 1.0, 0.0
    determinant, rho = a * c - b * b, 0.0
    if determinant > 1e-10 * a * c:
        along_second = slopes[1] if abs(slopes[1]) > noise else 0.0
        rho = float(np.clip((a * along_second - b * slopes[0]) / determinant, 0, MAX_MOMENTUM))
    return float(np.clip((slopes[0] - b * rho) / a, 1 / STEP_CHANGE, STEP_CHANGE)), rho
