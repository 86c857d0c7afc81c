"""Certified capacity of multi-user MIMO channels. Importing it registers ``method="cgp"`` with CVXPY."""

from cvx_mimo import _plugin, _released, plots
from cvx_mimo._api.base_station import LimitedLink, solve_downlink
from cvx_mimo._api.batches import solve_batch
from cvx_mimo._api.fading import rayleigh
from cvx_mimo._api.fairness import fair_rates
from cvx_mimo._api.least_power import min_power
from cvx_mimo._api.linear import LocalLink, downlink_rates, rzf, wmmse, zero_forcing
from cvx_mimo._api.link import Link
from cvx_mimo._api.model_result import ModelResult
from cvx_mimo._api.region import Region, capacity_region
from cvx_mimo._api.result import Batch, Result
from cvx_mimo._api.schedule import Schedule
from cvx_mimo._api.solve import solve, solve_tones
from cvx_mimo._api.uncertified import UncertifiedWarning
from cvx_mimo._api.uplink import Uplink, solve_uplink
from cvx_mimo._io.loading import load_channels
from cvx_mimo._plugin.capacity_atom import sum_capacity
from cvx_mimo._plugin.errors import StructureError
from cvx_mimo._plugin.explain import explain
from cvx_mimo._plugin.method import cgp
from cvx_mimo._plugin.rate_region import RateRegion
from cvx_mimo._plugin.report import Report, Row
from cvx_mimo._plugin.sum_power_mac import SumPowerMAC
from cvx_mimo._plugin.validate import validate

__version__ = "0.3.0"

__all__ = [
    "Batch",
    "LimitedLink",
    "Link",
    "LocalLink",
    "ModelResult",
    "RateRegion",
    "Region",
    "Report",
    "Result",
    "Row",
    "Schedule",
    "StructureError",
    "SumPowerMAC",
    "UncertifiedWarning",
    "Uplink",
    "capacity_region",
    "cgp",
    "downlink_rates",
    "explain",
    "fair_rates",
    "load_channels",
    "min_power",
    "plots",
    "rayleigh",
    "rzf",
    "solve",
    "solve_batch",
    "solve_downlink",
    "solve_tones",
    "solve_uplink",
    "sum_capacity",
    "validate",
    "wmmse",
    "zero_forcing",
]

_plugin.register()
_released.register()
