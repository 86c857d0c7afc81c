"""The least power at which each user gets its target.

Prices w prove that no power suffices at which the best weighted rate is under ``w · targets``. The max-min schedule at
the least power that they allow gives better prices, and so on; the powers rise to the answer as in Newton's method.
"""

import numpy as np

from cvx_mimo._core.arrays import Array, squared
from cvx_mimo._core.certificate import FINEST_TOL
from cvx_mimo._core.fairness import Mean
from cvx_mimo._core.monitor import Monitor
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.solutions import Settings, Sharing, Status
from cvx_mimo._inputs.problems import at_power
from cvx_mimo._solvers.least_power import lower_bound
from cvx_mimo._solvers.router import solve_under
from cvx_mimo._solvers.sharing import fairest

MAX_POWERS = 100  # five are usual
COARSEST_TOL = 1e-4  # of a schedule, while the power is still far off


def solve(problem: Problem, targets: Array, settings: Settings) -> Sharing:
    """The power of `problem` is ignored. A search that is cut short ends at too little power, never at too much."""
    fairest.require_room(problem.among(np.flatnonzero(targets)))
    monitor = Monitor(settings, "least power", MAX_POWERS, columns=("power", "share of targets"))
    found = fairest.idle(problem.with_power(0.0))
    if not targets.any():
        return found._replace(least_power=0.0)
    gains = squared(problem.H).sum(axis=(0, 2, 3))
    prices = np.divide(1, gains, out=np.zeros(len(gains)), where=targets > 0)  # at low SNR, these are nearly right
    (proof,) = solve_under(found.merge, [found.problem._replace(weights=prices)], Settings())
    found = found._replace(orders=np.argsort(-prices, kind="stable")[None], value=0.0, upper_bound=0.0, proof=proof)

    weighted = Settings(tol=max(settings.tol * 1e-5, FINEST_TOL), max_iters=fairest.PROOF_ITERATIONS)
    least, steps, tol = 0.0, 0, np.inf
    status: Status | None = None
    while status is None:
        worth = float(found.prices @ targets)
        power, latest = lower_bound(found.proof, worth, settings.tol / 100, monitor.left_of(weighted))
        rise = 1 - least / max(power, least)
        if rise > 0:
            least, proof = power, latest
        if found.value >= 1 and found.problem.power <= least * (1 + settings.tol):
            status = "optimal"
        elif (limit := monitor.limit_reached(steps)) is not None:
            status = limit
        elif rise < settings.tol / 4 and tol == FINEST_TOL:
            status = "stalled"
        else:
            elasticity = min(proof.marginal * least / proof.upper_bound, 1) if proof.upper_bound else 1
            wanted = min(max(elasticity * max(settings.tol / 8, rise**2 / 100), FINEST_TOL), COARSEST_TOL)
            tol = wanted if rise >= settings.tol / 4 else max(min(wanted, tol / 100), FINEST_TOL)
            trial = at_power(problem, least * (1 + settings.tol / 2))
            inner = monitor.left_of(Settings(tol=tol))
            found = fairest.solve(trial, Mean(np.inf, targets), inner, found.orders[found.shares.argmax()])
            steps += 1
            monitor.show(steps, trial.power, found.value)
    monitor.show_end(status, steps)
    return found._replace(proof=proof, status=status, iterations=steps, least_power=least)
