"""Random larger models whose answers are known without the package's solver.

One recipe writes each model twice. The *subject* is in mixed units and holds the package's capacity terms. The *twin*
is well scaled and holds only CVXPY's own atoms; Clarabel solves it twice, and a doubtful draw is replaced.
"""

import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from larger_models.families import FAMILIES
from larger_models.model import Model
from larger_models.truth import UnreliableTwin, score, solve_twin
from larger_models.verdicts import add_ray

__all__ = ["FAMILIES", "Case", "case_of", "draw", "draw_from"]


@dataclass(frozen=True)
class Case:
    """An unsolved problem and the truth about it.

    Attributes:
        value: The optimum, or ±∞ as CVXPY reports it.
        scale: What an error in the value is relative to: the sum of the sizes of the objective's terms at the optimum,
            and at least a tenth of the main term's usual size.
        redraws: Why each earlier draw for this seed was replaced.
        objective_unit: Turns the twin's cost into the objective. It is negative under `Maximize`.
    """

    problem: cp.Problem
    status: str
    value: float
    scale: float
    family: str
    description: str
    redraws: tuple[str, ...]
    model: Model
    objective_unit: float

    def score(self):
        """Once solved: the objective at the variables' values, and their worst violation in well-scaled units."""
        with warnings.catch_warnings(action="ignore"):
            cost, violation = score(self.model, self.problem)
        return self.objective_unit * cost, violation


def draw(seed):
    return draw_from(FAMILIES, Model, build, seed)


def draw_from(families, new_model, build, seed):
    """The family depends on the seed alone, so that redraws leave the shares as they are."""
    shares = [family.share for family in families.values()]
    name = str(np.random.default_rng(seed).choice(list(families), p=shares))
    redraws = []
    while True:
        model = new_model(np.random.default_rng([seed, len(redraws) + 1]))
        try:
            with warnings.catch_warnings(action="ignore"):
                return build(name, families[name], model, tuple(redraws))
        except UnreliableTwin as doubt:
            redraws.append(str(doubt))


def build(name, family, model, redraws):
    net = family.build(model)
    cost, scale = solve_twin(model)
    if np.isinf(cost) != (family.status == cp.INFEASIBLE):
        raise UnreliableTwin("not the status that was built")
    # No conic solver can certify a logarithm's growth. The twin shows that the rest is feasible, which is enough.
    if family.status == cp.UNBOUNDED:
        add_ray(model, net)
        cost = -np.inf
    elif family.status == cp.INFEASIBLE and model.chance(0.1):
        add_ray(model, net)
    return case_of(model, name, family.status, cost, scale, redraws)


def case_of(model, family, status, cost, scale, redraws):
    """`cost` and `scale` are the twin's."""
    problem, unit = model.subject()
    description = "; ".join(model.ingredients)
    return Case(problem, status, unit * cost, abs(unit) * scale, family, description, redraws, model, unit)
