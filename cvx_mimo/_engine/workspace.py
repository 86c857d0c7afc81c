"""Everything that a solve remembers. It lives in the caller's memory, so a solve can pause and resume.

The power is scaled to 1. User k's covariance is ``Q = Uᴴ diag(p) U``: each row of U is a *stream*,
and every matrix of a user is written in that basis. Of a Hermitian matrix we keep the upper triangle.
"""

from typing import Any, NamedTuple

import numpy as np

from cvx_mimo._engine.jit import inlined, leaf
from cvx_mimo._engine.lanes import LANES, LaneArray, Memory, complex_array, index_array, real_array

NEW, RUNNING, OPTIMAL, STALLED, CROWDED, BROKEN = range(6)
"""Values of `status`. CROWDED: the working set needs more room than it was given."""

STATE = np.dtype(
    (
        np.record,
        [
            ("power", "f8"),  # the budget: the only field that the caller sets
            ("status", "i8"),
            ("iterations", "i8"),
            ("value", "f8"),  # F = log det S
            ("price", "f8"),  # λ = Σ p g
            ("residual", "f8"),  # how far the working set's largest eigenvalue of G seems to exceed λ
            ("threshold", "f8"),  # everyone is priced once residual / λ falls to this
            ("damping", "f8"),
            ("best_residual", "f8"),
            ("idle", "i8"),  # iterations since the last sign of progress
            ("careful", "i8"),  # whether a step has ever been cut back or undone
            ("members", "i8"),  # users in the working set
            ("blocks", "i8"),  # blocks of eight that hold them
            ("newcomers", "i8"),  # users outside it who deserve power
        ],
    )
)


class Face(NamedTuple):
    """The Newton system on the working set, and the vectors of conjugate gradients."""

    trend: LaneArray  # x: a stream is on if this is positive
    ranks: LaneArray  # for each block, the leading streams that are in use in any lane
    shift: LaneArray  # what is added to the Hessian's diagonal
    preconditioner: LaneArray  # zero for the entries that are not free
    step: LaneArray
    remainder: LaneArray
    direction: LaneArray
    product: LaneArray
    E: LaneArray  # the whitened change of S


class Workspace(NamedTuple):
    state: Any
    users: int
    rx: int
    tx: int  # columns of `channels` that can be nonzero
    room: int  # users that the working set can hold
    # For all users:
    channels: LaneArray
    scores: LaneArray
    L: LaneArray  # S = L Lᴴ, with reciprocals on the diagonal
    # For the working set:
    user: LaneArray  # who sits in each slot
    H: LaneArray
    U: LaneArray
    p: LaneArray
    B: LaneArray  # U H while S is formed, then U H L⁻ᴴ
    G: LaneArray  # the gradient, B Bᴴ
    # Scratch:
    old_user: LaneArray
    old_U: LaneArray
    old_p: LaneArray
    ranking: LaneArray  # one number for each stream
    X: LaneArray  # the matrices to project
    Y: LaneArray  # Y and Z: the two factors of a sum over streams, transposed
    Z: LaneArray
    rows: LaneArray  # one block, rx × tx
    square: LaneArray  # one block, rx × rx


@leaf
def blocks_for(count: int) -> int:
    return (count + LANES - 1) // LANES


@inlined
def carve(memory: Memory, state: Any, users: int, rx: int, antennas: int, room: int) -> tuple[Workspace, Face, int]:
    """Lays the arrays out in `memory` without touching it; also returns the words that they need."""
    tx = min(antennas, users * rx)
    blocks = blocks_for(room)
    wide, square = (blocks, rx, tx), (blocks, rx, rx)

    channels, used = complex_array(memory, 0, (blocks_for(users), rx, antennas))
    scores, used = real_array(memory, used, (blocks_for(users),))
    L, used = complex_array(memory, used, (blocks_for(tx), tx))
    user, used = index_array(memory, used, (blocks,))
    H, used = complex_array(memory, used, wide)
    U, used = complex_array(memory, used, square)
    p, used = real_array(memory, used, (blocks, rx))
    B, used = complex_array(memory, used, wide)
    G, used = complex_array(memory, used, square)
    old_user, used = index_array(memory, used, (blocks,))
    old_U, used = complex_array(memory, used, square)
    old_p, used = real_array(memory, used, (blocks, rx))
    ranking, used = real_array(memory, used, (blocks * rx,))
    X, used = complex_array(memory, used, square)
    Y, used = complex_array(memory, used, (tx, blocks * rx))
    Z, used = complex_array(memory, used, (tx, blocks * rx))
    rows, used = complex_array(memory, used, (rx, antennas))
    one_square, used = complex_array(memory, used, (rx, rx))
    work = Workspace(
        state, users, rx, tx, room, channels, scores, L,
        user, H, U, p, B, G, old_user, old_U, old_p, ranking, X, Y, Z, rows, one_square,
    )  # fmt: skip

    trend, used = real_array(memory, used, (blocks, rx))
    ranks, used = index_array(memory, used, (blocks_for(blocks),))
    shift, used = real_array(memory, used, square)
    preconditioner, used = real_array(memory, used, square)
    step, used = complex_array(memory, used, square)
    remainder, used = complex_array(memory, used, square)
    direction, used = complex_array(memory, used, square)
    product, used = complex_array(memory, used, square)
    E, used = complex_array(memory, used, (blocks_for(tx), tx))
    face = Face(trend, ranks, shift, preconditioner, step, remainder, direction, product, E)
    return work, face, used + LANES
