"""Each cone's oracles, against finite differences of a barrier that is written here from its definition."""

from typing import NamedTuple

import numpy as np
import pytest
from pytest import approx

from cvx_mimo._conic.cones.linear import NonnegativePair
from cvx_mimo._conic.cones.log_det import LogDet
from cvx_mimo._conic.cones.second_order import SecondOrder
from cvx_mimo._conic.cones.semidefinite import Semidefinite

COUNT = 2  # cones in a batch


def log(x):
    return np.log(x) if x > 0 else -np.inf


def matrix(rows, side):
    """From ``Re X + Im X``; or from a real lower triangle, with √2 off its diagonal."""
    if len(rows) == side**2:
        M = rows.reshape(side, side)
        return (M + M.T) / 2 + 1j * (M - M.T) / 2
    X = np.zeros((side, side))
    X[np.tril_indices(side)] = rows
    return (np.tril(X, -1) + np.tril(X, -1).T) / np.sqrt(2) + np.diag(np.diag(X))


def log_det(rows, side):
    return sum(map(log, np.linalg.eigvalsh(matrix(rows, side))))


class Kind(NamedTuple):
    """The barriers are of one cone, and infinite outside it. The dual's is used only to tell that."""

    centre: object
    barrier: object
    dual_barrier: object
    is_symmetric: bool = True


def second_order(size):
    def barrier(s, factor=1):
        return -log(factor * s[0] * s[1] - s[2:] @ s[2:]) / 2 if s[0] > 0 else np.inf

    return Kind(SecondOrder(COUNT, size).centre, barrier, lambda z: barrier(z, 4))


def semidefinite(side, is_complex):
    return Kind(Semidefinite(COUNT, side, is_complex).centre, *2 * [lambda s: -log_det(s, side)])


def under_log_det(side, is_complex):
    def barrier(s):
        t, v, whole = s[0], s[1], log_det(s[2:], side)
        return -log(v * (whole - side * log(v)) - t) - log(v) - whole if v > 0 else np.inf

    def dual_barrier(z):
        nu, w = -z[0], z[1]
        return -log(w + nu * (log_det(z[2:], side) - side * log(nu) + side)) if nu > 0 else np.inf

    return Kind(LogDet(COUNT, side, is_complex).centre, barrier, dual_barrier, is_symmetric=False)


KINDS = {
    "nonnegative": Kind(lambda: NonnegativePair.centre(COUNT), *2 * [lambda s: -log(s[0])]),
    "second-order of 3": second_order(3),
    "second-order of 5": second_order(5),
    "real semidefinite": semidefinite(3, False),
    "Hermitian semidefinite": semidefinite(3, True),
    "exponential": under_log_det(1, False),
    "real log_det": under_log_det(3, False),
    "Hermitian log_det": under_log_det(2, True),
}


def derivative(function, x, step):
    """Along each coordinate, to fourth order."""

    def central(unit):
        return (function(x + unit) - function(x - unit)) / (2 * step)

    return np.array([(4 * central(unit) - central(2 * unit) / 2) / 3 for unit in step * np.eye(len(x))])


def gradients(kind, s):
    return np.array([derivative(kind.barrier, row, 1e-4) for row in s])


def hessians(kind, s):
    return np.array([derivative(lambda x: derivative(kind.barrier, x, 5e-4), row, 5e-4) for row in s])


def times(matrices, vectors):
    return np.einsum("cij,cj->ci", matrices, vectors)


def scaling(pair):
    """Each cone's W, as a matrix."""
    count, size = pair.s.shape
    return pair.scale(np.eye(size)[:, None] * np.ones((count, 1))).transpose(1, 2, 0)


def is_inside(kind, s, z):
    return bool(np.isfinite([*map(kind.barrier, s), *map(kind.dual_barrier, z)]).all())


def still(pair):
    return pair.direction(np.zeros_like(pair.s), np.zeros_like(pair.s))


def wander(pair, rng):
    """Well off the central path."""
    for _ in range(4):
        direction = pair.direction(*rng.normal(size=(2, *pair.s.shape)))
        pair = pair.moved(direction, 0.3 / max(direction.fall, 1))
    return pair


def check_the_centre(kind, pair, rng):
    assert pair.z == approx(-gradients(kind, pair.s), abs=1e-8)
    assert np.vdot(pair.s, pair.z) == approx(pair.degree)
    assert sum(kind.barrier(s) - kind.barrier(np.e * s) for s in pair.s) == approx(pair.degree)
    assert pair.centring(1.0, still(pair), 0.0) == approx(0, abs=1e-12)


def check_the_scaling(kind, pair, rng):
    pair = wander(pair, rng)
    W = scaling(pair)
    assert is_inside(kind, pair.s, pair.z)
    assert times(W, pair.s) == approx(pair.level, abs=1e-10)
    assert times(W.mT, pair.level) == approx(pair.z, abs=1e-10)
    if hasattr(pair, "scale_dual"):
        dz = rng.normal(size=pair.z.shape)
        assert times(W.mT, pair.scale_dual(dz)) == approx(dz)


def check_the_move(kind, pair, rng):
    pair = wander(pair, rng)
    W, (ds, dz), length = scaling(pair), rng.normal(size=(2, *pair.s.shape)), 1e-6
    ahead, behind = (pair.moved(pair.direction(ds, dz), each) for each in (length, -length))
    assert times(W, ahead.s - behind.s) / (2 * length) == approx(ds, abs=1e-6)
    assert (ahead.z - behind.z) / (2 * length) == approx(times(W.mT, dz), abs=1e-6)


def check_the_longest_move(kind, pair, rng):
    pair = wander(pair, rng)
    W, (ds, dz) = scaling(pair), rng.normal(size=(2, *pair.s.shape)) - 2 * pair.level
    direction = pair.direction(ds, dz)
    near = pair.moved(direction, 0.999 / direction.fall)
    assert direction.fall > 0 and is_inside(kind, near.s, near.z)
    if kind.is_symmetric:  # the others move along a curve
        past = 1.001 / direction.fall
        assert not is_inside(kind, pair.s + past * times(np.linalg.inv(W), ds), pair.z + past * times(W.mT, dz))


def check_the_centring(kind, pair, rng):
    """Newton's steps, however they are split between s and z, end on the central path. There WᵀW is μ ∇²F."""
    pair, mu = wander(pair, rng), 1.7
    for _ in range(30):
        wanted = pair.centring(mu, still(pair), 0.0)
        direction = pair.direction(0.3 * wanted, 0.7 * wanted)
        pair = pair.moved(direction, 1 / max(2 * direction.fall, 1))
    assert pair.z == approx(-mu * gradients(kind, pair.s), abs=1e-7)
    W = scaling(pair)
    assert approx(mu * hessians(kind, pair.s), abs=1e-5) == W.mT @ W


def check_the_second_order(kind, pair, rng):
    """A step of size ε along the central path leaves it by ε². With that step as the guess, ε³ is left."""
    along = rng.normal(size=pair.s.shape)
    along *= 1e-2 / np.linalg.norm(along)
    guess = pair.direction(along, -along)
    wanted = pair.centring(1.0, guess, 1.0)
    plain, mended = (pair.moved(each, 1.0) for each in (guess, pair.direction(along + wanted / 2, wanted / 2 - along)))
    before, after = (np.abs(each.z + gradients(kind, each.s)).max() for each in (plain, mended))
    assert after < (before / 10 if kind.is_symmetric else before)  # a log_det keeps only its main terms


CHECKS = [
    check_the_centre, check_the_scaling, check_the_move, check_the_longest_move, check_the_centring,
    check_the_second_order,
]  # fmt: skip


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize("name", KINDS)
def test_oracles(name, check, rng):
    check(KINDS[name], KINDS[name].centre(), rng)
