"""The sum rate ``F = log det S`` of one tone, with ``S = I + Σ p bᴴ b`` over the rows b of U H, and its derivatives.

With B = U H L⁻ᴴ, the gradient is B Bᴴ, and along a direction D it falls by ``B (Σ Bᴴ D B) Bᴴ``.
"""

from cvx_mimo._engine.jit import kernel, leaf
from cvx_mimo._engine.lanes import LaneArray, add_product, conj, splat, total
from cvx_mimo._engine.linalg import dot, factor_identity_plus, four_columns, row_products, sum_outer_products
from cvx_mimo._engine.workspace import Face, Workspace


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
    sum_outer_products(work.Z, work.Y, count, work.L[tone], work.tx)
    return factor_identity_plus(work.L[tone], work.tx)


@kernel
def hessian_product(work: Workspace, face: Face, tone: int) -> None:
    """product = B E Bᴴ with E = Σ Bᴴ D B, for the direction D."""
    rx, tx, count = work.rx, work.tx, 0
    first, last = tone * work.state.width, (tone + 1) * work.state.width
    for k in range(first, last):
        count = _append_terms(work.B[k], face.direction[k], face.ranks.at[k], work.Z, work.Y, count, rx, tx)
    sum_outer_products(work.Z, work.Y, count, face.E, tx)
    for k in range(first, last):
        _sandwich(work.B[k], face.E, work.rows, face.product[k], face.ranks.at[k], rx, tx)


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
        own = D[a, a].real if a < rank else splat(0.0)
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
