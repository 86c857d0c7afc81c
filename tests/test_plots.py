import numpy as np
import pytest
from matplotlib.figure import Figure
from pytest import approx

import cvx_mimo as cm

H = cm.rayleigh(2, 2, 3, rng=0)


@pytest.fixture
def ax():
    return Figure().add_subplot()


def test_convergence(ax):
    result = cm.solve(H, 10.0, algorithm="iwf2", history=True, max_iters=5)
    assert cm.plots.convergence({"iwf2": result}, ax=ax) is ax
    assert ax.lines[0].get_ydata()[-1] == approx(result.upper_bound / result.value - 1)
    with pytest.raises(ValueError, match="history=True"):
        cm.plots.convergence(cm.solve(H, 10.0), ax=ax)


def test_capacity(ax):
    batch = cm.solve_batch(np.array([H, 2 * H])[:, None], [10.0, 1.0])
    assert cm.plots.capacity([10, 0], batch, ax=ax).lines[0].get_xydata() == approx(
        np.c_[[0, 10], batch.bits.mean(0)[::-1]]
    )


def test_region(ax):
    boundary = cm.capacity_region(H, 10.0, points=5)
    assert cm.plots.region(boundary, ax=ax).lines[0].get_xydata() == approx(boundary.bits)


def test_users(ax):
    result = cm.solve(H, 10.0)
    heights = [bar.get_height() for bar in cm.plots.users(result, ax=ax).patches]
    assert heights == approx([*(10 * result.spent), *(100 * result.rates / result.value)])
