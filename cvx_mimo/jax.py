"""Capacity as a JAX function. It needs the ``jax`` extra."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np

from cvx_mimo._api.layer import batch_shape, value_and_slopes
from cvx_mimo._api.uncertified import Caller
from cvx_mimo._extras import require

jax = require("jax", "jax", "cvx_mimo.jax")
jnp = jax.numpy

__all__ = ["capacity"]


def capacity(H: Any, power: Any, *, noise: Any = 1.0, weights: Any = None) -> Any:
    """The capacity in nats of each draw, differentiable once in every argument, under ``jit`` and ``vmap`` too.

    The solve runs on the CPU in double precision. Where users or weights tie, the gradient is one subgradient.

    Args:
        H: Downlink channels, ``(..., users, rx, tx)``.
        power: The total power. It broadcasts against the leading axes of H.
        noise: A scalar, or an array with one axis for each axis of H before rx.
        weights: ``(users,)``, or ``(..., users)``.

    Returns:
        An array with the leading axes, on the device of H and in its precision.

    Raises:
        ValueError: If an argument is bad. Under a transformation, JAX wraps the message in an error of its own.

    Example:
        >>> import jax
        >>> round(float(jax.grad(lambda power: capacity(np.ones((1, 1, 1)), power))(3.0)), 6)
        0.25
    """
    H = _inexact(H)
    real = jnp.promote_types(H.real.dtype, jnp.float32)  # half precision cannot hold a noise power in watts
    power, noise = _real(power, "power", real), _real(noise, "noise", real)
    weights = None if weights is None else _real(weights, "weights", real)
    shape = batch_shape(H.shape, power.shape, noise.shape, None if weights is None else weights.shape)
    by_user = (*shape, H.shape[-3])
    return _capacity(
        Caller.find(),  # a compiled program runs later, and perhaps in another thread
        jnp.broadcast_to(H, shape + H.shape[-3:]).astype(jnp.promote_types(H.dtype, real)),
        jnp.broadcast_to(power, shape),
        jnp.broadcast_to(noise, by_user),
        None if weights is None else jnp.broadcast_to(weights, by_user),
    ).astype(H.real.dtype)


def _inexact(value: Any) -> Any:
    """JAX's own integers may have only 32 bits, so whole numbers become floats before it sees them."""

    def as_float(leaf: Any) -> Any:
        if isinstance(leaf, int):
            return float(leaf)
        is_whole = hasattr(leaf, "dtype") and not jnp.issubdtype(leaf.dtype, jnp.inexact)
        return leaf * 1.0 if is_whole else leaf

    return jnp.asarray(jax.tree.map(as_float, value))


def _real(value: Any, name: str, dtype: Any) -> Any:
    if jnp.iscomplexobj(value := _inexact(value)):
        raise TypeError(f"{name} must hold real numbers, got dtype {value.dtype}")
    return value.astype(dtype)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _capacity(caller: Caller, *inputs: Any) -> Any:
    return _solved(caller, inputs, wants_slopes=False)[0]


@_capacity.defjvp
def _capacity_jvp(caller: Caller, inputs: tuple[Any, ...], moves: tuple[Any, ...]) -> tuple[Any, Any]:
    value, *slopes = _with_slopes(caller, *inputs)
    changes = ((slope.conj() * move).real for slope, move in zip(slopes, moves, strict=False))
    return value, sum(change.sum(axis=tuple(range(value.ndim, change.ndim))) for change in changes)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_slopes(caller: Caller, *inputs: Any) -> list[Any]:
    return _solved(caller, inputs, wants_slopes=True)


@_with_slopes.defjvp
def _no_curvature(caller: Caller, inputs: tuple[Any, ...], moves: tuple[Any, ...]) -> NoReturn:
    """Words carry no derivative, so without this a second one would silently be zero."""
    raise ValueError("cvx_mimo.jax.capacity has only first derivatives: its slopes have no JVP")


def _solved(caller: Caller, inputs: tuple[Any, ...], *, wants_slopes: bool) -> list[Any]:
    """The value is like the power, and each slope like its input."""
    likes = [inputs[1], *(each for each in inputs if each is not None and wants_slopes)]
    solve = partial(_on_host, caller, [like.dtype for like in likes], wants_slopes)
    if any(isinstance(each, jax.core.Tracer) for each in inputs):
        return _called_back(solve, inputs, likes)
    # Without a callback, errors stay ours.
    device = min(inputs[0].devices(), key=lambda each: each.id)
    return [jax.device_put(each, device if inputs[0].committed else None) for each in solve(*inputs)]


def _on_host(caller: Caller, dtypes: list[Any], wants_slopes: bool, *inputs: Any) -> list[Any]:
    H, power, noise, weights = inputs
    found = value_and_slopes(H, power, noise, weights, wants_slopes, caller)
    return [np.asarray(each, dtype) for each, dtype in zip(found, dtypes, strict=True)]


def _called_back(function: Callable[..., list[Any]], inputs: tuple[Any, ...], likes: list[Any]) -> list[Any]:
    """`function` of the inputs, as a step of a traced program. Its outputs have the shapes and types of `likes`.

    ``jax.enable_x64`` holds only in the thread that set it. In any other, JAX rounds what a callback takes and returns
    to single precision. So numbers cross as their 32-bit words, which it leaves alone.
    """
    dtypes = jax.tree.map(lambda each: each.dtype, inputs)

    def on_words(*words: Any) -> list[Any]:
        numbers = jax.tree.map(_from_words, jax.tree.map(np.ascontiguousarray, words), dtypes)
        return [_as_words(each) for each in function(*numbers)]

    shapes = [jax.eval_shape(_as_words, like) for like in likes]
    found = jax.pure_callback(on_words, shapes, *jax.tree.map(_as_words, inputs), vmap_method="broadcast_all")
    return [_from_words(words, like.dtype) for words, like in zip(found, likes, strict=True)]


def _as_words(numbers: Any) -> Any:
    return numbers[..., None].view(np.uint32)


def _from_words(words: Any, dtype: Any) -> Any:
    return words.view(dtype)[..., 0]
