"""The result of a model that holds no capacity term."""

from dataclasses import dataclass

from cvx_mimo._api.answer import Certified
from cvx_mimo.stored import stored_as


@stored_as("ModelResult")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModelResult(Certified):
    """What ``method="cgp"`` proved about a model that it solved as one cone program, in the units of its objective.

    Attributes:
        value: The objective at the variables' values. It is infinite if the model is infeasible or unbounded.
        upper_bound: If the objective is maximised, no feasible point attains more. Otherwise it is `value`.
        lower_bound: If it is minimised, no feasible point attains less. Otherwise it is `value`.
        status: The problem's, in CVXPY's words.
        iterations: What ``max_iters`` limits.
        algorithm: ``"interior-point"``, or the name of the solver whose answer was proven.
    """

    value: float
    upper_bound: float
    lower_bound: float
    status: str
    iterations: int
    algorithm: str

    def _facts(self) -> list[str]:
        gap = 0.0 if self.upper_bound == self.lower_bound else self.upper_bound - self.lower_bound
        return [self.status, f"value={self.value:.9g}", f"gap={gap:.1e}", f"iterations={self.iterations}"]
