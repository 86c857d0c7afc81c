"""Some users of a problem in the method's terms, where the power is 1 and the budget and the caps are rows."""

from typing import NamedTuple

import numpy as np

from cvx_mimo._core.arrays import Array, hermitian_part
from cvx_mimo._core.linear import Linear
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.projection import scaled_into_limits
from cvx_mimo._core.rate import in_row_space
from cvx_mimo._memory import require_memory
from cvx_mimo._solvers.interior_point.newton import work_for_step

MAX_USERS, MAX_UNKNOWNS = 256, 4096  # the second counts the real numbers in one tone's Q; a step costs its cube


class Part(NamedTuple):
    """As in a `Program`, with `powers` that are well inside the limits.

    The rows are those that can bind: one for each of the `capped` users, and then the budget.
    Under limits on the base station, that is the budget of their merge.
    """

    H: Array
    rows: Array
    bounds: Array
    powers: Array
    capped: Array
    has_budget: bool
    linear: Linear | None

    @classmethod
    def of(cls, problem: Problem, users: Array) -> "Part":
        linear = None if problem.limits.linear is None else problem.limits.all_linear
        if linear is None:
            H = in_row_space(problem.H[:, users]) * np.sqrt(problem.spendable)
        else:
            H = (problem.H[:, users] @ linear.basis).astype(np.result_type(problem.H, linear.rows))
        tones, count, rx, _ = H.shape
        caps = np.full(count, np.inf) if problem.caps is None else problem.caps[users] / problem.spendable
        spenders, bounds = np.eye(count)[caps < 1], caps[caps < 1]
        if has_budget := bool((caps >= 1).any() or caps.sum() > 1 + 1e-12):
            spenders, bounds = np.vstack([spenders, np.ones(count)]), np.append(bounds, 1.0)
        powers = np.broadcast_to(_central_powers(caps, tones * rx)[:, None], (tones, count, rx))
        return cls(H, spenders, bounds, powers, np.flatnonzero(caps < 1), has_budget, linear)


def require_room(shape: tuple[int, ...], sets: int, linear: Linear | None, what: str) -> None:
    """For the method, on channels of this shape."""
    tones, users, rx, tx = shape
    if users > MAX_USERS or users * rx * rx > MAX_UNKNOWNS:
        raise ValueError(
            f"{what} are limited to {MAX_USERS} users, and to users * rx**2 <= {MAX_UNKNOWNS}; "
            f"H has {users} users that count, with rx = {rx}"
        )
    limits, rows = (0, 0) if linear is None else (len(linear.starts), len(linear.rows) + tx)
    _, memory = work_for_step((tones, users, rx, min(tx, users * rx)), sets, sets + limits)
    memory += 64 * tones * rows * (rows + users * rx * rx)
    require_memory(memory, f"{what} on {users} users and {tones} tones", "use fewer users or tones")


def for_all_users(problem: Problem, users: Array, part: Array) -> Array:
    """Feasible covariances of the whole problem, from the method's for these users."""
    Q = problem.zeros()
    Q[:, users] = problem.spendable * hermitian_part(part)
    exists = problem.channels.has_antenna
    return scaled_into_limits(Q * exists[..., None] * exists[..., None, :], problem.power, problem.caps)


def _central_powers(caps: Array, streams: int) -> Array:
    """The power on each of a user's `streams` at the centre of the caps and a budget of 1.

    There the slack of each limit is as large as one of the powers under it, and the barrier's slopes balance.
    """
    ranked = np.sort(caps * streams / (streams + 1))
    below = np.append(0, ranked.cumsum()[:-1])
    level = ((1 - below) / (np.arange(len(caps), 0, -1) + 1 / streams)).max()
    return np.minimum(caps / (streams + 1), level / streams)
