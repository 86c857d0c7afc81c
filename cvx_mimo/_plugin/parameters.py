"""The values of constants that may hold Parameters."""

from typing import Any

import cvxpy as cp


def parameters_of(value: Any) -> list[cp.Parameter]:
    return value.parameters() if isinstance(value, cp.Expression) else []


def value_of(constant: Any) -> Any:
    """The current value of a number, or of an expression without variables."""
    for parameter in parameters_of(constant):
        if parameter.value is None:
            raise cp.error.ParameterError(f"the Parameter {parameter.name()} needs a value before a solve")
    return constant.value if isinstance(constant, cp.Expression) else constant
