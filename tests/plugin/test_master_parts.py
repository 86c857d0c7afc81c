"""The cones, ranges and cuts on which the proof for a larger model rests."""

import numpy as np
import pytest
from reference import gaussian
from scipy.optimize import linprog

import cvx_mimo as cm
from cvx_mimo._conic.cones.log_det import LogDet
from cvx_mimo._conic.cones.power import Power
from cvx_mimo._conic.cones.second_order import SecondOrder
from cvx_mimo._conic.cones.semidefinite import Semidefinite
from cvx_mimo._conic.product import Product, Sparse
from cvx_mimo._conic.program import Program
from cvx_mimo._conic.ranges import implied_ranges
from cvx_mimo._plugin.embed.cuts import Cuts

ROUNDING = 1e-15  # a matrix is judged in the units of its allowance, which cannot be zero

# name: the cone, whether a vector lies in it, and whether it lies in its dual
KINDS = {
    "rotated": (
        SecondOrder(1, 3),
        lambda u, v, w: min(u, v) > 0 and u * v > w**2,
        lambda u, v, w: min(u, v) > 0 and 4 * u * v > w**2,
    ),
    "semidefinite": (Semidefinite(1, 2, False), *2 * [lambda a, b, c: min(a, c) > 0 and a * c > b**2 / 2]),
    "exponential": (
        LogDet(1, 1, False),
        lambda x, y, z: min(y, z) > 0 and x < y * np.log(z / y),
        lambda u, v, w: u < 0 < w and np.log(-u) + v / u < 1 + np.log(w),
    ),
    "power": (
        Power(np.array([0.3])),
        lambda u, v, w: min(u, v) > 0 and u**0.3 * v**0.7 > abs(w),
        lambda u, v, w: min(u, v) > 0 and (u / 0.3) ** 0.3 * (v / 0.7) ** 0.7 > abs(w),
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_membership_follows_the_definition_in_any_units(kind, rng):
    cone, holds, holds_in_dual = KINDS[kind]
    cones = Product(0, [cone])
    for s in rng.normal(size=(300, 3)):
        scaled = cones.scaling(10 ** rng.uniform(-9, 9, 3)) @ s
        assert cones.outside(s, ROUNDING * np.abs(s)).any() != holds(*s)
        assert cones.outside(scaled, ROUNDING * np.abs(scaled)).any() != holds(*s)
        assert cones.outside_dual(s, ROUNDING).any() != holds_in_dual(*s)


def test_implied_ranges_hold_every_point(rng):
    for _ in range(20):
        A = rng.normal(size=(9, 4)) * (rng.random((9, 4)) < 0.35)
        b = rng.uniform(0, 1, 9) * (np.arange(9) > 0)
        program = Program(np.zeros(4), 0.0, Sparse(A), b, Product(1, []))
        lower, upper = implied_ranges(program, np.arange(4), np.full(4, -5.0))
        for column, unit in enumerate(np.eye(4)):
            least, most = (linprog(sign * unit, -A[1:], b[1:], A[:1], [0], (-5, None)) for sign in (1, -1))
            assert lower[column] <= least.fun + 1e-9
            assert upper[column] >= (-most.fun - 1e-9 if most.success else np.inf)


def test_a_budget_confines_each_power():
    program = Program(np.zeros(2), 0.0, Sparse([[-1.0, -2.0]]), np.array([4.0]), Product(0, []))
    np.testing.assert_allclose(implied_ranges(program, np.arange(2), np.zeros(2)), [[0, 0], [4, 2]])


def test_cuts_bound_the_capacity_and_its_surplus_at_every_power(rng):
    H, cuts, powers = gaussian(rng, 5, 2, 3), Cuts.none(1), np.logspace(-4, 6, 41)
    for power in (0.01, 1.0, 300.0):
        result = cm.solve(H, power)
        cuts = cuts.plus(*np.array([[power], [result.upper_bound], [result.marginal], [3.0]]))
    capacities = np.array([cm.solve(H, power).value for power in powers])
    assert (cuts.lowest_at(powers[:, None])[0][:, 0] >= capacities * (1 - 1e-12)).all()
    for price in np.logspace(-5, 2, 15):
        surplus = cuts.most_surplus(np.array([price]), np.zeros(1), np.full(1, np.inf))
        assert (capacities - price * powers).max() - 1e-12 <= surplus[0] < np.inf
