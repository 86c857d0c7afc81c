"""The first working set, and the first point."""

from typing import Any

from numpy.typing import NDArray

from cvx_mimo._engine.channels import callers_index
from cvx_mimo._engine.jit import kernel, leaf
from cvx_mimo._engine.lanes import LANES, Lanes, maximum, minimum, splat, total, where
from cvx_mimo._engine.linalg import row_products
from cvx_mimo._engine.pricing import top_eigenvalue_bound
from cvx_mimo._engine.projection import diagonalise, remember_point, spend_all, water_fill
from cvx_mimo._engine.working_set import NEWCOMER, admit_best, cutoffs, seat_members, sort_by_rank
from cvx_mimo._engine.workspace import Caps, Weights, Workspace, blocks_for

FULL_SWEEPS = 12


@kernel
def start_from(work: Workspace, weights: Weights | None, caps: Caps | None, start: NDArray[Any]) -> bool:
    """Moves to the projection of `start`, ``(tones, users, rx, rx)``; returns False if that has no power."""
    state, rx = work.state, work.rx
    state.members = 0
    for user in range(work.users):
        is_powered = False
        for tone in range(work.tones):
            for a in range(rx):
                is_powered |= start[tone, callers_index(weights, user), a, a].real > 0.0
        if is_powered and state.members < work.room:
            work.user.at[state.members], work.old_slot.at[state.members] = user, NEWCOMER
            state.members += 1
    seat_members(work, weights, caps)

    scale = 0.5 / state.power
    for tone in range(work.tones):
        for member in range(state.members):
            slot, user = tone * state.width * LANES + member, callers_index(weights, work.user.at[member])
            for a in range(rx):
                for b in range(a, rx):
                    if slot % LANES == 0:
                        work.X[slot // LANES, a, b] = 0.0
                    entry = start[tone, user, a, b] + start[tone, user, b, a].conjugate()
                    work.X.at[slot, a, b] = complex(scale * entry.real, scale * entry.imag)
    diagonalise(work, FULL_SWEEPS)
    if not _project(work, caps, 0.0):
        return False
    remember_point(work)
    sort_by_rank(work, 1)
    seat_members(work, weights, caps)
    return True


@kernel
def start_cold(work: Workspace, weights: Weights | None, caps: Caps | None) -> None:
    """Shares the power among the most promising eigenmodes of the most promising users."""
    state, rx, tx, p = work.state, work.rx, work.tx, work.p
    streams = work.tones * (tx + min(3 * tx * tx // 10, 5 * tx))  # a generous guess at those of the optimum
    for k in range(blocks_for(work.users)):
        gain = splat(0.0)
        for tone in range(work.tones):
            row_products(work.channels[tone, k], work.channels[tone, k], work.square, rx, rx, tx)
            gain = maximum(top_eigenvalue_bound(work.square, rx), gain)
        work.scores[k] = gain if weights is None else _promise(work, gain, weights.of_users[k])
    state.members = 0
    admit_best(work, streams if caps is None else max(streams, _users_to_spend_budget(work, caps)))
    seat_members(work, weights, caps)

    for k in range(state.blocks):
        row_products(work.H[k], work.H[k], work.X[k], rx, rx, tx)
    diagonalise(work, 2)
    for k in range(state.blocks):
        for a in range(rx):
            work.ranking[k * rx + a] = p[k, a] if weights is None else _promise(work, p[k, a], weights.of_members[k])
    chosen = min(max(9 * streams // 10, 1), work.tones * state.members * rx)
    level, _ = cutoffs(work.ranking, state.blocks * rx, chosen)
    for k in range(state.blocks):
        for a in range(rx):
            share = splat(1.0) if weights is None else weights.of_members[k]
            p[k, a] = where(work.ranking[k * rx + a] > (0.0 if state.is_capped and a == 0 else level), share, 0.0)
    spend_all(work, None)
    if caps is not None and state.is_capped:
        for k in range(state.blocks):
            for a in range(rx):
                p[k, a] = where(p[k, a] > 0.0, p[k, a], -1.0)
        _project(work, caps, 1.0)


@leaf
def _promise(work: Workspace, gain: Lanes, weight: Lanes) -> Lanes:
    """The slope of a lone stream once it has its share of the power."""
    if not work.state.is_weighted:
        return gain
    return weight * gain / (1.0 + gain * (0.25 / (work.tones * work.tx)))


@kernel
def _users_to_spend_budget(work: Workspace, caps: Caps) -> int:
    """A little more than it takes, if their caps are average ones."""
    allowed = splat(0.0)
    for k in range(blocks_for(work.users)):
        allowed += minimum(caps.of_users[k], 1.0)
    return int(1.25 * work.users / max(total(allowed), 1.0)) + 1


@kernel
def _project(work: Workspace, caps: Caps | None, most_added: float) -> bool:
    """Makes p feasible, adding at most `most_added` to any entry before it is scaled."""
    work.state.price = most_added
    for k in range(work.state.blocks):
        work.strides[k], work.prices[k] = 1.0, most_added
    water_fill(work, caps, 1.0)
    return spend_all(work, caps)
