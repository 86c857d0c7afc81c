"""One loop that scores, certifies and stops every algorithm alike."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cvx_mimo._inputs.numbers import Array
from cvx_mimo._inputs.problem import Problem, Settings
from cvx_mimo._model.certificate import certify
from cvx_mimo._result import Result, Status

HISTORY = np.dtype([("value", float), ("upper_bound", float), ("seconds", float), ("trials", int)])


class Iterate(NamedTuple):
    Q: Array
    """Feasible, in the caller's units of power."""
    trials: int = 0
    """The step lengths that the line search tried."""


def drive(problem: Problem, settings: Settings, iterates: Iterator[Iterate], max_iters: int) -> Result:
    """Follows `iterates`, the first of which is the start. An algorithm that gives up has stalled."""
    records: list[tuple[float, float, float, int]] = []
    status: Status = "stalled"
    began = resumed = time.perf_counter()
    seconds = 0.0  # the algorithm's own: the clock stops while a point is scored
    if settings.verbose:
        print(f"{'iteration':>9}  {'value':>18}  {'upper bound':>18}  {'seconds':>9}   ({settings.algorithm}, nats)")
    for iteration, iterate in enumerate(iterates):
        seconds += time.perf_counter() - resumed
        proof = certify(problem, iterate.Q)
        if settings.history:
            records.append((proof.value, proof.upper_bound, seconds, iterate.trials))
        if settings.verbose:
            print(f"{iteration:9d}  {proof.value:18.12g}  {proof.upper_bound:18.12g}  {seconds:9.2e}", flush=True)
        resumed = time.perf_counter()
        if proof.proves(settings.tol):
            status = "optimal"
        elif iteration >= max_iters:
            status = "iteration_limit"
        elif resumed - began >= settings.time_limit:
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
    return Result(*proof, status, iteration, history, problem, iterate.Q)
