"""Newton's step on the face of the feasible set, by preconditioned conjugate gradients.

On the free entries we solve ``Hessian(D) + shift∘D = G − νI``, where the multiplier ν keeps ``Σ tr D = 0``, and a user
that is held at its cap has a ν of its own. The shift holds the damping τ, and the curvature of the cone where a stream
that is on leans towards one that is off.
"""

from cvx_mimo._engine.caps import hold_at_caps, share_by_group
from cvx_mimo._engine.jit import kernel, leaf
from cvx_mimo._engine.lanes import Lanes, abs2, conj, largest, maximum, minimum, splat, total, where
from cvx_mimo._engine.linalg import UNDERFLOW_GUARD
from cvx_mimo._engine.objective import hessian_product, prepare_products, stiffness
from cvx_mimo._engine.workspace import Caps, Face, Weights, Workspace

MAX_PRODUCTS = 300


@leaf
def bend(x: Lanes, y: Lanes) -> Lanes:
    """c = −x_off / x_on where one of two streams is on and the other off; 0 where both are on."""
    higher = maximum(x, y)
    return maximum(higher - x - y, 0.0) / maximum(higher, UNDERFLOW_GUARD)


@kernel
def choose_strides(work: Workspace, weights: Weights | None, caps: Caps | None, face: Face, damping: float) -> None:
    """Sets each user's stride, the reciprocal of its curvature. `damping` is τ as a share of that curvature."""
    state = work.state
    if weights is None or caps is None:
        curvature = state.price * state.price
        for k in range(state.blocks):
            face.damping[k] = tau = damping * max(curvature, state.price)
            work.strides[k] = 1.0 / (curvature + tau)
        return
    _choose_own_strides(work, weights, caps, face, damping)
    if state.is_capped:
        hold_at_caps(work, caps, face)
        _choose_own_strides(work, weights, caps, face, damping)


@kernel
def _choose_own_strides(work: Workspace, weights: Weights, caps: Caps, face: Face, damping: float) -> None:
    """Weights and caps put the users' curvatures decades apart.

    A lone stream of weight w and slope g needs the power ``w (1/price − 1/g)`` more, which is a gradient step against
    the curvature ``price · g / w``. At low SNR that is nearly zero, and the damping keeps a step within the user's cap.
    """
    damping = min(damping, 0.3 * work.state.damping)
    for k in range(work.state.blocks):
        price, top = work.prices[k], work.top[k]
        curvature = price * top / maximum(weights.of_members[k], UNDERFLOW_GUARD)
        reach = minimum(maximum(caps.of_members[k], 1e-100), 1.0)
        face.damping[k] = damping * maximum(curvature, maximum(maximum(price, top), UNDERFLOW_GUARD) / reach)
        for a in range(work.rx):
            curvature = maximum(where(work.p[k, a] > 0.0, stiffness(work, weights, k, a, a), 0.0), curvature)
        work.strides[k] = 1.0 / (curvature + face.damping[k])


@kernel
def identify_face(work: Workspace, weights: Weights | None, face: Face) -> None:
    """A stream is on if a gradient step leaves it power. The step empties the rest."""
    G, p, x, rx, state = work.G, work.p, face.trend, work.rx, work.state
    for k in range(state.blocks):
        price, stride = work.prices[k], work.strides[k]
        # Once steps have failed, streams turn no faster than if they were about to go off. Otherwise, between nearly
        # identical users, weak streams are turned out of the cone and the projection ruins the step.
        restraint = price * (state.careful * abs(state.residual) / state.worth)
        ranks = splat(0.0)
        for a in range(rx):
            moved = p[k, a] + stride * (G[k, a, a].real - price)
            x[k, a] = where(moved > 0.0, maximum(moved, p[k, a]), moved)
            ranks = where(maximum(moved, p[k, a]) > 0.0, a + 1.0, ranks)
        face.ranks.at[k] = int(largest(ranks))
        if weights is not None:
            weights.ranks[k] = ranks
        face.mobility[k] = 0.0
        for a in range(face.ranks.at[k]):
            for b in range(a, rx):
                free = maximum(x[k, a], x[k, b]) > 0.0
                shift = face.damping[k] + where(free, bend(x[k, a], x[k, b]), 0.0) / stride
                if b > a:
                    shift += restraint / maximum(maximum(x[k, a], x[k, b]), UNDERFLOW_GUARD)
                face.shift[k, a, b] = shift
                face.preconditioner[k, a, b] = where(free, 1.0 / (stiffness(work, weights, k, a, b) + shift), 0.0)
                face.remainder[k, a, b] = G[k, a, b]
                face.step[k, a, b] = 0.0
                face.direction[k, a, b] = 0.0
            # Newton's method is applied to 1/price − 1/g, which for a lone stream is linear in its power.
            g = G[k, a, a].real
            face.remainder[k, a, a] = (g - price) * (g / maximum(price, UNDERFLOW_GUARD))
            face.mobility[k] += face.preconditioner[k, a, a]


@kernel
def solve_on_face(work: Workspace, weights: Weights | None, caps: Caps | None, face: Face, accuracy: float) -> None:
    """Sets `face.step`, to a relative residual of `accuracy`."""
    blocks, rx = work.state.blocks, work.rx
    prepare_products(work, weights, face)
    # The first move is forced: it hands the power of the streams that are off to those that are on.
    forced = _aim_at_face(work, caps, face)
    target, size, restart = -1.0, 0.0, True
    for _ in range(MAX_PRODUCTS):
        if not forced:
            previous, size = size, _balance_remainder(work, caps, face)
            if target < 0.0:
                target = accuracy * accuracy * size
            if not size > target:
                return
            _deflect(face, 0.0 if restart else size / previous, blocks, rx)
        hessian_product(work, weights, face)
        curvature = _add_shift(face, blocks, rx)
        if not (forced or curvature > 0.0):  # rounding has swamped a nearly flat direction
            return
        length, restart = 1.0 if forced else size / curvature, forced
        if work.state.careful and not forced:
            length, restart = _stop_at_first_zero(work, face, length)
        _move(face, length, blocks, rx)
        forced = False


@leaf
def share_out(work: Workspace, caps: Caps | None, face: Face) -> None:
    """Replaces each user's amount in `face.multipliers` by the sum of all amounts over the sum of all mobilities."""
    if caps is not None and work.state.is_capped:
        share_by_group(work, face, caps)
        return
    amount, mobility = splat(0.0), splat(0.0)
    for k in range(work.state.blocks):
        amount, mobility = amount + face.multipliers[k], mobility + face.mobility[k]
    share = total(amount) / total(mobility)
    for k in range(work.state.blocks):
        face.multipliers[k] = share


@kernel
def _aim_at_face(work: Workspace, caps: Caps | None, face: Face) -> bool:
    """Sets the direction that empties the streams that are off; returns whether any has power."""
    emptied = 0
    for k in range(work.state.blocks):
        freed = splat(0.0)
        for a in range(face.ranks.at[k]):
            freed += where(face.trend[k, a] > 0.0, 0.0, work.p[k, a])
        face.multipliers[k] = freed
        emptied += total(freed > 0.0)
    share_out(work, caps, face)
    for k in range(work.state.blocks):
        for a in range(face.ranks.at[k]):
            gain = face.multipliers[k] * face.preconditioner[k, a, a]
            face.direction[k, a, a] = where(face.trend[k, a] > 0.0, gain, -work.p[k, a])
    return emptied > 0


@leaf
def _balance_remainder(work: Workspace, caps: Caps | None, face: Face) -> float:
    """Takes the multipliers out of the remainder; returns its squared preconditioned norm."""
    r, w, rx = face.remainder, face.preconditioner, work.rx
    for k in range(work.state.blocks):
        trace = splat(0.0)
        for a in range(face.ranks.at[k]):
            trace += w[k, a, a] * r[k, a, a].real
        face.multipliers[k] = trace
    share_out(work, caps, face)
    size = splat(0.0)
    for k in range(work.state.blocks):
        for a in range(face.ranks.at[k]):
            diagonal = r[k, a, a].real - face.multipliers[k]
            r[k, a, a] = diagonal
            size += w[k, a, a] * diagonal * diagonal
            for b in range(a + 1, rx):
                size += 2.0 * w[k, a, b] * abs2(r[k, a, b])
    return float(total(size))


@leaf
def _deflect(face: Face, momentum: float, blocks: int, rx: int) -> None:
    d = face.direction
    for k in range(blocks):
        for a in range(face.ranks.at[k]):
            for b in range(a, rx):
                d[k, a, b] = face.preconditioner[k, a, b] * face.remainder[k, a, b] + momentum * d[k, a, b]


@leaf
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
        face.mobility[k] = 0.0
        for a in range(face.ranks.at[k]):
            face.preconditioner[k, a, a] = where(rate > closing[k * work.rx + a], face.preconditioner[k, a, a], 0.0)
            face.mobility[k] += face.preconditioner[k, a, a]
    return 1.0 / rate, True


@leaf
def _move(face: Face, length: float, blocks: int, rx: int) -> None:
    for k in range(blocks):
        for a in range(face.ranks.at[k]):
            for b in range(a, rx):
                face.step[k, a, b] += length * face.direction[k, a, b]
                face.remainder[k, a, b] -= length * face.product[k, a, b]
