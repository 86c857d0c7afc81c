"""Sorts one term's rows into its total power, its caps, and any other limits.

A term's power is ``Σ cost_k · tr Q_k``, where each cost is 1 for a plain budget. A *total* is a row that is a multiple
of that sum; only a total may hold other variables or other terms. A *cap* is an upper limit on one user's part of the
sum, over all tones.
"""

from typing import NamedTuple

import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo._plugin.recognise.matching import MATCH_TOL, require
from cvx_mimo._plugin.recognise.rows import ModelRows

NO_CAP = -1


class Limit(NamedTuple):
    """A row of the model that says ``slope · power <= slope · amount``, or ``==``."""

    row: int
    slope: float
    amount: float
    is_equality: bool


class PowerUse:
    """How one term's power is measured and limited. Making one changes nothing, so that a term can be tried.

    Attributes:
        rows: The model's rows that hold the term, which the next four arrays describe.
        slopes: The factor for which ``price = slope · cost``, where there is one.
        is_total: Whether the row is a multiple of the term's power.
        is_own: Whether it is a limit on this term alone.
        is_cap: Whether it is a cap. The caps' sets of blocks do not overlap, unless they are the same.
        costs: For each block.
        cap_of_block: The first of the `rows` that caps it, or `NO_CAP`.
    """

    def __init__(self, model_rows: ModelRows, summands: Array, block_indices: Array, tones: Array) -> None:
        """The term has these `summands` of `model_rows`, and these blocks, each with its tone."""
        self.model_rows, self.prices = model_rows, model_rows.prices[summands]
        self.users = block_indices.searchsorted(model_rows.block_indices[summands])
        self.rows, self._firsts, self.row_of_summand, self._counts = np.unique(
            model_rows.rows[summands], return_index=True, return_inverse=True, return_counts=True
        )
        self._signs = np.trunc(self._by_row(np.sign(self.prices)) / self._counts)
        self.is_own = model_rows.is_limit[self.rows] & (self._counts == model_rows.widths[self.rows])

        covers_all = (self._counts == len(block_indices)) & (self._signs != 0)
        self.costs = self._costs(covers_all, len(block_indices))
        ratios = self.prices / self.costs[self.users]
        self.slopes = ratios[self._firsts]
        is_multiple = self._by_row(np.abs(ratios - self.slopes[self.row_of_summand]) > MATCH_TOL * np.abs(ratios)) == 0
        self.is_total = covers_all & is_multiple
        require(np.all(self.is_total | self.is_own))
        self.is_cap, self.cap_of_block = self._caps(is_multiple, tones)

    @property
    def has_only_budgets(self) -> bool:
        """Whether every row is a total or a cap, as the engine needs."""
        return self.model_rows.matrices is None and bool(np.all(self.is_total | self.is_cap))

    def budget(self) -> Limit | None:
        """A constant upper limit on the power, or an equality; the first if there are several."""
        found = np.flatnonzero(self.is_total & self._is_upper_limit)
        return self.limit(int(found[0])) if len(found) else None

    def tightest_caps(self) -> dict[int, Limit]:
        """By their label in `cap_of_block`."""
        caps: dict[int, Limit] = {}
        for place in np.flatnonzero(self.is_cap).tolist():
            label, cap = int(self.cap_of_block[self.users[self._firsts[place]]]), self.limit(place)
            if label not in caps or cap.amount < caps[label].amount:
                caps[label] = cap
        return caps

    def limit(self, place: int) -> Limit:
        row, slope = int(self.rows[place]), float(self.slopes[place])
        amount = float(self.model_rows.bounds[row]) / slope + 0.0  # adding zero turns −0.0 into 0.0
        return Limit(row, slope, amount, bool(self.model_rows.is_equality[row]))

    @property
    def _is_upper_limit(self) -> Array:
        return np.asarray(self.is_own & ((self.slopes > 0) | self.model_rows.is_equality[self.rows]))

    def _by_row(self, by_summand: Array) -> Array:
        return np.bincount(self.row_of_summand, by_summand, len(self.rows))

    def _costs(self, covers_all: Array, count: int) -> Array:
        """The prices of a row that may be a total; without one, those of the first rows of one sign, or else 1.

        Each such row is scaled so that its cheapest block costs 1.
        """
        preference = np.where(covers_all, self.is_own, 2)  # a total that the rest holds comes first
        definite = np.flatnonzero(self._signs[self.row_of_summand])
        definite = definite[np.argsort(preference[self.row_of_summand[definite]], kind="stable")]
        users, firsts = np.unique(self.users[definite], return_index=True)
        rows, prices = self.row_of_summand[definite[firsts]], np.abs(self.prices[definite[firsts]])
        cheapest, costs = np.full(len(self.rows), np.inf), np.ones(count)
        np.minimum.at(cheapest, rows, prices)
        costs[users] = prices / cheapest[rows]
        return costs

    def _caps(self, is_multiple: Array, tones: Array) -> tuple[Array, Array]:
        is_cap, labels = is_multiple & ~self.is_total & self._is_upper_limit, np.full(len(tones), NO_CAP)
        if not is_cap.any():
            return is_cap, labels
        rows, users = (each[is_cap[self.row_of_summand]] for each in (self.row_of_summand, self.users))
        capped, firsts = np.unique(users, return_index=True)
        labels[capped] = rows[firsts]
        own_labels = labels[self.users[self._firsts]]
        do_not_overlap = np.all(
            (labels[users] == own_labels[rows]) & (self._counts[rows] == self._counts[labels[users]])
        )
        has_one_user_each = len(np.unique(rows * (tones.max() + 1) + tones[users])) == len(rows)
        # An equality acts as a cap only if nothing else competes for that user's power.
        is_equality = is_cap & self.model_rows.is_equality[self.rows]
        rivals = np.bincount(own_labels[is_cap], minlength=len(is_cap))[own_labels[is_equality]] - 1
        is_forced_alone = not is_equality.any() or not (self.is_total.any() or rivals.any())
        return is_cap & do_not_overlap & has_one_user_each & is_forced_alone, labels
