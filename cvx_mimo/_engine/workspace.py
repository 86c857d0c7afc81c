"""Everything that a solve remembers. It lives in the caller's memory, so a solve can pause and resume.

The power is scaled to 1, and the largest weight to 1. User k's covariance is ``Q = Uᴴ diag(p) U``: each row of U is a
*stream*, and every matrix of a user is written in that basis. Of a Hermitian matrix we keep the upper triangle.

The working set fills `width` blocks of eight users on the first tone, the same users fill the next `width` blocks on
the second, and so on. Kernels take `Weights` and `Caps` as None for the plain sum rate, which then compiles without
them.
"""

from typing import Any, NamedTuple

import numpy as np

from cvx_mimo._engine.jit import inlined, leaf
from cvx_mimo._engine.lanes import LANES, LaneArray, Memory, complex_array, index_array, narrow_array, real_array

NEW, RUNNING, OPTIMAL, STALLED, CROWDED, BROKEN = range(6)
"""Values of `status`. CROWDED: the working set needs more room than it was given."""

STATE = np.dtype(
    (
        np.record,
        [
            ("power", "f8"),  # the budget: the only field that the caller sets
            ("status", "i8"),
            ("iterations", "i8"),
            ("rate", "f8"),  # F in the caller's units
            ("marginal", "f8"),  # dF / d power in the caller's units
            ("products", "i8"),  # with the Hessian, so far
            ("heaviest", "f8"),  # the caller's largest weight
            ("is_weighted", "i8"),  # whether the weights differ
            ("is_capped", "i8"),  # whether some cap is no more than the budget
            ("caps_bind_alone", "i8"),  # whether the caps add up to no more than the budget
            ("value", "f8"),  # F
            ("price", "f8"),  # λ, the budget's multiplier
            ("worth", "f8"),  # the most that feasible powers cost at the users' prices; λ without caps
            ("unearned", "f8"),  # worth − Σ p g
            ("residual", "f8"),  # how far the working set's eigenvalues of G seem to exceed their prices
            ("threshold", "f8"),  # everyone is priced once residual / worth falls to this
            ("damping", "f8"),
            ("best_residual", "f8"),
            ("idle", "i8"),  # iterations since the last sign of progress
            ("careful", "i8"),  # whether a step has ever been cut back or undone
            ("is_narrow", "i8"),  # whether this step's products are in single precision
            ("members", "i8"),  # users in the working set
            ("width", "i8"),  # blocks of eight that hold them
            ("blocks", "i8"),  # width · tones
            ("newcomers", "i8"),  # users outside it who deserve power
        ],
    )
)


class Workspace(NamedTuple):
    """The channels, the working set and the current point."""

    state: Any
    tones: int
    users: int
    rx: int
    tx: int  # columns of `channels` that can be nonzero
    room: int  # users that the working set can hold
    # For all users:
    channels: LaneArray  # for each tone
    scores: LaneArray
    L: LaneArray  # for each tone: S = L Lᴴ, with reciprocals on the diagonal
    # For the working set:
    user: LaneArray  # who sits in each slot
    H: LaneArray
    U: LaneArray
    p: LaneArray
    B: LaneArray  # U H while S is formed, then U H L⁻ᴴ
    G: LaneArray  # the gradient
    top: LaneArray  # nearly the largest eigenvalue of G
    prices: LaneArray  # the multiplier of each user's power: λ, or more at a cap
    strides: LaneArray  # the length of each user's gradient step
    # Scratch:
    old_slot: LaneArray  # where each member sat before the set changed; −1 for a newcomer
    old_U: LaneArray
    old_p: LaneArray
    ranking: LaneArray  # one number for each stream
    X: LaneArray  # the matrices to project
    Y: LaneArray  # Y and Z: the two factors of a sum over streams, transposed
    Z: LaneArray
    rows: LaneArray  # one block, rx × tx
    square: LaneArray  # one block, rx × rx


class SinglePrecision(NamedTuple):
    """The arrays of a Hessian product, with two blocks in each."""

    ranks: LaneArray
    B: LaneArray
    direction: LaneArray
    product: LaneArray
    E: LaneArray
    Y: LaneArray
    Z: LaneArray
    rows: LaneArray


class Face(NamedTuple):
    """The Newton system on the working set, and the vectors of conjugate gradients."""

    trend: LaneArray  # x: a stream is on if this is positive
    ranks: LaneArray  # for each block, the leading streams that are in use in any lane
    damping: LaneArray  # for each user
    shift: LaneArray  # what is added to the Hessian's diagonal
    preconditioner: LaneArray  # zero for the entries that are not free
    mobility: LaneArray  # for each user, the trace of its preconditioner
    multipliers: LaneArray  # for each user
    step: LaneArray
    remainder: LaneArray
    direction: LaneArray
    product: LaneArray
    E: LaneArray  # the whitened change of S
    single: SinglePrecision


class Weights(NamedTuple):
    """What the weighted rate needs. Users are packed heaviest first. In a *row*, the lanes run along the antennas."""

    order: LaneArray  # the caller's index of each packed user
    of_users: LaneArray
    of_members: LaneArray
    slots: LaneArray  # scratch for sorting the members
    stiffness: LaneArray  # nearly the diagonal of the Hessian
    ranks: LaneArray  # for each member, the leading streams that are in use
    h: LaneArray  # a row for each stream of each member: U H
    r: LaneArray  # h S⁻¹, for the S that ends with this member
    y: LaneArray  # for each tone, a row for each stream with power: S⁻¹ falls by yᴴ y when it is added
    y_weights: LaneArray
    y_counts: LaneArray
    folds: LaneArray  # for each tone, pairs of triangles that stand for its lightest streams; see folds.py
    # Scratch, for one tone at a time:
    spare_stiffness: LaneArray
    factor: LaneArray
    pivots: LaneArray
    x: LaneArray
    K: LaneArray
    j: LaneArray
    v: LaneArray


class Caps(NamedTuple):
    """What the caps need. Every array but the first has a number for each member, the same on every tone."""

    of_users: LaneArray
    of_members: LaneArray
    held: LaneArray  # 1 for a member that the step keeps at its cap
    slopes: LaneArray  # the mean of a member's g over its power
    levels: LaneArray  # the water level at which a member just spends its cap
    first: LaneArray  # first and second: scratch for sums over the tones
    second: LaneArray


@leaf
def blocks_for(count: int) -> int:
    return (count + LANES - 1) // LANES


@inlined
def carve(
    memory: Memory, state: Any, tones: int, users: int, rx: int, antennas: int, room: int
) -> tuple[Workspace, Face, int]:
    """Lays the arrays out in `memory` without touching it; also returns the words that they use."""
    tx, width = min(antennas, users * rx), blocks_for(room)
    blocks = tones * width
    wide, square = (blocks, rx, tx), (blocks, rx, rx)

    channels, used = complex_array(memory, 0, (tones, blocks_for(users), rx, antennas))
    scores, used = real_array(memory, used, (blocks_for(users),))
    L, used = complex_array(memory, used, (tones, blocks_for(tx), tx))
    user, used = index_array(memory, used, (width,))
    H, used = complex_array(memory, used, wide)
    U, used = complex_array(memory, used, square)
    p, used = real_array(memory, used, (blocks, rx))
    B, used = complex_array(memory, used, wide)
    G, used = complex_array(memory, used, square)
    top, used = real_array(memory, used, (blocks,))
    prices, used = real_array(memory, used, (blocks,))
    strides, used = real_array(memory, used, (blocks,))
    old_slot, used = index_array(memory, used, (width,))
    old_U, used = complex_array(memory, used, square)
    old_p, used = real_array(memory, used, (blocks, rx))
    ranking, used = real_array(memory, used, (blocks * rx,))
    X, used = complex_array(memory, used, square)
    Y, used = complex_array(memory, used, (tx, width * rx))
    Z, used = complex_array(memory, used, (tx, width * rx))
    rows, used = complex_array(memory, used, (rx, antennas + 3))  # kernels write four columns at a time
    one_square, used = complex_array(memory, used, (rx, rx))
    work = Workspace(
        state, tones, users, rx, tx, room, channels, scores, L, user, H, U, p, B, G, top, prices, strides,
        old_slot, old_U, old_p, ranking, X, Y, Z, rows, one_square,
    )  # fmt: skip

    trend, used = real_array(memory, used, (blocks, rx))
    ranks, used = index_array(memory, used, (blocks_for(blocks),))
    damping, used = real_array(memory, used, (blocks,))
    shift, used = real_array(memory, used, square)
    preconditioner, used = real_array(memory, used, square)
    mobility, used = real_array(memory, used, (blocks,))
    multipliers, used = real_array(memory, used, (blocks,))
    step, used = complex_array(memory, used, square)
    remainder, used = complex_array(memory, used, square)
    direction, used = complex_array(memory, used, square)
    product, used = complex_array(memory, used, square)
    E, used = complex_array(memory, used, (blocks_for(tx), tx))
    single, used = _carve_single_precision(memory, used, (width + 1) // 2, rx, tx)
    face = Face(
        trend, ranks, damping, shift, preconditioner, mobility, multipliers,
        step, remainder, direction, product, E, single,
    )  # fmt: skip
    return work, face, used


@inlined
def _carve_single_precision(memory: Memory, used: int, pairs: int, rx: int, tx: int) -> tuple[SinglePrecision, int]:
    ranks, used = index_array(memory, used, (blocks_for(pairs),))
    B, used = narrow_array(memory, used, (pairs, rx, tx))
    direction, used = narrow_array(memory, used, (pairs, rx, rx))
    product, used = narrow_array(memory, used, (pairs, rx, rx))
    E, used = narrow_array(memory, used, ((blocks_for(tx) + 1) // 2, tx))
    Y, used = narrow_array(memory, used, (tx, pairs * rx))
    Z, used = narrow_array(memory, used, (tx, pairs * rx))
    rows, used = narrow_array(memory, used, (rx, tx + 3))
    return SinglePrecision(ranks, B, direction, product, E, Y, Z, rows), used


@leaf
def fold_span(tx: int) -> int:
    """The streams that each fold adds. Fewer are quicker to hear one by one."""
    return 64 + 8 * tx


@inlined
def carve_weights(memory: Memory, used: int, work: Workspace, has_weights: bool) -> tuple[Weights, int]:
    """Without weights, the rows take no memory."""
    tones, rx, width = work.tones, work.rx, blocks_for(work.room)
    tx = work.tx if has_weights else 0
    streams, row = width * LANES * rx, blocks_for(tx) if has_weights else 1
    rows = streams if has_weights else 0

    order, used = index_array(memory, used, (blocks_for(work.users),))
    of_users, used = real_array(memory, used, (blocks_for(work.users),))
    of_members, used = real_array(memory, used, (tones * width,))
    slots, used = index_array(memory, used, (blocks_for(work.users),))
    stiffness, used = real_array(memory, used, (tones * width, rx, rx))
    ranks, used = real_array(memory, used, (tones * width,))
    h, used = complex_array(memory, used, (tones * rows, row))
    r, used = complex_array(memory, used, (tones * rows, row))
    y, used = complex_array(memory, used, (tones, rows, row))
    y_weights, used = real_array(memory, used, (tones, blocks_for(streams)))
    y_counts, used = index_array(memory, used, (blocks_for(tones),))
    folds, used = complex_array(memory, used, (tones, 2 * tx * (rows // fold_span(work.tx)), row))
    spare_stiffness, used = real_array(memory, used, (rx, rx))
    factor, used = complex_array(memory, used, (tx, 2 * row))
    pivots, used = real_array(memory, used, (row,))
    x, used = complex_array(memory, used, (2 * row,))
    K, used = complex_array(memory, used, (tx, row))
    j, used = complex_array(memory, used, (rows, row))
    v, used = complex_array(memory, used, (rows, row))
    weights = Weights(
        order, of_users, of_members, slots, stiffness, ranks, h, r, y, y_weights, y_counts, folds,
        spare_stiffness, factor, pivots, x, K, j, v,
    )  # fmt: skip
    return weights, used


@inlined
def carve_caps(memory: Memory, used: int, work: Workspace) -> tuple[Caps, int]:
    each_member = (work.tones * blocks_for(work.room),)
    of_users, used = real_array(memory, used, (blocks_for(work.users),))
    of_members, used = real_array(memory, used, each_member)
    held, used = real_array(memory, used, each_member)
    slopes, used = real_array(memory, used, each_member)
    levels, used = real_array(memory, used, each_member)
    first, used = real_array(memory, used, each_member)
    second, used = real_array(memory, used, each_member)
    return Caps(of_users, of_members, held, slopes, levels, first, second), used
