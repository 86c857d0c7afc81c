"""Reads how covariances appear outside their rates, without yet asking what for."""

import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo._plugin.recognise.affine import Affine
from cvx_mimo._plugin.recognise.matching import MATCH_TOL, require
from cvx_mimo._plugin.recognise.standard_constraint import StandardConstraint
from cvx_mimo._plugin.recognise.uplink import Uplink


class ModelRows:
    """Every scalar outside the rates that depends on covariances, as a *row* ``Σ price · tr Q_k + other terms``.

    Rows are numbered through all the expressions. A *limit* is a row of an inequality or an equality that has no other
    inputs, and says ``Σ price · tr Q_k ≤ bound`` or ``=``.

    Attributes:
        rows: The row of each *summand* whose price is not zero, in rising order.
        block_indices: The k of each summand.
        prices: For each summand.
        matrices: If some row of a single link is not a price times its trace: the A of each ``tr(A Q)``.
        is_limit: For each row, as are `bounds` and `is_equality`.
        widths: The number of summands in the row.
    """

    def __init__(self, uplink: Uplink, objective: Affine) -> None:
        self._uplink, blocks, layout = uplink, uplink.blocks, uplink.layout
        holders = [(objective, None), *((constraint.affine, constraint) for constraint in uplink.remaining)]
        holders = [holder for holder in holders if not layout.spans.keys().isdisjoint(holder[0].inputs)]
        starts = np.cumsum([0, *(affine.root.size for affine, _ in holders)]).tolist()
        spans = zip(holders, map(slice, starts, starts[1:]), strict=False)
        self._spans = {constraint: rows for (_, constraint), rows in spans if constraint is not None}
        is_open = self._read_bounds(starts[-1])

        J = layout.jacobians([affine for affine, _ in holders])
        require(np.isfinite(J.data).all() and blocks.hold_all_of(J))
        rows, block_indices, prices, matrices = blocks.prices(J)
        kept = (is_open & (self.bounds != np.inf))[rows]
        self.rows, self.block_indices, self.prices = rows[kept], block_indices[kept], prices[kept]
        self.matrices = None if matrices is None else matrices[kept]
        self.widths = np.bincount(self.rows, minlength=len(is_open))

        holds = np.where(self.is_equality, self.bounds == 0, self.bounds >= 0)
        self._is_accounted_for = ~is_open | (self.is_limit & (self.widths == 0) & holds)

    def take(self, rows: Array) -> None:
        """Notes that a term keeps these limits."""
        self._is_accounted_for[rows] = True

    def rest(self) -> list[StandardConstraint]:
        """The constraints that no term accounts for. None may be accounted for in part."""
        is_taken = {constraint: self._is_accounted_for[rows] for constraint, rows in self._spans.items()}
        require(all(taken.all() or not taken.any() for taken in is_taken.values()))
        return [each for each in self._uplink.remaining if each not in is_taken or not is_taken[each].all()]

    def add_duals(self, duals: Array) -> None:
        """Hands one for each row on to the constraints."""
        for constraint, rows in self._spans.items():
            if duals[rows].any():
                constraint.add_row_duals(duals[rows], ...)

    def _read_bounds(self, count: int) -> Array:
        """Returns a mask of the rows that do not define a block."""
        self.bounds, self.is_equality, is_open = np.full(count, np.nan), np.zeros(count, bool), np.ones(count, bool)
        for constraint, rows in self._spans.items():
            affine, is_open[rows] = constraint.affine, self._uplink.remaining[constraint]
            if constraint.sense == "==":  # a trace is real, although CVXPY calls it complex
                sample = self._uplink.layout.at_test_point(affine)
                require(np.all(np.abs(sample.imag) <= MATCH_TOL * np.abs(sample)))
            if self._uplink.is_on_covariances_only(constraint):
                self.bounds[rows] = -affine.offset.real.ravel() + 0.0  # adding zero turns −0.0 into 0.0
                self.is_equality[rows] = constraint.sense == "=="
        require(not np.any(self.is_equality & np.isinf(self.bounds)))
        self.is_limit = ~np.isnan(self.bounds)
        return is_open
