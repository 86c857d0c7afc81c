"""The search for the prices of a base station's limits (Yu and Lan; Zhang and others).

With shares x ≥ 0 that add up to 1, the limits merge into one, ``tr(A Γ) ≤ 1`` with ``A = Σ x_i A_i / b_i``. Its
capacity ``max_Q log det(A + Σ HᴴQH) − log det A`` is an upper bound, convex in x, and its least value is the
optimum. We minimise it by a primal-dual interior-point method. The Hessian at fixed Q is known; secant updates
learn what the response of Q adds.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from cvx_mimo._downlink.duality import Beams, downlink_beams
from cvx_mimo._inputs.channels import Channels
from cvx_mimo._inputs.limits import Limits
from cvx_mimo._inputs.numbers import Array, herm
from cvx_mimo._inputs.problem import Problem, Settings, read_problem
from cvx_mimo._model.rate import Rate
from cvx_mimo._solve.dispatch import solve_problem

INNER_TOL = 1e-13
"""A beam's direction, and with it the use of each limit, is only as accurate as the root of this."""

MAX_POLISHES = 4
TO_BOUNDARY = 0.99
BACKTRACK, MAX_TRIALS = 0.3, 12


class Priced:
    """One solve, at the shares x."""

    def __init__(self, problem: Problem, limits: Limits, x: Array, settings: Settings) -> None:
        self.limits, self.x = limits, x
        shares = np.repeat(x, np.diff(limits.starts, append=len(limits.rows)))
        self._whitener = np.linalg.inv(np.linalg.qr(np.sqrt(shares)[:, None] * limits.rows, mode="r"))
        H = problem.H @ (limits.basis @ self._whitener)
        channels = Channels(H, 1.0, float(np.vdot(H, H).real))
        self.result = solve_problem(read_problem(channels, 1.0, problem.weights), settings)

    @cached_property
    def _derivatives(self) -> tuple[Array, Array]:
        problem, starts, rows = self.result._problem, self.limits.starts, self.limits.rows @ self._whitener
        whole, gradient, hessian = rows @ herm(rows), np.zeros(len(rows)), np.zeros((len(rows), len(rows)))
        for level in Rate.at(problem.H, problem.weights, self.result._blocks).levels[1:]:
            sent = rows @ herm(level.S.basis[0]) * (level.S.singular / np.hypot(1, level.S.singular))
            used = sent @ herm(sent)  # rows · (I − S⁻¹) · rowsᴴ
            gradient -= level.height * used.diagonal().real
            hessian += level.height * ((2 * whole - used) * used.conj()).real
        return np.add.reduceat(gradient, starts), np.add.reduceat(np.add.reduceat(hessian, starts), starts, axis=1)

    @property
    def gradient(self) -> Array:
        """For each limit, minus the marginal times the share of that limit that the design uses."""
        return self._derivatives[0]

    @property
    def hessian(self) -> Array:
        return self._derivatives[1]

    @property
    def gap(self) -> float:
        """To first order, the rate that is lost by backing off until every limit holds."""
        return float(self.x @ self.gradient - self.gradient.min())

    def beams(self, order: Array) -> Beams:
        """The design, scaled so that its tightest limit just holds."""
        found = downlink_beams(self.result._problem.H, self.result._blocks, order)
        beams = {user: self._whitener @ W for user, W in found.items()}
        by_row = sum((np.abs(self.limits.rows @ W[0]) ** 2).sum(axis=1) for W in beams.values())
        worst = np.add.reduceat(by_row, self.limits.starts).max() if beams else 1.0
        return {user: self.limits.basis @ W / np.sqrt(worst) for user, W in beams.items()}


def search(problem: Problem, limits: Limits, tol: float) -> Iterator[Priced]:
    """Yields every solve, and ends if it can get no further."""
    count, settings = len(limits.starts), Settings(tol=INNER_TOL)
    here = Priced(problem, limits, np.full(count, 1 / count), settings)
    yield here
    barrier = 0.1 * min(here.gap, -float(here.x @ here.gradient)) / count
    response, slack = np.zeros((0, count)), barrier / here.x
    polishes = 0
    while polishes < MAX_POLISHES and here.result.value > 0:
        if here.gap <= 0.1 * tol * here.result.value:  # the prices are right, so the fault lies with the beams
            settings, polishes = settings._replace(tol=1e-16, max_iters=3), polishes + 1
            here = Priced(problem, limits, here.x, settings._replace(start=here.result._blocks))
            yield here
        x, marginal = here.x, -float(here.x @ here.gradient)
        # The barrier follows the gap down, and never back up: that could cycle.
        wanted = min(0.1, here.gap / marginal) * here.gap
        barrier = min(barrier, max(wanted, 0.01 * tol * here.result.value) / count)
        slope = here.gradient + marginal - barrier / x
        system = (here.hessian + response.T @ response) * np.outer(x, x) + np.diag(slack * x)
        free, summed = np.linalg.solve(system, np.stack([-slope * x, x], axis=1)).T
        step = x * (free - summed * (x @ free) / (x @ summed))

        merit = here.result.value - barrier * np.log(x).sum()
        longest = 1 / max(1, (-step / x).max() / TO_BOUNDARY)
        for length in longest * BACKTRACK ** np.arange(MAX_TRIALS):
            moved = x + length * step
            there = Priced(problem, limits, moved / moved.sum(), settings._replace(start=here.result._blocks))
            allowed = 1e-4 * length * (slope @ step) + 1e-13 * here.result.value
            yield there
            if there.result.value - barrier * np.log(there.x).sum() <= merit + allowed:
                break
        else:
            return
        response = _learn(response, here, there)
        slack = np.maximum((barrier - slack * step) / x, 0.01 * slack)
        here = there


def _learn(root: Array, here: Priced, there: Priced) -> Array:
    """The BFGS update of ``rootᵀ root``, the part of the Hessian that the known part leaves unexplained."""
    step = there.x - here.x
    change = there.gradient - here.gradient - (here.hessian + there.hessian) @ step / 2
    pushed, observed = root @ step, step @ change
    if (expected := pushed @ pushed) > 0:
        root = root - np.outer(pushed, pushed @ root) / expected
    scaled = there.x * (change - there.x @ change)
    if observed > 1e-8 * np.linalg.norm(step / there.x) * np.linalg.norm(scaled):
        root = np.vstack([root, (change - there.x @ change) / np.sqrt(observed)])
    return root
