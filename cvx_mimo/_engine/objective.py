"""What is maximised, over all tones: the weighted rate if the weights differ, and otherwise the sum rate."""

from cvx_mimo._engine import sum_rate, weighted_rate
from cvx_mimo._engine.jit import kernel, leaf
from cvx_mimo._engine.lanes import LaneArray, Lanes
from cvx_mimo._engine.linalg import multiply, row_products, whiten
from cvx_mimo._engine.workspace import Face, Weights, Workspace

NARROW_FROM = 8  # antennas


@kernel
def rotate_channels(work: Workspace) -> None:
    for k in range(work.state.blocks):
        multiply(work.U[k], work.H[k], work.B[k], work.rx, work.tx)


@kernel
def evaluate(work: Workspace, weights: Weights | None) -> float:
    """F at the point (U, p)."""
    rotate_channels(work)
    value = 0.0
    for tone in range(work.tones):
        if weights is not None and work.state.is_weighted:
            value += weighted_rate.evaluate(work, weights, tone)
        else:
            value += sum_rate.evaluate(work, tone)
    return value


@kernel
def update_gradient(work: Workspace, weights: Weights | None) -> None:
    """G for the working set, at the point that was last evaluated."""
    B, G = work.B, work.G
    for tone in range(work.tones):
        for k in range(tone * work.state.width, (tone + 1) * work.state.width):
            if weights is not None and work.state.is_weighted:
                weighted_rate.gradient(work, weights, tone, B[k], weights.of_members[k], G[k], weights.stiffness[k])
            else:
                whiten(B[k], work.L[tone], B[k], work.rx, work.tx)
                row_products(B[k], B[k], G[k], work.rx, work.rx, work.tx)


@leaf
def gradient_of_users(work: Workspace, weights: Weights | None, tone: int, block: int, G: LaneArray) -> None:
    """G for one block of all users, members or not."""
    H = work.channels[tone, block]
    if weights is not None and work.state.is_weighted:
        weighted_rate.gradient(work, weights, tone, H, weights.of_users[block], G, weights.spare_stiffness)
    else:
        whiten(H, work.L[tone], work.rows, work.rx, work.tx)
        row_products(work.rows, work.rows, G, work.rx, work.rx, work.tx)


@leaf
def stiffness(work: Workspace, weights: Weights | None, k: int, a: int, b: int) -> Lanes:
    """Nearly the Hessian's diagonal, for entry (a, b) of block k."""
    if weights is not None and work.state.is_weighted:
        return weights.stiffness[k, a, b]
    return work.G[k, a, a].real * work.G[k, b, b].real


@leaf
def prepare_products(work: Workspace, weights: Weights | None, face: Face) -> None:
    """Single precision pays on wide arrays. It is safe until a step fails, unless the slopes lie decades apart."""
    state = work.state
    if weights is None:
        is_wide = work.tones == 1 and work.tx >= NARROW_FROM and state.blocks > 1
        state.is_narrow = is_wide and not state.careful and state.residual < 100.0 * state.worth
        if state.is_narrow:
            sum_rate.narrow_channels(work, face, face.single)


@leaf
def hessian_product(work: Workspace, weights: Weights | None, face: Face) -> None:
    """Sets `face.product` to the fall of G along `face.direction`."""
    work.state.products += 1
    if weights is None and work.state.is_narrow:
        sum_rate.narrow_product(work, face, face.single)
        return
    for tone in range(work.tones):
        if weights is not None and work.state.is_weighted:
            weighted_rate.hessian_product(work, weights, face, tone)
        else:
            sum_rate.hessian_product(work, face, tone)
