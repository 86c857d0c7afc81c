"""Brings the caller's channels into lanes, and the covariances back out."""

import math
from typing import Any

from numpy.typing import NDArray

from cvx_mimo._engine.jit import kernel, leaf
from cvx_mimo._engine.lanes import LANES, LaneArray, abs2, conj, largest, maximum, minimum, splat, total
from cvx_mimo._engine.workspace import Caps, Weights, Workspace, blocks_for

NO_CAP = 2.0  # as good as infinite, since the budget is 1


@leaf
def callers_index(weights: Weights | None, user: int) -> int:
    return user if weights is None else weights.order.at[user]


@kernel
def pack_limits(
    work: Workspace, weights: Weights, caps: Caps,
    given_weights: NDArray[Any], order: NDArray[Any], given_caps: NDArray[Any], problem: int,
) -> None:  # fmt: skip
    """Scales the weights and the caps. A user that either leaves nothing gets zero for both."""
    state, last = work.state, (work.users - 1) // LANES
    weights.of_users[last], caps.of_users[last] = 0.0, 0.0
    lightest, allowed, lost = math.inf, 0.0, 0.0
    for user in range(work.users):
        weights.order.at[user] = index = order[problem, user] if len(order) else user
        weight = given_weights[problem, index] if len(given_weights) else 1.0
        cap = given_caps[problem, index] if len(given_caps) else math.inf
        if weight > 0.0 and cap > 0.0:
            state.heaviest, lightest = max(state.heaviest, weight), min(lightest, weight)
            term = (
                min(cap, NO_CAP * state.power) + lost
            )  # Kahan's sum, since many equal caps often just fill the budget
            allowed, lost = allowed + term, term - ((allowed + term) - allowed)
            state.is_capped |= cap <= state.power * (1.0 + 1e-12)
        else:
            weight, cap = 0.0, 0.0
        weights.of_users.at[user], caps.of_users.at[user] = weight, cap
    state.is_weighted = lightest < state.heaviest
    state.caps_bind_alone = allowed <= state.power * (1.0 + 1e-12)
    state.is_capped |= state.caps_bind_alone
    state.power = min(state.power, allowed)
    for k in range(last + 1 if state.power > 0.0 else 0):
        weights.of_users[k] = weights.of_users[k] / state.heaviest
        caps.of_users[k] = minimum(caps.of_users[k] / state.power, NO_CAP)


@kernel
def pack(work: Workspace, weights: Weights | None, H: NDArray[Any]) -> None:
    """channels = √power · H, with silent users in the spare lanes, and in place of those of weight zero."""
    tones, users, rx, antennas = H.shape
    root = math.sqrt(work.state.power)
    for tone in range(tones):
        channels = work.channels[tone]
        for a in range(rx):
            for t in range(antennas):
                channels[(users - 1) // LANES, a, t] = 0.0
        for user in range(users):
            index, scale = callers_index(weights, user), root
            if weights is not None and weights.of_users.at[user] == 0.0:
                scale = 0.0
            for a in range(rx):
                for t in range(antennas):
                    entry = H[tone, index, a, t]
                    channels.at[user, a, t] = complex(scale * entry.real, scale * entry.imag)


@kernel
def grade_columns(work: Workspace, channels: LaneArray, antennas: int) -> None:
    """Turns the base station's axes so that column j holds the j-th strongest direction of the channels.

    This is Householder QR with pivoting, and it changes neither F nor G. Columns past `work.tx` become
    zero. At high SNR it also keeps the rounding errors of strong directions out of weak ones, where
    they would swamp the identity in S.
    """
    rx, mirror = work.rx, work.rows[0]
    for j in range(work.tx):
        user, row, energy = _strongest_row(work, channels, j, antennas)
        if energy < 1e-200:
            return
        head = channels.at[user, row, j]
        length = math.sqrt(head.real * head.real + head.imag * head.imag)
        norm = math.sqrt(energy)
        for t in range(j, antennas):
            mirror[t] = channels.at[user, row, t]
        if length > 1e-140:
            mirror[j] = mirror[j] * (1.0 + norm / length)
        else:
            mirror[j] = norm
        scale = 1.0 / (norm * (norm + length))
        for k in range(blocks_for(work.users)):
            for a in range(rx):
                overlap = splat(0j)
                for t in range(j, antennas):
                    overlap += channels[k, a, t] * conj(mirror[t])
                overlap = overlap * scale
                for t in range(j, antennas):
                    channels[k, a, t] -= overlap * mirror[t]


@kernel
def _strongest_row(work: Workspace, channels: LaneArray, first: int, antennas: int) -> tuple[int, int, float]:
    """The user and antenna with the most energy in the columns from `first` on, and that energy."""
    user, row, most = 0, 0, 0.0
    for k in range(blocks_for(work.users)):
        for a in range(work.rx):
            energy = splat(0.0)
            for t in range(first, antennas):
                energy += abs2(channels[k, a, t])
            if total(energy > most):
                work.ranking[0] = energy
                for lane in range(LANES):
                    if work.ranking.at[lane] > most:
                        user, row, most = k * LANES + lane, a, work.ranking.at[lane]
    return user, row, most


@kernel
def peak_gain(work: Workspace, antennas: int) -> float:
    """The largest ‖H_k‖²."""
    peak = splat(0.0)
    for tone in range(work.tones):
        for k in range(blocks_for(work.users)):
            energy = splat(0.0)
            for a in range(work.rx):
                for t in range(antennas):
                    energy += abs2(work.channels[tone, k, a, t])
            peak = maximum(energy, peak)
    return largest(peak)


@kernel
def compose(U: LaneArray, p: LaneArray, X: LaneArray, scale: float, rx: int) -> None:
    """X = scale · Uᴴ diag(p) U for one block, both triangles."""
    for a in range(rx):
        for b in range(a, rx):
            acc = splat(0j)
            for i in range(rx):
                acc += conj(U[i, a]) * U[i, b] * p[i]
            X[b, a] = conj(acc) * scale
            X[a, b] = acc * scale
        X[a, a] = X[a, a].real


@kernel
def write_covariances(work: Workspace, weights: Weights | None, power: float, Q: NDArray[Any]) -> None:
    """Q = power · Uᴴ diag(p) U for the working set; other users are left as they are."""
    X, rx = work.X, work.rx
    for k in range(work.state.blocks):
        compose(work.U[k], work.p[k], X[k], power, rx)
    for tone in range(work.tones):
        for member in range(work.state.members):
            slot, user = tone * work.state.width * LANES + member, callers_index(weights, work.user.at[member])
            for a in range(rx):
                for b in range(rx):
                    Q[tone, user, a, b] = X.at[slot, a, b]
