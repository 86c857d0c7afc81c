"""The downlink under limits on what the base station sends (Yu and Lan; Zhang and others).

With shares x ≥ 0 that add up to 1, the limits merge into one, ``tr(A Γ) ≤ 1`` with ``A = Σ x_i A_i / b_i``. Its
capacity ``max_Q log det(A + Σ HᴴQH) − log det A`` is an upper bound, convex in x, and its least value is the
optimum; with tones, Γ and the capacity are sums over them. We minimise it by a primal-dual interior-point method.
The Hessian at fixed Q is known; secant updates learn what the response of Q adds.
"""

from collections.abc import Iterator
from functools import cached_property, partial
from itertools import chain

import numpy as np

from cvx_mimo._core.arrays import Array, herm, is_nonzero, squared, triangle
from cvx_mimo._core.certificate import Certificate
from cvx_mimo._core.channels import Channels
from cvx_mimo._core.duality import downlink_precoders, received_rates
from cvx_mimo._core.limits import Limits, Linear
from cvx_mimo._core.monitor import Clock
from cvx_mimo._core.problems import PART_BYTES, Problem
from cvx_mimo._core.rate import Rate
from cvx_mimo._core.solutions import Settings
from cvx_mimo._inputs.problems import at_power
from cvx_mimo._solvers.driver import Glimpse, Iterate, Solver

NAME = "price-search"
MAX_SOLVES = 500
INNER_TOL = 1e-13
"""A beam's direction, and with it the use of each limit, is only as accurate as the root of this."""

MAX_POLISHES = 4
TO_BOUNDARY = 0.99
BACKTRACK, MAX_TRIALS = 0.3, 12


def iterates(solver: Solver, problem: Problem, settings: Settings) -> Iterator[Iterate | Glimpse]:
    """One for each inner solve. `solver` solves under one merged limit."""
    assert problem.limits.linear is not None
    limits, tol = problem.limits.linear.with_total(problem.power), settings.tol
    problem = _without_nulled_users(problem, limits)
    if not len(limits.starts):
        marginal, *prices = _prices(limits, np.zeros(0))
        nothing, W = Certificate(0.0, 0.0, marginal), np.zeros_like(problem.H.mT)
        yield Iterate(problem.zeros(), proof=nothing, prices=np.array(prices), precoders=W)
        return

    steps = _search(problem, limits, tol, Clock(settings), solver)
    design = proof = next(steps)
    for solves, step in enumerate(chain([design], steps), 1):
        proof = min(step, proof, key=lambda merged: merged.solution.upper_bound)
        is_close = step.gap <= tol * step.solution.value  # then the latest beams are the most accurate
        design = step if is_close else max(design, step, key=lambda merged: merged.value_within_limits)
        glimpse = Glimpse(solves, partial(_scored, problem, design, proof, solves))
        may_be_optimal = proof.solution.upper_bound - design.value_within_limits <= tol * design.solution.value
        yield glimpse.point() if may_be_optimal else glimpse


class Merged:
    """The solve under the one limit that the shares x make of all."""

    def __init__(self, problem: Problem, limits: Linear, x: Array, solver: Solver, settings: Settings) -> None:
        self.limits, self.x = limits, x
        shares = np.repeat(x, np.diff(limits.starts, append=len(limits.rows)))
        self._whitener = np.linalg.inv(triangle(np.sqrt(shares)[:, None] * limits.rows))
        channels = Channels.of_whitened(problem.H @ (limits.basis @ self._whitener))
        self.solution = solver(at_power(Problem(channels, Limits(1.0), problem.weights), 1.0), settings)

    @cached_property
    def _derivatives(self) -> tuple[Array, Array]:
        problem, starts, rows = self.solution.problem, self.limits.starts, self.limits.rows @ self._whitener
        whole, gradient, hessian = rows @ herm(rows), np.zeros(len(rows)), np.zeros((len(rows), len(rows)))
        step = max(1, PART_BYTES // whole.nbytes)
        for level in Rate.at(problem.H, problem.weights, self.solution.Q).levels[1:]:
            for first in range(0, len(problem.H), step):
                singular, basis = (each[first : first + step] for each in level.S)
                sent = rows @ herm(basis) * (singular / np.hypot(1, singular))[:, None]
                used = sent @ herm(sent)  # rows · (I − S⁻¹) · rowsᴴ, for each tone
                gradient -= level.height * np.einsum("nii->i", used).real
                hessian += level.height * ((2 * whole - used) * used.conj()).real.sum(axis=0)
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

    @property
    def value_within_limits(self) -> float:
        return self.solution.value - self.gap

    def precoders(self, order: Array) -> Array:
        """The design, scaled so that its tightest limit just holds."""
        W = self._whitener @ downlink_precoders(self.solution.problem.H, self.solution.Q, order)[0]
        by_row = squared(self.limits.rows @ W[is_nonzero(W)]).sum(axis=(0, 2))
        tightest = np.add.reduceat(by_row, self.limits.starts).max()
        return self.limits.basis @ W / np.sqrt(tightest or 1.0)


def _without_nulled_users(problem: Problem, limits: Linear) -> Problem:
    """What is left of a channel inside a null is only rounding error."""
    allowed = np.abs(problem.H @ limits.basis).max(axis=(0, 2, 3), initial=0)
    is_heard = allowed > 1e-14 * np.abs(problem.H).max(axis=(0, 2, 3))
    return problem._replace(channels=problem.channels._replace(H=problem.H * is_heard[:, None, None]))


def _prices(limits: Linear, worths: Array) -> Array:
    """d value / d b for all limits, from what the whole of each one that can bind is worth."""
    prices = np.where(limits.amounts == 0, np.inf, 0)
    prices[limits.places] = worths / limits.amounts[limits.places]
    return prices


def _scored(problem: Problem, design: Merged, proof: Merged, solves: int) -> Iterate:
    """With the rates that the design's precoders really give."""
    order = problem.default_order
    W = design.precoders(order)
    value = problem.weighted_sum(received_rates(problem.H, W, order).sum(axis=0))
    prices = _prices(proof.limits, (proof.solution.marginal or 1.0) * proof.x)
    certificate = Certificate(value, max(proof.solution.upper_bound, value), float(prices[0]))
    return Iterate(design.solution.Q, proof=certificate, iteration=solves, prices=prices[1:], precoders=W)


def _search(problem: Problem, limits: Linear, tol: float, clock: Clock, solver: Solver) -> Iterator[Merged]:
    """Yields every solve, and ends if it can get no further."""
    count, settings = len(limits.starts), Settings(tol=INNER_TOL)

    def solved_at(x: Array, start: Array | None) -> Merged:
        return Merged(problem, limits, x, solver, clock.left_of(settings._replace(start=start)))

    here = solved_at(np.full(count, 1 / count), None)
    yield here
    barrier = 0.1 * min(here.gap, -float(here.x @ here.gradient)) / count
    response, slack = np.zeros((0, count)), barrier / here.x
    polishes = 0
    while polishes < MAX_POLISHES and here.solution.value > 0:
        if here.gap <= 0.1 * tol * here.solution.value:  # the prices are right, so the fault lies with the beams
            settings, polishes = settings._replace(tol=1e-16, max_iters=3), polishes + 1
            here = solved_at(here.x, here.solution.Q)
            yield here
        x, marginal = here.x, -float(here.x @ here.gradient)
        # The barrier follows the gap down, and never back up: that could cycle.
        wanted = min(0.1, here.gap / marginal) * here.gap
        barrier = min(barrier, max(wanted, 0.01 * tol * here.solution.value) / count)
        slope = here.gradient + marginal - barrier / x
        system = (here.hessian + response.T @ response) * np.outer(x, x) + np.diag(slack * x)
        free, summed = np.linalg.solve(system, np.stack([-slope * x, x], axis=1)).T
        step = x * (free - summed * (x @ free) / (x @ summed))

        merit = here.solution.value - barrier * np.log(x).sum()
        longest = 1 / max(1, (-step / x).max() / TO_BOUNDARY)
        for length in longest * BACKTRACK ** np.arange(MAX_TRIALS):
            moved = x + length * step
            there = solved_at(moved / moved.sum(), here.solution.Q)
            allowed = 1e-4 * length * (slope @ step) + 1e-13 * here.solution.value
            yield there
            if there.solution.value - barrier * np.log(there.x).sum() <= merit + allowed:
                break
        else:
            return
        response = _learn(response, here, there)
        slack = np.maximum((barrier - slack * step) / x, 0.01 * slack)
        here = there


def _learn(root: Array, here: Merged, there: Merged) -> Array:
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
