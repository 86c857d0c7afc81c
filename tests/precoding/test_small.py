"""The formulas for small matrices, against LAPACK."""

import numpy as np
import pytest
from pytest import approx
from reference import dagger, gaussian

from cvx_mimo._precoding.small import eigenvalues, inverse, row_spaces


@pytest.mark.parametrize("side", [1, 2, 3])
@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e30])
def test_inverses_and_eigenvalues(rng, side, unit):
    A = unit * gaussian(rng, 5, 4, side, side)
    A = A + dagger(A)
    assert inverse(A) == approx(np.linalg.inv(A), rel=1e-10, abs=0)
    assert eigenvalues(A) == approx(np.linalg.eigvalsh(A), rel=1e-10, abs=0)


@pytest.mark.parametrize("unit", [1e-100, 1.0, 1e100])
def test_the_row_space_of_two_rows(rng, unit):
    first, second = gaussian(rng, 2, 3)
    pairs = [(first, second), (first, first + 1e-9 * second), (1e-9 * first, second), (first, 2j * first)]
    pairs += [(0 * first, second), (0 * first, 0 * first), (first.real, second.real), np.eye(3)[:2]]
    for A in unit * np.array(pairs):
        (singular, axes), truth = row_spaces(A), np.linalg.svdvals(A)
        assert singular == approx(truth, abs=1e-15 * truth[0], rel=0)
        assert axes @ dagger(axes) == approx(np.diag(1.0 * (truth > 1e-13 * truth[0])), abs=1e-14)
        assert np.linalg.norm(A @ dagger(axes), axis=0) == approx(singular, abs=1e-15 * truth[0], rel=0)
