"""The user's constraints as a proof sees them: their sense, their breach at a point, and their duals."""

from typing import Any, Literal

import cvxpy as cp
import numpy as np

from cvx_mimo._core.arrays import Array, hermitian_part
from cvx_mimo._core.hermitian import deficit
from cvx_mimo._plugin import compat
from cvx_mimo._plugin.evaluation import Evaluation
from cvx_mimo._plugin.nodes import bare_variable
from cvx_mimo._plugin.scaled_dual import multiplier_of

Sense = Literal["<=", "==", ">>", "other"]

SENSES: dict[type, Sense] = {
    cp.constraints.Inequality: "<=",
    cp.constraints.NonPos: "<=",
    cp.constraints.NonNeg: "<=",
    cp.constraints.Equality: "==",
    cp.constraints.Zero: "==",
    cp.constraints.PSD: ">>",
}

TINY = 1e-300  # keeps a division by zero finite


def sides_of(constraint: Any) -> list[Any]:
    """The one expression that a constraint with a sense compares with zero, or each argument of another cone."""
    if type(constraint) is cp.PSD:
        variable = bare_variable(constraint.args[0])
        return [constraint.args[0] if variable is None else variable]
    return [constraint.expr] if type(constraint) in SENSES else list(constraint.args)


def excess_of(constraint: Any, sense: str, value: Array) -> Array:
    """How far each entry of an equality or an inequality is on the wrong side."""
    return np.abs(value) if sense == "==" else -sign_in_lagrangian(constraint) * value.real


def breach(constraint: Any, evaluation: Evaluation) -> float:
    """How far a point is from meeting a constraint, in the row where that is most, as a share of the row's terms."""
    sense, sides = SENSES.get(type(constraint), "other"), sides_of(constraint)
    value, terms = evaluation.value(sides[0]), evaluation.terms(sides[0])
    if not value.size:
        return 0.0
    with np.errstate(all="ignore"):
        if sense == ">>":
            excess, terms = deficit(hermitian_part(value), terms.diagonal(axis1=-2, axis2=-1)), np.ones(())
        elif sense == "other":  # a cone has one size for all its entries
            excess = constraint.copy([cp.Constant(evaluation.value(side)) for side in sides]).violation()
            terms = np.max([evaluation.terms(side).max() for side in sides])
        else:
            excess = excess_of(constraint, sense, value)
        worst = np.max(np.maximum(excess, 0) / np.maximum(terms, TINY))
    return np.inf if np.isnan(worst) else float(worst)


def sign_in_lagrangian(constraint: Any) -> int:
    """Of ``⟨dual, expression⟩``, when the objective is maximised."""
    return 1 if type(constraint) in (cp.PSD, cp.NonNeg) else -1


def multiplier(constraint: Any) -> Array:
    """The dual that has been written, without the factor that some versions of CVXPY give a complex cone."""
    dual = np.asarray(multiplier_of(constraint))
    if compat.COMPLEX_PSD_DUAL != 1 and type(constraint) is cp.PSD and constraint.args[0].is_complex():
        return dual / compat.COMPLEX_PSD_DUAL
    return dual


def clear_dual(constraint: cp.Constraint) -> None:
    for variable in constraint.dual_variables:
        variable.save_value(None)
