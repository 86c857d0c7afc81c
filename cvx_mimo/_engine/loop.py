"""The iteration: Newton steps on a working set, until pricing every user proves the point optimal."""

import math
from typing import Any

from numpy.typing import NDArray

from cvx_mimo._engine.channels import grade_columns, pack, peak_gain, write_covariances
from cvx_mimo._engine.face import identify_face, solve_on_face
from cvx_mimo._engine.jit import kernel
from cvx_mimo._engine.lanes import LANES, Memory
from cvx_mimo._engine.linalg import row_products
from cvx_mimo._engine.pricing import score_at_zero, update_gradient, violators_inside, violators_outside
from cvx_mimo._engine.projection import (
    aim,
    diagonalise,
    factor_covariance,
    remember_point,
    rotate_channels,
    share_equally,
    spend_all,
    water_fill,
)
from cvx_mimo._engine.working_set import admit_best, admit_start, expected_streams, keep_powered, seat_members
from cvx_mimo._engine.workspace import BROKEN, CROWDED, NEW, OPTIMAL, RUNNING, STALLED, Face, Workspace, carve

# These two guard the certificate.
ROUNDING = 1e-14  # the relative error allowed for in F and in the prices
GRADING_GAIN = 1e13  # rounding in S reaches a thousandth of tol once a user's gain is this many times tol

# These were tuned by trial, and change only the speed.
DAMPING = 0.3
FIRST_THRESHOLD = 0.1
BACKTRACK, MAX_TRIALS = 0.3, 30
VALUE_NOISE = 1e-13  # a relative fall in F that a step may cause: near the optimum, F cannot rank points
LEAST_GAIN = 0.02
PATIENCE = 40
FULL_SWEEPS = 12


def advance(
    H: NDArray[Any], start: NDArray[Any], Q: NDArray[Any], states: NDArray[Any], memory: Memory,
    room: int, tol: float, stop: int,
) -> int:  # fmt: skip
    """Iterates on each problem ``H[i]`` until it ends or has made `stop` iterations in all.

    `start` and `Q` have one entry for each problem, or none; `Q` must come in as zero. A lone problem
    resumes if it is passed again. Returns the words of `memory` needed, and does nothing with fewer.
    """
    problems, users, rx, antennas = H.shape
    needed = 0
    for i in range(problems):
        state = states[i]
        work, face, needed = carve(memory, state, users, rx, antennas, room)
        if needed > memory.size:
            break
        if state.status != NEW and len(Q):
            write_covariances(work, 0.0, Q[i])  # the members may change
        while state.status == NEW or (state.status == RUNNING and state.iterations < stop):
            if state.status == NEW:
                if not _load(work, H[i], tol):
                    break
                if not (len(start) and _start_from(work, start[i])):
                    _start_cold(work)
            else:
                _iterate(work, face, tol)
            _assess(work, tol)
        if len(Q):
            write_covariances(work, state.power, Q[i])
    return needed


@kernel
def _load(work: Workspace, H: NDArray[Any], tol: float) -> bool:
    """Takes in the channels; returns False, as optimal, if there is nothing to gain."""
    state, antennas = work.state, H.shape[2]
    pack(H, math.sqrt(state.power), work.channels)
    state.value = peak = peak_gain(work, antennas)
    state.status = RUNNING if peak > 0.0 else OPTIMAL
    state.damping, state.best_residual = 1.0, math.inf
    state.threshold = FIRST_THRESHOLD
    if work.tx < antennas or peak > min(tol, 1e-8) * GRADING_GAIN:
        grade_columns(work, antennas)
    return peak > 0.0


@kernel
def _start_from(work: Workspace, start: NDArray[Any]) -> bool:
    """Moves to the projection of `start`; returns False if that earns next to nothing."""
    state = work.state
    admit_start(work, start, 1.0 / state.power)
    seat_members(work, 0)
    diagonalise(work, FULL_SWEEPS)
    water_fill(work)
    if not spend_all(work):
        return False
    remember_point(work)
    keep_powered(work)
    seat_members(work, state.members)
    rotate_channels(work)
    peak, state.value = state.value, factor_covariance(work)
    return bool(state.value > 1e-9 * min(peak, 1.0))


@kernel
def _start_cold(work: Workspace) -> None:
    """Shares the power equally among the strongest eigenmodes of the strongest users."""
    streams = expected_streams(work.tx)
    work.state.members = 0
    score_at_zero(work)
    admit_best(work, streams)
    seat_members(work, 0)
    for k in range(work.state.blocks):
        row_products(work.H[k], work.H[k], work.X[k], work.rx, work.rx, work.tx)
    diagonalise(work, 2)
    share_equally(work, min(max(9 * streams // 10, 1), work.state.members * work.rx))
    spend_all(work)
    rotate_channels(work)
    work.state.value = factor_covariance(work)


@kernel
def _assess(work: Workspace, tol: float) -> None:
    """Finds the gradient at the new point and, when the working set is solved well enough, prices everyone."""
    state = work.state
    update_gradient(work)
    state.newcomers = 0
    if not 0.0 < state.price + state.value < math.inf:
        state.status = BROKEN
        return
    slack = (tol - ROUNDING) * state.value
    ceiling = state.price + slack
    solved = state.residual <= slack and violators_inside(work, ceiling) == 0
    if state.members < work.users and (solved or state.residual <= state.threshold * state.price):
        state.newcomers = violators_outside(work, ceiling)
        state.threshold = 0.1 * min(state.threshold, abs(state.residual) / state.price) if state.newcomers else 0.0
    if solved and state.newcomers == 0 and slack > 0.0:
        state.status = OPTIMAL
    elif state.idle > PATIENCE:
        state.status = STALLED


@kernel
def _iterate(work: Workspace, face: Face, tol: float) -> None:
    """Takes a gradient step that brings in the newcomers if there are any, and otherwise a Newton step."""
    state = work.state
    price, on_face = state.price, state.newcomers == 0
    if not on_face and not _regroup(work):
        state.status = CROWDED
        return
    residual = max(state.residual, 1e-12 * price)
    damping = DAMPING * state.damping * residual * max(price, 1.0)
    stride = 1.0 / (price * price + damping)
    if on_face:
        # Solve more exactly as the optimum nears, but no more so than the tolerance needs.
        accuracy = max(min(0.2, 10.0 * residual / price), min(0.5, 0.5 * tol * state.value / residual))
        identify_face(work, face, stride, damping)
        solve_on_face(work, face, accuracy)

    remember_point(work)
    length, value, trial = 1.0 if on_face else 0.5, 0.0, 0
    for trial in range(MAX_TRIALS):
        aim(work, face, on_face, stride, length)
        diagonalise(work, min(1 + trial, 4) if on_face else 2)
        water_fill(work)
        spend_all(work)
        rotate_channels(work)
        value = factor_covariance(work)
        if value >= state.value * (1.0 - VALUE_NOISE):
            break
        length *= BACKTRACK

    if on_face:
        # A step that the projection undoes gains next to nothing, however large the residual.
        expected = min((residual / (price + residual)) ** 2, residual)
        state.careful |= trial > 0 or value - state.value < LEAST_GAIN * expected - VALUE_NOISE * value
        state.damping = 4.0 * state.damping if trial else max(0.5 * state.damping, 1.0)
    progressed = value > state.value * (1.0 + VALUE_NOISE) or residual < 0.9 * state.best_residual
    state.idle = 0 if progressed else state.idle + 1
    state.best_residual = min(residual, state.best_residual) if on_face else math.inf
    state.value = value
    state.iterations += 1


@kernel
def _regroup(work: Workspace) -> bool:
    """Replaces idle members by the best newcomers, at most doubling the set; False if none fits."""
    state = work.state
    remember_point(work)
    keep_powered(work)
    kept = state.members
    if kept < work.room:
        admit_best(work, min(state.newcomers, max(kept, LANES)))
    seat_members(work, kept)
    rotate_channels(work)
    update_gradient(work)
    return bool(kept < work.room)
