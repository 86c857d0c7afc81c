"""Checks the arguments of a batch. H is read a part at a time, so it may be memory-mapped."""

import math
from typing import Any

import numpy as np

from cvx_mimo._core.arrays import Array, double
from cvx_mimo._core.problem import SNR_RANGE
from cvx_mimo._core.stack import Stack
from cvx_mimo._inputs.channels import ENERGY_RANGE, inverse_roots, read_noise, require_room_for
from cvx_mimo._inputs.numbers import first_false, name_user, numeric
from cvx_mimo._inputs.problem import require_snr_in_range


def read_stack(
    H: Any,
    power: Any,
    noise: Any = 1.0,
    noise_cov: Any = None,
    weights: Any = None,
    user_power: Any = None,
    start: Any = None,
    *,
    toned: bool = False,
) -> Stack:
    H, own_axes = numeric(H, "H"), 4 if toned else 3
    if H.ndim < own_axes or 0 in H.shape[-own_axes:]:
        raise ValueError(f"H must have shape (..., {'tones, ' if toned else ''}users, rx, tx), got {H.shape}")
    require_room_for(H.shape[-own_axes:])
    users, rx, _ = H.shape[-3:]
    weights = None if weights is None else _for_each_user(weights, "weights", users)
    caps = None if user_power is None else _for_each_user(user_power, "user_power", users, infinite=power is not None)
    power = _powers(power, caps)
    shape = _broadcast(H.shape[:-own_axes], power=power[..., None], weights=weights, user_power=caps)

    if noise_cov is None:
        whitener = np.asarray(read_noise(noise, H.shape[:-2], "draw") ** -0.5)
    elif np.ndim(noise) or noise != 1:
        raise ValueError("give noise or noise_cov, not both")
    else:
        whitener = inverse_roots(_squares(noise_cov, "noise_cov", H.shape[:-2], rx), (rx,) * users, "draw")
    if start is not None:
        each_user = (*shape, *H.shape[-own_axes:-2])
        start = _squares(start, "start", each_user, rx)
        start = start.astype(complex) if np.iscomplexobj(H) or np.iscomplexobj(whitener) else start.real
        start = np.broadcast_to(start, (*each_user, rx, rx))

    def lifted(array: Any, trailing: int) -> Any:
        """With all of the batch's axes, and with an axis of tones if it holds matrices."""
        if array is None:
            return None
        array = array.reshape((1,) * (len(shape) + trailing - array.ndim) + array.shape)
        return np.expand_dims(array, len(shape)) if trailing == 3 else array

    H, whitener, start = (lifted(array, own_axes) for array in (H, whitener, start))
    return Stack(H, whitener, lifted(power, 0), start, lifted(weights, 1), lifted(caps, 1), toned)


def check_draws(stack: Stack) -> None:
    """Reads all of H once, and refuses a bad draw by its index."""
    gains = _peak_gains(Stack(stack.H, stack.whitener, np.ones(()), None, None, None, stack.toned))
    spendable = stack.power if stack.caps is None else np.minimum(stack.power, stack.caps.sum(axis=-1))
    gains, spendable = np.broadcast_arrays(gains, spendable)
    with np.errstate(over="ignore"):
        snr = gains * spendable
    if not (good := (gains == 0) | (spendable == 0) | ((SNR_RANGE[0] <= snr) & (snr <= SNR_RANGE[1]))).all():
        index = first_false(good)
        require_snr_in_range(spendable[index], gains[index], f"the strongest user of draw {index}")


def _for_each_user(value: Any, name: str, users: int, *, infinite: bool = False) -> Array:
    """``(..., users)``, none negative. A scalar stands for all users, and so does a last axis of 1 behind others."""
    array = numeric(value, name, real=True).astype(float)
    if array.ndim and array.shape[-1] != users and not (array.ndim > 1 and array.shape[-1] == 1):
        raise ValueError(f"{name} must be a scalar or have shape (..., users) for {users} users, got {array.shape}")
    array = np.broadcast_to(array, (*array.shape[:-1], users)).copy()
    if not (good := (array >= 0) & (infinite | np.isfinite(array))).all():
        expected, index = "not negative" if infinite else "finite and not negative", first_false(good)
        raise ValueError(f"{name} must be {expected}, but {name_user(index, 'draw')} has {array[index]}")
    return array


def _powers(power: Any, caps: Array | None) -> Array:
    if power is None:
        if caps is None:
            raise ValueError("power may be None only when user_power is given")
        return np.asarray(caps.sum(axis=-1))
    power = numeric(power, "power", real=True).astype(float)
    if not (good := (power >= 0) & np.isfinite(power)).all():
        index = first_false(good)
        raise ValueError(f"power must be finite and not negative, but entry {index} is {power[index]}")
    return power


def _broadcast(shape: tuple[int, ...], **arrays: Array | None) -> tuple[int, ...]:
    """The batch's axes, from those of H and all but the last of each array's."""
    for name, array in reversed(arrays.items()):
        if array is None:
            continue
        try:
            shape = np.broadcast_shapes(shape, array.shape[:-1])
        except ValueError:
            raise ValueError(
                f"{name} has the leading axes {array.shape[:-1]}, which must broadcast against the batch's "
                f"{shape}; for every draw at every {name}, pass H[:, None]"
            ) from None
    return shape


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
    for place, part in draws.parts():
        with np.errstate(over="ignore", invalid="ignore"):
            entries = part.whitened_tones().view(float)
            gains = np.einsum("nkat,nkat->nk", entries, entries)
        peaks[place] = peak = gains.reshape(len(part.H), -1).max(axis=1)
        for row in np.flatnonzero(~((ENERGY_RANGE[0] < peak) & (peak < ENERGY_RANGE[1]))):
            if part.H[row].any():
                finite = np.isfinite(part.H[row]).all(axis=(0, 2, 3))
                index = (*map(int, np.unravel_index(place.start + row, draws.shape)), int(np.argmin(finite)))
                fault = "is beyond the range of double precision" if finite.all() else "has a NaN or an infinity"
                raise ValueError(f"H must be finite, but {name_user(index, 'draw')} {fault}")
    return peaks.reshape(draws.shape)
