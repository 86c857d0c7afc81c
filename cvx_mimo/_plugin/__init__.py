"""Everything that touches CVXPY."""

import cvxpy as cp

from cvx_mimo._plugin import capacity_atom, compat, method, rate_atom, region_atom


def register() -> None:
    cp.Problem.register_solve("cgp", method.cgp)
    compat.register_atom(rate_atom.UplinkRate, rate_atom.canonicalize_rate)
    compat.register_atom(capacity_atom.SumCapacity, capacity_atom.canonicalize_capacity)
    compat.register_atom(region_atom.LeastPower, region_atom.canonicalize_region)
