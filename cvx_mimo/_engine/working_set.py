"""Chooses the few users that the iteration works on. Some optimum has at most tx² streams."""

from typing import Any

from numpy.typing import NDArray

from cvx_mimo._engine.jit import kernel
from cvx_mimo._engine.lanes import LANES, LaneArray, largest, maximum, splat, total
from cvx_mimo._engine.workspace import Workspace, blocks_for

BISECTIONS = 40


@kernel
def expected_streams(tx: int) -> int:
    """A generous guess at the streams of the optimum."""
    return tx + min(3 * tx * tx // 10, 5 * tx)


@kernel
def cutoffs(values: LaneArray, blocks: int, wanted: int) -> tuple[float, float]:
    """Two levels, with at least and with at most `wanted` values above them. They differ only for ties."""
    top = splat(0.0)
    for k in range(blocks):
        top = maximum(values[k], top)
    low, high = 0.0, largest(top)
    for _ in range(BISECTIONS):
        middle = 0.5 * (low + high) if low > 0.0 else 0.25 * high
        above = 0
        for k in range(blocks):
            above += total(values[k] > middle)
        if above == wanted:
            return middle, middle
        if above > wanted:
            low = middle
        else:
            high = middle
    return low, high


@kernel
def keep_powered(work: Workspace) -> None:
    """Drops the members without power, and sorts the rest by rank so that a block's lanes are alike."""
    rx, state = work.rx, work.state
    for slot in range(state.members):
        work.old_user.at[slot] = work.user.at[slot]
    kept = 0
    for last in range(rx - 1, -1, -1):
        for slot in range(state.members):
            user = work.old_user.at[slot]
            if user >= 0 and work.old_p.at[slot, last] > 0.0:
                work.old_user.at[slot] = -1
                work.user.at[kept] = user
                work.scores.at[user] = 0.0  # or it would be admitted a second time
                for a in range(rx):
                    work.p.at[kept, a] = work.old_p.at[slot, a]
                    for b in range(rx):
                        work.U.at[kept, a, b] = work.old_U.at[slot, a, b]
                kept += 1
    state.members = kept


@kernel
def admit_best(work: Workspace, count: int) -> None:
    """Adds the `count` best-scored users, and more if that fills the last block."""
    members, scores = work.state.members, work.scores
    wanted = min(blocks_for(members + count) * LANES, work.room)
    low, high = cutoffs(scores, blocks_for(work.users), wanted - members)
    for level in (high, low):
        for k in range(blocks_for(work.users)):
            if members < wanted and total(scores[k] > level):
                for user in range(k * LANES, (k + 1) * LANES):
                    if members < wanted and scores.at[user] > level:
                        scores.at[user] = 0.0
                        work.user.at[members] = user
                        members += 1
    work.state.members = members


@kernel
def admit_start(work: Workspace, start: NDArray[Any], scale: float) -> None:
    """Makes the users that have power in `start` the members, with X = scale · start."""
    rx, members = work.rx, 0
    for user in range(work.users):
        powered = False
        for a in range(rx):
            powered |= start[user, a, a].real > 0.0
        if powered and members < work.room:
            work.user.at[members] = user
            for a in range(rx):
                for b in range(a, rx):
                    if members % LANES == 0:
                        work.X[members // LANES, a, b] = 0.0
                    entry = start[user, a, b] + start[user, b, a].conjugate()
                    work.X.at[members, a, b] = complex(0.5 * scale * entry.real, 0.5 * scale * entry.imag)
            members += 1
    work.state.members = members


@kernel
def seat_members(work: Workspace, first_new: int) -> None:
    """Gathers the members' channels. The slots from `first_new` on get no power, and U = I."""
    rx, tx, members = work.rx, work.tx, work.state.members
    work.state.blocks = blocks = blocks_for(members)
    for a in range(rx):
        for t in range(tx):
            work.H[max(blocks - 1, 0), a, t] = 0.0
    for slot in range(members):
        user = work.user.at[slot]
        for a in range(rx):
            for t in range(tx):
                work.H.at[slot, a, t] = work.channels.at[user, a, t]
    for slot in range(first_new, blocks * LANES):
        for a in range(rx):
            work.p.at[slot, a] = 0.0
            for b in range(rx):
                work.U.at[slot, a, b] = 1.0 if a == b else 0.0
