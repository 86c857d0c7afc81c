"""Moves to the projection of a trial point X: its eigenvectors, with its eigenvalues water-filled.

Distances are measured in each user's own stride, so that the water level takes from each in proportion to it.
"""

import math

from cvx_mimo._engine.caps import TINY, find_levels, spend_within_caps
from cvx_mimo._engine.face import bend
from cvx_mimo._engine.jit import kernel, leaf
from cvx_mimo._engine.lanes import Lanes, abs2, largest, maximum, splat, total, where
from cvx_mimo._engine.linalg import jacobi_sweep
from cvx_mimo._engine.workspace import Caps, Face, Workspace

NEGLIGIBLE = 1e-15  # a share of an eigenvalue that is only its rounding error
BALANCED = 1e-13  # an error in the power spent that is left to `spend_all`
MAX_LEVELS = 80


@kernel
def remember_point(work: Workspace) -> None:
    for k in range(work.state.blocks):
        for a in range(work.rx):
            work.old_p[k, a] = work.p[k, a]
            for b in range(work.rx):
                work.old_U[k, a, b] = work.U[k, a, b]


@kernel
def aim(work: Workspace, face: Face, on_face: bool, length: float) -> None:
    """X = Q + length · step, from the remembered point.

    The step is Newton's on the free entries if `on_face`, and stride · (G − price · I) everywhere else.
    """
    X, x, rx = work.X, face.trend, work.rx
    for k in range(work.state.blocks):
        rank = face.ranks.at[k] if on_face else 0
        for a in range(rx):
            for b in range(rx):
                work.U[k, a, b] = work.old_U[k, a, b]
            for b in range(a, rx):
                step = work.strides[k] * (work.G[k, a, b] - (work.prices[k] if a == b else splat(0.0)))
                if a < rank:
                    # The projection will shrink this entry by 1 + length · c, so stretch it first.
                    free = maximum(x[k, a], x[k, b]) > 0.0
                    step = where(free, face.step[k, a, b] * (1.0 + length * bend(x[k, a], x[k, b])), step)
                X[k, a, b] = length * step
            X[k, a, a] = X[k, a, a].real + work.old_p[k, a]


@kernel
def diagonalise(work: Workspace, max_sweeps: int) -> None:
    """Turns U towards the eigenvectors of X, and sets p to the diagonal that is left.

    Near the optimum X is almost diagonal and one sweep is as good as exact. Any number gives a feasible point.
    """
    X, blocks, rx = work.X, work.state.blocks, work.rx
    for sweep in range(max_sweeps):
        jacobi_sweep(X, work.U, blocks, rx)
        coupled = 0
        for k in range(blocks if sweep + 1 < max_sweeps else 0):
            coupling, scale = splat(0.0), splat(0.0)
            for a in range(rx):
                scale = maximum(abs2(X[k, a, a]), scale)
                for b in range(a + 1, rx):
                    coupling = maximum(abs2(X[k, a, b]), coupling)
            coupled += total(coupling > NEGLIGIBLE * NEGLIGIBLE * scale)
        if not coupled:
            break
    for k in range(blocks):
        for a in range(rx):
            work.p[k, a] = X[k, a, a].real


@kernel
def water_fill(work: Workspace, caps: Caps | None, length: float) -> None:
    """Lowers every power by ``stride · μ``, at the one level μ where those that stay positive add up to 1.

    The step has already charged each user `length` times its price, so μ may be negative as long as the budget's
    multiplier, ``length · λ + μ``, is not. A user whose cap needs a higher level gets that one.
    """
    if caps is not None and work.state.is_capped:
        find_levels(work, caps, work.p)
    least = -length * work.state.price
    level, low, high = 0.0, -math.inf, math.inf
    for _ in range(MAX_LEVELS):  # Newton's method on a piecewise linear function, kept within a bracket
        excess, slope = _excess(work, caps, level, length)
        if abs(excess) <= BALANCED or (excess < 0.0 and level <= least):
            break
        low, high = (level, high) if excess > 0.0 else (low, level)
        guess = max(level + excess / max(slope, TINY), least)
        if guess == level:
            break
        if not low < guess < high:
            guess = 0.5 * (max(low, least) + min(high, _dry_level(work, length)))
        level = guess

    for k in range(work.state.blocks):
        own, is_free = _level_of(work, caps, k, level, length)
        if caps is not None:
            caps.held[k] = 1.0 - is_free
        rounding = NEGLIGIBLE * maximum(work.p[k, 0], -work.p[k, 0])
        for a in range(work.rx):
            left = work.p[k, a] - work.strides[k] * own
            work.p[k, a] = where(left > rounding, left, 0.0)


@leaf
def _level_of(work: Workspace, caps: Caps | None, k: int, level: float, length: float) -> tuple[Lanes, Lanes]:
    """The water level of each user of block k, and 1 where that is the budget's."""
    if caps is not None and work.state.is_capped:
        shared = level - length * (work.prices[k] - work.state.price)
        return maximum(shared, caps.levels[k]), where(shared > caps.levels[k], 1.0, 0.0)
    return splat(level), splat(1.0)


@leaf
def _excess(work: Workspace, caps: Caps | None, level: float, length: float) -> tuple[float, float]:
    """The power that `level` spends beyond the budget, and how fast that falls as the level rises."""
    spent, slope = splat(0.0), splat(0.0)
    for k in range(work.state.blocks):
        own, is_free = _level_of(work, caps, k, level, length)
        for a in range(work.rx):
            left = work.p[k, a] - work.strides[k] * own
            spent += maximum(left, 0.0)
            slope += where(left > 0.0, is_free * work.strides[k], 0.0)
    return total(spent) - 1.0, total(slope)


@kernel
def _dry_level(work: Workspace, length: float) -> float:
    """A level that leaves nobody any power."""
    level = splat(0.0)
    for k in range(work.state.blocks):
        for a in range(work.rx):
            level = maximum(work.p[k, a] / work.strides[k] + length * work.prices[k], level)
    return largest(level)


@kernel
def spend_all(work: Workspace, caps: Caps | None) -> bool:
    """Scales p to add up to 1, which can only raise F; returns False if there is no power to scale."""
    if caps is not None and work.state.is_capped:
        return spend_within_caps(work, caps)
    spent = splat(0.0)
    for k in range(work.state.blocks):
        for a in range(work.rx):
            spent += work.p[k, a]
    if not total(spent) > 0.0:
        return False
    scale = 1.0 / total(spent)
    for k in range(work.state.blocks):
        for a in range(work.rx):
            work.p[k, a] = work.p[k, a] * scale
    return True
