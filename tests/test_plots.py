import numpy as np
import pytest
from matplotlib.figure import Figure
from pytest import approx

import cvx_mimo as cm

H = cm.rayleigh(2, 2, 3, rng=0)


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.mark.filterwarnings("ignore::cvx_mimo.UncertifiedWarning")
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


def bars(result, ax):
    """The users' shares of the power and of the rates."""
    return np.reshape([bar.get_height() / 100 for bar in cm.plots.users(result, ax=ax).patches], (2, -1))


def test_users_shows_what_the_base_station_sends(ax):
    """The far user hears the near one's signal, so each rate fixes a power."""
    result = cm.solve([[[0.1]], [[1.0]]], 100.0, weights=[3, 1])
    near = np.expm1(result.rates[1])
    far = np.expm1(result.rates[0]) * (100 + near)
    assert bars(result, ax) == approx(np.array([[far / 100, near / 100], result.rates / result.rates.sum()]))
    assert abs(result.spent[0] - far) > 10


def test_users_averages_a_schedule_over_its_slots_and_sums_its_tones(ax):
    schedule = cm.fair_rates([H[[0, 0]], H[[1, 1]]], 10.0, alpha=np.inf, weights=[1, 1.1], tones=True)
    by_slot = [np.einsum("nkaa->k", link.covariances).real for link in schedule.downlink()]
    assert len(by_slot) > 1 and bars(schedule, ax)[0] == approx(schedule.shares @ by_slot / 10)


@pytest.mark.parametrize(
    "solve",
    [
        lambda caps: cm.solve(H, None, user_power=caps),
        lambda caps: cm.fair_rates(H, None, user_power=caps),
        lambda caps: cm.solve_uplink(H.mT, caps),
    ],
)
def test_users_shows_their_own_power_on_a_real_uplink(ax, solve):
    assert bars(solve([1.0, 3.0]), ax)[0] == approx([0.25, 0.75], rel=1e-5)
