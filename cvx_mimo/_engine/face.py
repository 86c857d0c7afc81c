"""Newton's step on the face of the feasible set, by preconditioned conjugate gradients.

On the free entries we solve ``B (Σ Bᴴ D B) Bᴴ + shift∘D = G − νI``, where ν keeps ``Σ tr D = 0``.
The shift holds the damping τ, and the curvature of the cone where a stream that is on leans
towards one that is off.
"""

from cvx_mimo._engine.jit import kernel, leaf
from cvx_mimo._engine.lanes import LaneArray, Lanes, abs2, add_product, conj, largest, maximum, splat, total, where
from cvx_mimo._engine.linalg import UNDERFLOW_GUARD, dot, row_products, sum_outer_products, two_columns
from cvx_mimo._engine.workspace import Face, Workspace

MAX_PRODUCTS = 300


@leaf
def bend(x: Lanes, y: Lanes) -> Lanes:
    """c = −x_off / x_on where one of two streams is on and the other off; 0 where both are on."""
    higher = maximum(x, y)
    return maximum(higher - x - y, 0.0) / maximum(higher, UNDERFLOW_GUARD)


@kernel
def identify_face(work: Workspace, face: Face, stride: float, damping: float) -> None:
    """A stream is on if a gradient step of length `stride` leaves it power. The step empties the rest."""
    G, p, x, rx = work.G, work.p, face.trend, work.rx
    # Once steps have failed, streams turn no faster than if they were about to go off. Otherwise, between nearly
    # identical users, weak streams are turned out of the cone and the projection ruins the step.
    caution = work.state.careful * abs(work.state.residual)
    for k in range(work.state.blocks):
        rank = 0
        for a in range(rx):
            moved = p[k, a] + stride * (G[k, a, a].real - work.state.price)
            x[k, a] = where(moved > 0.0, maximum(moved, p[k, a]), moved)
            if total(maximum(moved, p[k, a]) > 0.0):
                rank = a + 1
        face.ranks.at[k] = rank
        for a in range(rank):
            for b in range(a, rx):
                free = maximum(x[k, a], x[k, b]) > 0.0
                shift = damping + where(free, bend(x[k, a], x[k, b]), 0.0) * (1.0 / stride)
                if b > a:
                    shift += caution / maximum(maximum(x[k, a], x[k, b]), UNDERFLOW_GUARD)
                face.shift[k, a, b] = shift
                face.preconditioner[k, a, b] = where(free, 1.0 / (G[k, a, a].real * G[k, b, b].real + shift), 0.0)
                face.remainder[k, a, b] = G[k, a, b]
                face.step[k, a, b] = 0.0
                face.direction[k, a, b] = 0.0
            face.remainder[k, a, a] = G[k, a, a].real - work.state.price


@kernel
def solve_on_face(work: Workspace, face: Face, accuracy: float) -> None:
    """Sets `face.step`, to a relative residual of `accuracy`."""
    blocks, rx = work.state.blocks, work.rx
    # The first move is forced: it hands the power of the streams that are off to those that are on.
    forced = _aim_at_face(work, face)
    target, size, restart = -1.0, 0.0, True
    for _ in range(MAX_PRODUCTS):
        if not forced:
            previous, size = size, _balance_remainder(face, blocks, rx)
            if target < 0.0:
                target = accuracy * accuracy * size
            if not size > target:
                return
            _deflect(face, 0.0 if restart else size / previous, blocks, rx)
        _hessian_product(work, face)
        curvature = _add_shift(face, blocks, rx)
        length, restart = 1.0 if forced else size / curvature, forced
        if work.state.careful and not forced:
            length, restart = _stop_at_first_zero(work, face, length)
        _move(face, length, blocks, rx)
        forced = False


@kernel
def _aim_at_face(work: Workspace, face: Face) -> bool:
    """Sets the direction that empties the streams that are off; returns whether any has power."""
    freed, weight = splat(0.0), splat(0.0)
    for k in range(work.state.blocks):
        for a in range(face.ranks.at[k]):
            freed += where(face.trend[k, a] > 0.0, 0.0, work.p[k, a])
            weight += face.preconditioner[k, a, a]
    share = total(freed) / total(weight)
    for k in range(work.state.blocks):
        for a in range(face.ranks.at[k]):
            gain = share * face.preconditioner[k, a, a]
            face.direction[k, a, a] = where(face.trend[k, a] > 0.0, gain, -work.p[k, a])
    return share > 0.0


@kernel
def _balance_remainder(face: Face, blocks: int, rx: int) -> float:
    """Takes the multiplier ν out of the remainder; returns its squared preconditioned norm."""
    r, w = face.remainder, face.preconditioner
    trace, weight = splat(0.0), splat(0.0)
    for k in range(blocks):
        for a in range(face.ranks.at[k]):
            trace += w[k, a, a] * r[k, a, a].real
            weight += w[k, a, a]
    multiplier = total(trace) / total(weight)
    size = splat(0.0)
    for k in range(blocks):
        for a in range(face.ranks.at[k]):
            diagonal = r[k, a, a].real - multiplier
            r[k, a, a] = diagonal
            size += w[k, a, a] * diagonal * diagonal
            for b in range(a + 1, rx):
                size += 2.0 * w[k, a, b] * abs2(r[k, a, b])
    return float(total(size))


@kernel
def _deflect(face: Face, momentum: float, blocks: int, rx: int) -> None:
    d = face.direction
    for k in range(blocks):
        for a in range(face.ranks.at[k]):
            for b in range(a, rx):
                d[k, a, b] = face.preconditioner[k, a, b] * face.remainder[k, a, b] + momentum * d[k, a, b]


@kernel
def _hessian_product(work: Workspace, face: Face) -> None:
    """product = B E Bᴴ with E = Σ Bᴴ D B, for the direction D."""
    rx, tx, count = work.rx, work.tx, 0
    for k in range(work.state.blocks):
        count = _append_terms(work.B[k], face.direction[k], face.ranks.at[k], work.Z, work.Y, count, rx, tx)
    sum_outer_products(work.Z, work.Y, count, face.E, tx)
    for k in range(work.state.blocks):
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
    if (2 * rank - rx) * tx <= 2 * rank * rx:
        for a in range(rank):
            for i in range(0, tx, 2):
                j = min(i + 1, tx - 1)
                Y[a, i], Y[a, j] = two_columns(B[a], E, i, j, tx)
        row_products(Y, B, out, rank, rx, tx)
        return
    # With most rows wanted, half of E is enough: B E Bᴴ = Y Bᴴ + B Yᴴ for Y = B · (E's upper half).
    for i in range(0, tx, 2):
        j = min(i + 1, tx - 1)
        for a in range(rx):
            first, second = two_columns(B[a], E, i, j, i)
            Y[a, j] = second + B[a, i] * conj(splat(E.at[j, i])) + 0.5 * E.at[j, j].real * B[a, j]
            Y[a, i] = first + 0.5 * E.at[i, i].real * B[a, i]
    for a in range(rank):
        out[a, a] = 2.0 * dot(Y[a], B[a], tx).real
        for b in range(a + 1, rx):
            out[a, b] = dot(Y[a], B[b], tx) + dot(B[a], Y[b], tx)


@kernel
def _add_shift(face: Face, blocks: int, rx: int) -> float:
    """Completes the product; returns the curvature along the direction."""
    d, product = face.direction, face.product
    curvature = splat(0.0)
    for k in range(blocks):
        for a in range(face.ranks.at[k]):
            for b in range(a, rx):
                entry = product[k, a, b] + face.shift[k, a, b] * d[k, a, b]
                product[k, a, b] = entry
                curvature += (entry * conj(d[k, a, b])).real * (1.0 if a == b else 2.0)
    return float(total(curvature))


@kernel
def _stop_at_first_zero(work: Workspace, face: Face, length: float) -> tuple[float, bool]:
    """Shortens a move that would make a power negative, and fixes that stream at zero.

    Between nearly identical users the Newton step is huge, and clipping it afterwards would ruin it.
    """
    closing, fastest = work.ranking, splat(0.0)
    for k in range(work.state.blocks):
        for a in range(face.ranks.at[k]):
            left = maximum(work.p[k, a] + face.step[k, a, a].real, 1e-30)
            closing[k * work.rx + a] = -face.direction[k, a, a].real / left
            fastest = maximum(closing[k * work.rx + a], fastest)
    rate = largest(fastest)
    if rate * length <= 1.0:
        return length, False
    for k in range(work.state.blocks):
        for a in range(face.ranks.at[k]):
            face.preconditioner[k, a, a] = where(rate > closing[k * work.rx + a], face.preconditioner[k, a, a], 0.0)
    return 1.0 / rate, True


@kernel
def _move(face: Face, length: float, blocks: int, rx: int) -> None:
    for k in range(blocks):
        for a in range(face.ranks.at[k]):
            for b in range(a, rx):
                face.step[k, a, b] += length * face.direction[k, a, b]
                face.remainder[k, a, b] -= length * face.product[k, a, b]
