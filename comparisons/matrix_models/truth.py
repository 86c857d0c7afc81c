"""Builds a case. Its status is known by construction, and its optimum from the twin."""

import cvxpy as cp
import numpy as np
from larger_models import case_of
from larger_models.truth import UnreliableTwin, confirmed

SETTINGS = {
    "canon_backend": cp.CPP_CANON_BACKEND,  # twice as quick as the default of CVXPY 1.10
    "use_quad_obj": False,  # CVXPY 1.8 miscompiles a symmetric variable in a quadratic objective
    "warm_start": False,
    "chordal_decomposition_enable": False,
    **dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-9),
    **dict.fromkeys(["reduced_tol_gap_abs", "reduced_tol_gap_rel", "reduced_tol_feas"], 1e-7),
}
PATHS = [{}, {"max_step_fraction": 0.8}, {"equilibrate_enable": False, "max_step_fraction": 0.9}]


def solve_twin(model):
    """One clean solve will do. One that stalls short of the tolerance needs another to agree with it."""
    problem = cp.Problem(cp.Minimize(model.twin_cost()), model.twin_rows + model.inner_rows)
    costs, doubt = [], UnreliableTwin("inaccurate")
    for path in PATHS:
        for variable in problem.variables():
            variable.value = None  # CVXPY's `sum_largest` crashes when it starts from a value
        try:
            problem.solve(cp.CLARABEL, **SETTINGS, **path)
            if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                continue
            costs.append(problem.solution.opt_val)
            if problem.status == cp.OPTIMAL:
                return confirmed(model, costs[-1:])
            if len(costs) > 1:
                return confirmed(model, costs[-2:])
        except cp.SolverError:
            continue
        except UnreliableTwin as error:
            doubt = error
        except (ValueError, NotImplementedError) as error:
            raise UnreliableTwin("not compiled") from error
    raise doubt


def build(name, family, model, redraws):
    family.build(model)
    if family.status == cp.OPTIMAL:
        cost, scale = solve_twin(model)
    else:
        cost, scale = np.inf if family.status == cp.INFEASIBLE else -np.inf, 1.0
    return case_of(model, name, family.status, cost, scale, redraws)
