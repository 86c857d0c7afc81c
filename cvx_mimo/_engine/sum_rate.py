"""The sum rate ``F = log det S`` of one tone, with ``S = I + Σ p bᴴ b`` over the rows b of U H, and its derivatives.

With B = U H L⁻ᴴ, the gradient is B Bᴴ, and along a direction D it falls by ``B (Σ Bᴴ D B) Bᴴ``.
"""

import math

from cvx_mimo._engine.jit import kernel, leaf
from cvx_mimo._engine.lanes import LANES, LaneArray, add_product, conj, narrow, splat, total, widen, zeros_like
from cvx_mimo._engine.linalg import dot, factor_identity_plus, four_columns, row_products, sum_outer_products
from cvx_mimo._engine.workspace import Face, SinglePrecision, Workspace


@kernel
def evaluate(work: Workspace, tone: int) -> float:
    """Factors S; returns F."""
    count = 0
    for k in range(tone * work.state.width, (tone + 1) * work.state.width):
        for a in range(work.rx):
            if total(work.p[k, a] > 0.0):
                for t in range(work.tx):
                    work.Z[t, count], work.Y[t, count] = work.B[k, a, t], work.p[k, a] * work.B[k, a, t]
                count += 1
    for t in range(work.tx):
        work.L[tone, (work.tx - 1) // LANES, t] = 0.0
    sum_outer_products(work.Z, work.Y, count, work.L[tone], work.tx)
    return factor_identity_plus(work.L[tone], work.tx)


@kernel
def hessian_product(work: Workspace, face: Face, tone: int) -> None:
    first, last = tone * work.state.width, (tone + 1) * work.state.width
    scratch = work.Z, work.Y, face.E, work.rows
    _product(work.B, face.direction, face.ranks, face.product, first, last, scratch, work.rx, work.tx)


@kernel
def narrow_channels(work: Workspace, face: Face, single: SinglePrecision) -> None:
    """Prepares `narrow_product` for one tone. B is scaled to about 1, since single precision has little range."""
    scale, last = 1.0 / math.sqrt(work.state.worth), work.state.blocks - 1
    for pair in range(last // 2 + 1):
        k, l = 2 * pair, min(2 * pair + 1, last)
        single.ranks.at[pair] = max(face.ranks.at[k], face.ranks.at[l])
        for a in range(work.rx):
            for t in range(work.tx):
                single.B[pair, a, t] = narrow(work.B[k, a, t] * scale, work.B[l, a, t] * (scale if l > k else 0.0))


@kernel
def narrow_product(work: Workspace, face: Face, single: SinglePrecision) -> None:
    """The same product to about six digits, at twice the lanes. That is plenty to steer by."""
    rx, blocks, D = work.rx, work.state.blocks, face.direction
    pairs, scale = (blocks + 1) // 2, work.state.worth * work.state.worth
    for pair in range(pairs):
        k, l = 2 * pair, min(2 * pair + 1, blocks - 1)
        for a in range(single.ranks.at[pair]):
            for b in range(a, rx):
                first = D[k, a, b] if a < face.ranks.at[k] else splat(0j)
                single.direction[pair, a, b] = narrow(first, D[l, a, b] if a < face.ranks.at[l] else splat(0j))
    scratch = single.Z, single.Y, single.E, single.rows
    _product(single.B, single.direction, single.ranks, single.product, 0, pairs, scratch, rx, work.tx)
    for k in range(blocks):
        for a in range(face.ranks.at[k]):
            for b in range(a, rx):
                face.product[k, a, b] = widen(single.product[k // 2, a, b])[k % 2] * scale


@leaf
def _product(
    B: LaneArray, D: LaneArray, ranks: LaneArray, out: LaneArray, first: int, last: int,
    scratch: tuple[LaneArray, LaneArray, LaneArray, LaneArray], rx: int, tx: int,
) -> None:  # fmt: skip
    """out = B E Bᴴ with E = Σ Bᴴ D B, over the blocks from `first` to `last`."""
    Z, Y, E, rows = scratch
    count = 0
    for k in range(first, last):
        count = _append_terms(B[k], D[k], ranks.at[k], Z, Y, count, rx, tx)
    sum_outer_products(Z, Y, count, E, tx)
    for k in range(first, last):
        _sandwich(B[k], E, rows, out[k], ranks.at[k], rx, tx)


@leaf
def _append_terms(
    B: LaneArray, D: LaneArray, rank: int, Z: LaneArray, Y: LaneArray, count: int, rx: int, tx: int
) -> int:
    """Writes Bᴴ D B as Σ zᴴ y from column `count` on; returns the next column. D is zero past `rank` both ways."""
    if 2 * rank < rx:
        # D is its upper half plus the conjugate, and each of the few rows of that half makes two terms.
        for a in range(rank):
            for t in range(tx):
                acc = 0.5 * D[a, a].real * B[a, t]
                for b in range(a + 1, rx):
                    acc += D[a, b] * B[b, t]
                Z[t, count], Y[t, count] = B[a, t], acc
                Y[t, count + 1], Z[t, count + 1] = B[a, t], acc
            count += 2
        return count
    for a in range(rx):
        own = D[a, a].real if a < rank else zeros_like(B[a, 0].real)
        for t in range(tx):
            Z[t, count + a], Y[t, count + a] = B[a, t], own * B[a, t]
        for b in range(rx if a < rank else rank):
            if b != a:
                entry = D[a, b] if a < b else conj(D[b, a])
                for t in range(tx):
                    Y[t, count + a] = add_product(Y[t, count + a], entry, B[b, t])
    return count + rx


@leaf
def _sandwich(B: LaneArray, E: LaneArray, Y: LaneArray, out: LaneArray, rank: int, rx: int, tx: int) -> None:
    """The first `rank` rows of the upper triangle of B E Bᴴ. Y is scratch."""
    groups = (tx + 3) // 4
    if 2 * groups * rank * tx <= (groups + 1) * rx * tx + 2 * groups * rank * rx:
        for a in range(rank):
            for group in range(groups):
                i = 4 * group
                Y[a, i], Y[a, i + 1], Y[a, i + 2], Y[a, i + 3] = four_columns(B[a], E, i, 0, tx)
        row_products(Y, B, out, rank, rx, tx)
        return
    # With most rows wanted, half of E is enough: B E Bᴴ = Y Bᴴ + B Yᴴ for Y = B · (E's upper half, in 4 × 4 tiles).
    for group in range(groups):
        i = 4 * group
        for a in range(rx):
            above, tile = four_columns(B[a], E, i, 0, i), four_columns(B[a], E, i, i, min(i + 4, tx))
            for n in range(4):
                Y[a, i + n] = above[n] + 0.5 * tile[n]
    for a in range(rank):
        out[a, a] = 2.0 * dot(Y[a], B[a], tx).real
        for b in range(a + 1, rx):
            out[a, b] = dot(Y[a], B[b], tx) + dot(B[a], Y[b], tx)
