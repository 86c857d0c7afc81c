"""Capacity as a PyTorch function. It needs the ``torch`` extra."""

from __future__ import annotations

from typing import Any

import numpy as np

from cvx_mimo._api.layer import batch_shape, value_and_slopes
from cvx_mimo._api.uncertified import Caller
from cvx_mimo._extras import require

torch = require("torch", "torch", "cvx_mimo.torch")

__all__ = ["capacity"]


def capacity(H: Any, power: Any, *, noise: Any = 1.0, weights: Any = None) -> Any:
    """The capacity in nats of each draw, differentiable once in every argument, under ``compile`` and ``vmap`` too.

    The solve runs on the CPU in double precision. Where users or weights tie, the gradient is one subgradient.

    Args:
        H: Downlink channels, ``(..., users, rx, tx)``.
        power: The total power. It broadcasts against the leading axes of H.
        noise: A scalar, or a tensor with one axis for each axis of H before rx.
        weights: ``(users,)``, or ``(..., users)``.

    Returns:
        A tensor with the leading axes, on the device of H and in its precision.

    Raises:
        ValueError: If an argument is bad.

    Example:
        >>> import torch
        >>> power = torch.tensor(3.0, requires_grad=True)
        >>> capacity(torch.ones(1, 1, 1), power).backward()
        >>> power.grad
        tensor(0.2500)
    """
    H = torch.stack(H) if _holds_tensors(H) else torch.as_tensor(H)
    H = H if H.is_floating_point() or H.is_complex() else H.to(torch.get_default_dtype())
    precision = H.real.dtype
    H = H.to(torch.promote_types(H.dtype, torch.float32))  # half precision cannot hold a noise power in watts
    power, noise = _real(power, "power", H), _real(noise, "noise", H)
    weights = None if weights is None else _real(weights, "weights", H)
    shape = batch_shape(H.shape, power.shape, noise.shape, None if weights is None else weights.shape)
    by_user = (*shape, H.shape[-3])
    H, power, noise = H.expand(*shape, *H.shape[-3:]), power.expand(shape), noise.expand(by_user)
    weights = None if weights is None else weights.expand(by_user)
    value = _Capacity.apply(H, power, noise, weights)[0]
    return value.to(precision, copy=True)  # the caller may change it in place


def _holds_tensors(value: Any) -> bool:
    """`torch.as_tensor` would drop their gradients."""
    return isinstance(value, (list, tuple)) and any(map(torch.is_tensor, value))  # older compilers refuse a union


def _real(value: Any, name: str, H: Any) -> Any:
    if isinstance(value, complex) or (hasattr(value, "dtype") and torch.as_tensor(value).is_complex()):
        raise TypeError(f"{name} must hold real numbers")
    if _holds_tensors(value):
        return torch.stack([_real(each, name, H) for each in value])
    return torch.as_tensor(value, dtype=H.real.dtype, device=H.device)


@torch.library.custom_op("cvx_mimo::capacity", mutates_args=(), schema="(Tensor[] inputs) -> Tensor[]")
def _solve(inputs: list[Any]) -> list[Any]:
    """The value, and its slope in each input. As an operator it is opaque to the compiler and the tracer."""
    H, power, noise, *weights = inputs
    found = value_and_slopes(H, power, noise, weights[0] if weights else None, True, Caller.find())
    pairs = zip(found, [power, *inputs], strict=True)
    return [torch.tensor(np.asarray(each), dtype=like.dtype, device=like.device) for each, like in pairs]


@_solve.register_fake
def _shapes(inputs: list[Any]) -> list[Any]:
    return [like.new_empty(like.shape) for like in (inputs[1], *inputs)]


@_solve.register_vmap
def _solve_mapped(info: Any, axes: Any, inputs: list[Any]) -> tuple[list[Any], list[int]]:
    """The mapped axis becomes one more leading axis."""
    leading = [
        each.expand(info.batch_size, *each.shape) if axis is None else each.movedim(axis, 0)
        for each, axis in zip(inputs, axes[0], strict=True)
    ]
    return _solve(leading), [0] * (len(inputs) + 1)


class _Capacity(torch.autograd.Function):  # type: ignore[name-defined]
    generate_vmap_rule = True

    @staticmethod
    def forward(H: Any, power: Any, noise: Any, weights: Any) -> tuple[Any, ...]:
        """Where nothing needs a gradient, the compiler counts these parameters, so each must be named."""
        return tuple(_solve([H, power, noise] if weights is None else [H, power, noise, weights]))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Any, ...]) -> None:
        ctx.mark_non_differentiable(*output[1:])
        ctx.save_for_backward(*output)

    @staticmethod
    def backward(ctx: Any, pull: Any, *unused: Any) -> tuple[Any, ...]:
        value, *slopes = ctx.saved_tensors
        if torch.is_grad_enabled():
            pull = pull * _NoCurvature.apply(value)
        pulled = [pull.reshape(pull.shape + (1,) * (slope.ndim - pull.ndim)) * slope for slope in slopes]
        H, power, noise, *weights = pulled
        return H, power, noise, weights[0] if weights else None


class _NoCurvature(torch.autograd.Function):  # type: ignore[name-defined]
    """A factor of 1 that depends on every input. Without it, a second derivative would silently be zero."""

    generate_vmap_rule = True

    @staticmethod
    def forward(value: Any) -> Any:
        return torch.ones_like(value)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, pull: Any) -> Any:
        raise NotImplementedError("cvx_mimo.torch.capacity has only first derivatives")
