"""Takes a unit out of a nonlinear atom, so that the solver meets ``log(x)`` and never ``log(1e9 * x)``."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo._plugin.parameters import value_of

# Scaling all arguments of these scales the value alike. The classes change their names between CVXPY versions.
DEGREE_ONE = {
    "norm1", "norm_inf", "Pnorm", "PnormApprox", "geo_mean", "GeoMean",
    "GeoMeanApprox", "lambda_max", "sigma_max", "normNuc", "sum_largest", "rel_entr", "kl_div",
}  # fmt: skip
EXTREMA = {"min": 1, "minimum": 1, "max": -1, "maximum": -1}
"""These become rows of their own, each in its own unit."""

POWERS = {"power", "Power", "PowerApprox"}
QUADRATIC_IN_FIRST = {"quad_over_lin", "QuadForm"}
CONES = (cp.constraints.SOC, cp.constraints.ExpCone, cp.constraints.PowCone3D)


def in_units(node: Any, args: list[cp.Expression], sizes: list[Array], own_size: Array) -> cp.Expression:
    """`node` on `args`, whose entries have about these `sizes`. An atom with no known law is left as it is."""
    kind, units = type(node).__name__, np.where(sizes[0] > 0, sizes[0], 1)
    if kind == "log":
        return node.copy([args[0] / units]) + np.log(units)
    if kind == "exp":
        return cp.multiply(own_size, node.copy([args[0] - np.log(own_size)]))
    if kind in POWERS or kind == "abs":
        degree = 1.0 if kind == "abs" else float(value_of(getattr(node, "p_used", None) or node.p))
        return cp.multiply(units**degree, node.copy([args[0] / units]))
    if kind in QUADRATIC_IN_FIRST:
        return units.max() ** 2 * node.copy([args[0] / units.max(), *args[1:]])
    if kind in DEGREE_ONE:
        unit = max(size.max() for size in sizes) or 1.0
        return unit * node.copy([arg / unit for arg in args])
    return node.copy(args)
