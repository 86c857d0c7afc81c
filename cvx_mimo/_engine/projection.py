"""Moves to the projection of a trial point X: its eigenvectors, with its eigenvalues water-filled."""

from cvx_mimo._engine.face import bend
from cvx_mimo._engine.jit import kernel
from cvx_mimo._engine.lanes import abs2, largest, maximum, splat, total, where
from cvx_mimo._engine.linalg import factor_identity_plus, jacobi_sweep, multiply, sum_outer_products
from cvx_mimo._engine.working_set import cutoffs
from cvx_mimo._engine.workspace import Face, Workspace

NEGLIGIBLE = 1e-15  # a share of the power that is only the rounding error of an eigenvalue


@kernel
def remember_point(work: Workspace) -> None:
    for k in range(work.state.blocks):
        for a in range(work.rx):
            work.old_p[k, a] = work.p[k, a]
            for b in range(work.rx):
                work.old_U[k, a, b] = work.U[k, a, b]


@kernel
def aim(work: Workspace, face: Face, on_face: bool, stride: float, length: float) -> None:
    """X = Q + length · step, from the remembered point.

    The step is Newton's on the free entries if `on_face`, and stride · (G − λI) everywhere else.
    """
    X, x, rx = work.X, face.trend, work.rx
    for k in range(work.state.blocks):
        rank = face.ranks.at[k] if on_face else 0
        for a in range(rx):
            for b in range(rx):
                work.U[k, a, b] = work.old_U[k, a, b]
            for b in range(a, rx):
                step = stride * (work.G[k, a, b] - (work.state.price if a == b else 0.0))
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
        coupling, scale = splat(0.0), splat(0.0)
        for k in range(blocks if sweep + 1 < max_sweeps else 0):
            for a in range(rx):
                scale = maximum(abs2(X[k, a, a]), scale)
                for b in range(a + 1, rx):
                    coupling = maximum(abs2(X[k, a, b]), coupling)
        if largest(coupling) <= NEGLIGIBLE * NEGLIGIBLE * largest(scale):
            break
    for k in range(blocks):
        for a in range(rx):
            work.p[k, a] = X[k, a, a].real


@kernel
def water_fill(work: Workspace) -> None:
    """Lowers every power by the one level μ ≥ 0 at which those that stay positive add up to at most 1."""
    p, blocks, rx = work.p, work.state.blocks, work.rx
    level = 0.0
    while True:  # each round moves μ up to the root of the linear piece that it lies on
        above, count = splat(0.0), 0
        for k in range(blocks):
            for a in range(rx):
                above += where(p[k, a] > level, p[k, a], 0.0)
                count += total(p[k, a] > level)
        root = (total(above) - 1.0) / max(count, 1)
        if not root > level:
            break
        level = root
    for k in range(blocks):
        for a in range(rx):
            p[k, a] = where(p[k, a] - level > NEGLIGIBLE, p[k, a] - level, 0.0)


@kernel
def share_equally(work: Workspace, streams: int) -> None:
    """Gives the same power to the `streams` largest entries of p, and none to the rest."""
    p, blocks, rx = work.p, work.state.blocks, work.rx
    for k in range(blocks):
        for a in range(rx):
            work.ranking[k * rx + a] = p[k, a]
    level, _ = cutoffs(work.ranking, blocks * rx, streams)
    for k in range(blocks):
        for a in range(rx):
            p[k, a] = where(p[k, a] > level, 1.0, 0.0)


@kernel
def spend_all(work: Workspace) -> bool:
    """Scales p to add up to 1, which can only raise F; returns False if there is no power to scale."""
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


@kernel
def rotate_channels(work: Workspace) -> None:
    for k in range(work.state.blocks):
        multiply(work.U[k], work.H[k], work.B[k], work.rx, work.tx)


@kernel
def factor_covariance(work: Workspace) -> float:
    """Factors S = I + Σ p bᴴ b over the rows b of B = U H; returns F."""
    count = 0
    for k in range(work.state.blocks):
        for a in range(work.rx):
            if total(work.p[k, a] > 0.0):
                for t in range(work.tx):
                    work.Z[t, count], work.Y[t, count] = work.B[k, a, t], work.p[k, a] * work.B[k, a, t]
                count += 1
    sum_outer_products(work.Z, work.Y, count, work.L, work.tx)
    return factor_identity_plus(work.L, work.tx)
