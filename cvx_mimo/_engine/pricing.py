"""The gradient, and what it says of each user. A pass that finds no violator is the certificate.

With λ = Σ tr(G_k Q_k), concavity bounds the optimum by F + max_k λmax(G_k) − λ. A *violator* is a
user whose G_k has an eigenvalue above λ + tol·F.
"""

from cvx_mimo._engine.jit import kernel
from cvx_mimo._engine.lanes import LANES, LaneArray, Lanes, abs2, largest, maximum, splat, sqrt, total, where
from cvx_mimo._engine.linalg import exceeds, row_products, whiten
from cvx_mimo._engine.workspace import Workspace, blocks_for


@kernel
def update_gradient(work: Workspace) -> None:
    """Whitens B, and sets G, the price and the residual of the working set."""
    B, G, rx, tx = work.B, work.G, work.rx, work.tx
    price, top = splat(0.0), splat(0.0)
    for k in range(work.state.blocks):
        whiten(B[k], work.L, B[k], rx, tx)
        row_products(B[k], B[k], G[k], rx, rx, tx)
        for a in range(rx):
            g = G[k, a, a].real
            price += g * work.p[k, a]
            top = maximum(g, top)
            for b in range(a + 1, rx):  # the larger eigenvalue of each 2 × 2 part
                lead = 0.5 * (g - G[k, b, b].real)
                top = maximum(g - lead + sqrt(lead * lead + abs2(G[k, a, b])), top)
    work.state.price = total(price)
    work.state.residual = largest(top) - total(price)


@kernel
def violators_inside(work: Workspace, ceiling: float) -> int:
    count = 0
    for k in range(work.state.blocks):
        count += total(exceeds(work.G[k], ceiling, work.square, work.rx))
    return count


@kernel
def score_at_zero(work: Workspace) -> None:
    """Scores all users at Q = 0, where G = H Hᴴ."""
    for k in range(blocks_for(work.users)):
        row_products(work.channels[k], work.channels[k], work.square, work.rx, work.rx, work.tx)
        work.scores[k] = _top_eigenvalue_bound(work.square, work.rx)


@kernel
def violators_outside(work: Workspace, ceiling: float) -> int:
    """Scores all users, so that every violator outranks all others, and counts the violators outside."""
    B, G, rx, tx = work.rows, work.X[0], work.rx, work.tx
    count = 0
    for k in range(blocks_for(work.users)):
        whiten(work.channels[k], work.L, B, rx, tx)
        row_products(B, B, G, rx, rx, tx)
        score = _top_eigenvalue_bound(G, rx)
        if total(ceiling > score) < LANES:
            violates = exceeds(G, ceiling, work.square, rx)
            count += total(violates)
            score = where(violates, score + 2.0 * rx * ceiling, score)
        work.scores[k] = score
    for slot in range(work.state.members):
        count -= work.scores.at[work.user.at[slot]] > 2.0 * rx * ceiling
    return count


@kernel
def _top_eigenvalue_bound(G: LaneArray, rx: int) -> Lanes:
    """The mean of the eigenvalues plus √(rx − 1) standard deviations, which none of them can exceed."""
    mean = splat(0.0)
    for a in range(rx):
        mean += G[a, a].real
    mean = mean * (1.0 / rx)
    spread = splat(0.0)  # about the mean: tr G² − rx·mean² would cancel for equal eigenvalues
    for a in range(rx):
        deviation = G[a, a].real - mean
        spread += deviation * deviation
        for b in range(a + 1, rx):
            spread += 2.0 * abs2(G[a, b])
    return mean + sqrt(spread * ((rx - 1.0) / rx))
