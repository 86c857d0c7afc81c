"""The iteration: Newton steps on a working set, until pricing every user proves the point optimal."""

import math
from typing import Any

from numpy.typing import NDArray

from cvx_mimo._engine.channels import grade_columns, pack, pack_limits, peak_gain, write_covariances
from cvx_mimo._engine.face import choose_strides, identify_face, solve_on_face
from cvx_mimo._engine.jit import kernel
from cvx_mimo._engine.lanes import LANES, Memory
from cvx_mimo._engine.objective import evaluate, rotate_channels, update_gradient
from cvx_mimo._engine.pricing import next_slope, price_members, violators_inside, violators_outside
from cvx_mimo._engine.projection import aim, diagonalise, remember_point, spend_all, water_fill
from cvx_mimo._engine.start import start_cold, start_from
from cvx_mimo._engine.working_set import admit_best, is_scattered, seat_members, sort_by_rank
from cvx_mimo._engine.workspace import (
    BROKEN,
    CROWDED,
    NEW,
    OPTIMAL,
    RUNNING,
    STALLED,
    Caps,
    Face,
    Weights,
    Workspace,
    carve,
    carve_caps,
    carve_weights,
)

# These two guard the certificate.
ROUNDING = 1e-14  # the relative error allowed for in F and in the prices
GRADING_GAIN = 1e13  # rounding in S reaches a thousandth of tol once a user's gain is this many times tol

# These were tuned by trial, and change only the speed.
DAMPING = 0.3
FIRST_THRESHOLD = 0.3
BACKTRACK, MAX_TRIALS = 0.3, 30
VALUE_NOISE = 1e-13  # a relative fall in F that a step may cause: near the optimum, F cannot rank points
LEAST_GAIN = 0.02
PATIENCE = 40


def advance(
    H: NDArray[Any], start: NDArray[Any], Q: NDArray[Any], states: NDArray[Any], memory: Memory,
    room: int, tol: float, stop: int, stretch: int,
) -> int:  # fmt: skip
    """Iterates on each problem in turn, until it ends or has made `stop` iterations in all.

    H holds the tones of one problem after another. `start` and `Q` do too, or are empty; `Q` must come in as zero.
    After `stretch` iterations the call returns, and the problem that it had reached resumes if it is passed first.
    Returns the number of problems that are finished. Without memory it does nothing, and returns the words needed.
    """
    tones, users, rx, antennas = len(H) // len(states), H.shape[1], H.shape[2], H.shape[3]
    for i in range(len(states)):
        work, face, used = carve(memory, states[i], tones, users, rx, antennas, room)
        if not memory.size:
            return used + LANES
        own = slice(i * tones, (i + 1) * tones)
        stretch = _advance(work, None, None, face, H[own], start[own], Q[own], tol, stop, stretch)
        if stretch < 0:
            return i
    return len(states)


def advance_with_limits(
    H: NDArray[Any], start: NDArray[Any], Q: NDArray[Any], states: NDArray[Any], memory: Memory,
    room: int, tol: float, stop: int, stretch: int,
    given_weights: NDArray[Any], order: NDArray[Any], given_caps: NDArray[Any],
) -> int:  # fmt: skip
    """The same with weights, their order from the heaviest, and caps: each ``(problems, users)``, or empty."""
    tones, users, rx, antennas = len(H) // len(states), H.shape[1], H.shape[2], H.shape[3]
    for i in range(len(states)):
        work, face, used = carve(memory, states[i], tones, users, rx, antennas, room)
        weights, used = carve_weights(memory, used, work, len(given_weights) > 0)
        caps, used = carve_caps(memory, used, work)
        if not memory.size:
            return used + LANES
        if work.state.status == NEW:
            pack_limits(work, weights, caps, given_weights, order, given_caps, i)
        own = slice(i * tones, (i + 1) * tones)
        stretch = _advance(work, weights, caps, face, H[own], start[own], Q[own], tol, stop, stretch)
        if stretch < 0:
            return i
    return len(states)


@kernel
def _advance(
    work: Workspace, weights: Weights | None, caps: Caps | None, face: Face,
    H: NDArray[Any], start: NDArray[Any], Q: NDArray[Any], tol: float, stop: int, stretch: int,
) -> int:  # fmt: skip
    """Works on one problem; returns what is left of `stretch`, or −1 if that ran out first."""
    state = work.state
    if state.status != NEW and len(Q):
        write_covariances(work, weights, 0.0, Q)  # the members may change
    while state.status == NEW or (state.status == RUNNING and state.iterations < stop):
        stretch -= 1
        if stretch < 0:
            break
        if state.status != NEW:
            _iterate(work, weights, caps, face, tol)
        elif not _begin(work, weights, caps, H, start, tol):
            break
        _assess(work, weights, caps, tol)
    if len(Q):
        write_covariances(work, weights, state.power, Q)
    return stretch


@kernel
def _begin(
    work: Workspace, weights: Weights | None, caps: Caps | None, H: NDArray[Any], start: NDArray[Any], tol: float
) -> bool:
    """Takes in the channels and moves to the first point; returns False, as stalled, if there is nothing to gain."""
    state, antennas = work.state, H.shape[3]
    pack(work, weights, H)
    peak = peak_gain(work, antennas)
    state.status = RUNNING if peak > 0.0 else STALLED
    if state.status == STALLED:
        return False
    state.damping, state.best_residual, state.threshold = 1.0, math.inf, FIRST_THRESHOLD
    if work.tx < antennas or peak > min(tol, 1e-8) * GRADING_GAIN:
        for tone in range(work.tones):
            grade_columns(work, work.channels[tone], antennas)
    if len(start) and start_from(work, weights, caps, start):
        state.value = evaluate(work, weights)
        if state.value > 1e-9 * min(peak, 1.0):  # a start that earns next to nothing is worse than none
            return True
    start_cold(work, weights, caps)
    state.value = evaluate(work, weights)
    return True


@kernel
def _assess(work: Workspace, weights: Weights | None, caps: Caps | None, tol: float) -> None:
    """Finds the gradient at the new point and, when the working set is solved well enough, prices everyone."""
    state = work.state
    update_gradient(work, weights)
    price_members(work, caps)
    state.newcomers = 0
    if not (0.0 < state.worth < math.inf and 0.0 < state.value < math.inf):
        state.status = BROKEN
        return
    slack = (tol - ROUNDING) * state.value - state.unearned
    solved = state.residual <= slack and violators_inside(work, slack) == 0
    if state.members < work.users and (solved or state.residual <= state.threshold * state.worth):
        ceiling = state.price + max(slack, ROUNDING * state.worth) * (0.5 + 0.5 * state.price / state.worth)
        state.newcomers = violators_outside(work, weights, ceiling)
        state.threshold = 0.1 * min(state.threshold, abs(state.residual) / state.worth) if state.newcomers else 0.0
    if solved and state.newcomers == 0 and slack > ROUNDING * state.worth:
        state.status, state.rate, state.marginal = OPTIMAL, state.value, state.price / state.power
        if weights is not None and caps is not None:
            slope = next_slope(work, weights, caps) if state.is_capped else state.price
            state.rate, state.marginal = state.heaviest * state.value, state.heaviest * slope / state.power
    elif state.idle > PATIENCE:
        state.status = STALLED


@kernel
def _iterate(work: Workspace, weights: Weights | None, caps: Caps | None, face: Face, tol: float) -> None:
    """Takes a gradient step that brings in the newcomers if there are any, and otherwise a Newton step."""
    state = work.state
    worth, on_face = state.worth, state.newcomers == 0
    if not on_face and not _regroup(work, weights, caps):
        state.status = CROWDED
        return
    residual = max(state.residual, 1e-12 * worth)
    choose_strides(work, weights, caps, face, DAMPING * state.damping * residual / worth)
    if on_face:
        # Solve more exactly as the optimum nears, but no more so than the tolerance needs.
        accuracy = max(min(0.2, 10.0 * residual / worth), min(0.5, 0.5 * tol * state.value / residual))
        identify_face(work, weights, face)
        solve_on_face(work, weights, caps, face, accuracy)

    remember_point(work)
    length, value, trial = 1.0 if on_face else 0.5, 0.0, 0
    for trial in range(MAX_TRIALS):
        aim(work, face, on_face, length)
        diagonalise(work, min(1 + trial, 4) if on_face else 2)
        water_fill(work, caps, length)
        spend_all(work, caps)
        value = evaluate(work, weights)
        if value >= state.value * (1.0 - VALUE_NOISE):
            break
        length *= BACKTRACK

    if on_face:
        # A step that the projection undoes gains next to nothing, however large the residual.
        expected = min((residual / (worth + residual)) ** 2, residual)
        state.careful |= trial > 0 or value - state.value < LEAST_GAIN * expected - VALUE_NOISE * value
        state.damping = 4.0 * state.damping if trial else max(0.5 * state.damping, 1.0)
    progressed = value > state.value * (1.0 + VALUE_NOISE) or residual < 0.9 * state.best_residual
    state.idle = 0 if progressed else state.idle + 1
    state.best_residual = min(residual, state.best_residual) if on_face else math.inf
    state.value = value
    state.iterations += 1
    if not state.is_weighted and is_scattered(work):
        remember_point(work)
        sort_by_rank(work, 0)
        seat_members(work, weights, caps)
        rotate_channels(work)


@kernel
def _regroup(work: Workspace, weights: Weights | None, caps: Caps | None) -> bool:
    """Replaces idle members by the best newcomers, at most doubling the set; False if none fits."""
    state = work.state
    remember_point(work)
    sort_by_rank(work, 1)
    kept = state.members
    if kept < work.room:
        admit_best(work, min(state.newcomers, max(kept, LANES)))
    seat_members(work, weights, caps)
    rotate_channels(work)
    update_gradient(work, weights)
    price_members(work, caps)
    return bool(kept < work.room)
