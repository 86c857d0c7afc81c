"""Random channels."""

from __future__ import annotations

import math

import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo._inputs.numbers import count
from cvx_mimo._memory import require_memory


def rayleigh(
    users: int, rx: int, tx: int, *, draws: int | None = None, rng: int | np.random.Generator | None = None
) -> Array:
    r"""Rayleigh fading: independent :math:`\mathcal{CN}(0, 1)` entries.

    Args:
        users: The number of users.
        rx: Each user's antennas.
        tx: The base station's antennas.
        draws: If given, the length of a leading axis of independent draws.
        rng: A seed or a Generator.

    Returns:
        Channels ``(users, rx, tx)``, or ``(draws, users, rx, tx)``.

    Raises:
        ValueError: If a size is under 1, or the array would not fit in memory.
        TypeError: If a size is not a whole number.

    Example:
        >>> cm.rayleigh(10, 2, 4, draws=3, rng=0).shape
        (3, 10, 2, 4)
    """
    sizes = {"users": users, "rx": rx, "tx": tx}
    shape = [
        count(size, name, least=1) for name, size in (sizes if draws is None else {"draws": draws} | sizes).items()
    ]
    require_memory(16 * math.prod(shape), f"drawing channels of shape {tuple(shape)}", "ask for fewer draws at a time")
    parts = np.random.default_rng(rng).normal(scale=math.sqrt(0.5), size=(*shape, 2))
    return parts.view(complex)[..., 0]
