"""``"interior-point"``: finishes a weighted sum rate under a budget and caps, where Newton steps on a face crawl.

Between nearly identical users the problem is almost a linear programme, whose faces change one stream at a time. This
method needs about the same few steps whatever the faces are. If all users would make a step too dear, it works on
those that have power and the steepest of the others, and adds more until none outside deserves any.
"""

import math

import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo._core.certificate import Certificate, certify, steepest_slopes
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.projection import compose, scaled_into_limits
from cvx_mimo._core.rate import Rate, levels_of, traces
from cvx_mimo._core.solutions import Settings
from cvx_mimo._memory import capacity
from cvx_mimo._solvers.driver import Iterate, Iterates
from cvx_mimo._solvers.interior_point.method import points
from cvx_mimo._solvers.interior_point.newton import work_for_step
from cvx_mimo._solvers.interior_point.part import Part, for_all_users
from cvx_mimo._solvers.interior_point.program import Program

NAME = "interior-point"
USUAL_STEPS = 15
STEP_OVERHEAD, CHEAP_STEP, DEAREST_STEP = 2e7, 4e9, 4e10  # operations: about a millisecond, a tenth and a whole second
MAX_ROUNDS = 6
FINEST_GAP = 1e-12  # its own rounding errors leave more than this
IDLE = 1e-6  # a stream with less than this share of the strongest one's power may be only the barrier's doing


def operations_to_finish(problem: Problem, is_powered: Array) -> float:
    """From a point at which these users have power; infinite if a step on them is out of reach."""
    least = _step_operations(problem, np.flatnonzero(is_powered))
    if least > DEAREST_STEP:
        return math.inf
    whole = _step_operations(problem, np.flatnonzero(problem.useful))
    return USUAL_STEPS * (STEP_OVERHEAD + min(whole, _operations_allowed(least)))


def iterates(problem: Problem, settings: Settings) -> Iterates:
    """`settings.start` must be feasible. It stands until a point proves a narrower interval."""
    Q = problem.zeros() if settings.start is None else settings.start
    best, proof = Q, certify(problem, Q)
    yield Iterate(best, proof=proof)
    for _ in range(0 if proof.proves(FINEST_GAP) else MAX_ROUNDS):
        users = _working_set(problem, Q)  # an interior point has power on all of the last set, so the set only grows
        if _step_operations(problem, users) > 2 * DEAREST_STEP:
            return
        has_everyone = len(users) == np.count_nonzero(problem.useful)
        for point, reading in points(*weighted_program(problem, users)):
            if point.gap < 10 * max(settings.tol, 1e-8) * reading.value:  # until then, it cannot prove enough
                Q, candidate = _scored(problem, users, point.pair.S, settings.tol)
                if candidate.upper_bound - candidate.value < proof.upper_bound - proof.value:
                    best, proof = Q, candidate
            yield Iterate(best, proof=proof)
            if not has_everyone and point.gap < 0.01 * settings.tol * reading.value:
                break
        if has_everyone:
            return


def _operations_allowed(least: float) -> float:
    """A larger set is worth a dearer step, since a user that is left out costs another round."""
    return min(max(4 * least, CHEAP_STEP), DEAREST_STEP)


def _step_operations(problem: Problem, users: Array) -> float:
    tones, _, rx, tx = problem.H.shape
    sets = 1 if problem.weights is None else len(np.unique(problem.weights[users]))
    rows = 1 if problem.caps is None else 1 + np.count_nonzero(problem.caps[users] < problem.spendable)
    operations, memory = work_for_step((tones, len(users), rx, min(tx, len(users) * rx)), sets, int(rows))
    return operations if memory < 2**26 or memory <= capacity() / 4 else math.inf


def _working_set(problem: Problem, Q: Array) -> Array:
    """Heaviest first: those with power, and the steepest others. There are at least a quarter as many of those."""
    is_powered = traces(Q) > 0
    slopes = steepest_slopes(Rate.at(problem.H, problem.weights, Q).gradient)
    ranked = np.lexsort((-slopes, ~is_powered))
    ranked = ranked[problem.useful[ranked]]
    count, least = len(ranked), 5 * int(is_powered.sum()) // 4 + 1
    allowed = _operations_allowed(_step_operations(problem, ranked[:least]))
    while count > least and _step_operations(problem, ranked[:count]) > allowed:
        count = max(9 * count // 10, least)
    return problem.default_order[np.isin(problem.default_order, ranked[:count])]


def weighted_program(problem: Problem, users: Array) -> tuple[Program, Array]:
    """The problem on these users, with the largest weight scaled to 1; and powers inside its limits."""
    part = Part.of(problem, users)
    weights = None if problem.weights is None else problem.weights[users] / problem.weights[users[0]]
    heights, sets = map(np.array, zip(*reversed(levels_of(part.H, weights)), strict=True))
    return Program(part.H, sets, heights, part.rows, part.bounds, part.linear), part.powers


def _scored(problem: Problem, users: Array, part: Array, tol: float) -> tuple[Array, Certificate]:
    """The point for all users. An interior point gives everyone a trace of power, which goes if the proof survives."""
    Q = for_all_users(problem, users, part)
    proof = certify(problem, Q)
    if proof.proves(tol):
        sparse = _without_idle_streams(problem, Q)
        if (sparse_proof := certify(problem, sparse)).proves(tol):
            return sparse, sparse_proof
    return Q, proof


def _without_idle_streams(problem: Problem, Q: Array) -> Array:
    powers, beams = np.linalg.eigh(Q)
    return scaled_into_limits(compose(beams, powers * (powers > IDLE * powers.max())), problem.power, problem.caps)
