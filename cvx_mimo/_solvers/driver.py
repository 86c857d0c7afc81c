"""The one loop that times, scores, records and stops every method, and hands a problem from one to the next."""

import time
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from cvx_mimo._core.arrays import Array, from_fields
from cvx_mimo._core.certificate import Certificate, certify
from cvx_mimo._core.monitor import MAX_ITERS, Clock, Monitor
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.solutions import HISTORY, Sent, Settings, Solution, Status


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
    sent: Sent | None = None


class Glimpse(NamedTuple):
    """An iteration that is known to prove nothing. Its point is formed only for the record, or if it is the last."""

    iteration: int
    point: Callable[[], Iterate]


Iterates: TypeAlias = Iterable[Iterate | Glimpse | None]
"""The start, then each iteration's point. None, in the middle of a long iteration, lets the driver read its clock."""

InnerSolver: TypeAlias = Callable[[Problem, Settings], Solution]


class Method(NamedTuple):
    """A method only yields `iterates`. If they end before a proof or a limit, it has stalled."""

    name: str
    iterates: Callable[[Problem, Settings], Iterates]
    solve_many: Callable[[Problem, Settings, Clock, bool], Solution] | None = None
    """The same for problems along one axis, with no Python work for each. It may leave some unsolved."""
    max_iters: int = MAX_ITERS


def drive(problem: Problem, settings: Settings, route: Sequence[Method]) -> Solution:
    """Each method of the `route` takes over where the one before it has stalled, within what is left of the limits."""
    record = _Record(problem, settings, route[0]) if settings.history or settings.verbose else None
    clock = Clock(settings, route[0].max_iters)
    solution = _follow(problem, settings, route[0], clock, record, 0)
    if solution.status == "stalled":
        solution = _handed_over(solution, settings, route[1:], clock, record)
    return solution if record is None else record.closed(solution)


def _follow(
    problem: Problem, settings: Settings, method: Method, clock: Clock, record: "_Record | None", before: int
) -> Solution:
    """One method, after so many iterations of those `before` it."""
    iteration = -1
    status: Status | None = None
    try:
        for found in method.iterates(problem, settings):
            if found is not None:
                iteration = iteration + 1 if found.iteration is None else found.iteration
                last = found if record is None else record.noted(before + iteration, found)
                if type(last) is Iterate and (proof := last.proof or certify(problem, last.Q)).proves(settings.tol):
                    status = "optimal"
                    break
            if status := clock.limit_reached(before + iteration):
                break
        if status != "optimal":
            last, proof = _scored(problem, last)
            status = "optimal" if proof.proves(settings.tol) else status or "stalled"
    except np.linalg.LinAlgError as error:
        raise FloatingPointError(f'the algorithm broke down numerically ({error}); use algorithm="cgp"') from None
    assert type(last) is Iterate
    figures = *proof, status, before + iteration, method.name
    return from_fields(Solution, (problem, last.Q, *figures, None, last.prices, last.sent, None))


def _handed_over(
    stalled: Solution, settings: Settings, route: Sequence[Method], clock: Clock, record: "_Record | None"
) -> Solution:
    for method in route:
        left = clock.left_of(settings._replace(start=stalled.Q, max_iters=clock.max_iters - stalled.iterations))
        further = _follow(stalled.problem, left, method, clock, record, stalled.iterations)
        names = stalled.algorithm if stalled.algorithm.endswith(method.name) else f"{stalled.algorithm}+{method.name}"
        if further.status == "stalled" and further.iterations == stalled.iterations:
            continue
        is_better = further.upper_bound - further.value <= stalled.upper_bound - stalled.value
        best = further if is_better or further.status == "optimal" else stalled
        stalled = best._replace(status=further.status, iterations=further.iterations, algorithm=names)
        if stalled.status != "stalled":
            break
    return stalled


def _scored(problem: Problem, found: Iterate | Glimpse) -> tuple[Iterate, Certificate]:
    point = found.point() if isinstance(found, Glimpse) else found
    return point, point.proof or certify(problem, point.Q)


class _Record:
    """The history, and the printed lines. Its seconds are the methods' own: they stop while a point is scored."""

    def __init__(self, problem: Problem, settings: Settings, first: Method) -> None:
        self._problem, self._is_kept, self._monitor = problem, settings.history, Monitor(settings, first.name)
        self._rows: dict[int, tuple[float, float, float, int]] = {}
        self._seconds, self._resumed = 0.0, time.perf_counter()

    def noted(self, iteration: int, found: Iterate | Glimpse) -> Iterate | Glimpse:
        """A glimpse stays one, so that keeping a record never changes where a method stops."""
        self._seconds += time.perf_counter() - self._resumed
        point, proof = _scored(self._problem, found)
        value, upper_bound, _ = proof
        self._rows[iteration] = value, upper_bound, self._seconds, point.trials
        self._monitor.show(iteration, value, upper_bound)
        self._resumed = time.perf_counter()
        return found if isinstance(found, Glimpse) else point._replace(proof=proof)

    def closed(self, solution: Solution) -> Solution:
        self._monitor.show_end(solution.status, solution.iterations)
        history = np.array(list(self._rows.values()), HISTORY).view(np.recarray)
        return solution._replace(history=history if self._is_kept else None)
