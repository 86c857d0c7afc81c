"""Brings the caller's channels into lanes, and the covariances back out."""

import math
from typing import Any

from numpy.typing import NDArray

from cvx_mimo._engine.jit import kernel
from cvx_mimo._engine.lanes import LANES, LaneArray, abs2, conj, largest, maximum, splat, total
from cvx_mimo._engine.workspace import Workspace, blocks_for


@kernel
def pack(H: NDArray[Any], scale: float, channels: LaneArray) -> None:
    """channels = scale · H, with silent users in the spare lanes."""
    users, rx, antennas = H.shape
    for a in range(rx):
        for t in range(antennas):
            channels[(users - 1) // LANES, a, t] = 0.0
    for user in range(users):
        for a in range(rx):
            for t in range(antennas):
                entry = H[user, a, t]
                channels.at[user, a, t] = complex(scale * entry.real, scale * entry.imag)


@kernel
def grade_columns(work: Workspace, antennas: int) -> None:
    """Turns the base station's axes so that column j holds the j-th strongest direction of the channels.

    This is Householder QR with pivoting, and it changes neither F nor G. Columns past `work.tx` become
    zero. At high SNR it also keeps the rounding errors of strong directions out of weak ones, where
    they would swamp the identity in S.
    """
    channels, rx, mirror = work.channels, work.rx, work.rows[0]
    for j in range(work.tx):
        user, row, energy = _strongest_row(work, j, antennas)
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
def _strongest_row(work: Workspace, first: int, antennas: int) -> tuple[int, int, float]:
    """The user and antenna with the most energy in the columns from `first` on, and that energy."""
    user, row, most = 0, 0, 0.0
    for k in range(blocks_for(work.users)):
        for a in range(work.rx):
            energy = splat(0.0)
            for t in range(first, antennas):
                energy += abs2(work.channels[k, a, t])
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
    for k in range(blocks_for(work.users)):
        energy = splat(0.0)
        for a in range(work.rx):
            for t in range(antennas):
                energy += abs2(work.channels[k, a, t])
        peak = maximum(energy, peak)
    return largest(peak)


@kernel
def write_covariances(work: Workspace, power: float, Q: NDArray[Any]) -> None:
    """Q = power · Uᴴ diag(p) U for the working set; other users are left as they are."""
    U, X, rx = work.U, work.X, work.rx
    for k in range(work.state.blocks):
        for a in range(rx):
            for b in range(a, rx):
                acc = splat(0j)
                for i in range(rx):
                    acc += conj(U[k, i, a]) * U[k, i, b] * work.p[k, i]
                X[k, b, a] = conj(acc) * power
                X[k, a, b] = acc * power
            X[k, a, a] = X[k, a, a].real
    for slot in range(work.state.members):
        user = work.user.at[slot]
        for a in range(rx):
            for b in range(rx):
                Q[user, a, b] = X.at[slot, a, b]
