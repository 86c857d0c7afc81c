"""Every private CVXPY name that we use, and every difference between its versions."""

import copy
import importlib
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.wraps import hermitian_wrap as hermitian_wrap
from cvxpy.atoms.affine.wraps import skew_symmetric_wrap as skew_symmetric_wrap
from cvxpy.atoms.affine.wraps import symmetric_wrap as symmetric_wrap
from cvxpy.atoms.atom import Atom as Atom
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.lin_ops.lin_utils import ID_COUNTER, get_id
from cvxpy.problems.problem import Cache
from cvxpy.problems.problem import SolverStats as SolverStats
from cvxpy.reductions.complex2real.canonicalizers import CANON_METHODS as COMPLEX_CANON_METHODS
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.reductions.dcp2cone.canonicalizers.log_det_canon import log_det_canon
from cvxpy.reductions.matrix_stuffing import extract_mip_idx
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers.defines import INSTALLED_SOLVERS as INSTALLED_SOLVERS
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC, SOLVER_MAP_QP
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem
from cvxpy.utilities.scopes import dpp_scope_active as dpp_scope_active
from cvxpy.utilities.solver_context import SolverInfo

from cvx_mimo._core.arrays import Array

_NO_OBJECTIVE = cp.Maximize(0)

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


def nodes_inside(root: Any) -> Iterator[Any]:
    """Every node under an expression, a constraint or a problem, once."""
    pending, seen = [root], set()
    while pending:
        node = pending.pop()
        if id(node) not in seen:
            seen.add(id(node))
            if isinstance(node, list):
                pending += node
            else:
                yield node
                pending += [*node.args, node.f] if isinstance(node, PERSPECTIVE) else node.args


def index_key(node: Any) -> tuple[slice, ...]:
    """The slices that an `index` node takes. CVXPY writes "down to the start" as a stop of −1."""
    return tuple(slice(s.start, None if s.stop is None or s.stop < 0 else s.stop, s.step) for s in node.key)


def bare_variable(expression: cp.Expression) -> cp.Variable | None:
    """The variable, if `expression` is one with nothing but zeros added, as in ``Q >> 0``."""
    found = None
    for node in expression.args if type(expression) is AFFINE_ATOMS["AddExpression"] else [expression]:
        if found is None and type(node) is cp.Variable:
            found = node
            continue
        while type(node).__name__ in ("NegExpression", "Promote"):
            node = node.args[0]
        if (
            type(node) is not cp.Constant
            or type(node.value) not in (np.ndarray, np.float64)
            or np.count_nonzero(node.value)
        ):
            return None
    return found if found is not None and found.shape == expression.shape else None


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


def copy_value(source: cp.Variable, target: cp.Variable) -> None:
    target._value = source._value


def multiplier_of(constraint: cp.Constraint) -> Any:
    """The dual of the constraint as it is stated, which `at_most` shows in other units."""
    (dual,) = constraint.dual_variables
    return dual.value * dual.unit if type(dual) is _ScaledDual else dual.value


def save_duals(constraint: cp.Constraint, duals: list[Array]) -> None:
    """In the shapes that a conic solver leaves. Some versions make a column of a second-order cone's vector."""
    if type(constraint) is cp.SOC and constraint.args[1].ndim == 1:
        constraint.save_dual_value(np.concatenate(duals, axis=None))
        constraint.dual_variables[0].save_value(duals[0])
        return
    for variable, dual in zip(constraint.dual_variables, duals, strict=False):
        variable.save_value(dual if dual.ndim else dual.item())


def within_bounds(variable: cp.Variable, value: Array) -> Array:
    """The nearest value with the variable's signs, and within any bounds that are arrays."""
    has = variable.attributes
    lower, upper = 0 if has["nonneg"] or has["pos"] else -np.inf, 0 if has["nonpos"] or has["neg"] else np.inf
    value = np.clip(value, lower, upper)
    if has["bounds"] is not None and all(isinstance(bound, np.ndarray | float | int) for bound in variable.bounds):
        value = np.clip(value, *variable.bounds)
    return np.asarray(value)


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


class ConcaveAtom(Atom):
    """What our rates have in common."""

    def shape_from_args(self) -> tuple[int, ...]:
        return ()

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False

    def is_atom_convex(self) -> bool:
        return False

    def is_atom_concave(self) -> bool:
        return True

    def is_incr(self, idx: int) -> bool:
        return False

    def is_decr(self, idx: int) -> bool:
        return False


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


class LazyProblem(cp.Problem):
    """A Problem that asks `_state` for its objective and constraints only when someone reads them."""

    def __init__(self) -> None:
        super().__init__(_NO_OBJECTIVE)
        del self._objective, self._constraints, self.args

    def _state(self) -> tuple[cp.Maximize, list[cp.Constraint]]:
        raise NotImplementedError

    def __getattr__(self, name: str) -> Any:
        if name not in ("_objective", "_constraints", "args"):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        self._objective, self._constraints = self._state()
        self.args = [self._objective, self._constraints]
        return getattr(self, name)

    @property
    def solution(self) -> Solution | None:
        return self._solution or (self.status and solution_of(self, self.variables()))

    def __getstate__(self) -> dict[str, Any]:
        # A cached solver cannot be pickled, and the ids in a cached program do not fit a deep copy.
        return self.__dict__ | {"_cache": Cache(), "_solver_cache": {}, "_solution": None, "_last_id": get_id()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # In another process, new variables would otherwise be given the ids of ours.
        ID_COUNTER.count = max(ID_COUNTER.count, state.pop("_last_id"))
        self.__dict__.update(state)

    def __deepcopy__(self, memo: dict[Any, Any]) -> "LazyProblem":
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        for node in memo.values():  # these hold the ids from before the copy, and crash the next conic solve
            if isinstance(node, cp.Expression):
                for name in [name for name in vars(node) if name.endswith("canonical_form")]:
                    delattr(node, name)
        return twin

    def copy(self, args: Any = None, id_objects: Any = None) -> cp.Problem:
        if args is not None:
            return cp.Problem(*args)
        twin = object.__new__(type(self))
        twin.__setstate__(self.__getstate__())
        return twin


def record(
    problem: cp.Problem, status: str, value: float, stats: SolverStats, variables: Iterable[cp.Variable] | None = None
) -> None:
    """Finishes a solve whose variables and duals are already in place.

    `Problem.unpack` would evaluate the objective again, slowly, and at low SNR wrongly.
    """
    problem._status, problem._value, problem._solver_stats = status, value, stats
    problem._compilation_time, problem._solve_time = stats.setup_time, stats.solve_time
    problem._solution = None if variables is None else solution_of(problem, variables)


def solution_of(problem: cp.Problem, variables: Iterable[cp.Variable]) -> Solution:
    stats = problem.solver_stats
    attributes = {name: getattr(stats, name) for name in ("solve_time", "setup_time", "num_iters")}
    primal = {variable.id: variable.value for variable in variables}
    dual = {constraint.id: constraint.dual_value for constraint in problem.constraints}
    return Solution(
        problem.status, problem.value, primal, dual, attributes | {cp.settings.EXTRA_STATS: stats.extra_stats}
    )


@contextmanager
def values_kept(variables: list[cp.Variable]) -> Iterator[None]:
    values = [variable._value for variable in variables]
    try:
        yield
    finally:
        for variable, value in zip(variables, values, strict=True):
            variable._value = value


class _ScaledDual(cp.Variable):
    unit = 1.0

    def save_value(self, value: Any, *args: Any, **kwargs: Any) -> None:
        super().save_value(None if value is None else value / self.unit, *args, **kwargs)


def at_most(shares: cp.Expression, limit: Any, unit: float) -> cp.Constraint:
    """``unit * shares <= limit`` as far as its dual goes, but well scaled for the solver whatever the unit."""
    constraint = shares <= limit / unit
    constraint.dual_variables = [_ScaledDual(constraint.shape)]
    constraint.dual_variables[0].unit = unit
    return constraint
