"""Everything that touches CVXPY."""

import cvxpy as cp

from cvx_mimo._plugin import atom, compat, method, uplink_rate


def register() -> None:
    cp.Problem.register_solve("cgp", method.solve)
    compat.register_atom(uplink_rate.UplinkRate, uplink_rate.canonicalize_rate)
    compat.register_atom(atom.SumCapacity, atom.canonicalize_capacity)
