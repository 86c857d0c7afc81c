"""Each way to factor Newton's system runs where it should, and finds a closed form."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from reference import dagger, gaussian
from support import water_filling

from cvx_mimo._conic import newton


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
