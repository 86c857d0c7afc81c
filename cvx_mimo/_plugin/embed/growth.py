"""Watches a master whose point keeps growing, and decides whether the objective has no bound."""

import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo._plugin.embed.certificate import Certifier
from cvx_mimo._plugin.embed.master import Proposal
from cvx_mimo._plugin.embed.subproblem import Subproblem

STRIDE = 5.0
"""A step of more units than this is growth, and no longer the settling of a point."""

LAGGING = 0.2
"""An entry that moves by less than this share of the longest step, in units, may be no part of a ray."""

DECADES = 30
"""Of growth along a direction that costs nothing, after which the objective's trend is taken to last."""

STEADY = 0.9  # a logarithm gains as much from each decade as from the one before; a bounded function gains less


class Growth:
    """The strides of one run of rounds.

    Attributes:
        unlimited: A mask of the terms' entries that have been shown to have no limit, and so get no cuts.
        remark: Where the objective was last seen to improve, if that was past any sense.
    """

    def __init__(self, certifier: Certifier, subproblem: Subproblem, term_columns: Array, first_units: Array) -> None:
        self._certifier, self._subproblem, self._term_columns = certifier, subproblem, term_columns
        self._first_units = first_units
        self.unlimited = np.zeros(len(term_columns), bool)
        self.remark = ""
        self._free_direction: Array | None = None
        self._trend: list[tuple[float, float]] = []  # decades of growth, and the cost there

    @property
    def is_free(self) -> bool:
        """Whether nothing in the rest would stop the last stride."""
        return self._free_direction is not None

    @property
    def has_run_away(self) -> bool:
        return self.is_free and self._trend[-1][0] > DECADES

    def shows_no_bound(self, proposal: Proposal, units: Array, at_ceiling: bool) -> bool:
        """Takes in one round. If the answer is True, the model is unbounded provided that it has a point at all."""
        longest = np.abs(proposal.step).max()
        if longest > STRIDE:
            decades = np.log10(np.max(np.abs(proposal.x) / self._first_units) + 1)
            self._trend.append((decades, float(self._certifier.program.cost @ proposal.x)))
            self._free_direction = self._recession(proposal.step * units, np.abs(proposal.step) < LAGGING * longest)
        if at_ceiling:
            self.remark = "the objective still improves at an SNR of 160 dB"
        if self._free_direction is None:
            return False
        if self._certifier.slope(self._free_direction) < -self._certifier.accuracy:
            return True
        if at_ceiling:
            self.unlimited |= self._subproblem.freed_by(self._free_direction[self._term_columns] > 0)
        if not self.has_run_away:
            return False
        self.remark = self.remark or f"the objective still improves when a variable has grown by {DECADES} decades"
        decades, costs = np.array(self._trend).T
        early, middle, late = np.interp(decades[-1] * np.array([1, 2, 3]) / 3, np.maximum.accumulate(decades), costs)
        return bool(middle - late >= STEADY * (early - middle) > 0)

    def _recession(self, direction: Array, is_lagging: Array) -> Array | None:
        """Of the terms' entries, only those that have no limit may take part. A rate lags any power by far."""
        terms = direction[self._term_columns]
        may_grow = self._subproblem.open_ended | self.unlimited
        direction[self._term_columns] = np.where(may_grow, terms.clip(0), 0)
        return self._certifier.recession(direction, is_lagging)
