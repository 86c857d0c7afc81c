"""The plugin's own error."""

import cvxpy as cp


class StructureError(cp.error.SolverError):
    """``method="cgp"`` does not cover this model. The message names the term that stands in the way."""

    __module__ = "cvx_mimo"
