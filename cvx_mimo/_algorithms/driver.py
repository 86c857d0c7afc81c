"""One loop that scores, certifies and stops every algorithm alike."""

import time
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from cvx_mimo._inputs.numbers import Array
from cvx_mimo._inputs.problem import Problem, Settings
from cvx_mimo._model.certificate import Certificate, certify
from cvx_mimo._result import Result, Status

HISTORY = np.dtype([("value", float), ("upper_bound", float), ("seconds", float), ("trials", int)])


class Iterate(NamedTuple):
    Q: Array
    """Feasible, in the caller's units of power."""
    trials: int = 0
    """The step lengths that the line search tried."""
    proof: Certificate | None = None
    """From the engine, which has already priced every user."""


Iterates: TypeAlias = Iterator[Iterate | None]
"""The start, then each iteration's point. None, in the middle of a long iteration, lets the driver read its clock."""


def drive(problem: Problem, settings: Settings, iterates: Iterates, max_iters: int) -> Result:
    """Follows `iterates` to a proof or a limit. An algorithm that gives up before either has stalled."""
    records: list[tuple[float, float, float, int]] = []
    status: Status = "stalled"
    began = resumed = time.perf_counter()
    iteration, seconds = -1, 0.0  # the algorithm's own time: the clock stops while a point is scored
    if settings.verbose:
        print(f"{'iteration':>9}  {'value':>18}  {'upper bound':>18}  {'seconds':>9}   ({settings.algorithm}, nats)")
    for iterate in _breakdowns_raised(iterates):
        if iterate is not None:
            iteration, seconds, Q = iteration + 1, seconds + time.perf_counter() - resumed, iterate.Q
            proof = iterate.proof or certify(problem, Q)
            if settings.history:
                records.append((proof.value, proof.upper_bound, seconds, iterate.trials))
            if settings.verbose:
                print(f"{iteration:9d}  {proof.value:18.12g}  {proof.upper_bound:18.12g}  {seconds:9.2e}", flush=True)
            resumed = time.perf_counter()
        if proof.proves(settings.tol):
            status = "optimal"
        elif iteration >= max_iters:
            status = "iteration_limit"
        elif time.perf_counter() - began >= settings.time_limit:
            status = "time_limit"
        else:
            continue
        break
    if settings.verbose:
        print(f"{status} after {iteration} iterations")
    history = None
    if settings.history:
        history = np.array(records, HISTORY).view(np.recarray)
        history.setflags(write=False)
    return Result(*proof, status, iteration, history, problem, Q)


def _breakdowns_raised(iterates: Iterates) -> Iterates:
    try:
        yield from iterates
    except np.linalg.LinAlgError as error:
        raise FloatingPointError(f'the algorithm broke down numerically ({error}); use algorithm="cgp"') from None
