"""Dense linear algebra on eight users at once. Unless it says otherwise, a kernel takes one block."""

import math
from typing import TypeAlias

from cvx_mimo._engine.jit import HAS_ROOM_FOR_FOUR, kernel, leaf
from cvx_mimo._engine.lanes import (
    LANES,
    LaneArray,
    Lanes,
    abs2,
    add_product,
    conj,
    four_totals,
    maximum,
    splat,
    sqrt,
    where,
    zeros_like,
)

UNDERFLOW_GUARD = 1e-140  # its square is still a normal number
OVERFLOW_GUARD = 1e100

Four: TypeAlias = tuple[Lanes, Lanes, Lanes, Lanes]


@leaf
def dot(x: LaneArray, y: LaneArray, length: int) -> Lanes:
    """x yᴴ."""
    acc = x[0] * conj(y[0])
    for t in range(1, length):
        acc = add_product(acc, x[t], conj(y[t]))
    return acc


@leaf
def two_dots(x: LaneArray, y: LaneArray, z: LaneArray, length: int) -> tuple[Lanes, Lanes]:
    """x yᴴ and x zᴴ. Two sums at once share their loads and keep the multipliers busy."""
    first = second = zeros_like(x[0])
    for t in range(length):
        first, second = add_product(first, x[t], conj(y[t])), add_product(second, x[t], conj(z[t]))
    return first, second


@leaf
def four_dots(w: LaneArray, x: LaneArray, y: LaneArray, z: LaneArray, length: int) -> Four:
    """w yᴴ, w zᴴ, x yᴴ and x zᴴ."""
    if not HAS_ROOM_FOR_FOUR:
        return two_dots(w, y, z, length) + two_dots(x, y, z, length)
    wy = wz = xy = xz = zeros_like(x[0])
    for t in range(length):
        wy, wz = add_product(wy, w[t], conj(y[t])), add_product(wz, w[t], conj(z[t]))
        xy, xz = add_product(xy, x[t], conj(y[t])), add_product(xz, x[t], conj(z[t]))
    return wy, wz, xy, xz


@leaf
def _two_columns(x: LaneArray, M: LaneArray, i: int, start: int, stop: int) -> tuple[Lanes, Lanes]:
    first = second = zeros_like(x[0])
    for t in range(start, stop):
        first = add_product(first, x[t], conj(splat(M.at[i, t])))
        second = add_product(second, x[t], conj(splat(M.at[i + 1, t])))
    return first, second


@leaf
def four_columns(x: LaneArray, M: LaneArray, i: int, start: int, stop: int) -> Four:
    """Columns i to i + 3 of x Mᴴ over the entries from `start` to `stop`, for one matrix M that all lanes share.

    i is a multiple of 4, so those rows of M lie in one block, though perhaps in its spare lanes.
    """
    if not HAS_ROOM_FOR_FOUR:
        return _two_columns(x, M, i, start, stop) + _two_columns(x, M, i + 2, start, stop)
    first = second = third = fourth = zeros_like(x[0])
    for t in range(start, stop):
        first = add_product(first, x[t], conj(splat(M.at[i, t])))
        second = add_product(second, x[t], conj(splat(M.at[i + 1, t])))
        third = add_product(third, x[t], conj(splat(M.at[i + 2, t])))
        fourth = add_product(fourth, x[t], conj(splat(M.at[i + 3, t])))
    return first, second, third, fourth


@kernel
def multiply(U: LaneArray, H: LaneArray, out: LaneArray, rx: int, tx: int) -> None:
    """out = U H."""
    for a in range(rx):
        for s in range(0, tx, 2):
            t, first, second = min(s + 1, tx - 1), splat(0j), splat(0j)
            for b in range(rx):
                first, second = add_product(first, U[a, b], H[b, s]), add_product(second, U[a, b], H[b, t])
            out[a, s], out[a, t] = first, second


@kernel
def whiten(H: LaneArray, L: LaneArray, B: LaneArray, rx: int, tx: int) -> None:
    """B = H L⁻ᴴ, by substitution. B may be H."""
    for group in range((tx + 3) // 4):
        i = 4 * group
        for a in range(rx):
            first, second, third, fourth = four_columns(B[a], L, i, 0, i)
            B[a, i] = first = (H[a, i] - first) * L.at[i, i].real
            if i + 1 < tx:
                second = add_product(second, first, conj(splat(L.at[i + 1, i])))
                B[a, i + 1] = second = (H[a, i + 1] - second) * L.at[i + 1, i + 1].real
            if i + 2 < tx:
                third = add_product(third, first, conj(splat(L.at[i + 2, i])))
                third = add_product(third, second, conj(splat(L.at[i + 2, i + 1])))
                B[a, i + 2] = third = (H[a, i + 2] - third) * L.at[i + 2, i + 2].real
            if i + 3 < tx:
                fourth = add_product(fourth, first, conj(splat(L.at[i + 3, i])))
                fourth = add_product(fourth, second, conj(splat(L.at[i + 3, i + 1])))
                fourth = add_product(fourth, third, conj(splat(L.at[i + 3, i + 2])))
                B[a, i + 3] = (H[a, i + 3] - fourth) * L.at[i + 3, i + 3].real


@kernel
def row_products(A: LaneArray, B: LaneArray, out: LaneArray, rows: int, rx: int, tx: int) -> None:
    """The first `rows` rows of the upper triangle of A Bᴴ."""
    for a in range(rows):
        for b in range(a, rx - 1, 2):
            out[a, b], out[a, b + 1] = two_dots(A[a], B[b], B[b + 1], tx)
        if (rx - a) % 2:
            out[a, rx - 1] = dot(A[a], B[rx - 1], tx)


@kernel
def sum_outer_products(Z: LaneArray, Y: LaneArray, count: int, S: LaneArray, tx: int) -> None:
    """S = Σ zᴴ y over all lanes of the first `count` columns of Z and Y; the sum must be Hermitian."""
    for i in range(tx, (tx + 3) // 4 * 4):  # `four_columns` reads these rows too
        for j in range(tx):
            S.at[i, j] = 0j
    for pair in range((tx + 1) // 2):
        h, i = 2 * pair, min(2 * pair + 1, tx - 1)
        for other in range(pair + 1):
            j, k = 2 * other, min(2 * other + 1, tx - 1)
            hj, ij, hk, ik = four_totals(four_dots(Y[j], Y[k], Z[h], Z[i], count))
            _set_mirrored(S, h, j, hj)
            _set_mirrored(S, i, j, ij)
            _set_mirrored(S, i, k, ik)
            if other < pair:
                _set_mirrored(S, h, k, hk)


@leaf
def _set_mirrored(S: LaneArray, i: int, j: int, entry: complex) -> None:
    S.at[j, i] = entry.conjugate()
    S.at[i, j] = entry


@kernel
def factor_identity_plus(A: LaneArray, tx: int) -> float:
    """Overwrites A with the Cholesky factor of I + A, reciprocals on the diagonal; returns the log det.

    The identity is never added to A, so the result keeps its relative accuracy at any low SNR.
    """
    log_det, excess = 0.0, 0.0  # the determinant so far is exp(log_det) · (1 + excess)
    for j in range(tx):
        blocks = range(j // LANES, (tx + LANES - 1) // LANES)
        for k in blocks:
            even, odd = A[k, j], splat(0j)
            for i in range(0, j - 1, 2):
                even = add_product(even, A[k, i], -conj(splat(A.at[j, i])))
                odd = add_product(odd, A[k, i + 1], -conj(splat(A.at[j, i + 1])))
            if j % 2:
                even = add_product(even, A[k, j - 1], -conj(splat(A.at[j, j - 1])))
            A[k, j] = even + odd
        pivot = A.at[j, j].real
        if pivot < 0.0:
            pivot = 0.0
        reciprocal = 1.0 / math.sqrt(1.0 + pivot)
        for k in blocks:
            A[k, j] = A[k, j] * reciprocal
        A.at[j, j] = reciprocal
        excess += pivot + excess * pivot
        if excess > OVERFLOW_GUARD:
            log_det, excess = log_det + math.log1p(excess), 0.0
    return log_det + math.log1p(excess)


@kernel
def exceeds(G: LaneArray, ceiling: Lanes, scratch: LaneArray, rx: int) -> Lanes:
    """The lanes where G has an eigenvalue of `ceiling` or more: there, ceiling·I − G has no LDLᴴ factor."""
    failed = splat(0.0)
    for a in range(rx):
        for b in range(a, rx):
            acc = G[a, b]
            for i in range(a):
                acc += conj(scratch[i, a]) * scratch[i, b] * scratch[i, i].real
            scratch[a, b] = acc
        pivot = ceiling - scratch[a, a].real
        failed = where(pivot > 0.0, failed, 1.0)
        scratch[a, a] = where(failed > 0.0, 0.0, 1.0 / maximum(pivot, UNDERFLOW_GUARD))
    return failed > 0.0


@kernel
def jacobi_sweep(X: LaneArray, U: LaneArray, blocks: int, rx: int) -> None:
    """Rotates each pair of streams of every block so that their part of X is diagonal, larger first.

    ``Uᴴ X U`` is unchanged. Blocks are the inner loop, to overlap their square roots.
    """
    for a in range(rx - 1):
        for b in range(a + 1, rx):
            for k in range(blocks):
                x, u = X[k], U[k]
                coupling = x[a, b]
                mean = 0.5 * (x[a, a].real + x[b, b].real)
                lead = 0.5 * (x[a, a].real - x[b, b].real) + UNDERFLOW_GUARD
                radius = sqrt(lead * lead + abs2(coupling))
                x[a, a], x[b, b], x[a, b] = mean + radius, mean - radius, splat(0.0)

                # Of the two formulas for the top eigenvector, take the one that does not cancel.
                leg = radius + maximum(lead, -lead) + UNDERFLOW_GUARD
                norm = 1.0 / sqrt(leg * leg + abs2(coupling))
                c = where(lead > 0.0, leg, conj(coupling)) * norm
                s = where(lead > 0.0, coupling, leg) * norm
                for i in range(rx):
                    u[a, i], u[b, i] = _rotated(c, s, u[a, i], u[b, i])
                for i in range(a):
                    x[i, a], x[i, b] = _rotated(conj(c), conj(s), x[i, a], x[i, b])
                for i in range(a + 1, b):
                    x[a, i], below = _rotated(c, s, x[a, i], conj(x[i, b]))
                    x[i, b] = conj(below)
                for i in range(b + 1, rx):
                    x[a, i], x[b, i] = _rotated(c, s, x[a, i], x[b, i])


@leaf
def _rotated(c: Lanes, s: Lanes, y: Lanes, z: Lanes) -> tuple[Lanes, Lanes]:
    return add_product(c * y, s, z), add_product(conj(c) * z, -conj(s), y)
