"""Many problems as arrays with leading axes. They are checked and read a part at a time, so H may be memory-mapped."""

import math
from typing import Any

import numpy as np

from cvx_mimo._core.arrays import Array, double
from cvx_mimo._core.problem import SNR_RANGE, whitened
from cvx_mimo._core.stack import PART_BYTES, Stack
from cvx_mimo._inputs.channels import ENERGY_RANGE, inverse_roots, read_noise, require_room_for
from cvx_mimo._inputs.numbers import first_false, name_user, numeric
from cvx_mimo._inputs.problem import read_user_limits, require_snr_in_range


def read_stack(H: Any, power: Any, noise: Any, noise_cov: Any, weights: Any, user_power: Any, start: Any) -> Stack:
    H = numeric(H, "H")
    if H.ndim < 3 or 0 in H.shape[-3:]:
        raise ValueError(f"H must have shape (..., users, rx, tx), got {H.shape}")
    require_room_for(H.shape[-3:])
    users, rx, _ = H.shape[-3:]
    power, weights, caps = read_user_limits(users, power, weights, user_power)
    power = numeric(power, "power", real=True).astype(float)
    if not (good := (power >= 0) & np.isfinite(power)).all():
        raise ValueError(
            f"power must be finite and not negative, but entry {first_false(good)} is {power[first_false(good)]}"
        )
    try:
        shape = np.broadcast_shapes(H.shape[:-3], power.shape)
    except ValueError:
        raise ValueError(
            f"power {power.shape} must broadcast against the leading axes {H.shape[:-3]} of H; "
            "for every draw at every power, pass H[:, None]"
        ) from None

    if noise_cov is None:
        whitener = np.asarray(read_noise(noise, H.shape[:-2], "draw") ** -0.5)
    elif np.ndim(noise) or noise != 1:
        raise ValueError("give noise or noise_cov, not both")
    else:
        whitener = inverse_roots(_squares(noise_cov, "noise_cov", H.shape[:-2], rx), (rx,) * users, "draw")
    if start is not None:
        start = _squares(start, "start", (*shape, users), rx)
        start = start.astype(complex) if np.iscomplexobj(H) or np.iscomplexobj(whitener) else start.real

    def lifted(array: Array, trailing: int = 3) -> Array:
        return array.reshape((1,) * (len(shape) + trailing - array.ndim) + array.shape)

    return Stack(lifted(H), lifted(whitener), lifted(power, 0), start, weights, caps)


def check_draws(stack: Stack) -> None:
    """Reads all of H once, and refuses a bad draw by its index."""
    gains = _peak_gains(stack._replace(power=np.ones(()), start=None))
    spendable = stack.power if stack.caps is None else np.minimum(stack.power, stack.caps.sum())
    gains, spendable = np.broadcast_arrays(gains, spendable)
    with np.errstate(over="ignore"):
        snr = gains * spendable
    if not (good := (gains == 0) | (spendable == 0) | ((SNR_RANGE[0] <= snr) & (snr <= SNR_RANGE[1]))).all():
        index = first_false(good)
        require_snr_in_range(spendable[index], gains[index], f"the strongest user of draw {index}")


def _squares(value: Any, name: str, shape: tuple[int, ...], rx: int) -> Array:
    array = double(numeric(value, name))
    fits = array.ndim == len(shape) + 2 and all(n in (1, m) for n, m in zip(array.shape, shape[:-1], strict=False))
    if not fits or array.shape[-3:] != (shape[-1], rx, rx):
        raise ValueError(f"{name} must have shape {(*shape, rx, rx)}, where leading axes may be 1; got {array.shape}")
    if not (good := np.isfinite(array).all(axis=(-2, -1))).all():
        raise ValueError(f"{name} must be finite, but {name_user(first_false(good), 'draw')} is not")
    return array


def _peak_gains(draws: Stack) -> Array:
    """The largest ‖H_k‖²/noise of each draw."""
    peaks = np.empty(math.prod(draws.shape))
    step = max(1, PART_BYTES // (16 * math.prod(draws.H.shape[-3:])))
    for first in range(0, len(peaks), step):
        part = draws.take(np.arange(first, min(first + step, len(peaks))))
        with np.errstate(over="ignore", invalid="ignore"):
            parts = whitened(double(part.H, copy=False), part.whitener).view(float)
            gains = np.einsum("nkat,nkat->nk", parts, parts)
        peaks[first : first + step] = peak = gains.max(axis=1)
        for row in np.flatnonzero(~((ENERGY_RANGE[0] < peak) & (peak < ENERGY_RANGE[1]))):
            if part.H[row].any():
                finite = np.isfinite(part.H[row]).all(axis=(1, 2))
                index = (*map(int, np.unravel_index(first + row, draws.shape)), int(np.argmin(finite)))
                fault = "is beyond the range of double precision" if finite.all() else "has a NaN or an infinity"
                raise ValueError(f"H must be finite, but {name_user(index, 'draw')} {fault}")
    return peaks.reshape(draws.shape)
