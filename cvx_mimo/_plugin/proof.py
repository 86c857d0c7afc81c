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

from cvx_mimo._core.arrays import Array, finite, herm, hermitian_part, squared
from cvx_mimo._plugin.compile.compiler import Compiler
from cvx_mimo._plugin.constraints import SENSES, breach, multiplier, sides_of, sign_in_lagrangian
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


def slackness(constraints: Iterable[cp.Constraint], evaluation: Evaluation) -> float:
    """What the constraints' slacks are worth at their duals, beyond rounding. That much of a gap is still open."""
    total = 0.0
    for constraint in constraints:
        if SENSES.get(type(constraint)) in ("<=", ">>"):
            (side,), dual = sides_of(constraint), multiplier(constraint)
            products = (dual.conj() * finite(evaluation.value(side))).real
            worth = abs(products.sum()) if type(constraint) is cp.PSD else np.abs(products).sum()
            total += max(worth - ROUNDING * (np.abs(dual) * evaluation.terms(side)).sum(), 0)
    return total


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
    is_attained = abs(evaluation.value(objective).real.item() - claim.value)
    is_attained = is_attained <= claim.allowance + ACCURACY * evaluation.size(objective).item()
    if not is_attained or any(
        breach(each, evaluation) > claim.accuracy for each in constraints if type(each) in SENSES
    ):
        return False
    is_whole_model = any(tangent.weight is None for tangent in tangents.values())
    if is_whole_model and not evaluation.variable_keys <= probe.keys():
        return False

    changes, parts, gap, condition = dict(probe), [], slackness(constraints, evaluation), 1.0
    for key, (node, ratio, weight) in tangents.items():
        slope, side, own_condition = _slope(node, evaluation, evaluation.change(node.args[0], changes))
        condition = max(condition, own_condition)
        changes[key] = ratio * slope if weight is None else None
        if weight is not None:
            parts.append(np.ravel(weight.clip(0) * ratio * slope))
            gap += float(np.sum(weight * side * (ratio - 1 - np.log(ratio))))
    parts.append(np.ravel(sign * evaluation.change(objective, changes).real))
    parts += _changes_of_constraints(constraints, evaluation, changes)
    every_part = np.concatenate(parts)
    is_flat = abs(every_part.sum()) <= (claim.accuracy + ROUNDING * condition) * np.sqrt(squared(every_part).sum())
    return bool(is_flat and gap <= claim.allowance)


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


def _changes_of_constraints(
    constraints: Sequence[cp.Constraint], evaluation: Evaluation, changes: dict[int, Any]
) -> list[Array]:
    """In the Lagrangian, entry by entry, at the nearest duals that lie in their cones."""
    parts, matrices = [], {}  # type: ignore[var-annotated]
    for constraint in constraints:
        moves = [evaluation.change(side, changes) for side in sides_of(constraint)]
        sense = SENSES.get(type(constraint))
        if not any(move.any() for move in moves):
            continue
        if sense is None:
            parts.append(np.full(1, np.nan))
        elif sense == ">>":
            matrices.setdefault(moves[0].shape, []).append((multiplier(constraint), moves[0]))
        else:
            dual = multiplier(constraint) if sense == "==" else np.maximum(multiplier(constraint).real, 0)
            parts.append(np.ravel(sign_in_lagrangian(constraint) * (dual.conj() * moves[0]).real))
    for pairs in matrices.values():
        duals, stacked = map(np.array, zip(*pairs, strict=True))
        levels, axes = np.linalg.eigh(hermitian_part(duals))
        parts.append(np.ravel((((axes * levels.clip(0)[..., None, :]) @ herm(axes)).conj() * stacked).real))
    return parts
