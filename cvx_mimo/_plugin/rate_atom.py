"""The atom behind ``prob.rate``."""

from typing import Any

import cvxpy as cp
import scipy.sparse

from cvx_mimo._core.arrays import Array
from cvx_mimo._core.rate import Rate, rate_of_indefinite
from cvx_mimo._plugin import compat
from cvx_mimo._plugin.conic import conic_rate
from cvx_mimo.stored import stored_as


class ConcaveAtom(compat.Atom):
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


@stored_as("rate atom")
class UplinkRate(ConcaveAtom):
    """The (weighted) sum rate in nats, as a concave function of a formulation's variable."""

    def __init__(self, x: cp.Expression, formulation: Any) -> None:
        self.formulation = formulation
        super().__init__(x)

    def get_data(self) -> Any:
        return [self.formulation]

    def name(self) -> str:
        return f"sum_rate({self.args[0].name()})"

    def parameters(self) -> list[cp.Parameter]:
        return [*self.args[0].parameters(), *self.formulation.parameters]

    def is_atom_concave(self) -> bool:
        """The cone program is not linear in the channels, so CVXPY must not keep it while they can change."""
        return not (self.formulation.parameters and compat.dpp_scope_active())

    def numeric(self, values: list[Array]) -> float:
        self.formulation.refresh()
        data = self.formulation.data
        return rate_of_indefinite(
            data.H, data.weights, self.formulation.unit * self.formulation.coordinates.blocks(values[0])
        )

    def gradient(self, x: Array) -> Array:
        formulation = self.formulation
        formulation.refresh()
        Q = formulation.unit * formulation.coordinates.blocks(x)
        rate = Rate.at(formulation.data.H, formulation.data.weights, Q)
        return formulation.unit * formulation.coordinates.vector(rate.gradient)

    def _grad(self, values: list[Array]) -> list[Any]:
        return [scipy.sparse.csc_array(self.gradient(values[0])[:, None])]


def canonicalize_rate(
    rate: UplinkRate, args: list[cp.Expression], solver_context: Any = None
) -> tuple[cp.Expression, list[cp.Constraint]]:
    formulation = rate.formulation
    formulation.refresh()
    solver = compat.solver_name(solver_context)
    return conic_rate(args[0], formulation.data, formulation.coordinates, formulation.unit, solver)
