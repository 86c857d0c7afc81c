"""Makes the terms of a model from its groups and its rows.

Groups that share a row, and appear only in one sum, become the tones of one term. A term goes to the engine if its rows
are a budget and caps, to a closed form if it is a water-filling, and to the search over prices if it is a single link.
"""

from typing import NamedTuple

import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo._plugin.recognise.blocks import Blocks
from cvx_mimo._plugin.recognise.budgets import PowerUse
from cvx_mimo._plugin.recognise.draft import Draft
from cvx_mimo._plugin.recognise.groups import Groups, linked
from cvx_mimo._plugin.recognise.logs import LOG_DET, RATE_ATOM
from cvx_mimo._plugin.recognise.matching import NoMatch
from cvx_mimo._plugin.recognise.rows import ModelRows
from cvx_mimo._plugin.recognise.terms import Term


class Assembled(NamedTuple):
    """The terms, and for each log how it and they depend on each other.

    Attributes:
        term_of_log: The log is ``scale · rate + offset`` for this term's rate, as far as the model can tell.
    """

    terms: list[Term]
    term_of_log: Array
    scale: Array


def assemble(blocks: Blocks, groups: Groups, rows: ModelRows, is_whole_model: bool) -> Assembled:
    """In the order of their first logs. Not `is_whole_model` if there are capacity terms of other kinds."""
    drafter = _Drafter(blocks, groups, rows)
    drafts: dict[int, Draft] = {}
    is_left = np.bincount(groups.of_block, minlength=groups.count) > 0
    count = np.count_nonzero(is_left)
    for members in drafter.sets_that_share_rows() if count > 1 else ():
        if draft := drafter.wideband(members, is_whole_model and len(members) == count):
            drafts[members[0]], is_left[members] = draft, False
    drafts |= {group: drafter.draft(np.array([group])) for group in np.flatnonzero(is_left).tolist()}

    found = Assembled([], np.zeros(len(groups.of_log), int), np.zeros(len(groups.of_log)))
    for _, draft in sorted(drafts.items()):
        found.term_of_log[draft.log_indices], found.scale[draft.log_indices] = len(found.terms), draft.scales()
        found.terms.append(draft.term())
    return found


class _Drafter:
    """Tries sets of groups as terms."""

    def __init__(self, blocks: Blocks, groups: Groups, rows: ModelRows) -> None:
        self._blocks, self._groups, self._rows = blocks, groups, rows
        self.group_of_summand = groups.of_block[rows.block_indices]
        self._blocks_of, self._logs_of, self._summands_of = (
            _Members(labels, groups.count) for labels in (groups.of_block, groups.of_log, self.group_of_summand)
        )

    def draft(self, members: Array) -> Draft:
        block_indices, groups = self._blocks_of[members], self._groups
        tones = np.zeros(len(block_indices), int)
        if len(members) > 1:  # a silent block gets a tone of its own, or many of them would make one tone wide
            labels = np.where(
                groups.is_silent[block_indices], groups.count + block_indices, groups.of_block[block_indices]
            )
            tones = np.unique(labels, return_inverse=True)[1]
        use = PowerUse(self._rows, self._summands_of[members], block_indices, tones)
        return Draft(self._blocks, groups, use, self._logs_of[members], block_indices, tones)

    def wideband(self, members: Array, is_whole_model: bool) -> Draft | None:
        """The groups as tones of one term; None if they are better apart, or cannot be one."""
        try:
            draft = self.draft(members)
        except NoMatch:
            return None
        # Cells that the model tells apart keep a result each.
        are_log_dets = np.all(self._groups.logs.kind[draft.log_indices] == LOG_DET)
        prefers_cells = are_log_dets and not (is_whole_model and draft.is_uniform)
        if prefers_cells and all(map(self._is_cell, members)):
            return None
        return draft

    def sets_that_share_rows(self) -> list[Array]:
        """Of several groups each, within one sum."""
        groups = self._groups
        is_atom = np.zeros(groups.count, bool)
        is_atom[groups.of_log[groups.logs.kind == RATE_ATOM]] = True
        links = np.flatnonzero(~is_atom[self.group_of_summand])
        if not len(links):
            return []
        members, rows = self.group_of_summand[links], self._rows.rows[links]
        pairs, pair_of_link = np.unique(rows * (groups.sums.max() + 1) + groups.sums[members], return_inverse=True)
        count, labels, _ = linked(groups.count, len(pairs), members, pair_of_link)
        sets = _Members(labels, count)
        return [sets[np.array([label])] for label in np.flatnonzero(sets.counts > 1)]

    def _is_cell(self, group: int) -> bool:
        """Whether it meets all else only through its total power, and has only budgets."""
        try:
            return self.draft(np.array([group])).use.has_only_budgets
        except NoMatch:
            return False


class _Members:
    """Where some labels occur in an array of them, in rising order."""

    def __init__(self, labels: Array, count: int) -> None:
        self.counts = np.bincount(labels, minlength=count)
        self._order, self._starts = np.argsort(labels, kind="stable"), self.counts.cumsum() - self.counts

    def __getitem__(self, labels: Array) -> Array:
        if len(labels) == 1:
            return np.asarray(self._order[self._starts[labels[0]] :][: self.counts[labels[0]]])
        counts = self.counts[labels]
        shifts = self._starts[labels] - (counts.cumsum() - counts)
        return np.sort(self._order[np.repeat(shifts, counts) + np.arange(counts.sum())])
