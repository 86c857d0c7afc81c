"""The atom behind ``prob.rate``."""

from typing import Any

import cvxpy as cp
import scipy.sparse

from cvx_mimo._inputs.numbers import Array
from cvx_mimo._model.rate import Rate, rate_of_indefinite
from cvx_mimo._plugin import compat
from cvx_mimo._plugin.conic import conic_rate


class UplinkRate(compat.ConcaveScalar):
    """The (weighted) sum rate in nats, as a concave function of the pieces' variable."""

    def __init__(self, x: cp.Expression, pieces: Any) -> None:
        self.pieces = pieces
        super().__init__(x)

    def get_data(self) -> Any:
        return [self.pieces]

    def name(self) -> str:
        return f"sum_rate({self.args[0].name()})"

    def numeric(self, values: list[Array]) -> float:
        data = self.pieces.data
        return rate_of_indefinite(data.H, data.weights, self.pieces.unit * self.pieces.coordinates.blocks(values[0]))

    def _grad(self, values: list[Array]) -> list[Any]:
        pieces = self.pieces
        rate = Rate.at(pieces.data.H, pieces.data.weights, pieces.unit * pieces.coordinates.blocks(values[0]))
        return [scipy.sparse.csc_array(pieces.unit * pieces.coordinates.vector(rate.gradient)[:, None])]


def canonicalize_rate(
    rate: UplinkRate, args: list[cp.Expression], solver_context: Any = None
) -> tuple[cp.Expression, list[cp.Constraint]]:
    pieces = rate.pieces
    return conic_rate(args[0], pieces.coordinates, pieces.unit, pieces.data.weights, compat.solver_name(solver_context))
