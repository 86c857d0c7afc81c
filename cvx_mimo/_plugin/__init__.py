"""Everything that touches CVXPY."""

import cvxpy as cp

from cvx_mimo._plugin import compat, method, pieces


def register() -> None:
    cp.Problem.register_solve("cgp", method.solve)
    compat.register_atom(pieces.UplinkRate, pieces.canonicalize_rate)
