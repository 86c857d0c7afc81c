"""Lan and Yu's minimax method. One sum limit fixes their noise covariance at I, which leaves a barrier method."""

import numpy as np
import scipy.linalg

from cvx_mimo._core.arrays import Array, herm, hermitian_part, inner
from cvx_mimo._core.hermitian import hermitian_basis
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.projection import starting_point
from cvx_mimo._core.rate import traces
from cvx_mimo._memory import require_memory
from cvx_mimo._solvers.driver import Iterate, Iterates
from cvx_mimo._solvers.published.uplink import MAX_TRIALS, Uplink

CENTRED = 1e-4  # the squared Newton decrement at which t rises
INTERIOR = 1e-3  # the share of a given start that is spread over all antennas, since a barrier must start inside
MAX_T = 1e14


def minimax(
    problem: Problem, start: Array | None, *, growth: float = 10.0, sigma: float = 0.01, beta: float = 0.5
) -> Iterates:
    """Newton steps on ``t F(Q) + Σ log det Q_k`` with ``Σ tr Q_k = P``. An iteration is one step."""
    _, users, rx, tx = problem.H.shape
    unknowns = users * rx * rx
    needed = 16 * (unknowns**2 + 4 * unknowns * tx**2 + rx**4)
    require_memory(needed, f"minimax's Newton system for {users} users", 'use algorithm="cgp"')
    Q = starting_point(problem, start)
    yield Iterate(Q)
    exists = problem.channels.has_antenna  # the barrier also holds the antennas that pad smaller users
    Q = (1 - INTERIOR) * Q + np.eye(rx) * (problem.power - (1 - INTERIOR) * traces(Q).sum()) / (users * rx)
    t = first_t = users * rx / inner(Uplink(problem.H, Q).gradient, Q)
    while t < MAX_T * first_t:
        here, V = Uplink(problem.H, Q), np.linalg.cholesky(Q)
        X, decrement = _newton_step(here, V, t)
        if decrement <= CENTRED:
            t *= growth
            continue
        move = hermitian_part(V @ X @ herm(V))
        e, x = np.linalg.eigvalsh(here.change(move)), np.linalg.eigvalsh(X).ravel()
        for m in range(MAX_TRIALS):
            length = beta**m
            # The gain, as its linear part and its bend: the slopes alone are t times larger and would cancel.
            if length * x.min() > -1 and t * _bend(length * e) + _bend(length * x) >= (sigma - 1) * length * decrement:
                break
        Q = Q + length * move
        Q *= problem.power / traces(Q).sum()
        yield Iterate(Q * exists[..., None] * exists[..., None, :], m + 1)


def _newton_step(here: Uplink, V: Array, t: float) -> tuple[Array, float]:
    """X for the step ``V X Vᴴ``, in which the barrier's Hessian is I; and the squared Newton decrement."""
    _, users, rx, tx = here.B.shape
    basis, B = hermitian_basis(rx, np.iscomplexobj(V)), (herm(V) @ here.B)[0]

    def coordinates(blocks: Array) -> Array:
        return np.einsum("kab,iab->ki", blocks, basis.conj()).real.ravel()

    changes = (herm(B)[:, None] @ basis @ B[:, None]).reshape(-1, tx * tx).view(float)
    hessian = t * (changes @ changes.T)
    hessian[np.diag_indices_from(hessian)] += 1
    gradient, spending = coordinates(t * B @ herm(B) + np.eye(rx)), coordinates((herm(V) @ V)[0])
    gradient -= spending * (gradient @ spending) / (spending @ spending)
    factor = scipy.linalg.cho_factor(hessian.T, overwrite_a=True, check_finite=False)
    free, priced = scipy.linalg.cho_solve(factor, np.stack([gradient, spending], axis=1), check_finite=False).T
    step = free - priced * (spending @ free) / (spending @ priced)
    return np.tensordot(step.reshape(1, users, -1), basis, 1), float(step @ gradient)


def _bend(x: Array) -> float:
    return float((np.log1p(x) - x).sum())
