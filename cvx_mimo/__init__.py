"""Certified capacity of multi-user MIMO channels. Importing it registers ``method="cgp"`` with CVXPY."""

from cvx_mimo._channels.random import rayleigh
from cvx_mimo._plugin import register as _register
from cvx_mimo._plugin.atom import sum_capacity
from cvx_mimo._plugin.errors import StructureError
from cvx_mimo._plugin.explain import explain
from cvx_mimo._plugin.problem import SumPowerMAC
from cvx_mimo._plugin.validate import validate
from cvx_mimo._result import Result
from cvx_mimo._solve.api import solve

__version__ = "0.1.0"

__all__ = [
    "Result",
    "StructureError",
    "SumPowerMAC",
    "explain",
    "rayleigh",
    "solve",
    "sum_capacity",
    "validate",
]

_register()
