"""Certified capacity of multi-user MIMO channels. Importing it registers ``method="cgp"`` with CVXPY."""

from cvx_mimo import plots
from cvx_mimo._channels.loading import load_channels
from cvx_mimo._channels.random import rayleigh
from cvx_mimo._downlink.linear import downlink_rates, zero_forcing
from cvx_mimo._plugin import register as _register
from cvx_mimo._plugin.atom import sum_capacity
from cvx_mimo._plugin.errors import StructureError
from cvx_mimo._plugin.explain import explain
from cvx_mimo._plugin.problem import SumPowerMAC
from cvx_mimo._plugin.validate import validate
from cvx_mimo._result import Result
from cvx_mimo._solve.api import solve, solve_tones
from cvx_mimo._studies.batch import solve_batch
from cvx_mimo._studies.least_power import min_power
from cvx_mimo._studies.limited import solve_downlink
from cvx_mimo._studies.region import capacity_region

__version__ = "0.1.0"

__all__ = [
    "Result",
    "StructureError",
    "SumPowerMAC",
    "capacity_region",
    "downlink_rates",
    "explain",
    "load_channels",
    "min_power",
    "plots",
    "rayleigh",
    "solve",
    "solve_batch",
    "solve_downlink",
    "solve_tones",
    "sum_capacity",
    "validate",
    "zero_forcing",
]

_register()
