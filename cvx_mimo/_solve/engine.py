"""Runs the compiled engine under a solve's limits."""

import importlib
import math
import time
import warnings
from collections.abc import Iterator
from functools import cache
from typing import Any

from cvx_mimo._algorithms.driver import Iterate, drive
from cvx_mimo._inputs.numbers import Array
from cvx_mimo._inputs.problem import Problem, Settings
from cvx_mimo._model.certificate import certify
from cvx_mimo._result import Result, Status

MAX_ITERS = 1000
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


def solve_on_engine(problem: Problem, settings: Settings) -> Result:
    max_iters = MAX_ITERS if settings.max_iters is None else settings.max_iters
    if settings.history or settings.verbose:
        engine()  # before the clock starts
        return drive(problem, settings, engine_iterates(problem, settings), max_iters)

    tol = MARGIN * settings.tol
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
        return Result(run.value, run.value * (1 + tol), run.marginal, "optimal", run.iterations, None, problem, Q)

    # The engine's arithmetic is accurate near the optimum. Anywhere else, the model has the last word.
    proof = certify(problem, Q)
    status: Status = "iteration_limit" if run.iterations >= max_iters else "time_limit" if run.running else "stalled"
    return Result(*proof, "optimal" if proof.proves(settings.tol) else status, run.iterations, None, problem, Q)


def like(H: Array, Q: Array) -> Array:
    """The engine works in complex numbers, but keeps real channels' covariances real."""
    return Q if H.dtype.kind == "c" else Q.real.copy()


def engine_iterates(problem: Problem, settings: Settings) -> Iterator[Iterate]:
    run = engine().Run(problem.H, problem.power, MARGIN * settings.tol, settings.start)
    run.advance(0)
    yield Iterate(like(problem.H, run.Q))
    while run.running:
        run.advance(run.iterations + 1)
        yield Iterate(like(problem.H, run.Q))
