import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from reference import dagger, gaussian

from cvx_mimo._core.projection import project


@pytest.mark.parametrize("power", [0.5, 4.0, 100.0])
@pytest.mark.parametrize("caps", [None, np.array([0.2, 3, 0, np.inf])])
def test_matches_the_projection_stated_in_cvxpy(rng, power, caps):
    X = gaussian(rng, 4, 3, 3)
    X = X + dagger(X)
    Q = [cp.Variable((3, 3), hermitian=True) for _ in X]
    spent = cp.hstack([cp.real(cp.trace(q)) for q in Q])
    limits = [cp.sum(spent) <= power, spent <= (power if caps is None else np.minimum(caps, power))]
    distance = sum(cp.sum_squares(q - x) for q, x in zip(Q, X, strict=True))
    cp.Problem(cp.Minimize(distance), limits + [q >> 0 for q in Q]).solve(solver="SCS", eps=1e-10)
    assert project(X[None], power, caps)[0] == approx(np.array([q.value for q in Q]), abs=1e-6)
