"""``"cgp"``: runs the compiled engine under a solve's limits."""

import importlib
import math
import time
import warnings
from functools import cache
from typing import Any

from cvx_mimo._core.arrays import Array, double
from cvx_mimo._core.certificate import certify
from cvx_mimo._core.problem import Problem, whitened
from cvx_mimo._core.solution import STATUSES, Settings, Solution, Status
from cvx_mimo._core.stack import Solutions, Stack
from cvx_mimo._solvers.driver import MAX_ITERS, Iterate, Iterates, drive

NAME = "cgp"
MARGIN = 0.99
"""The engine proves this share of tol, so that a judge with other rounding errors agrees."""


@cache
def engine() -> Any:
    """Imports Numba and the compiled kernels, on first use; None where Numba cannot be imported."""
    try:
        importlib.import_module("numba")
    except ImportError as error:
        warnings.warn(
            f'Numba is not available ({error}), so "cgp" runs as the slower "cgp-numpy", with the same proofs. '
            "For full speed: python -m pip install numba",
            stacklevel=2,
        )
        return None
    from cvx_mimo._engine import run

    run.load()
    return run


def solve(problem: Problem, settings: Settings) -> Solution:
    if settings.history or settings.verbose:
        return drive(problem, settings, NAME, _iterates(problem, settings))

    max_iters, tol = settings.iteration_limit(MAX_ITERS), MARGIN * settings.tol
    run = engine().Run(problem.H, problem.power, tol, settings.start)
    if settings.time_limit == math.inf:
        while run.advance(max_iters) and run.iterations < max_iters:
            pass
    else:
        deadline = time.perf_counter() + settings.time_limit
        run.advance(0)
        while run.running and run.iterations < max_iters and time.perf_counter() < deadline:
            run.advance(run.iterations + 1)
    Q = like(problem.H, run.Q)
    if run.optimal:
        return Solution(problem, Q, run.value, run.value * (1 + tol), run.marginal, "optimal", run.iterations, NAME)

    # The engine's arithmetic is accurate near the optimum. Anywhere else, `certify` has the last word.
    proof = certify(problem, Q)
    status: Status = "stalled"
    if proof.proves(settings.tol):
        status = "optimal"
    elif run.iterations >= max_iters:
        status = "iteration_limit"
    elif run.running:
        status = "time_limit"
    return Solution(problem, Q, *proof, status, run.iterations, NAME)


def solve_many(stack: Stack, settings: Settings, keep_Q: bool) -> Solutions:
    """Where a status is not optimal, the other fields mean nothing."""
    H, tol = whitened(double(stack.H, copy=False), stack.whitener), MARGIN * settings.tol
    found = engine().run_many(H, stack.power, tol, settings.iteration_limit(MAX_ITERS), stack.start, keep_Q)
    solutions = Solutions.blank(len(H), stack, keep_Q=False)._replace(
        value=found.value, upper_bound=found.value * (1 + tol), marginal=found.marginal, iterations=found.iterations
    )
    solutions.status[found.optimal], solutions.algorithm[:] = STATUSES.index("optimal"), NAME
    return solutions._replace(Q=like(H, found.Q)) if keep_Q else solutions


def like(H: Array, Q: Array) -> Array:
    """The engine works in complex numbers, but keeps real channels' covariances real."""
    return Q if H.dtype.kind == "c" else Q.real.copy()


def _iterates(problem: Problem, settings: Settings) -> Iterates:
    run = engine().Run(problem.H, problem.power, MARGIN * settings.tol, settings.start)
    run.advance(0)
    yield Iterate(like(problem.H, run.Q))
    while run.running:
        run.advance(run.iterations + 1)
        yield Iterate(like(problem.H, run.Q))
