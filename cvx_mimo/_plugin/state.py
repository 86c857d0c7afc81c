"""Reads and writes the private fields of CVXPY's problems and variables."""

import copy
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import cvxpy as cp

from cvx_mimo._plugin.compat import ID_COUNTER, Cache, Solution, SolverStats, get_id

_NO_OBJECTIVE = cp.Maximize(0)


class LazyProblem(cp.Problem):
    """A Problem that asks `_state` for its objective and constraints only when someone reads them."""

    def __init__(self) -> None:
        super().__init__(_NO_OBJECTIVE)
        del self._objective, self._constraints, self.args

    def _state(self) -> tuple[cp.Maximize, list[cp.Constraint]]:
        raise NotImplementedError

    def __getattr__(self, name: str) -> Any:
        if name not in ("_objective", "_constraints", "args"):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        self._objective, self._constraints = self._state()
        self.args = [self._objective, self._constraints]
        return getattr(self, name)

    @property
    def solution(self) -> Solution | None:
        return self._solution or (self.status and solution_of(self, self.variables()))

    def __getstate__(self) -> dict[str, Any]:
        # A cached solver cannot be pickled, and the ids in a cached program do not fit a deep copy.
        return self.__dict__ | {"_cache": Cache(), "_solver_cache": {}, "_solution": None, "_last_id": get_id()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # In another process, new variables would otherwise be given the ids of ours.
        ID_COUNTER.count = max(ID_COUNTER.count, state.pop("_last_id"))
        self.__dict__.update(state)

    def __deepcopy__(self, memo: dict[Any, Any]) -> "LazyProblem":
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        for node in memo.values():  # these hold the ids from before the copy, and crash the next conic solve
            if isinstance(node, cp.Expression):
                for name in [name for name in vars(node) if name.endswith("canonical_form")]:
                    delattr(node, name)
        return twin

    def copy(self, args: Any = None, id_objects: Any = None) -> cp.Problem:
        if args is not None:
            return cp.Problem(*args)
        twin = object.__new__(type(self))
        twin.__setstate__(self.__getstate__())
        return twin


def record(
    problem: cp.Problem, status: str, value: float, stats: SolverStats, variables: Iterable[cp.Variable] | None = None
) -> None:
    """Finishes a solve whose variables and duals are already in place.

    `Problem.unpack` would evaluate the objective again, slowly, and at low SNR wrongly.
    """
    problem._status, problem._value, problem._solver_stats = status, value, stats
    problem._compilation_time, problem._solve_time = stats.setup_time, stats.solve_time
    problem._solution = None if variables is None else solution_of(problem, variables)


def solution_of(problem: cp.Problem, variables: Iterable[cp.Variable]) -> Solution:
    stats = problem.solver_stats
    attributes = {name: getattr(stats, name) for name in ("solve_time", "setup_time", "num_iters")}
    primal = {variable.id: variable.value for variable in variables}
    dual = {constraint.id: constraint.dual_value for constraint in problem.constraints}
    return Solution(
        problem.status, problem.value, primal, dual, attributes | {cp.settings.EXTRA_STATS: stats.extra_stats}
    )


@contextmanager
def values_kept(variables: list[cp.Variable]) -> Iterator[None]:
    values = [variable._value for variable in variables]
    try:
        yield
    finally:
        for variable, value in zip(variables, values, strict=True):
            variable._value = value


def copy_value(source: cp.Variable, target: cp.Variable) -> None:
    target._value = source._value
