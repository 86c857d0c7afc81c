"""Some users of a problem in the method's terms, where the power is 1 and the budget and the caps are rows."""

from typing import NamedTuple

import numpy as np

from cvx_mimo._core.arrays import Array, hermitian_part
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.projection import scaled_into_limits
from cvx_mimo._core.rate import in_row_space


class Part(NamedTuple):
    """As in a `Program`, with `powers` that are well inside the limits.

    The rows are those that can bind: one for each of the `capped` users, and then the budget.
    """

    H: Array
    rows: Array
    bounds: Array
    powers: Array
    capped: Array
    has_budget: bool

    @classmethod
    def of(cls, problem: Problem, users: Array) -> "Part":
        H = in_row_space(problem.H[:, users]) * np.sqrt(problem.spendable)
        tones, count, rx, _ = H.shape
        caps = np.full(count, np.inf) if problem.caps is None else problem.caps[users] / problem.spendable
        spenders, bounds = np.eye(count)[caps < 1], caps[caps < 1]
        if has_budget := bool((caps >= 1).any() or caps.sum() > 1 + 1e-12):
            spenders, bounds = np.vstack([spenders, np.ones(count)]), np.append(bounds, 1.0)
        powers = np.broadcast_to(_central_powers(caps, tones * rx)[:, None], (tones, count, rx))
        return cls(
            H, spenders[None, :, :, None, None] * np.eye(rx), bounds, powers, np.flatnonzero(caps < 1), has_budget
        )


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
