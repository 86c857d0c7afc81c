"""Each user's cap on its power over all tones. A user at its cap has a multiplier of its own, above the budget's."""

import math

from cvx_mimo._engine.jit import kernel
from cvx_mimo._engine.lanes import LaneArray, maximum, minimum, splat, total, where
from cvx_mimo._engine.workspace import Caps, Face, Workspace

FULL = 1.0 - 1e-9  # a cap or the budget is used up once this share of it is spent
OVER = 1.0 + 1e-11  # and broken beyond rounding at this share
TINY = 1e-300  # keeps 0 / 0 at zero


@kernel
def sum_over_tones(work: Workspace, numbers: LaneArray) -> None:
    """Replaces each member's number, on every tone, by its sum over the tones."""
    width, blocks = work.state.width, work.state.blocks
    for k in range(width, blocks):
        numbers[k] += numbers[k - width]
    for k in range(blocks - width - 1, -1, -1):
        numbers[k] = numbers[k + width]


@kernel
def sum_powers(work: Workspace, spent: LaneArray) -> None:
    for k in range(work.state.blocks):
        acc = splat(0.0)
        for a in range(work.rx):
            acc += work.p[k, a]
        spent[k] = acc
    sum_over_tones(work, spent)


@kernel
def set_prices(work: Workspace, caps: Caps) -> None:
    """A user at its cap is priced at its own mean slope, if that is above λ. λ is the mean slope of all others."""
    state, spent, earned = work.state, caps.first, caps.second
    sum_powers(work, spent)
    for k in range(state.blocks):
        acc = splat(0.0)
        for a in range(work.rx):
            acc += work.p[k, a] * work.G[k, a, a].real
        earned[k], caps.slopes[k] = acc, work.top[k] * (1.0 / work.tones)
    sum_over_tones(work, earned)
    sum_over_tones(work, caps.slopes)
    all_spent, under_caps, overspent = splat(0.0), splat(0.0), 0
    for k in range(state.blocks):
        caps.slopes[k] = where(spent[k] > 0.0, earned[k] / maximum(spent[k], TINY), caps.slopes[k])
        caps.held[k] = where(spent[k] > FULL * caps.of_members[k], 1.0, 0.0)
        overspent += total(spent[k] > OVER * caps.of_members[k])
        if k < state.width:
            all_spent += spent[k]
            under_caps += spent[k] * (1.0 - caps.held[k])

    all_earned, price = state.price, 0.0
    if not state.caps_bind_alone and (total(all_spent) > FULL or total(under_caps) > 0.0):
        price = all_earned / total(all_spent)
        while True:  # each round leaves out more users, and so lowers the mean
            pooled_earned, pooled_spent = splat(0.0), splat(0.0)
            for k in range(state.width):
                is_apart = caps.held[k] * caps.slopes[k] > price
                pooled_earned += where(is_apart, 0.0, earned[k])
                pooled_spent += where(is_apart, 0.0, spent[k])
            if not total(pooled_earned) < price * total(pooled_spent):
                break
            lower = total(pooled_earned) / total(pooled_spent)
            if not lower < price:
                break
            price = lower

    premiums = splat(0.0)
    for k in range(state.blocks):
        work.prices[k] = maximum(caps.held[k] * caps.slopes[k], price)
        if k < state.width:
            premiums += (work.prices[k] - price) * caps.of_members[k]
    state.price, state.worth = price, price + total(premiums)
    state.unearned = max(state.worth - all_earned, 0.0)
    if overspent or total(all_spent) > OVER:
        state.unearned = math.inf  # an infeasible point proves nothing


@kernel
def hold_at_caps(work: Workspace, caps: Caps, face: Face) -> None:
    """Holds the members that a gradient step at the price λ would take past their caps, and raises their prices."""
    price = work.state.price
    for k in range(work.state.blocks):
        for a in range(work.rx):
            face.trend[k, a] = work.p[k, a] + work.strides[k] * (work.G[k, a, a].real - price)
    find_levels(work, caps, face.trend)
    for k in range(work.state.blocks):
        caps.held[k] = where(caps.levels[k] > 0.0, 1.0, 0.0) if price > 0.0 else splat(1.0)
        work.prices[k] = where(caps.held[k] > 0.0, maximum(caps.slopes[k], price + caps.levels[k]), price)


@kernel
def share_by_group(work: Workspace, face: Face, caps: Caps) -> None:
    """As `face.share_out`, but each held member is a group of its own."""
    amounts, mobility = face.multipliers, caps.first
    for k in range(work.state.blocks):
        mobility[k] = face.mobility[k]
    sum_over_tones(work, amounts)
    sum_over_tones(work, mobility)
    pooled_amount, pooled_mobility = splat(0.0), splat(0.0)
    for k in range(work.state.width):
        pooled_amount += amounts[k] * (1.0 - caps.held[k])
        pooled_mobility += mobility[k] * (1.0 - caps.held[k])
    pooled = total(pooled_amount) / total(pooled_mobility) if total(pooled_mobility) > 0.0 else 0.0
    for k in range(work.state.blocks):
        own = where(mobility[k] > 0.0, amounts[k] / maximum(mobility[k], TINY), 0.0)
        amounts[k] = where(caps.held[k] > 0.0, own, pooled)


@kernel
def find_levels(work: Workspace, caps: Caps, x: LaneArray) -> None:
    """For each member, the level μ with ``Σ (x − stride · μ)₊ = cap``."""
    above, slope, blocks = caps.first, caps.second, work.state.blocks
    for k in range(blocks):
        caps.levels[k] = -1.0 / TINY
    rising = 1
    while rising:  # each round moves μ up to the root of the linear piece that it lies on
        for k in range(blocks):
            on, count = splat(0.0), splat(0.0)
            for a in range(work.rx):
                is_on = x[k, a] > work.strides[k] * caps.levels[k]
                on, count = on + where(is_on, x[k, a], 0.0), count + where(is_on, 1.0, 0.0)
            above[k], slope[k] = on, count * work.strides[k]
        sum_over_tones(work, above)
        sum_over_tones(work, slope)
        rising = 0
        for k in range(blocks):
            root = where(slope[k] > 0.0, (above[k] - caps.of_members[k]) / maximum(slope[k], TINY), caps.levels[k])
            rising += total(root > caps.levels[k])
            caps.levels[k] = maximum(root, caps.levels[k])


@kernel
def spend_within_caps(work: Workspace, caps: Caps) -> bool:
    """Scales the held members to their caps, and the others to the rest of the budget as far as their caps allow."""
    spent, width = caps.first, work.state.width
    sum_powers(work, spent)
    held, free = splat(0.0), splat(0.0)
    for k in range(width):
        held += where(spent[k] > 0.0, caps.held[k] * caps.of_members[k], 0.0)
        free += spent[k] * (1.0 - caps.held[k])
    held_scale = 1.0 / max(total(held), 1.0)
    free_scale = max(1.0 - total(held), 0.0) / max(total(free), TINY)
    for k in range(work.state.blocks):
        to_cap = caps.of_members[k] / maximum(spent[k], TINY)
        scale = where(caps.held[k] > 0.0, held_scale * to_cap, minimum(to_cap, free_scale))
        for a in range(work.rx):
            work.p[k, a] = work.p[k, a] * scale
    return bool(total(held + free) > 0.0)
