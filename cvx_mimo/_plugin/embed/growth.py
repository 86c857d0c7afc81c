"""Watches a master whose point keeps growing, and decides whether the objective has no bound."""

import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo._plugin.embed.evidence import Evidence
from cvx_mimo._plugin.embed.master import Proposal
from cvx_mimo._plugin.embed.subproblem import Subproblem

STRIDE = 5.0
"""A step of more units than this is growth, and no longer the settling of a point."""

LAGGING = 0.2
"""An entry that moves by less than this share of the longest step, in units, may be no part of a ray."""

DECADES = 30
"""Of growth along a direction that costs nothing, after which no optimum is expected."""

MOST_DECADES = 100  # of any growth: the squares of such numbers will soon overflow


class Growth:
    """The strides of one run of rounds.

    Attributes:
        unlimited: A mask of the terms' entries that have been shown to have no limit, and so get no cuts.
        free_direction: The last stride that nothing in the rest would stop.
        is_free: Whether that was the last stride of all.
        remark: Where the objective was last seen to improve, if that was past any sense.
    """

    def __init__(self, evidence: Evidence, subproblem: Subproblem, term_columns: Array, first_units: Array) -> None:
        self._evidence, self._subproblem, self._term_columns = evidence, subproblem, term_columns
        self._first_units = first_units
        self.unlimited = np.zeros(len(term_columns), bool)
        self.remark = ""
        self.free_direction: Array | None = None
        self.is_free, self._decades = False, 0.0

    @property
    def has_run_away(self) -> bool:
        return self._decades > (DECADES if self.is_free else MOST_DECADES)

    def shows_no_bound(self, proposal: Proposal, units: Array, at_ceiling: bool) -> bool:
        """Takes in one round. If the answer is True, the model is unbounded provided that it has a point at all."""
        longest = np.abs(proposal.step).max()
        if longest > STRIDE:
            self._decades = np.log10(np.max(np.abs(proposal.x) / self._first_units) + 1)
            direction = self._recession(proposal.step * units, np.abs(proposal.step) < LAGGING * longest)
            self.is_free = direction is not None
            self.free_direction = direction if self.is_free else self.free_direction
        if at_ceiling:
            self.remark = "the objective still improves at an SNR of 160 dB"
        if self.free_direction is None:
            return False
        if self._evidence.is_ray(self.free_direction):
            return True
        if at_ceiling:
            self.unlimited |= self._subproblem.freed_by(self.free_direction[self._term_columns] > 0)
        if self.has_run_away and not self.remark:
            self.remark = f"the objective still improves when a variable has grown by {DECADES} decades"
        return False

    def _recession(self, direction: Array, is_lagging: Array) -> Array | None:
        """Of the terms' entries, only those that have no limit may take part. A rate lags any power by far."""
        terms = direction[self._term_columns]
        may_grow = self._subproblem.open_ended | self.unlimited
        direction[self._term_columns] = np.where(may_grow, terms.clip(0), 0)
        return self._evidence.of_rays.recession(direction, is_lagging)
