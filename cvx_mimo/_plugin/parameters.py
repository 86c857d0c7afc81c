"""The values of constants that may hold Parameters."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo._core.channels import Channels
from cvx_mimo._inputs.channels import read_channels
from cvx_mimo.stored import stored_as

PLAIN = {np.ndarray, float, int, complex, type(None)}  # tried first, since isinstance is slow on CVXPY's classes


def parameters_of(value: Any) -> list[cp.Parameter]:
    return value.parameters() if isinstance(value, cp.Expression) else []


def value_of(constant: Any) -> Any:
    """The current value of a number, or of an expression without variables."""
    for parameter in parameters_of(constant):
        if parameter.value is None:
            raise cp.error.ParameterError(f"the Parameter {parameter.name()} needs a value before a solve")
    return constant.value if isinstance(constant, cp.Expression) else constant


@stored_as("parametric data")
class ParametricData:
    """The channels, the noise and the weights of a problem, where some are expressions."""

    def __init__(self, H: Any, noise: Any, noise_cov: Any, weights: Any) -> None:
        given = {"H": H, "noise": noise, "weights": weights}
        for name, value in given.items():
            if any(expression.variables() for expression in _expressions_in(value)):
                raise TypeError(f"{name} may hold Parameters, but no variable")
        self._H, self._noise, self._noise_cov, self._weights = _copied([H, noise, noise_cov, weights])
        expressions = _expressions_in(list(given.values()))
        self.parameters = list({p.id: p for expression in expressions for p in expression.parameters()}.values())
        # The variable is made once, so it must be complex if the channels ever can be.
        self._is_complex = any(expression.is_complex() for expression in _expressions_in(H))

    def read(self, *, shapes_only: bool = False) -> tuple[Channels, Array | None]:
        """The channels and the weights now. For `shapes_only`, ones stand in for what has no value yet."""

        def evaluated(value: Any) -> Any:
            if isinstance(value, list):
                return [evaluated(item) for item in value]
            if shapes_only and any(parameter.value is None for parameter in parameters_of(value)):
                return np.ones(value.shape)
            return value_of(value)

        channels = read_channels(evaluated(self._H), evaluated(self._noise), self._noise_cov)
        if self._is_complex:
            channels = channels._replace(H=channels.H.astype(complex))
        return channels, evaluated(self._weights)


def holds_expressions(*values: Any) -> bool:
    return bool(_expressions_in(values))


def _expressions_in(value: Any) -> list[cp.Expression]:
    if isinstance(value, list | tuple):
        return [found for item in value if type(item) not in PLAIN for found in _expressions_in(item)]
    return [value] if isinstance(value, cp.Expression) else []


def _copied(value: Any) -> Any:
    """With its own copy of each array, which the caller may go on to change."""
    if isinstance(value, list | tuple):
        return [_copied(item) for item in value]
    return value.copy() if isinstance(value, np.ndarray) else value
