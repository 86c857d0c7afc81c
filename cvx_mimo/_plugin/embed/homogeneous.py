"""Takes a unit out of a nonlinear atom, so that the solver meets ``log(x)`` and never ``log(1e9 * x)``."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvx_mimo._plugin.pieces import value_of

# Scaling all arguments of these scales the value alike. The classes change their names between CVXPY versions.
DEGREE_ONE = {
    "min", "max", "minimum", "maximum", "abs", "norm1", "norm_inf", "Pnorm", "PnormApprox", "geo_mean", "GeoMean",
    "GeoMeanApprox", "lambda_max", "sigma_max", "normNuc", "sum_largest", "rel_entr", "kl_div",
}  # fmt: skip
POWERS = {"power", "Power", "PowerApprox"}
QUADRATIC_IN_FIRST = {"quad_over_lin", "QuadForm"}
CONES = (cp.constraints.SOC, cp.constraints.ExpCone, cp.constraints.PowCone3D)


def in_units(node: Any, args: list[cp.Expression], sizes: list[float]) -> cp.Expression:
    """`node` on `args`, which have about these `sizes`. An atom with no known law is left as it is."""
    kind, unit = type(node).__name__, sizes[0] or 1.0
    if kind in DEGREE_ONE:
        unit = max((s for s, arg in zip(sizes, args, strict=True) if not arg.is_constant()), default=0) or 1.0
        return unit * node.copy([arg / unit for arg in args])
    if kind == "log":
        return node.copy([args[0] / unit]) + np.log(unit)
    if kind in POWERS or kind in QUADRATIC_IN_FIRST:
        degree = float(value_of(getattr(node, "p_used", None) or node.p)) if kind in POWERS else 2.0
        return unit**degree * node.copy([args[0] / unit, *args[1:]])
    return node.copy(args)
