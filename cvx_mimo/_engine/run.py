"""The engine's door: NumPy arrays in, NumPy arrays out.

Channels are whitened and ``(tones, users, rx, tx)``; many problems have their tones one after another on the first
axis.
"""

import math
import struct
import threading
from collections import deque
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numba
import numpy as np
import scipy.linalg.lapack
from numpy.typing import NDArray

from cvx_mimo._engine import BuildError, links, loop
from cvx_mimo._engine.face import MAX_PRODUCTS
from cvx_mimo._engine.jit import compile_entry_point
from cvx_mimo._engine.lanes import LANES
from cvx_mimo._engine.workspace import CROWDED, OPTIMAL, RUNNING, STATE
from cvx_mimo._memory import require_memory

STRETCH_WORK = 1e9  # multiplications between returns to Python, which alone can notice Ctrl-C: under a second
MOST_KEPT_WORDS = 2**20

NO_MATRICES, NO_NUMBERS, NO_ORDER = np.empty((0, 0, 0, 0), complex), np.empty((0, 0)), np.empty((0, 0), np.int64)
BLANK = struct.Struct(f"d{STATE.itemsize - 8}x")  # a new state: its power, and then zeros
REPORT = struct.Struct("8xqqddq")  # the fields of a state from `status` to `products`

_READ = numba.types.Array(numba.complex128, 4, "C", readonly=True)
_WRITE, _STATES, _MEMORY = numba.complex128[:, :, :, ::1], numba.from_dtype(STATE)[::1], numba.float64[::1]
_NUMBERS = numba.types.Array(numba.float64, 2, "C", readonly=True)
_PLAIN = (_READ, _READ, _WRITE, _STATES, _MEMORY, numba.int64, numba.float64, numba.int64, numba.int64)
ENTRY_POINTS: dict[str, tuple[Any, Any]] = {
    "the sum rate": (loop.advance, _PLAIN),
    "weights and caps": (loop.advance_with_limits, (*_PLAIN, _NUMBERS, numba.int64[:, ::1], _NUMBERS)),
    "single links": (links.water_fill_links, (_READ, _WRITE, _STATES, _MEMORY, numba.float64)),
}

_compiling = threading.Lock()
_spare: deque["Scratch"] = deque(maxlen=4)


@cache
def _compiled(purpose: str) -> Any:
    try:
        return compile_entry_point(*ENTRY_POINTS[purpose], purpose)
    except Exception as error:  # a change in Numba's private parts can raise anything
        raise BuildError from error


def load(purpose: str) -> Any:
    """One of the entry points, compiled on its first use."""
    with _compiling:
        return _compiled(purpose)


class Plan(NamedTuple):
    """How to run problems of one shape."""

    advance: Any
    room: int
    """The users that the working set can hold."""
    words: int
    stretch: int
    """The iterations between returns to Python."""


@lru_cache(maxsize=256)
def _plan(shape: tuple[int, int, int, int], has_weights: bool, has_caps: bool, powered: int) -> Plan:
    tones, users, rx, tx = shape
    room = users if has_caps else min(users, 2 * powered + tones * min(2 * tx * tx, 12 * tx) + 8 * LANES)
    any_numbers = np.ones((1, 1))
    limits = _limits(any_numbers if has_weights else None, any_numbers if has_caps else None)
    advance = load("weights and caps" if limits else "the sum rate")
    shape_only = np.empty(shape, complex)
    words = advance(shape_only, NO_MATRICES, NO_MATRICES, np.zeros(1, STATE), np.empty(0), room, 1.0, 0, 0, *limits)
    require_memory(8 * words, f"the engine, for channels of shape {shape},", "use fewer users, antennas or tones")
    iteration_work = tones * (users + MAX_PRODUCTS * max(room, LANES)) * rx * (rx + tx) ** 2 * (4 if has_weights else 1)
    return Plan(advance, room, words, max(1, int(STRETCH_WORK / iteration_work)))


def _limits(weights: NDArray[Any] | None, caps: NDArray[Any] | None) -> tuple[NDArray[Any], ...]:
    """The further arguments of `loop.advance_with_limits`, from arrays ``(problems, users)``."""
    if weights is None:
        return () if caps is None else (NO_NUMBERS, NO_ORDER, caps)
    return weights, (-weights).argsort(kind="stable"), NO_NUMBERS if caps is None else caps


class Scratch(NamedTuple):
    """The memory of one run."""

    states: NDArray[Any]
    state: memoryview
    """The same as bytes, which are read and written far sooner than a record."""
    memory: NDArray[Any]


class Run:
    """One problem on its way to the optimum. `Q` is feasible after each call of `advance`.

    Attributes:
        value: The rate, once `optimal`.
        marginal: Its derivative in the power, once `optimal`.
        products: The products with the Hessian so far.
    """

    def __init__(
        self,
        H: NDArray[Any],
        power: float,
        tol: float,
        start: NDArray[Any] | None = None,
        weights: NDArray[Any] | None = None,
        caps: NDArray[Any] | None = None,
    ) -> None:
        self.H, self._power, self._tol, self.iterations = _narrowed(H), power, tol, 0
        self._limits: tuple[NDArray[Any], ...] = ()
        if weights is not None or caps is not None:
            self._limits = _limits(None if weights is None else weights[None], None if caps is None else caps[None])
        self._has_weights, self._has_caps = weights is not None, caps is not None
        self._prepare(start)

    def _prepare(self, start: NDArray[Any] | None) -> None:
        tones, users, rx, _ = shape = self.H.shape
        if start is None:
            self._start, powered = NO_MATRICES, 0
        else:
            self._start, powered = np.ascontiguousarray(start, complex), _powered(start[None])
        self._plan = plan = _plan(shape, self._has_weights, self._has_caps, powered)
        self.Q, self._done = np.zeros((tones, users, rx, rx), complex), self.iterations
        self._scratch = scratch = _borrow(plan.words)
        BLANK.pack_into(scratch.state, 0, self._power)

    def advance(self, stop: int, seconds: float = 1.0) -> None:
        """Iterates up to `stop` iterations in all, or for one stretch if that is less. Few `seconds` shorten that."""
        (advance, room, _, stretch), (states, state, memory) = self._plan, self._scratch
        if seconds < 1:
            stop = min(stop, self.iterations + math.ceil(stretch * seconds))
        advance(self.H, self._start, self.Q, states, memory, room, self._tol, stop - self._done, stretch, *self._limits)
        status, iterations, self.value, self.marginal, self.products = REPORT.unpack_from(state)
        self.iterations, self.optimal, self.running = self._done + iterations, status == OPTIMAL, status == RUNNING
        if status != RUNNING and len(memory) <= MOST_KEPT_WORDS:
            _spare.append(self._scratch)
        if status == CROWDED:
            self._prepare(self.Q)
            self.advance(self.iterations)


def _borrow(words: int) -> Scratch:
    """What an earlier run has left, if it will do: fresh pages cost a small solve a fifth."""
    try:
        if (scratch := _spare.pop()).memory.size >= words:
            return scratch
    except IndexError:
        pass
    states = np.zeros(1, STATE)
    return Scratch(states, states.view(np.uint8).data, np.empty(words))


def _narrowed(H: NDArray[Any]) -> NDArray[Any]:
    """H for the kernels. With few users and far more antennas, LAPACK finds their row space sooner than lanes do."""
    _, users, rx, tx = H.shape
    if users < LANES and 2 * users * rx <= tx and users * rx * rx * tx >= 2000:
        factors = [scipy.linalg.lapack.zgeqrf(h.reshape(-1, tx).T)[0].T[:, : users * rx] for h in H]
        H = np.tril(factors).reshape(len(H), users, rx, -1)
    return np.ascontiguousarray(H, complex)


class Many(NamedTuple):
    """A number for each problem, and Q for each of its tones."""

    value: NDArray[Any]
    marginal: NDArray[Any]
    iterations: NDArray[Any]
    optimal: NDArray[Any]
    """Where this is False, only Q means anything: that problem needs a `Run` of its own."""
    Q: NDArray[Any]


def run_many(
    H: NDArray[Any],
    powers: NDArray[Any],
    tol: float,
    max_iters: int,
    *,
    start: NDArray[Any] | None = None,
    weights: NDArray[Any] | None = None,
    caps: NDArray[Any] | None = None,
    keep_Q: bool = True,
    seconds: float = 1.0,
    should_stop: Callable[[], Any],
) -> Many:
    """Solves a problem for each of `powers`, with no Python work for each. `should_stop` is asked between stretches."""
    H, count = _narrowed(H), len(powers)
    tones, (users, rx, tx) = len(H) // count, H.shape[1:]
    powered = 0 if start is None else _powered(start.reshape(count, tones, users, rx, rx))
    advance, room, words, stretch = _plan((tones, users, rx, tx), weights is not None, caps is not None, powered)
    start = NO_MATRICES if start is None else np.ascontiguousarray(start, complex)
    limits, memory = _limits(weights, caps), np.empty(words)
    states, Q = _blank(H, powers, keep_Q)
    done, stretch = 0, max(1, int(stretch * min(seconds, 1)))
    while done < count and not should_stop():
        first, left = done * tones, (limit[done:] for limit in limits)
        done += advance(
            H[first:], start[first:], Q[first:], states[done:], memory, room, tol, max_iters, stretch, *left
        )
    return _many(states, Q)


def run_links(H: NDArray[Any], powers: NDArray[Any], tol: float, keep_Q: bool) -> Many:
    """The same for problems of one user on one tone."""
    H, water_fill = np.ascontiguousarray(H, complex), load("single links")
    states, Q = _blank(H, powers, keep_Q)
    water_fill(H, Q, states, np.empty(water_fill(H, Q, states, np.empty(0), tol)), tol)
    return _many(states, Q)


def _blank(H: NDArray[Any], powers: NDArray[Any], keep_Q: bool) -> tuple[NDArray[Any], NDArray[Any]]:
    """New states, and covariances of zero."""
    _, users, rx, _ = H.shape
    states = np.zeros(len(powers), STATE)
    states["power"] = powers
    return states, np.zeros((len(H) if keep_Q else 0, users, rx, rx), complex)


def _many(states: NDArray[Any], Q: NDArray[Any]) -> Many:
    return Many(states["rate"], states["marginal"], states["iterations"], states["status"] == OPTIMAL, Q)


def _powered(starts: NDArray[Any]) -> int:
    """The most users with power in any one problem, in whole blocks so that plans can be shared."""
    count = int((starts.real.diagonal(0, 3, 4) > 0).any(axis=(1, 3)).sum(axis=1).max())
    return -(-count // LANES) * LANES
