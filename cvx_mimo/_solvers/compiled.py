"""``"cgp"``: the compiled engine as a method."""

import importlib
import math
import warnings
from functools import cache, partial
from typing import Any

import numpy as np

from cvx_mimo._core.arrays import Array, from_fields
from cvx_mimo._core.certificate import Certificate
from cvx_mimo._core.monitor import MAX_ITERS, Clock
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.solutions import Settings, Solution
from cvx_mimo._engine import BuildError
from cvx_mimo._solvers import closed_form
from cvx_mimo._solvers.driver import Glimpse, Iterate, Iterates
from cvx_mimo._solvers.interior_point.weighted import operations_to_finish

NAME = "cgp"
MARGIN = 0.99
"""The engine proves this share of tol, so that a judge with other rounding errors agrees."""

USUAL_ITERATIONS = 25  # all but about one problem in a hundred need fewer
MOST_ITERATIONS = 100  # before the interior-point method takes over, however dear it is
BETWEEN_CHECKS = 5


_failures: list[BaseException] = []


def engine() -> Any:
    """Imports Numba and the kernels, on first use; None where they have failed."""
    return None if _failures else kernels()


@cache
def kernels() -> Any:
    """For the solvers that the router has already chosen."""
    try:
        return importlib.import_module("cvx_mimo._engine.run")
    except Exception as error:  # a broken install can raise anything
        return give_up(error)


def give_up(error: BaseException) -> None:
    """From now on the router avoids the engine. Of several threads that get here, only the first warns."""
    _failures.append(error)
    if _failures[0] is error:
        cause = error.__cause__ if isinstance(error, BuildError) else error
        first_line = f"{type(cause).__name__}: {cause}".splitlines()[0]
        warnings.warn(
            f'Numba cannot run the engine ({first_line}), so "cgp" runs as the slower "cgp-numpy", with the same '
            "proofs. For full speed: python -m pip install numba (with --upgrade, or else an older version)",
            stacklevel=2,
        )


def prepare(is_plain: bool, *, for_links: bool = False) -> None:
    """Compiles or loads the kernels, so that no clock counts it and no other thread has to."""
    try:
        if engine() is not None:
            engine().load("single links" if for_links else "the sum rate" if is_plain else "weights and caps")
    except BuildError as error:
        give_up(error)


def iterates(problem: Problem, settings: Settings) -> Iterates:
    """One after each stretch of iterations. Nearly always the first stretch ends with a proof."""
    channels, limits, weights = problem
    tol, max_iters = MARGIN * settings.tol, MAX_ITERS if settings.max_iters is None else settings.max_iters
    run = kernels().Run(channels.H, limits.power, tol, settings.start, weights, limits.caps)
    is_recorded = settings.history or settings.verbose
    run.advance(0 if is_recorded else min(USUAL_ITERATIONS, max_iters), settings.time_limit)
    return [_optimum(problem, run, tol)] if run.optimal else _further_stretches(problem, settings, run, tol)


def _further_stretches(problem: Problem, settings: Settings, run: Any, tol: float) -> Iterates:
    """They stall where the interior-point method would finish sooner."""
    stride = 1 if settings.history or settings.verbose else BETWEEN_CHECKS
    while not run.optimal:
        # The engine's arithmetic is accurate near the optimum. Anywhere else, the driver's `certify` has the last word.
        yield Glimpse(run.iterations, partial(_point, problem, run))
        if not run.running or _is_crawling(problem, run):
            return
        stop = min(run.iterations + stride - run.iterations % stride, settings.iteration_limit(MAX_ITERS))
        run.advance(stop, settings.time_limit)
    yield _optimum(problem, run, tol)


def _optimum(problem: Problem, run: Any, tol: float) -> Iterate:
    proof = from_fields(Certificate, (run.value, run.value * (1 + tol), run.marginal))
    return from_fields(Iterate, (like(problem.channels.H, run.Q), 0, proof, run.iterations, None, None))


def solve_many(problems: Problem, settings: Settings, clock: Clock, keep_Q: bool) -> Solution:
    """Where a status is not optimal, the other fields mean nothing."""
    found = kernels().run_many(
        problems.channels.all_tones,
        problems.power,
        MARGIN * settings.tol,
        min(settings.iteration_limit(MAX_ITERS), 2 * USUAL_ITERATIONS),
        start=None if settings.start is None else np.concatenate(settings.start),
        weights=problems.weights,
        caps=problems.caps,
        keep_Q=keep_Q,
        seconds=clock.time_left,
        should_stop=clock.is_out_of_time,
    )
    return _solutions(problems, found, settings, keep_Q, NAME)


def solve_links(problems: Problem, settings: Settings, clock: Clock, keep_Q: bool) -> Solution:
    """The same for problems of one user, with a problem in each lane."""
    found = kernels().run_links(problems.channels.all_tones, problems.power, MARGIN * settings.tol, keep_Q)
    return _solutions(problems, found, settings, keep_Q, closed_form.NAME)


def like(H: Array, Q: Array) -> Array:
    """The engine works in complex numbers, but keeps real channels' covariances real."""
    return Q if H.dtype.kind == "c" else Q.real.copy()


def _solutions(problems: Problem, found: Any, settings: Settings, keep_Q: bool, name: str) -> Solution:
    solutions = Solution.blank(problems, keep_Q=False)
    solutions.value[:], solutions.upper_bound[:] = found.value, found.value * (1 + MARGIN * settings.tol)
    solutions.marginal[:], solutions.iterations[:] = found.marginal, found.iterations
    solutions.status[found.optimal], solutions.algorithm[:] = "optimal", name
    if not keep_Q:
        return solutions
    return solutions._replace(Q=like(problems.H, found.Q).reshape(*problems.H.shape[:-1], -1))


def _point(problem: Problem, run: Any) -> Iterate:
    """The run's covariances; no power at all, for the next method to start from, if it has broken down."""
    return Iterate(like(problem.H, run.Q.copy()) if np.isfinite(run.Q).all() else problem.zeros())


def _is_crawling(problem: Problem, run: Any) -> bool:
    """Once the engine has done the work that the interior-point method would, handing over can at most double it."""
    if run.iterations < USUAL_ITERATIONS or run.iterations % BETWEEN_CHECKS:
        return False
    (tones, _, rx, tx), powered = run.H.shape, run.Q.any(axis=(0, 2, 3))
    per_entry = 3 if problem.weights is None else 10  # operations, at the pace at which LAPACK makes them
    operations = per_entry * run.products * tones * max(powered.sum(), 8) * rx * (rx + tx) ** 2
    needed = operations_to_finish(problem, powered)
    return needed < math.inf and (operations >= needed or run.iterations >= MOST_ITERATIONS)
