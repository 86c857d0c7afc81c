"""Floors on what the base station sends: whether they are within reach, and how a design comes to meet them exactly."""

import numpy as np
import scipy.sparse
from scipy.optimize import nnls

from cvx_mimo._conic import method
from cvx_mimo._conic.cones.semidefinite import Semidefinite
from cvx_mimo._conic.product import Product, Sparse
from cvx_mimo._conic.program import Program, TooLarge
from cvx_mimo._core.arrays import Array, herm, squared
from cvx_mimo._core.linear import Linear
from cvx_mimo._core.rate import root
from cvx_mimo._core.solutions import Sent
from cvx_mimo._memory import require_memory

ROOMY = 1.01  # beams that pass the floors by this factor need no improving
LEAST_ROOM = 1e-9
MARGIN = 1e-12  # by which a use is moved past its limit, to cover rounding
NUDGES = 3
IDLE_PROBE = 1e-4  # a probe with less of each floor may be only the barrier's doing


def beams_with_room(linear: Linear) -> Array:
    """Beams ``(tx, n)`` that keep every upper limit, and pass every floor. Without such, a ValueError gives the proof.

    They maximise the least use of a floor, which is a semidefinite program.
    """
    is_upper = linear.signs > 0
    T = linear.whitener(is_upper / np.count_nonzero(is_upper))
    best = linear.scaled_to_fit(linear.basis @ T)
    reached, most = linear.uses(best)[~is_upper].min(), np.inf
    if reached > ROOMY:
        return best
    cone = Semidefinite(1, len(T), np.iscomplexobj(T) or np.iscomplexobj(linear.rows))
    program, lengths = _program(linear, linear.rows @ T, cone)
    for iterate in method.iterates(program):
        beams = linear.scaled_to_fit(linear.basis @ T @ herm(root(cone.unpack(iterate.x[None, :-1]))[0]))
        if (own := linear.uses(beams)[~is_upper].min()) > reached:
            best, reached = beams, own
        most = min(most, _most_of_floors(linear, iterate.z[cone.size :] / lengths))
        if reached > ROOMY or most - reached < max(abs(most - 1) / 100, LEAST_ROOM):
            break
    if reached > 1 + LEAST_ROOM:
        return best
    if most < 1:
        raise ValueError(f"floors are out of reach: within the other limits, at most {most:.4g} of each can be met")
    raise ValueError("floors are at the very most that the other limits allow, and leave no room; lower them a little")


def _program(linear: Linear, rows: Array, cone: Semidefinite) -> tuple[Program, Array]:
    """Its columns are the covariance and the least use of a floor. Each row has been divided by its length."""
    count, is_upper = len(linear.starts), linear.signs > 0
    require_memory(100 * (count + 5) * cone.size, f"floors on {cone.side} antennas", "use fewer antennas", TooLarge)
    uses = cone.pack(np.array([herm(own) @ own for own in np.split(rows, linear.starts[1:])]))
    lengths = np.linalg.norm(uses, axis=1)
    unit = lengths[~is_upper].min()
    limits = np.column_stack([-linear.signs[:, None] * uses, -unit * ~is_upper]) / lengths[:, None]
    own_rows = Sparse((np.ones(cone.size), np.arange(cone.size), np.arange(cone.size + 1)), (cone.size, cone.size + 1))
    A, b = (
        scipy.sparse.vstack([own_rows, Sparse(limits)], format="csr"),
        np.append(np.zeros(cone.size), is_upper / lengths),
    )
    return Program(np.append(np.zeros(cone.size), -1.0), 0.0, A, b, Product(0, [cone])), lengths


def _most_of_floors(linear: Linear, shares: Array) -> float:
    """For any positive `shares`: no covariance within the upper limits has a larger least use of a floor."""
    is_upper = linear.signs > 0
    rows = np.sqrt(linear.by_row(shares * ~is_upper))[:, None] * linear.rows @ linear.whitener(shares * is_upper)
    return float(np.linalg.norm(rows, 2) ** 2 * shares[is_upper].sum() / shares[~is_upper].sum())


def within_all_limits(linear: Linear, W: Array, probe: Array, with_room: Array) -> Sent:
    """The precoders W and the `probe`'s beams, moved as little as will meet every limit.

    If a nudge is not enough, they give up a share of their power to the beams `with_room`.
    """
    is_floor = linear.signs < 0
    if linear.uses(probe)[is_floor].max() < IDLE_PROBE:
        probe = probe[:, :0]
    for _ in range(NUDGES):
        nudge = _nudge(linear, np.hstack([np.moveaxis(W, -2, 0).reshape(len(probe), -1), probe]))
        W, probe = nudge @ W, nudge @ probe
    uses = linear.uses(W) + linear.uses(probe)
    scale = 1 / max(uses[~is_floor].max(), 1)
    lacks, spares = (1 - scale * uses)[is_floor], (linear.uses(with_room) - scale * uses)[is_floor]
    share = float(np.max(lacks[lacks > 0] / spares[lacks > 0], initial=0))
    kept = scale * (1 - share)
    return Sent(np.sqrt(kept) * W, kept * probe @ herm(probe) + share * with_room @ herm(with_room))


def _nudge(linear: Linear, beams: Array) -> Array:
    """The matrix that moves the beams least, so that to first order they meet every limit."""
    rows = linear.rows @ herm(linear.basis)
    sent, signs = rows @ beams, linear.signs
    excess = signs * (linear.summed(squared(sent).sum(axis=1)) - 1) + MARGIN
    if excess.max() <= MARGIN:
        return np.eye(len(beams))
    effects = (
        2 * np.outer(signs, signs) * linear.summed_in_pairs(((rows @ herm(rows)) * (sent @ herm(sent)).conj()).real)
    )
    scales = 1 / np.sqrt(np.where(effects.diagonal() > 0, effects.diagonal(), 1))
    factor = np.linalg.cholesky(scales[:, None] * effects * scales + 1e-10 * np.eye(len(scales)))
    pushes = scales * nnls(factor.T, np.linalg.solve(factor, scales * excess), maxiter=100 * len(scales))[0]
    return np.eye(len(beams)) - herm(rows) @ (linear.by_row(signs * pushes)[:, None] * rows)
