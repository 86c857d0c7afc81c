"""What the gradient says of each user. A pass that finds no violator is the certificate.

F is concave, so if no eigenvalue of G_k is above user k's price, the optimum is at most ``F + worth − Σ tr(G_k Q_k)``,
where `worth` is the most that feasible powers can cost at those prices. Without caps every price is λ = Σ tr(G_k Q_k),
and so is the worth. Raising each price to its *ceiling* adds the slack to that bound. A *violator* is a user whose G_k
has an eigenvalue above its ceiling.
"""

from cvx_mimo._engine.caps import set_prices
from cvx_mimo._engine.jit import kernel, leaf
from cvx_mimo._engine.lanes import LANES, LaneArray, Lanes, abs2, largest, maximum, splat, sqrt, total, where
from cvx_mimo._engine.linalg import exceeds
from cvx_mimo._engine.objective import gradient_of_users
from cvx_mimo._engine.workspace import Caps, Weights, Workspace, blocks_for

BISECTIONS = 44


@leaf
def slack_share(price: Lanes, worth: float) -> Lanes:
    """How far a ceiling lies above its price, in slacks. Half is in proportion, since a large price is less exact."""
    return 0.5 + price * (0.5 / worth)


@kernel
def price_members(work: Workspace, caps: Caps | None) -> None:
    """Sets the prices, and the residual of the working set."""
    state, G, rx = work.state, work.G, work.rx
    earned = splat(0.0)
    for k in range(state.blocks):
        top = splat(0.0)
        for a in range(rx):
            g = G[k, a, a].real
            earned += g * work.p[k, a]
            top = maximum(g, top)
            for b in range(a + 1, rx):  # the larger eigenvalue of each 2 × 2 part
                lead = 0.5 * (g - G[k, b, b].real)
                top = maximum(g - lead + sqrt(lead * lead + abs2(G[k, a, b])), top)
        work.top[k] = top
    state.price = state.worth = total(earned)
    for k in range(state.blocks):
        work.prices[k] = state.price
    if caps is not None and state.is_capped:
        set_prices(work, caps)

    residual = splat(-state.worth)
    for k in range(state.blocks):
        residual = maximum((work.top[k] - work.prices[k]) / slack_share(work.prices[k], state.worth), residual)
    state.residual = largest(residual)


@kernel
def violators_inside(work: Workspace, slack: float) -> int:
    count = 0
    for k in range(work.state.blocks):
        ceiling = work.prices[k] + slack * slack_share(work.prices[k], work.state.worth)
        count += total(exceeds(work.G[k], ceiling, work.square, work.rx))
    return count


@kernel
def violators_outside(work: Workspace, weights: Weights | None, ceiling: float) -> int:
    """Scores all users, so that every violator outranks all others, and counts the violators outside."""
    G, rx = work.X[0], work.rx
    bonus = 2.0 * rx * ceiling  # more than the score of any user who is not a violator
    count = 0
    for k in range(blocks_for(work.users)):
        best = splat(0.0)
        for tone in range(work.tones):
            gradient_of_users(work, weights, tone, k, G)
            score = top_eigenvalue_bound(G, rx)
            if total(ceiling > score) < LANES:
                score = where(exceeds(G, splat(ceiling), work.square, rx), score + bonus, score)
            best = maximum(score, best)
        work.scores[k] = best
        count += total(best > bonus)
    for slot in range(work.state.members):
        count -= work.scores.at[work.user.at[slot]] > bonus
    return count


@kernel
def next_slope(work: Workspace, weights: Weights, caps: Caps) -> float:
    """What another unit of power would earn at the optimum. If only users at their caps have power, it is under λ."""
    state = work.state
    sharing = 0
    for k in range(state.blocks):
        sharing += total(work.p[k, 0] * (1.0 - caps.held[k]) > 0.0)
    if sharing or state.price == 0.0:
        return float(state.price)
    low, high = 0.0, state.price
    for _ in range(BISECTIONS):
        middle = 0.5 * (low + high)
        steeper = violators_outside(work, weights, middle)
        for k in range(state.blocks):
            steeper += total(where(exceeds(work.G[k], splat(middle), work.square, work.rx), 1.0, 0.0) > caps.held[k])
        low, high = (middle, high) if steeper else (low, middle)
    return low


@kernel
def top_eigenvalue_bound(G: LaneArray, rx: int) -> Lanes:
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
