"""The engine's door: NumPy arrays in, NumPy arrays out."""

import threading
from collections import deque
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numba
import numpy as np
import scipy.linalg.lapack
from numpy.typing import NDArray

from cvx_mimo._engine import loop
from cvx_mimo._engine.jit import compile_entry_point
from cvx_mimo._engine.lanes import LANES
from cvx_mimo._engine.workspace import BROKEN, CROWDED, OPTIMAL, RUNNING, STATE
from cvx_mimo._memory import require_memory

STRETCH_WORK = 3e8  # multiplications between returns to Python, which alone can notice Ctrl-C
USUAL_ITERATIONS = 10
NOTHING = np.empty((0, 0, 0, 0), complex)

NEW_STATE = (0,) * (len(STATE.names or ()) - 1)
MOST_KEPT_BYTES = 2**23

_compiling = threading.Lock()
_spare: deque[tuple[NDArray[Any], NDArray[Any]]] = deque(maxlen=4)


@cache
def _compiled() -> Any:
    read = numba.types.Array(numba.complex128, 4, "C", readonly=True)
    states = numba.from_dtype(STATE)[::1]
    arrays = (read, read, numba.complex128[:, :, :, ::1], states, numba.float64[::1])
    return compile_entry_point(loop.advance, (*arrays, numba.int64, numba.float64, numba.int64))


def load() -> Any:
    """The compiled `loop.advance`."""
    with _compiling:
        return _compiled()


@lru_cache(maxsize=256)
def _plan(users: int, rx: int, tx: int, powered: int) -> tuple[Any, int, int, int]:
    """The kernel, the room of the working set, the words of memory, and the iterations in one stretch."""
    advance = load()
    room = min(users, 2 * powered + min(2 * tx * tx, 12 * tx) + 8 * LANES)
    shape_only = np.empty((1, users, rx, tx), complex)
    words = advance(shape_only, NOTHING, NOTHING, np.zeros(1, STATE), np.empty(0), room, 1.0, 0)
    require_memory(8 * words, f"the engine, for {users} users at {rx}×{tx},", "use fewer users or antennas")
    iteration_work = (users + 30 * room) * rx * (rx + tx) ** 2
    return advance, room, words, max(1, int(STRETCH_WORK / iteration_work))


class Run:
    """One problem on its way to the optimum. `Q` is feasible after each call of `advance`."""

    def __init__(self, H: NDArray[Any], power: float, tol: float, start: NDArray[Any] | None) -> None:
        """`H` is ``(1, users, rx, tx)``, whitened; `start` and `Q` have the same leading axis."""
        self.H, self._power, self._tol, self.iterations = _narrowed(H), power, tol, 0
        self._prepare(start)

    def _prepare(self, start: NDArray[Any] | None) -> None:
        _, users, rx, tx = self.H.shape
        self._start = NOTHING if start is None else np.ascontiguousarray(start, complex)
        self._plan = _plan(users, rx, tx, 0 if start is None else _powered(start))
        self.Q, self._done = np.zeros((1, users, rx, rx), complex), self.iterations
        self._scratch = _borrow(self._plan[2])
        self._scratch[0][0] = (self._power, *NEW_STATE)

    def advance(self, stop: int) -> bool:
        """Iterates up to `stop` iterations in all, or for one stretch if that is less; returns `running`."""
        (kernel, room, _, stretch), (states, memory) = self._plan, self._scratch
        kernel(
            self.H,
            self._start,
            self.Q,
            states,
            memory,
            room,
            self._tol,
            min(stop, self.iterations + stretch) - self._done,
        )
        _, status, iterations, self.value, price = states.item()[:5]
        self.iterations, self.marginal = self._done + iterations, price / self._power
        self.optimal, self.running = bool(status == OPTIMAL), bool(status == RUNNING)
        if not self.running and memory.nbytes <= MOST_KEPT_BYTES:
            _spare.append(self._scratch)
        if status == BROKEN:
            raise FloatingPointError("the solver broke down numerically; please report these channels")
        if status == CROWDED:
            self._prepare(self.Q)
            return self.advance(self.iterations)
        return self.running


def _borrow(words: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """A state and memory that an earlier run has left, if they will do: fresh pages cost a small solve a fifth."""
    try:
        if (scratch := _spare.pop())[1].size >= words:
            return scratch
    except IndexError:
        pass
    return np.zeros(1, STATE), np.empty(words)


def _narrowed(H: NDArray[Any]) -> NDArray[Any]:
    """H for the kernels. With few users and far more antennas, LAPACK finds their row space sooner than lanes do."""
    _, users, rx, tx = H.shape
    if users < LANES and 2 * users * rx <= tx and users * rx * rx * tx >= 2000:
        H = in_row_space(H)
    return np.ascontiguousarray(H, complex)


def in_row_space(H: NDArray[Any]) -> NDArray[Any]:
    """The same problems with only ``users · rx`` columns, which must be no more than tx."""
    _, users, rx, tx = H.shape
    factors = [scipy.linalg.lapack.zgeqrf(h.reshape(-1, tx).T)[0].T[:, : users * rx] for h in H]
    return (np.array(factors) * _lower_triangle(users * rx)).reshape(len(H), users, rx, -1)


@cache
def _lower_triangle(size: int) -> NDArray[Any]:
    return np.tri(size)


class Many(NamedTuple):
    value: NDArray[Any]
    marginal: NDArray[Any]
    iterations: NDArray[Any]
    optimal: NDArray[Any]
    """Where this is False, the other fields mean nothing: that problem needs a `Run` of its own."""
    Q: NDArray[Any]


def run_many(
    H: NDArray[Any],
    powers: NDArray[Any],
    tol: float,
    max_iters: int,
    start: NDArray[Any] | None = None,
    keep_Q: bool = True,
) -> Many:
    """Solves each ``H[i]`` at ``powers[i]``, with no Python work in between."""
    count, users, rx, tx = (H := _narrowed(H)).shape
    kernel, room, words, stretch = _plan(users, rx, tx, 0 if start is None else _powered(start))
    Q = np.zeros((count if keep_Q else 0, users, rx, rx), complex)
    start = NOTHING if start is None else np.ascontiguousarray(start, complex)
    states, memory = np.zeros(count, STATE), np.empty(words)
    states["power"] = powers
    step = max(1, stretch // USUAL_ITERATIONS)
    for part in (slice(first, first + step) for first in range(0, count, step)):
        kernel(H[part], start[part], Q[part], states[part], memory, room, tol, max_iters)
    optimal = (states["status"] == OPTIMAL) & (powers > 0)
    return Many(states["value"], states["price"] / np.where(optimal, powers, 1), states["iterations"], optimal, Q)


def _powered(start: NDArray[Any]) -> int:
    """The most users with power in any one problem, in whole blocks so that plans can be shared."""
    count = int((start.real.diagonal(0, 2, 3) > 0).any(axis=2).sum(axis=1).max())
    return -(-count // LANES) * LANES
