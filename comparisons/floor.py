"""Times one pass that forms S, factors it and prices every user. Only this script reads the internals."""

from measure import best_time  # isort: skip

import numba

from cvx_mimo._engine import run, sum_rate
from cvx_mimo._engine.jit import compile_entry_point
from cvx_mimo._engine.objective import rotate_channels
from cvx_mimo._engine.pricing import violators_outside
from cvx_mimo._engine.workspace import STATE, carve


def passes(states, memory, users, rx, tx, room, count):
    work, _, _ = carve(memory, states[0], 1, users, rx, tx, room)
    rotate_channels(work)
    found = 0
    for _ in range(count):
        value = sum_rate.evaluate(work, 0)
        found += violators_outside(work, None, states[0].price + 1e-8 * value)
    return found


compiled = compile_entry_point(
    passes, (numba.from_dtype(STATE)[::1], numba.float64[::1], *[numba.int64] * 5), "the floor"
)


def floor_seconds(H, power):
    """At the optimum, on channels that are already packed."""
    solved = run.Run(H[None], power, 1e-8, None)
    solved.advance(0)
    while solved.running:
        solved.advance(1000)
    count, arguments = (
        max(2, 200_000 // H.size),
        (solved._scratch.states, solved._scratch.memory, *solved.H.shape[1:], solved._plan.room),
    )
    assert solved.optimal and compiled(*arguments, 1) == 0
    return best_time(compiled, *arguments, count) / count
