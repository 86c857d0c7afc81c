"""Each solver's own words for a limit on time or on iterations, and for the bound that it has proven."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import cvxpy as cp

SECONDS = {
    cp.CLARABEL: ("time_limit",),
    cp.SCS: ("time_limit_secs",),
    cp.HIGHS: ("time_limit",),
    cp.OSQP: ("time_limit",),
    cp.SCIPY: ("scipy_options", "time_limit"),
    cp.SCIP: ("scip_params", "limits/time"),
    cp.GUROBI: ("TimeLimit",),
    cp.MOSEK: ("mosek_params", "MSK_DPAR_OPTIMIZER_MAX_TIME"),
    cp.CPLEX: ("cplex_params", "timelimit"),
}

ITERATIONS = {
    cp.CLARABEL: ("max_iter",),
    cp.SCS: ("max_iters",),
    cp.OSQP: ("max_iter",),
    cp.ECOS: ("max_iters",),
    cp.CVXOPT: ("max_iters",),
    cp.GUROBI: ("BarIterLimit",),
    cp.MOSEK: ("mosek_params", "MSK_IPAR_INTPNT_MAX_ITERATIONS"),
}

BOUNDS: dict[str, Callable[[Mapping[str, Any]], float]] = {
    cp.HIGHS: lambda report: report[cp.settings.EXTRA_STATS].mip_dual_bound,
    cp.SCIPY: lambda report: report[cp.settings.EXTRA_STATS]["mip_dual_bound"],
    cp.SCIP: lambda report: report[cp.settings.EXTRA_STATS]["model"].getDualbound(),
    cp.GUROBI: lambda report: report[cp.settings.EXTRA_STATS].ObjBound,
}


def with_limits(
    solver: str, options: Mapping[str, Any], seconds: float, iterations: int | None = None
) -> dict[str, Any]:
    """`options`, with these limits wherever the solver has a word for them and the user has not used it."""
    options = {name: dict(value) if isinstance(value, dict) else value for name, value in options.items()}
    for words, limit in ((SECONDS, seconds), (ITERATIONS, iterations)):
        if solver in words and limit is not None and limit < math.inf:
            *groups, name = words[solver]
            (options.setdefault(groups[0], {}) if groups else options).setdefault(name, limit)
    return options


def has_gap(options: Mapping[str, Any]) -> bool:
    """Whether they let an integer solver stop short. Each solver's word for that has "gap" in it."""
    return "gap" in repr(dict(options)).lower()


def dual_bound(solver: str, report: Mapping[str, Any]) -> float:
    """What an integer solver has proven about a minimum; −∞ if it does not say. Its best point proves nothing."""
    try:
        bound = float(BOUNDS[solver](report))
    except (KeyError, AttributeError, TypeError):
        return -math.inf
    return bound if math.isfinite(bound) else -math.inf
