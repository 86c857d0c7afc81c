"""Single links, eight at a time: one-sided Jacobi sweeps find each channel's modes, and the power water-fills them."""

import math
from typing import Any

from numpy.typing import NDArray

from cvx_mimo._engine.channels import compose
from cvx_mimo._engine.jit import kernel
from cvx_mimo._engine.lanes import (
    LANES,
    LaneArray,
    Lanes,
    Memory,
    abs2,
    complex_array,
    maximum,
    minimum,
    real_array,
    splat,
    sqrt,
    total,
    where,
)
from cvx_mimo._engine.linalg import UNDERFLOW_GUARD, jacobi_sweep, multiply, row_products
from cvx_mimo._engine.workspace import OPTIMAL, STALLED, blocks_for

MAX_SWEEPS = 30


def water_fill_links(H: NDArray[Any], Q: NDArray[Any], states: NDArray[Any], memory: Memory, tol: float) -> int:
    """Solves each ``H[i, 0]`` at its state's power. `Q` may be empty. Without memory, returns the words needed."""
    links, _, rx, tx = H.shape
    channels, used = complex_array(memory, 0, (1, rx, tx))
    B, used = complex_array(memory, used, (rx, tx))
    U, used = complex_array(memory, used, (1, rx, rx))
    X, used = complex_array(memory, used, (1, rx, rx))
    p, used = real_array(memory, used, (1, rx))
    gains, used = real_array(memory, used, (1, rx))
    couplings, used = real_array(memory, used, (1,))
    for block in range(blocks_for(links) if memory.size else 0):
        for lane in range(LANES):
            link = min(block * LANES + lane, links - 1)
            root = math.sqrt(states[link].power)
            for a in range(rx):
                for t in range(tx):
                    channels.at[lane, a, t] = complex(root * H[link, 0, a, t].real, root * H[link, 0, a, t].imag)
        couplings[0] = _find_modes(channels[0], B, U, X, rx, tx, 0.01 * tol / rx)
        for a in range(rx):
            gains[0, a] = X[0, a, a].real
        _water_fill(gains[0], p[0], rx)
        compose(U[0], p[0], X[0], 1.0, rx)

        for link in range(block * LANES, min((block + 1) * LANES, links)):
            state, lane = states[link], link % LANES
            top, earned = 0.0, 0.0
            for a in range(rx):
                snr = p.at[lane, a] * gains.at[lane, a]
                state.rate += math.log1p(snr)
                top, earned = max(gains.at[lane, a] / (1.0 + snr), top), earned + snr / (1.0 + snr)
                for b in range(rx if len(Q) else 0):
                    Q[link, 0, a, b] = X.at[lane, a, b] * state.power
            gap = top * (1.0 + rx * couplings.at[lane]) - earned
            state.status = OPTIMAL if gap < tol * state.rate else STALLED
            state.marginal = top / state.power
    return used + LANES


@kernel
def _find_modes(H: LaneArray, B: LaneArray, U: LaneArray, X: LaneArray, rx: int, tx: int, accuracy: float) -> Lanes:
    """Turns U until ``X = (U H)(U H)ᴴ`` is diagonal; returns the coupling that is left, as a share of the gradient.

    X is formed afresh for each sweep, so that a weak mode is not lost in the rounding errors of a strong one.
    """
    for a in range(rx):
        for b in range(rx):
            U[0, a, b] = 1.0 if a == b else 0.0
    coupling = splat(1.0)
    for sweep in range(MAX_SWEEPS):
        if sweep:
            jacobi_sweep(X, U, 1, rx)
        multiply(U[0], H, B, rx, tx)
        row_products(B, B, X[0], rx, rx, tx)
        floor = splat(UNDERFLOW_GUARD)  # a mode under the noise, or far under the strongest, needs no accuracy
        for a in range(rx):
            floor = maximum(minimum(X[0, a, a].real, 1.0), floor)
        coupling = splat(0.0)
        for a in range(rx):
            for b in range(a + 1, rx):
                scale = maximum(X[0, a, a].real, floor) * maximum(X[0, b, b].real, floor)
                coupling = maximum(abs2(X[0, a, b]) / scale, coupling)
        if not total(coupling > accuracy * accuracy):
            break
    return sqrt(coupling)


@kernel
def _water_fill(gains: LaneArray, p: LaneArray, rx: int) -> None:
    """p = (level − 1/gain)₊, adding up to 1 in each lane. Floors count from the lowest, or low SNRs would cancel."""
    strongest = splat(UNDERFLOW_GUARD)
    for a in range(rx):
        strongest = maximum(gains[a], strongest)
    for a in range(rx):
        p[a] = 1.0 / maximum(gains[a], UNDERFLOW_GUARD) - 1.0 / strongest
    level = splat(1.0)
    for _ in range(rx):  # each round lowers the level to the root of the linear piece that it lies on
        floors, count = splat(1.0), splat(0.0)
        for a in range(rx):
            floors, count = floors + where(level > p[a], p[a], 0.0), count + where(level > p[a], 1.0, 0.0)
        level = floors / count
    for a in range(rx):
        p[a] = maximum(level - p[a], 0.0)
