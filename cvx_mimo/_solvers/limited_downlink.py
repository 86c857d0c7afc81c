"""``"price-search"``: the weighted sum rate under upper limits on the base station, by a solve under each merge."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import chain

import numpy as np

from cvx_mimo._core.arrays import Array, herm
from cvx_mimo._core.certificate import Certificate
from cvx_mimo._core.duality import received_rates
from cvx_mimo._core.linear import Linear
from cvx_mimo._core.merge import Merge, precoders_through
from cvx_mimo._core.monitor import Clock
from cvx_mimo._core.price_search import Merged, in_limits, log_det_derivatives, search
from cvx_mimo._core.problems import PART_BYTES, Problem
from cvx_mimo._core.rate import Rate
from cvx_mimo._core.solutions import Sent, Settings, Solution
from cvx_mimo._solvers.driver import Glimpse, InnerSolver, Iterate
from cvx_mimo._solvers.interior_point.weighted import operations_to_finish

NAME = "price-search"
MAX_SOLVES = 5000
PATIENCE = 40  # solves, before the interior-point method takes over. At a low SNR the bound has kinks in the prices

INNER = Settings(tol=1e-12)
"""A beam's direction, and with it the use of each limit, is only as accurate as the root of this."""

POLISH = Settings(tol=1e-16, max_iters=3)


def iterates(solver: InnerSolver, problem: Problem, settings: Settings) -> Iterator[Iterate | Glimpse]:
    """One for each inner solve. `solver` solves under one merged limit."""
    linear, tol, clock, inner = problem.limits.all_linear, settings.tol, Clock(settings), INNER

    def solve_at(x: Array, near: Merged[Solution] | None) -> Merged[Solution]:
        merge = Merge.of(linear, x)
        start = None if near is None else near.design.Q
        own = clock.left_of(inner._replace(algorithm=settings.algorithm, start=start))
        solution = solver(merge.merged(problem), own)._replace(merge=merge)
        return in_limits(linear, x, solution.value, _derivatives(linear, merge, solution), solution)

    def polish(near: Merged[Solution]) -> Merged[Solution]:
        nonlocal inner
        inner = POLISH
        return solve_at(near.x, near)

    steps = search(solve_at, np.full(len(linear.starts), 1 / len(linear.starts)), tol, polish)
    design = proof = next(steps)
    for solves, step in enumerate(chain([design], steps), 1):
        proof = min(step, proof, key=lambda merged: merged.design.upper_bound)
        is_close = step.gap <= tol * step.value  # then the latest beams are the most accurate
        design = step if is_close else max(design, step, key=lambda merged: merged.value_within_limits)
        glimpse = Glimpse(solves, partial(_scored, problem, design.design, proof.design, solves))
        may_be_optimal = proof.design.upper_bound - design.value_within_limits <= tol * design.value
        yield glimpse.point() if may_be_optimal else glimpse
        if solves == PATIENCE and operations_to_finish(problem, problem.useful) < math.inf:
            return


def _derivatives(linear: Linear, merge: Merge, solution: Solution) -> tuple[Array, Array]:
    """At fixed Q."""
    problem, rows = solution.problem, linear.rows @ herm(linear.basis) @ merge.to_antennas
    whole, gradient, hessian = rows @ herm(rows), np.zeros(len(rows)), np.zeros((len(rows), len(rows)))
    step = max(1, PART_BYTES // whole.nbytes)
    for level in Rate.at(problem.H, problem.weights, solution.Q).levels[1:]:
        for first in range(0, len(problem.H), step):
            singular, basis = (each[first : first + step] for each in level.S)
            slopes, bends = log_det_derivatives(whole, rows @ herm(basis) * (singular / np.hypot(1, singular))[:, None])
            gradient += level.height * slopes
            hessian += level.height * bends
    return gradient, hessian


def _scored(problem: Problem, design: Solution, proof: Solution, solves: int) -> Iterate:
    assert design.merge is not None and proof.merge is not None
    W = precoders_through(design.merge.to_antennas, problem, design.Q, problem.default_order)
    sent = Sent(problem.limits.all_linear.scaled_to_fit(W))
    return scored(problem, design.Q, sent, proof.upper_bound, proof.marginal * proof.merge.prices, solves)


def scored(problem: Problem, Q: Array, sent: Sent, upper_bound: float, prices: Array, iteration: int) -> Iterate:
    """With the rates that the precoders really give. `prices` start with the total's."""
    rates = received_rates(problem.H, sent.precoders, problem.default_order)
    value = problem.weighted_sum(rates.sum(axis=0))
    proof = Certificate(value, max(upper_bound, value), float(prices[0]))
    return Iterate(Q, proof=proof, iteration=iteration, prices=prices[1:], sent=sent._replace(rates=rates))
