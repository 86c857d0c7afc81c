"""The last step before any status: tests of an answer on the user's own expressions.

Every value here comes from `Evaluation`, and so from CVXPY. The compiler and the recogniser only make claims, so a
misreading by either can cost a status, but cannot give a false one.

A cone program's own certificate proves a status of that program. `maps_hold` carries it over to the model, by holding
the program's rows to the expressions that they stand for. The engine's proof is about arrays. `rates_are_optimal`
carries that over, by testing the conditions of optimality in the user's own covariance variables.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvx_mimo._core.arrays import Array, finite, hermitian_part, squared
from cvx_mimo._core.hermitian import deficit
from cvx_mimo._core.projection import compose
from cvx_mimo._plugin.compile.compiler import Compiler
from cvx_mimo._plugin.constraints import SENSES, breach, excess_of, multiplier, sides_of, sign_in_lagrangian
from cvx_mimo._plugin.evaluation import Evaluation, definite_inverse
from cvx_mimo._plugin.nodes import Values
from cvx_mimo._plugin.rate_atom import UplinkRate

ACCURACY = 1e-7
"""What a model's rows and duals can be held to in double precision, however small `tol` is."""

SAME_ROW = 1e-11  # of its terms: two ways to evaluate one affine expression differ only by rounding
ROUNDING = 100 * np.finfo(float).eps


class Tangent(NamedTuple):
    """A claim about a node that is a rate. It lies under its tangent, even if that is tilted by a `ratio`.

    With n the side of a log_det, ``f(Q′) ≤ f(Q) + ratio · ⟨∇f, Q′ − Q⟩ + n (ratio − 1 − log ratio)``.

    Attributes:
        weight: What the Lagrangian gains from each entry; None if the node is only in a linear objective.
    """

    node: Any
    ratio: Array | float = 1.0
    weight: Array | None = None


def maps_hold(compiler: Compiler, units: Array) -> bool:
    """Whether each expression in a cone has its map's value, at a random point with columns of these sizes."""
    x = units * np.random.default_rng(0).uniform(-1, 1, len(units))
    evaluation = Evaluation({key: own.at(x) for key, (_, own) in compiler.inputs.items()})
    for node, own in compiler.outputs:
        expected, found = evaluation.value(node), own.at(x)
        with np.errstate(invalid="ignore"):  # a bound may be infinite
            error = np.where(expected == found, 0, np.abs(expected - found))
        holds = np.all(error <= SAME_ROW * own.terms(x)) or np.all(error <= SAME_ROW * evaluation.terms(node))
        if not holds:
            return False
    return True


class Written(NamedTuple):
    """A constraint with a sense: the expression that it compares with zero, that one's value, and the dual."""

    constraint: Any
    sense: str
    side: Any
    value: Array
    dual: Array

    @classmethod
    def each(cls, constraints: Iterable[cp.Constraint], evaluation: Evaluation) -> list["Written"]:
        sides = [(each, sides_of(each)[0]) for each in constraints if type(each) in SENSES]
        return [cls(each, SENSES[type(each)], side, evaluation.value(side), multiplier(each)) for each, side in sides]


def slacks_are_worth_at_most(allowance: float, written: Sequence[Written], evaluation: Evaluation) -> bool:
    """At their duals, and beyond rounding. That much of a gap is still open."""
    inequalities = [each for each in written if each.sense != "=="]
    worths = [
        abs(np.vdot(dual, finite(value)).real) if sense == ">>" else np.abs((dual.conj() * finite(value)).real).sum()
        for _, sense, _, value, dual in inequalities
    ]
    if sum(worths) <= allowance:
        return True
    roundings = [ROUNDING * (np.abs(each.dual) * evaluation.terms(each.side)).sum() for each in inequalities]
    return bool(np.subtract(worths, roundings).clip(0).sum() <= allowance)


def _all_hold(written: Sequence[Written], evaluation: Evaluation, accuracy: float) -> bool:
    """The sizes of a constraint's terms take another pass, so they are found only where its value leaves a doubt."""
    doubtful = [each for each in written if each.sense != ">>" and not _holds_but_for_rounding(each, evaluation)]
    for cones in _by_shape([each for each in written if each.sense == ">>"]):
        values = hermitian_part(np.array([each.value for each in cones]))
        if not np.all(deficit(values, np.abs(values.diagonal(axis1=-2, axis2=-1))) <= accuracy):
            doubtful += cones
    return all(breach(each.constraint, evaluation) <= accuracy for each in doubtful)


def _holds_but_for_rounding(written: Written, evaluation: Evaluation) -> bool:
    constraint, sense, _, value, _ = written
    excess = excess_of(constraint, sense, value)
    return bool(np.all(excess <= ROUNDING * finite(np.abs(evaluation.value(constraint.args[0])))))


def _by_shape(written: Sequence[Written]) -> Iterable[list[Written]]:
    groups: dict[tuple[int, ...], list[Written]] = {}
    for each in written:
        groups.setdefault(each.value.shape, []).append(each)
    return groups.values()


def rates_are_optimal(
    objective: cp.Expression,
    sign: float,
    constraints: Sequence[cp.Constraint],
    tangents: Mapping[int, Tangent],
    probe: Values,
    claim: "Claim",
) -> bool:
    """Whether the point is feasible and has the claimed value, and no other covariances raise the Lagrangian.

    With each rate replaced by its tangent, the Lagrangian is linear in the covariances. Its change along one random
    `probe` of them is zero just if its gradient is.
    """
    evaluation = Evaluation(claim.given)
    error = abs(evaluation.value(objective).real.item() - claim.value)
    if not (error <= claim.allowance or error <= claim.allowance + ACCURACY * evaluation.size(objective).item()):
        return False
    written = Written.each(constraints, evaluation)
    if not _all_hold(written, evaluation, claim.accuracy):
        return False
    is_whole_model = any(tangent.weight is None for tangent in tangents.values())
    if is_whole_model and not evaluation.variable_keys <= probe.keys():
        return False

    changes, parts, gap, condition = dict(probe), [], 0.0, 1.0
    for key, (node, ratio, weight) in tangents.items():
        slope, side, own_condition = _slope(node, evaluation, evaluation.change(node.args[0], changes))
        condition = max(condition, own_condition)
        changes[key] = ratio * slope if weight is None else None
        if weight is not None:
            parts.append(np.ravel(weight.clip(0) * ratio * slope))
            gap += float(np.sum(weight * side * (ratio - 1 - np.log(ratio))))
    parts.append(np.ravel(sign * evaluation.change(objective, changes).real))
    parts += _changes_of_constraints(written, evaluation, changes)
    other_sides = [side for each in constraints if type(each) not in SENSES for side in each.args]
    if any(evaluation.change(side, changes).any() for side in other_sides):
        return False
    every_part = np.concatenate(parts)
    is_flat = abs(every_part.sum()) <= (claim.accuracy + ROUNDING * condition) * np.sqrt(squared(every_part).sum())
    return bool(is_flat) and slacks_are_worth_at_most(claim.allowance - gap, written, evaluation)


class Claim(NamedTuple):
    """An objective's `value`, the gap that counts as closed, and how accurately rows and duals must hold.

    Attributes:
        given: The values of the nodes that CVXPY could evaluate only by another solve.
    """

    value: float
    allowance: float
    accuracy: float
    given: Values


def _slope(node: Any, evaluation: Evaluation, change: Array) -> tuple[Array, float, float]:
    """A rate's derivative along a `change` of its argument; the n of `Tangent`; and how much rounding grows."""
    argument = evaluation.value(node.args[0])
    if type(node) is UplinkRate:
        data = node.formulation.data
        return node.gradient(argument) @ change, data.channels.most_weighted_streams(data.weights), 1.0
    if type(node) is cp.log_det:
        inverse = definite_inverse(argument)
        return np.sum(inverse.conj() * change).real, len(inverse), float(np.abs(inverse * argument).sum())
    return change.real / (argument.real + (type(node) is cp.log1p)), 1.0, 1.0


def _changes_of_constraints(written: Sequence[Written], evaluation: Evaluation, changes: dict[int, Any]) -> list[Array]:
    """In the Lagrangian, entry by entry, at the nearest duals that lie in their cones."""
    parts = []
    for constraint, sense, side, _, dual in written:
        if sense != ">>":
            nearest = dual if sense == "==" else np.maximum(dual.real, 0)
            move = evaluation.change(side, changes)
            parts.append(np.ravel(sign_in_lagrangian(constraint) * (nearest.conj() * move).real))
    for cones in _by_shape([each for each in written if each.sense == ">>"]):
        moves = np.array([evaluation.change(each.side, changes) for each in cones])
        levels, axes = np.linalg.eigh(hermitian_part(np.array([each.dual for each in cones])))
        parts.append(np.ravel((compose(axes, levels.clip(0)).conj() * moves).real))
    return parts
