"""Chooses the few users that the iteration works on. Without caps, some optimum has at most tx² streams a tone."""

from cvx_mimo._engine.jit import kernel, leaf
from cvx_mimo._engine.lanes import LANES, LaneArray, Lanes, largest, maximum, splat, total, where
from cvx_mimo._engine.workspace import Caps, Weights, Workspace, blocks_for

BISECTIONS = 40
NEWCOMER, OUTSIDE = -1, -2  # in place of an old slot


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


@leaf
def _ranks(work: Workspace, k: int) -> Lanes:
    """For block k of the members: the leading streams that have power on any tone."""
    ranks = splat(0.0)
    for a in range(work.rx):
        for tone in range(work.tones):
            ranks = where(work.p[tone * work.state.width + k, a] > 0.0, a + 1.0, ranks)
    return ranks


@kernel
def is_scattered(work: Workspace) -> bool:
    """Whether sorting the members would save much. A block costs as much as the lane with the most streams."""
    now, best = 0, 0
    for rank in range(work.rx):
        members = 0
        for k in range(work.state.width if work.state.width > 2 else 0):
            count = total(_ranks(work, k) > rank + 0.0)
            now, members = now + (count > 0), members + count
        best += blocks_for(members)
    return now - best > max(1, now // 6)


@kernel
def sort_by_rank(work: Workspace, least: int) -> None:
    """Sorts the members so that a block's lanes are alike, and drops those with fewer than `least` streams."""
    rx, state, ranks = work.rx, work.state, work.ranking
    for k in range(state.width):
        ranks[k] = _ranks(work, k)
    kept = 0
    for rank in range(rx, least - 1, -1):
        for slot in range(state.members):
            if ranks.at[slot] == rank:
                work.old_slot.at[kept] = slot
                kept += 1
    for slot in range(state.members):
        ranks.at[slot] = work.user.at[slot]
    for slot in range(kept):
        work.user.at[slot] = user = int(ranks.at[work.old_slot.at[slot]])
        work.scores.at[user] = 0.0  # or it would be admitted a second time
    state.members = kept


@kernel
def admit_best(work: Workspace, count: int) -> None:
    """Adds the `count` best-scored users, and more if that fills the last block."""
    members, scores = work.state.members, work.scores
    wanted = min(blocks_for(members + count) * LANES, work.room)
    low, high = cutoffs(scores, blocks_for(work.users), wanted - members) if wanted < work.users else (0.0, 0.0)
    for level in (high, low):
        for k in range(blocks_for(work.users)):
            if members < wanted and total(scores[k] > level):
                for user in range(k * LANES, (k + 1) * LANES):
                    if members < wanted and scores.at[user] > level:
                        scores.at[user] = 0.0
                        work.user.at[members], work.old_slot.at[members] = user, NEWCOMER
                        members += 1
    work.state.members = members


@kernel
def seat_members(work: Workspace, weights: Weights | None, caps: Caps | None) -> None:
    """Gathers the members' channels, and their streams from the remembered point. Newcomers get no power, and U = I."""
    state, rx, tx = work.state, work.rx, work.tx
    if weights is not None and state.is_weighted:
        _sort_by_weight(work, weights)
    old_width, state.width = state.width, blocks_for(state.members)
    state.blocks = work.tones * state.width
    for k in range(state.blocks):
        for a in range(rx):
            work.p[k, a] = 0.0
            for b in range(rx):
                work.U[k, a, b] = 1.0 if a == b else 0.0
            for t in range(tx if (k + 1) % state.width == 0 else 0):  # the spare lanes stay silent
                work.H[k, a, t] = 0.0
        if weights is not None and caps is not None:
            weights.of_members[k], caps.of_members[k] = 0.0, 0.0

    for tone in range(work.tones):
        for member in range(state.members):
            slot, user = tone * state.width * LANES + member, work.user.at[member]
            for a in range(rx):
                for t in range(tx):
                    work.H.at[slot, a, t] = work.channels[tone].at[user, a, t]
            if weights is not None and caps is not None:
                weights.of_members.at[slot], caps.of_members.at[slot] = (
                    weights.of_users.at[user],
                    caps.of_users.at[user],
                )
            if work.old_slot.at[member] != NEWCOMER:
                old = tone * old_width * LANES + work.old_slot.at[member]
                for a in range(rx):
                    work.p.at[slot, a] = work.old_p.at[old, a]
                    for b in range(rx):
                        work.U.at[slot, a, b] = work.old_U.at[old, a, b]


@kernel
def _sort_by_weight(work: Workspace, weights: Weights) -> None:
    """The users are packed in that order, so one pass over them is enough."""
    for user in range(work.users):
        weights.slots.at[user] = OUTSIDE
    for member in range(work.state.members):
        weights.slots.at[work.user.at[member]] = work.old_slot.at[member]
    member = 0
    for user in range(work.users):
        if weights.slots.at[user] != OUTSIDE:
            work.user.at[member], work.old_slot.at[member] = user, weights.slots.at[user]
            member += 1
