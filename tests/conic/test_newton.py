"""Each way to factor Newton's system runs where it should, and finds a closed form."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from reference import dagger, gaussian
from support import water_filling

from cvx_mimo._conic import newton
from cvx_mimo._conic.cones.pinned import PinnedPair
from cvx_mimo._conic.low_rank import LowRank


@pytest.mark.parametrize("tones, is_sparse", [(2, False), (120, True)])
def test_many_tones_are_factored_sparsely(rng, monkeypatch, tones, is_sparse):
    calls, factor = [], newton._sparse_solver
    monkeypatch.setattr(newton, "_sparse_solver", lambda *args, **more: calls.append(1) or factor(*args, **more))
    H, Q = gaussian(rng, tones, 2, 2), [cp.Variable((2, 2), hermitian=True) for _ in range(tones)]
    rate = cp.sum([cp.log_det(np.eye(2) + h @ q @ dagger(h)) for h, q in zip(H, Q, strict=True)])
    limits = [cp.sum([cp.real(cp.trace(q)) for q in Q]) <= tones, *(q >> 0 for q in Q)]
    slack = cp.norm(Q[0], "fro") <= 2 * tones  # it keeps the model from the engine
    prob = cp.Problem(cp.Maximize(rate), [*limits, slack])

    want = water_filling(np.linalg.svd(H, compute_uv=False).ravel() ** 2, tones)
    assert (prob.solve(method="cgp"), prob.status) == (approx(want, rel=1e-7), "optimal")
    assert prob.solver_stats.extra_stats.algorithm == "interior-point"
    assert bool(calls) == is_sparse


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("side", [1, 3, 20])
def test_a_trace_of_an_inverse_keeps_its_constant_out_of_the_rows(rng, monkeypatch, side, is_complex):
    """The least ``tr(Cᴴ Q⁻¹ C)`` under a budget P is the square of C's nuclear norm, over P."""
    calls, movable = [], PinnedPair.movable
    monkeypatch.setattr(PinnedPair, "movable", lambda *args: calls.append(1) or movable(*args))
    C = gaussian(rng, side, side) if is_complex else rng.normal(size=(side, side))
    Q = cp.Variable((side, side), **{"hermitian" if is_complex else "symmetric": True})
    spent = cp.real(cp.trace(Q)) if is_complex else cp.trace(Q)
    prob = cp.Problem(cp.Minimize(cp.matrix_frac(C, Q)), [Q >> 0, spent <= 5])

    want = np.linalg.norm(C, "nuc") ** 2 / 5
    assert (prob.solve(method="cgp"), prob.status) == (approx(want, rel=1e-7), "optimal")
    assert prob.constraints[1].dual_value == approx(want / 5, rel=1e-3)
    assert calls


@pytest.mark.parametrize("is_complex", [False, True])
def test_rows_of_low_rank_are_scaled_by_their_factors(rng, monkeypatch, is_complex):
    """Multicast to orthogonal channels inverts them."""
    counts, congruent = [], LowRank.congruent
    monkeypatch.setattr(LowRank, "congruent", lambda rows, R: counts.append(len(rows.rows)) or congruent(rows, R))
    gains, draw = np.array([1.0, 2.0, 5.0]), gaussian(rng, 16, 3)
    H = (np.linalg.qr(draw if is_complex else draw.real)[0] * np.sqrt(gains)).T
    Q = cp.Variable((16, 16), **{"hermitian" if is_complex else "symmetric": True})
    real = cp.real if is_complex else lambda x: x
    prob = cp.Problem(cp.Maximize(cp.min(real(cp.diag(H @ Q @ dagger(H))))), [Q >> 0, real(cp.trace(Q)) <= 1])

    assert (prob.solve(method="cgp"), prob.status) == (approx(1 / np.sum(1 / gains), rel=1e-7), "optimal")
    assert set(counts) == {3}


def test_a_free_matrix_above_another_gives_way_to_its_slack(rng, monkeypatch):
    """The cheapest Q is P itself, so this is a water-filling."""
    shapes, start = [], newton.Newton.__init__
    monkeypatch.setattr(newton.Newton, "__init__", lambda self, form: shapes.append(form.G.shape) or start(self, form))
    H, (P, Q) = gaussian(rng, 2, 8), (cp.Variable((8, 8), hermitian=True) for _ in range(2))
    rate = cp.log_det(np.eye(2) + H @ P @ dagger(H))
    prob = cp.Problem(cp.Maximize(rate), [P >> 0, Q >> P, cp.real(cp.trace(Q)) <= 3])

    want = water_filling(np.linalg.svd(H, compute_uv=False) ** 2, 3)
    assert (prob.solve(method="cgp"), prob.status) == (approx(want, rel=1e-7), "optimal")
    assert Q.value == approx(P.value, abs=1e-6)
    assert [rows for rows, _ in shapes] == [7]  # the log_det's six, and the budget
