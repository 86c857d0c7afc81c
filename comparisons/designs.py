"""What tones, base-station limits, linear precoders and layers cost, against plain solves.

It needs the extras for PyTorch and JAX. Writes docs/speed.md.
"""

from measure import best_time, duration, machine, peak_bytes, publish, rounded, table, timed  # isort: skip

from functools import partial

import cvxpy as cp
import jax
import numpy as np
import torch

import cvx_mimo as cm
import cvx_mimo.jax
import cvx_mimo.torch


def tones():
    rows, rng = [], np.random.default_rng(0)
    for count, fading_db in [(1024, 0), (1024, 40), (8192, 0)]:
        H = cm.rayleigh(16, 2, 8, draws=count, rng=rng) * 10 ** -rng.uniform(0, fading_db / 20, (count, 1, 1, 1))
        result = cm.solve_tones(H, 10.0 * count)
        assert result.status == "optimal"
        joint = best_time(cm.solve_tones, H, 10.0 * count)
        apart = best_time(lambda H=H: [cm.solve(h, 10.0) for h in H])
        memory = peak_bytes(cm.solve_tones, H, 10.0 * count) / H.nbytes
        rows.append(
            [f"{count:,}", fading_db, result.iterations + 1, duration(joint), rounded(joint / apart), f"{memory:.1f}"]
        )
    header = ["tones", "fading, dB", "rounds", "one budget", "times solving each once", "peak memory / H"]
    publish("speed.md", "tones", f"{table(header, rows)}\n\n{machine()}")


def one_link_under_clarabel(h, limit):
    X = cp.Variable((h.shape[1],) * 2, hermitian=True)
    prob = cp.Problem(
        cp.Maximize(cp.log_det(np.eye(len(h)) + h @ X @ h.conj().T)), [X >> 0, cp.real(cp.diag(X)) <= limit]
    )
    return timed(prob.solve, solver="CLARABEL")


def antennas():
    rows = []
    for shape in [(1, 4, 8), (16, 1, 64), (40, 2, 8)]:
        draws, limit = cm.rayleigh(*shape, draws=15, rng=0), 10 / shape[2]
        links = [cm.solve_downlink(H, antenna_power=limit) for H in draws]
        assert all(link.status == "optimal" for link in links)
        seconds, ratio = np.array([best_time(cm.solve_downlink, H, antenna_power=limit) for H in draws]), ""
        if shape[0] == 1:
            slow, values = np.array([one_link_under_clarabel(H[0], limit) for H in draws]).T
            assert np.allclose(values, [link.value for link in links], rtol=1e-5)
            ratio = rounded(np.median(slow / seconds))
        solves = [link.iterations for link in links]
        rows.append([shape, f"{np.median(solves):.0f}, at most {max(solves)}", duration(np.median(seconds)), ratio])
    publish(
        "speed.md", "antennas", table(["users, rx, tx", "inner solves", "time", "times faster than Clarabel"], rows)
    )


def linear_precoders():
    H, rows = cm.rayleigh(20, 1, 4, draws=1000, rng=0), []
    schemes = [partial(cm.zero_forcing, select="greedy"), cm.rzf, cm.wmmse]
    for db in (0, 10, 20, 30):
        capacity = best_time(cm.solve_batch, H, 10 ** (db / 10), repeats=7)
        ratios = [best_time(scheme, H, 10 ** (db / 10)) / capacity for scheme in schemes]
        rows.append([db, duration(capacity), *map(rounded, ratios)])
    publish("speed.md", "linear", table(["SNR, dB", "capacity", "greedy zero forcing", "RZF", "WMMSE"], rows))


def layers():
    jax.config.update("jax_enable_x64", True)
    in_jax, rows = jax.jit(jax.value_and_grad(lambda H: cvx_mimo.jax.capacity(H, 10.0).sum())), []
    for draws, shape in [(1000, (20, 1, 4)), (1000, (10, 2, 4)), (64, (4, 2, 8))]:
        H = cm.rayleigh(*shape, draws=draws, rng=0)
        tensor, array = torch.tensor(H, requires_grad=True), jax.numpy.asarray(H)
        passes = [
            lambda tensor=tensor: cvx_mimo.torch.capacity(tensor, 10.0).sum().backward(),
            lambda array=array: jax.block_until_ready(in_jax(array)),
        ]
        capacity = best_time(cm.solve_batch, H, 10.0, repeats=7)
        ratios = [best_time(each, repeats=7) / capacity for each in passes]
        rows.append([f"{draws:,}", shape, duration(capacity), *map(rounded, ratios)])
    publish("speed.md", "layers", table(["draws", "users, rx, tx", "`cm.solve_batch`", "PyTorch", "JAX"], rows))


if __name__ == "__main__":
    tones()
    antennas()
    linear_precoders()
    layers()
