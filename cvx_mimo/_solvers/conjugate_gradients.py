"""Preconditioned conjugate gradients under linear equalities, for the loops in NumPy."""

from collections.abc import Callable

import numpy as np

from cvx_mimo._core.arrays import Array, inner

MAX_PRODUCTS = 250


def conjugate_gradients(
    product: Callable[[Array], Array],
    step: Array,
    residual: Array,
    preconditioner: Array,
    without_multipliers: Callable[[Array], Array],
    accuracy: float,
    room: Callable[[Array, Array, float], float] | None = None,
) -> Array:
    """Improves `step` until its `residual` has fallen by the factor `accuracy`.

    Args:
        product: The positive definite matrix of the system, as a function.
        step: The first guess.
        residual: The right-hand side less ``product(step)``.
        preconditioner: The inverse of a diagonal matrix; zero for the entries that may not move.
        without_multipliers: Takes out of a residual what the equalities' multipliers account for.
        accuracy: The factor.
        room: Given the step, a direction and a length, may return a shorter length. The iteration then restarts.
    """
    direction, size, target = np.zeros_like(step), 0.0, None
    for _ in range(MAX_PRODUCTS):
        residual = without_multipliers(residual)
        previous, size = size, inner(residual, preconditioner * residual)
        if target is None:
            target = accuracy**2 * size
        if not size > target:
            break
        momentum = size / previous if previous else 0.0
        direction = preconditioner * residual + momentum * direction
        change = product(direction)
        length = size / inner(direction, change)
        if room is not None and (allowed := room(step, direction, length)) < length:
            length, size = allowed, 0.0
        step, residual = step + length * direction, residual - length * change
    return step
