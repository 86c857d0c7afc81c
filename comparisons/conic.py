"""The best that a conic solver can do on the sum capacity: the quicker of two forms, without CVXPY's own time."""

import cvxpy as cp
import numpy as np
from reference import dagger

import cvx_mimo as cm

AGREES = 1e-4  # a quick answer that is further off has not arrived
LIMITS = {"SCS": "time_limit_secs", "CLARABEL": "time_limit"}


def real_form(A):
    return np.block([[A.real, -A.imag], [A.imag, A.real]])


def lagrange_dual(H, power):
    """``min tr W − log det W − tx + power · λ`` with ``H_k W H_kᴴ ⪯ λ I``. Its unknowns do not grow with the users."""
    users, rx, tx = H.shape
    units = np.eye(tx * tx).reshape(-1, tx, tx)
    basis, scale = (units + units.mT + 1j * (units - units.mT)) / 2, 1 / (1 + power)
    x, price = cp.Variable(tx * tx), cp.Variable()

    def combined(matrices):
        return cp.reshape(real_form(matrices).reshape(tx * tx, -1).T @ x, (2 * matrices.shape[1],) * 2, order="C")

    heard = H[:, None] @ basis @ dagger(H)[:, None]
    if rx == 1:
        limits = [heard.real.reshape(users, -1) @ x <= price]
    else:
        limits = [combined(each) << price * np.eye(2 * rx) for each in heard]
    W = combined(basis)  # over `scale`, which brings it near the identity
    cost = scale * (cp.trace(W) / 2 + power * price) - cp.log_det(W) / 2 - tx * (1 + np.log(scale))
    return cp.Problem(cp.Minimize(cost), limits)


def quickest_conic(H, power, patience):
    """The solver's own seconds at its default accuracy, whether even the quickest fell short, and its name."""
    want, runs = cm.solve(H, power).value, []
    forms = {"dual": lagrange_dual} | ({"primal": cm.SumPowerMAC} if H.size <= 20_000 else {})
    for form, build in forms.items():
        for solver, limit in LIMITS.items():
            problem = build(H, power)
            try:
                value = problem.solve(solver=solver, **{limit: patience})
            except cp.error.SolverError:
                continue
            seconds = problem.solver_stats.solve_time + (problem.solver_stats.setup_time or 0)
            runs.append((not abs(value - want) <= AGREES * want, seconds, f"{solver}, {form}"))
    is_cut_short, seconds, name = min(runs)
    return seconds, is_cut_short, name
