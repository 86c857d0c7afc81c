"""The weighted rate of one tone, and its derivatives.

With the members sorted heaviest first, ``F = Σ_l (w_l − w_(l+1)) log det S_l``, where S_l holds the first l. The
streams are added to a factor of S one at a time. Each raises log det S by its own rate, and lowers S⁻¹ by yᴴ y, where y
is its MMSE receiver. No S_l is formed, so nothing cancels at high SNR, and the cost is linear in the members:

    F = Σ_s w_s log(1 + SINR_s),        G_k = w_k H_k S⁻¹ H_kᴴ + Σ_s (w_k − w_s)₊ (H_k y_sᴴ)(H_k y_sᴴ)ᴴ.

Each stream follows the one before, so here the lanes run along the antennas of one *row*, and not across users.
"""

import math

from cvx_mimo._engine.folds import fold_streams, folds_under
from cvx_mimo._engine.jit import kernel, leaf
from cvx_mimo._engine.lanes import LANES, LaneArray, Lanes, abs2, add_product, conj, largest, maximum, splat, total
from cvx_mimo._engine.linalg import dot, row_products, whiten
from cvx_mimo._engine.workspace import Face, Weights, Workspace, blocks_for, fold_span


@kernel
def evaluate(work: Workspace, weights: Weights, tone: int) -> float:
    """Factors S, and sets the rows h, r and y; returns F."""
    rx, tx, length = work.rx, work.tx, blocks_for(work.tx)
    for t in range(tx):
        for i in range(2 * length):
            weights.factor[t, i] = 0.0
        weights.factor[t].at[length * LANES + t], weights.pivots.at[t] = 1.0, 1.0

    value, count, first = 0.0, 0, tone * work.state.width * LANES
    for slot in range(first, first + work.state.members):
        weight = weights.of_members.at[slot]
        for a in range(rx):
            h = weights.h[slot * rx + a]
            h[length - 1] = 0.0
            for t in range(tx):
                h.at[t] = work.B.at[slot, a, t]
            power = work.p.at[slot, a]
            if power > 0.0:
                value += weight * _add_stream(weights, h, power, weights.y[tone, count], tx)
                weights.y_weights[tone].at[count] = weight
                count += 1
        for row in range(slot * rx, (slot + 1) * rx):
            _times_inverse(weights, weights.h[row], weights.r[row], tx)
    weights.y_counts.at[tone] = count
    fold_streams(weights, tone, tx)

    for t in range(tx):
        root = math.sqrt(weights.pivots.at[t])
        for i in range(length):
            work.L[tone, i, t] = conj(weights.factor[t, i]) * root
        work.L[tone].at[t, t] = 1.0 / root
    return value


@leaf
def _add_stream(weights: Weights, h: LaneArray, power: float, y: LaneArray, tx: int) -> float:
    """Adds ``power · hᴴ h`` to S by Gentleman's rotations without square roots. Sets y; returns log(1 + SINR).

    S = Tᴴ diag(pivots) T, where T is upper triangular with a unit diagonal, which is not stored. `factor` holds T and,
    beside it, T S⁻¹. Eliminating the row [h, 0] against them leaves [0, −h S⁻¹].
    """
    factor, x, length = weights.factor, weights.x, blocks_for(tx)
    for i in range(length):
        x[i], x[length + i] = h[i], splat(0j)
    sinr, left = 0.0, power  # left = power / (1 + sinr)
    for t in range(tx):
        head, pivot = x.at[t], weights.pivots.at[t]
        energy = head.real * head.real + head.imag * head.imag
        sinr += power * energy / pivot
        weights.pivots.at[t] = raised = pivot + left * energy
        kept, taken, minus_head = pivot / raised, conj(splat(head)) * (left / raised), splat(-head)
        left *= kept
        for i in range((t + 1) // LANES, length + t // LANES + 1):
            old, row = x[i], factor[t, i]
            x[i], factor[t, i] = add_product(old, minus_head, row), add_product(kept * row, taken, old)
    for i in range(length):
        y[i] = x[length + i] * -math.sqrt(left)
    return math.log1p(sinr)


@leaf
def _times_inverse(weights: Weights, h: LaneArray, r: LaneArray, tx: int) -> None:
    """r = h S⁻¹, by the same elimination."""
    factor, x, length = weights.factor, weights.x, blocks_for(tx)
    for i in range(length):
        x[i], x[length + i] = h[i], splat(0j)
    for t in range(tx):
        minus_head = splat(-x.at[t])
        for i in range((t + 1) // LANES, length + t // LANES + 1):
            x[i] = add_product(x[i], minus_head, factor[t, i])
    for i in range(length):
        r[i] = -x[length + i]


@kernel
def gradient(
    work: Workspace, weights: Weights, tone: int, H: LaneArray, w: Lanes, G: LaneArray, stiffness: LaneArray
) -> None:
    """G for one block of any users, of the weights w. Also about ``Σ_l (w_l − w_(l+1)) m_a m_b``, m = h S_l⁻¹ hᴴ."""
    rx, tx, m = work.rx, work.tx, work.square
    whiten(H, work.L[tone], work.rows, rx, tx)
    row_products(work.rows, work.rows, G, rx, rx, tx)
    for a in range(rx):
        m[a, 0] = G[a, a].real
    for a in range(rx):
        for b in range(a, rx):
            G[a, b], stiffness[a, b] = w * G[a, b], w * m[a, 0].real * m[b, 0].real

    heaviest, folds, y_weights = largest(w), folds_under(weights, tone, -largest(-w), tx), weights.y_weights[tone]
    unfolded = weights.y_counts.at[tone] - folds * fold_span(tx)
    if folds:
        U = 2 * tx * (folds - 1)
        for row in range(U, U + tx):
            _hear(work, H, weights.folds[tone, row], w - y_weights.at[unfolded], 1.0, G, stiffness)
        for row in range(U + tx, U + 2 * tx):
            _hear(work, H, weights.folds[tone, row], splat(1.0), 0.0, G, stiffness)
    for s in range(unfolded - 1, -1, -1):
        if y_weights.at[s] >= heaviest:
            break
        _hear(work, H, weights.y[tone, s], maximum(w - y_weights.at[s], 0.0), 1.0, G, stiffness)


@leaf
def _hear(
    work: Workspace, H: LaneArray, y: LaneArray, height: Lanes, growth: float, G: LaneArray, stiffness: LaneArray
) -> None:
    """Adds one row y to the gradient's sums, and `growth` times its share to each m."""
    rx, m, heard = work.rx, work.square, work.rows
    for a in range(rx):
        acc = splat(0j)
        for t in range(work.tx):
            acc += H[a, t] * conj(splat(y.at[t]))
        heard[a, 0] = acc
    for a in range(rx):
        before, rise = m[a, 0].real, abs2(heard[a, 0])
        for b in range(a, rx):
            G[a, b] = add_product(G[a, b], height * heard[a, 0], conj(heard[b, 0]))
            stiffness[a, b] += height * (rise * m[b, 0].real + (before + rise) * abs2(heard[b, 0]))
        m[a, 0] = before + growth * rise


@kernel
def hessian_product(work: Workspace, weights: Weights, face: Face, tone: int) -> None:
    """product_k = H_k (Σ_(l≥k) (w_l − w_(l+1)) K_l) H_kᴴ, where S_l⁻¹ falls by K_l along the direction D.

    With R = H S_l⁻¹ for member l, ``K_l = (I − Rᴴ p H) K_(l−1) (I − Hᴴ p R) + Rᴴ D R``, which adds ``Rᴴ V + Vᴴ R`` for
    a V with few rows. So the sum is ``w_k K_(k−1) + Σ_(l≥k) w_l (Rᴴ V + Vᴴ R)``: one pass forwards, and one back.
    """
    rx, tx, length, K = work.rx, work.tx, blocks_for(work.tx), weights.K
    first, members = tone * work.state.width * LANES, work.state.members
    for k in range(tone * work.state.width, (tone + 1) * work.state.width):
        for a in range(face.ranks.at[k]):
            for b in range(a, rx):
                face.product[k, a, b] = 0.0

    _clear(K, tx)
    for member in range(members):
        slot = first + member
        rank = int(weights.ranks.at[slot])
        for a in range(rank):
            _row_times(weights.h[slot * rx + a], K, 0.0, weights.j[member * rx + a], tx)
            _set_row_of_v(work, weights, face, slot, a, weights.j[member * rx + a], weights.v[member * rx + a])
        for a in range(rank):
            _add_symmetrised(K, 1.0, weights.r[slot * rx + a], weights.v[member * rx + a], tx)

    _clear(K, tx)
    for member in range(members - 1, -1, -1):
        slot = first + member
        rank, weight = int(weights.ranks.at[slot]), weights.of_members.at[slot]
        for a in range(rank):
            _add_symmetrised(K, weight, weights.r[slot * rx + a], weights.v[member * rx + a], tx)
        for a in range(rank):
            j = weights.j[member * rx + a]
            _row_times(weights.h[slot * rx + a], K, weight, j, tx)
            for b in range(a, rx):
                face.product.at[slot, a, b] = total(dot(j, weights.h[slot * rx + b], length))


@leaf
def _set_row_of_v(work: Workspace, weights: Weights, face: Face, slot: int, a: int, j: LaneArray, v: LaneArray) -> None:
    """Row a of ``V = −p J + (the upper half of D + p J Hᴴ p) R``, with J = H K_(l−1)."""
    rx, length, power = work.rx, blocks_for(work.tx), work.p.at[slot, a]
    for i in range(length):
        v[i] = j[i] * -power
    for b in range(a, rx):
        share, powers = splat(face.direction.at[slot, a, b]), power * work.p.at[slot, b]
        if powers > 0.0:
            share += splat(total(dot(j, weights.h[slot * rx + b], length))) * powers
        if a == b:
            share = 0.25 * (share + conj(share))
        for i in range(length):
            v[i] = add_product(v[i], share, weights.r[slot * rx + b, i])


@leaf
def _clear(K: LaneArray, tx: int) -> None:
    for t in range(tx):
        for i in range(blocks_for(tx)):
            K[t, i] = 0.0


@leaf
def _row_times(h: LaneArray, K: LaneArray, kept: float, out: LaneArray, tx: int) -> None:
    """out = kept · out + h K. Two sums at once keep the multipliers busy."""
    for i in range(blocks_for(tx)):
        even, odd = out[i] * kept if kept else splat(0j), splat(0j)
        for t in range(0, tx - 1, 2):
            even = add_product(even, splat(h.at[t]), K[t, i])
            odd = add_product(odd, splat(h.at[t + 1]), K[t + 1, i])
        if tx % 2:
            even = add_product(even, splat(h.at[tx - 1]), K[tx - 1, i])
        out[i] = even + odd


@leaf
def _add_symmetrised(K: LaneArray, weight: float, r: LaneArray, v: LaneArray, tx: int) -> None:
    """K += weight · (rᴴ v + vᴴ r)."""
    for i in range(blocks_for(tx)):
        r_part, v_part = r[i] * weight, v[i] * weight
        for t in range(tx):
            half = add_product(K[t, i], conj(splat(r.at[t])), v_part)
            K[t, i] = add_product(half, conj(splat(v.at[t])), r_part)
