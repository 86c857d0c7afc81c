"""What the PyTorch and JAX layers share: the capacity of arrays, and its slope in each of them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cvx_mimo._api.batches import solve_all
from cvx_mimo._api.draws import Pool
from cvx_mimo._api.result import batch_of
from cvx_mimo._api.uncertified import Caller
from cvx_mimo._core.arrays import Array
from cvx_mimo._core.solutions import Settings
from cvx_mimo._inputs.channels import read_channels
from cvx_mimo._inputs.numbers import numeric
from cvx_mimo._inputs.problems import shaped_problem

TOL = 1e-10  # finite differences of the value, as in a gradient check, need its last digits
PROMISED_TOL = 1e-8


def batch_shape(
    H: Sequence[int], power: Sequence[int], noise: Sequence[int], weights: Sequence[int] | None
) -> tuple[int, ...]:
    """From the shapes of the arguments, by the rules of `solve_batch`."""
    H, power, noise = tuple(H), tuple(power), tuple(noise)
    if len(H) < 3 or 0 in H[-3:]:
        raise ValueError(f"H must have shape (..., users, rx, tx), got {H}")
    if noise and (len(noise) != len(H) - 2 or any(n not in (1, m) for n, m in zip(noise, H, strict=False))):
        raise ValueError(f"noise must be a scalar or have one axis for each of H's {H[:-2]}, got shape {noise}")
    weights = tuple(weights or ())
    if weights[-1:] not in ((), H[-3:-2]):
        raise ValueError(f"weights must have shape (..., users) for {H[-3]} users, got {weights}")
    leading = H[:-3], power, weights[:-1]
    axes = max(map(len, leading))
    aligned = [(1,) * (axes - len(each)) + each for each in leading]
    # NumPy's own rule would need plain numbers, and a compiler's lengths are symbols.
    shape = tuple(next((n for n in axis if n != 1), 1) for axis in zip(*aligned, strict=True))
    if any(n not in (1, m) for each in aligned for n, m in zip(each, shape, strict=True)):
        raise ValueError(f"the leading axes of H, power and weights must broadcast, but are {leading}")
    return shape


def value_and_slopes(
    H: Any, power: Any, noise: Any, weights: Any, wants_slopes: bool, caller: Caller
) -> tuple[Array, ...]:
    """All arguments have the same leading axes, and noise and weights one for the users.

    Returns the value; and, if wanted, its slopes in the channels, the power, the noise and any weights.
    """
    H, noise = numeric(H, "H"), numeric(noise, "noise", real=True)
    problems = shaped_problem(read_channels(H, noise, many=True), power, weights, None, None, many=True)
    batch = batch_of(solve_all(problems, Settings(tol=TOL), wants_slopes, Pool()))
    if uncertified := np.count_nonzero(batch.upper_bound - batch.value > PROMISED_TOL * batch.value):
        caller.warn(f"the capacity of {uncertified} of {batch.value.size} draws is not proven to {PROMISED_TOL:g}")
    if not wants_slopes:
        return (batch.value,)
    # A user's channel counts only as H / sqrt(noise).
    in_noise = -np.einsum("...at,...at->...", batch.gradient, H.conj()).real / (2 * noise)
    in_weights = () if weights is None else (batch.rates,)
    return batch.value, batch.gradient, batch.marginal, in_noise, *in_weights
