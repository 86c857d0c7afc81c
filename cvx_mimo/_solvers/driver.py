"""The one loop that times, scores, records and stops every method, and hands a problem from one to the next."""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo._core.certificate import Certificate, certify
from cvx_mimo._core.monitor import MAX_ITERS, Clock, Monitor
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.solutions import HISTORY, Settings, Solution, Status


class Iterate(NamedTuple):
    """One point on a method's way."""

    Q: Array
    """Feasible, in the caller's units of power."""
    trials: int = 0
    """The step lengths that the line search tried."""
    proof: Certificate | None = None
    """From a method that has already priced every user."""
    iteration: int | None = None
    """The method's own count, if it has done more than one since the last point."""
    prices: Array | None = None
    precoders: Array | None = None


class Glimpse(NamedTuple):
    """An iteration that is known to prove nothing. Its point is formed only for the record, or if it is the last."""

    iteration: int
    point: Callable[[], Iterate]


Iterates: TypeAlias = Iterator[Iterate | Glimpse | None]
"""The start, then each iteration's point. None, in the middle of a long iteration, lets the driver read its clock."""

Solver: TypeAlias = Callable[[Problem, Settings], Solution]


class Method(NamedTuple):
    """A method only yields `iterates`. If they end before a proof or a limit, it has stalled."""

    name: str
    iterates: Callable[[Problem, Settings], Iterates]
    solve_many: Callable[[Problem, Settings, Clock, bool], Solution] | None = None
    """The same for problems along one axis, with no Python work for each. It may leave some unsolved."""
    max_iters: int = MAX_ITERS


def drive(problem: Problem, settings: Settings, route: Sequence[Method]) -> Solution:
    """Each method of the `route` takes over where the one before it has stalled, within what is left of the limits."""
    first = route[0]
    monitor = Monitor(settings, f"{first.name}, nats", first.max_iters)
    record = _Record(problem, monitor) if settings.history or settings.verbose else None
    status, last, iterations = _follow(problem, settings, first, monitor, record, 0)
    algorithm = first.name
    for method in route[1:] if status == "stalled" else ():
        left = settings._replace(start=last.Q, max_iters=monitor.max_iters - iterations, time_limit=monitor.time_left)
        status, further, total = _follow(problem, left, method, monitor, record, iterations)
        if status == "stalled" and total == iterations:
            continue
        last, iterations = further, total
        algorithm = algorithm if algorithm.endswith(method.name) else f"{algorithm}+{method.name}"
        if status != "stalled":
            break
    monitor.show_end(status, iterations)
    history = record.history() if record and settings.history else None
    Q, _, proof, _, prices, precoders = last
    assert proof is not None
    return Solution(problem, Q, *proof, status, iterations, algorithm, history, prices, precoders)


def _follow(
    problem: Problem, settings: Settings, method: Method, clock: Clock, record: "_Record | None", before: int
) -> tuple[Status, Iterate, int]:
    """Returns how one method ended; its last point, with a proof; and the iterations, with those `before` it."""
    iteration, limit = -1, None
    try:
        for found in method.iterates(problem, settings):
            if found is not None:
                iteration = iteration + 1 if found.iteration is None else found.iteration
                last = found if record is None else record.noted(before + iteration, found)
                if isinstance(last, Iterate):
                    last = last if last.proof else _scored(problem, last)
                    if last.proof and last.proof.proves(settings.tol):
                        return "optimal", last, before + iteration
            limit = clock.limit_reached(before + iteration)
            if limit is not None:
                break
        last = _scored(problem, last)
    except np.linalg.LinAlgError as error:
        raise FloatingPointError(f'the algorithm broke down numerically ({error}); use algorithm="cgp"') from None
    is_proven = last.proof and last.proof.proves(settings.tol)
    return "optimal" if is_proven else limit or "stalled", last, before + iteration


def _scored(problem: Problem, found: Iterate | Glimpse) -> Iterate:
    point = found.point() if isinstance(found, Glimpse) else found
    return point if point.proof else point._replace(proof=certify(problem, point.Q))


class _Record:
    """The history, and the printed lines. Its seconds are the methods' own: they stop while a point is scored."""

    def __init__(self, problem: Problem, monitor: Monitor) -> None:
        self._problem, self._monitor = problem, monitor
        self._rows: dict[int, tuple[float, float, float, int]] = {}
        self._seconds, self._resumed = 0.0, time.perf_counter()

    def noted(self, iteration: int, found: Iterate | Glimpse) -> Iterate | Glimpse:
        """A glimpse stays one, so that keeping a record never changes where a method stops."""
        self._seconds += time.perf_counter() - self._resumed
        point = _scored(self._problem, found)
        assert point.proof is not None
        value, upper_bound, _ = point.proof
        self._rows[iteration] = value, upper_bound, self._seconds, point.trials
        self._monitor.show(iteration, value, upper_bound)
        self._resumed = time.perf_counter()
        return found if isinstance(found, Glimpse) else point

    def history(self) -> np.recarray:
        return np.array(list(self._rows.values()), HISTORY).view(np.recarray)
