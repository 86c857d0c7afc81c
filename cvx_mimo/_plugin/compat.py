"""The private CVXPY names that we use, and every difference between its versions. Private fields are in state.py."""

import importlib
import re
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.wraps import hermitian_wrap as hermitian_wrap
from cvxpy.atoms.affine.wraps import skew_symmetric_wrap as skew_symmetric_wrap
from cvxpy.atoms.affine.wraps import symmetric_wrap as symmetric_wrap
from cvxpy.atoms.atom import Atom as Atom
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.lin_ops.lin_utils import ID_COUNTER as ID_COUNTER
from cvxpy.lin_ops.lin_utils import get_id as get_id
from cvxpy.problems.problem import Cache as Cache
from cvxpy.problems.problem import SolverStats as SolverStats
from cvxpy.reductions.complex2real.canonicalizers import CANON_METHODS as COMPLEX_CANON_METHODS
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.reductions.dcp2cone.canonicalizers.log_det_canon import log_det_canon
from cvxpy.reductions.matrix_stuffing import extract_mip_idx
from cvxpy.reductions.solution import Solution as Solution
from cvxpy.reductions.solvers.defines import INSTALLED_SOLVERS as INSTALLED_SOLVERS
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC, SOLVER_MAP_QP
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem
from cvxpy.utilities.scopes import dpp_scope_active as dpp_scope_active
from cvxpy.utilities.solver_context import SolverInfo

from cvx_mimo._core.arrays import Array

_VERSION = tuple(map(int, re.findall(r"\d+", cp.__version__)[:3]))
_QUADRATURES = importlib.import_module(
    "cvxpy.reductions.cone2cone." + ("approx" if _VERSION >= (1, 9) else "approximations")
)

COMPLEX_PSD_DUAL = 1.0 if _VERSION >= (1, 9, 2) else 0.5
"""The share of a complex PSD constraint's multiplier that CVXPY reports."""


def _subclasses(kind: Any) -> dict[str, Any]:
    return {name: c for child in kind.__subclasses__() for name, c in _subclasses(child).items()} | {
        kind.__name__: kind
    }


AFFINE_ATOMS = _subclasses(AffAtom)
WRAPS = list(_subclasses(AFFINE_ATOMS["Wrap"]).values())
POWERS, NORMS = (list(_subclasses(_subclasses(Atom)[name]).values()) for name in ("Power", "Pnorm"))
ENTROPIES = (cp.entr, cp.rel_entr, cp.kl_div)
PERSPECTIVE = _subclasses(Atom).get("PerspectiveAtom", cp.perspective)  # from 1.10 on, the latter is a function


def constraint_kinds(*names: str) -> list[type]:
    """Those that this version has."""
    return [kind for name, kind in _subclasses(cp.Constraint).items() if name in names]


def is_affine_kind(kind: type) -> bool:
    """Whether such a node is linear in any one of its arguments."""
    return issubclass(kind, AffAtom) and kind.__name__ != "cumprod"


def is_opaque_kind(kind: type) -> bool:
    """Whether such a node holds a model of its own. Its `args` then miss a part of it, and its value takes a solve."""
    return not issubclass(kind, Atom) or issubclass(kind, PERSPECTIVE | SuppFuncAtom)


def inner_model(opaque: Any) -> tuple[cp.Expression, list[cp.Constraint]] | None:
    """The objective and the constraints inside an `indicator` or a `partial_optimize`."""
    if isinstance(opaque, indicator):
        return cp.Constant(0), opaque.args
    if isinstance(opaque, PartialProblem):
        return opaque.args[0].objective.expr, opaque.args[0].constraints
    return None


# With power cones among them, CVXPY would warn.
_CONES = SolverInfo("CGP", frozenset([cp.Zero, cp.NonNeg, cp.SOC, cp.PSD, cp.ExpCone]))


def canonical_form(node: Any, args: list[cp.Expression]) -> tuple[cp.Expression, list[cp.Constraint]] | None:
    """What CVXPY puts in the place of an atom with these real, affine arguments."""
    canonicalize = CANON_METHODS.get(type(node))
    return None if canonicalize is None else canonicalize(node, args, solver_context=_CONES)


def in_real_parts(node: Any, real: list[Any], imaginary: list[Any]) -> cp.Expression:
    """An atom of complex arguments, as an expression in their parts."""
    return COMPLEX_CANON_METHODS[type(node)](node, real, imaginary, {})[0]


def approximated(constraint: cp.Constraint, args: list[cp.Expression]) -> list[cp.Constraint]:
    """The cones by which CVXPY defines a quadrature of the relative entropy."""
    twin = constraint.copy(args)
    first, others = getattr(_QUADRATURES, f"{type(constraint).__name__}_canon")(twin, twin.args)
    return [first, *others]


def has_exact_second_order_form(power: Any) -> bool:
    return type(power).__name__ == "PowerApprox" and float(power.p_used) == power.p.value


def takes_geometric_means(atom: Any) -> bool:
    """Whether CVXPY puts the atom's argument under a root, as a factor."""
    kinds = {kind.__name__.lower().replace("_", "") for kind in type(atom).__mro__}
    if "power" in kinds or "pnorm" in kinds:
        return bool(getattr(atom.p, "value", atom.p) < 1)
    return "geomean" in kinds


def takes_quadratic_objective(solver: str) -> bool:
    return solver in SOLVER_MAP_CONIC and bool(SOLVER_MAP_CONIC[solver].supports_quad_obj())


def clarabel_settings(verbose: bool, options: dict[str, Any]) -> Any:
    return SOLVER_MAP_CONIC[cp.CLARABEL].parse_solver_opts(verbose, options)


def cones_of(solver: str, *, integer: bool) -> set[type]:
    """The kinds of constraint that an installed solver takes; none if it cannot take integers and there are some."""
    interface = SOLVER_MAP_CONIC.get(solver) or SOLVER_MAP_QP[solver]
    if integer and not interface.MIP_CAPABLE:
        return set()
    kinds = getattr(interface, "SUPPORTED_CONSTRAINTS", [])
    kinds = getattr(interface, "MI_SUPPORTED_CONSTRAINTS", kinds) if integer else kinds
    # From 1.9 on, most solvers take a semidefinite cone as a vector.
    return {cp.NonNeg} | {cp.PSD if kind.__name__ == "SvecPSD" else kind for kind in kinds}


def value_of_variable(variable: cp.Variable) -> Any:
    """`value` warns if the variable is sparse."""
    return variable.value if variable.sparse_idx is None else variable.value_sparse


def save_duals(constraint: cp.Constraint, duals: list[Array]) -> None:
    """In the shapes that a conic solver leaves. Some versions make a column of a second-order cone's vector."""
    if type(constraint) is cp.SOC and constraint.args[1].ndim == 1:
        constraint.save_dual_value(np.concatenate(duals, axis=None))
        constraint.dual_variables[0].save_value(duals[0])
        return
    for variable, dual in zip(constraint.dual_variables, duals, strict=False):
        variable.save_value(dual if dual.ndim else dual.item())


def solve_quietly(problem: cp.Problem, solver: str, verbose: bool, options: dict[str, Any]) -> Solution:
    """``problem.solve`` warns of a status, and to silence that would change the filters of every thread."""
    data, chain, inverse = problem.get_problem_data(solver, ignore_dpp=True, solver_opts=dict(options))
    found = chain.invert(chain.solve_via_data(problem, data, False, verbose, dict(options)), inverse)
    if found.status in (*cp.settings.SOLUTION_PRESENT, *cp.settings.INF_OR_UNB):
        problem.unpack(found)
    return found


def whole_entries(variable: cp.Variable) -> dict[str, Array]:
    """Where the ``"integer"`` entries, and the ``"boolean"`` ones, lie in the variable's columns, end to end."""
    boolean, integer = extract_mip_idx([variable])  # a list of indices is by axis up to 1.9, and by entry from 1.10
    return {"integer": np.array(integer, int).ravel(), "boolean": np.array(boolean, int).ravel()}


def register_atom(atom: type, canonicalize: Callable[..., Any]) -> None:
    """Teaches the conic reductions an atom, and which cones it needs."""
    CANON_METHODS[atom] = canonicalize
    for atoms in (cp.atoms.PSD_ATOMS, cp.atoms.EXP_ATOMS):
        if atom not in atoms:
            atoms.append(atom)


def canonical_log_det(matrix: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
    return log_det_canon(None, [matrix])


def solver_name(solver_context: Any) -> str:
    return str(getattr(solver_context, "solver_name", ""))
