"""Lays one term's blocks out as tones and users, and turns its rows into the limits of an array problem."""

import math

import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo._core.channels import Channels
from cvx_mimo._core.limits import Limits
from cvx_mimo._core.problems import SNR_RANGE
from cvx_mimo._inputs.channels import read_channels
from cvx_mimo._memory import require_memory
from cvx_mimo._plugin.errors import TooLargeError
from cvx_mimo._plugin.recognise.blocks import BYTES_PER_ENTRY, Blocks
from cvx_mimo._plugin.recognise.budgets import NO_CAP, PowerUse
from cvx_mimo._plugin.recognise.groups import Groups
from cvx_mimo._plugin.recognise.logs import LOG, RATE_ATOM
from cvx_mimo._plugin.recognise.matching import ZERO_ENTRY, require
from cvx_mimo._plugin.recognise.own_rows import OwnRows
from cvx_mimo._plugin.recognise.terms import Placement, Term

MOST_PADDING = 4  # the engine's users are the same on every tone; past this factor, aligning them costs too much


class Draft:
    """A possible term. Arrays have an entry for each of its blocks, unless they say otherwise."""

    def __init__(
        self, blocks: Blocks, groups: Groups, use: PowerUse, log_indices: Array, block_indices: Array, tones: Array
    ) -> None:
        self.use, self.log_indices = use, log_indices
        self._blocks, self._groups, self._logs = blocks, groups, groups.logs
        self._indices, self._tones, self._sides = block_indices, tones, blocks.sides[block_indices]
        self._is_wideband = bool(tones.any())
        self._is_weighted_sum = not groups.is_one_rate[groups.of_log[log_indices]].all()
        self._weights, self._factor = self._read_weights()
        aligned = self._aligned_users() if use.has_only_budgets else None
        self._is_for_engine = aligned is not None
        require(self._is_for_engine or self._is_water_filling or self._is_limited_link)
        self._users = np.zeros(len(tones), int) if aligned is None else aligned
        self._shape = int(tones.max()) + 1, int(self._users.max()) + 1

    @property
    def is_uniform(self) -> bool:
        """Whether the tones are alike in their users, antennas and weights, and share only the power."""
        if not self._is_for_engine or self.use.is_cap.any() or self._groups.is_silent[self._indices].any():
            return False
        in_order = np.argsort(self._tones, kind="stable")
        slots = self._tones * self._shape[1] + self._users
        is_full = np.array_equal(slots[in_order], np.arange(np.prod(self._shape)))
        is_one_rate = self._groups.is_one_rate[self._groups.of_block[self._indices]]
        are_alike = all(
            len(np.unique(each)) <= 1 for each in (self._sides, self._logs.tx[self.log_indices], is_one_rate)
        )
        return is_full and are_alike

    def scales(self) -> Array:
        """For each log, as in `Assembled`."""
        if not (self._is_wideband or self._is_weighted_sum):
            return np.ones(len(self.log_indices))
        # The model sees only the sum, so one log can stand for the whole rate while the others keep their offsets.
        shares = self._groups.coefficients[self.log_indices] / self._factor
        is_heaviest = np.arange(len(shares)) == shares.argmax() if len(shares) else shares
        return is_heaviest / (shares.max(initial=0) or 1)

    def term(self) -> Term:
        """Also takes the rows that it keeps out of the rest."""
        placement = Placement(self._indices, self._tones, self._users, self.use.costs)
        term = Term(self._kind, self._channels(), placement=placement)
        if self._weights is not None:
            by_tone = np.zeros(self._shape)
            by_tone[self._tones, self._users] = self._weights
            term.weights = by_tone.max(axis=0) if self._is_for_engine else by_tone
        if self._is_for_engine:
            self._add_budgets(term)
        elif self._is_limited_link:
            self._add_limits(term)
        else:
            self._add_masks(term)
        return term

    @property
    def _is_water_filling(self) -> bool:
        """Whether each tone has one power, and all else is one constant budget and inequalities on single powers."""
        use, rows = self.use, self.use.model_rows
        is_mask = (rows.widths[use.rows] == 1) & ~rows.is_equality[use.rows] & np.isfinite(rows.bounds[use.rows])
        has_scalar_tones = self._sides.max() == 1 and self._tones.max() + 1 == len(self._tones)
        has_one_budget = np.count_nonzero(use.is_total) == 1 and use.budget() is not None
        return bool(has_scalar_tones and has_one_budget and np.all(use.is_total | (use.is_own & is_mask)))

    @property
    def _is_limited_link(self) -> bool:
        """Whether it is one rate of one covariance, under upper limits that are positive constants."""
        use, rows = self.use, self.use.model_rows
        are_limits = use.is_own & ~rows.is_equality[use.rows] & (rows.bounds[use.rows] > 0)
        return rows.matrices is not None and self._weights is None and bool(len(are_limits) and are_limits.all())

    @property
    def _kind(self) -> str:
        kinds = self._logs.kind[self.log_indices]
        if RATE_ATOM in kinds:
            return "prob.rate"
        name = "log" if np.all(kinds == LOG) else "log_det"
        return f"weighted {name}s" if self._is_weighted_sum else name

    def _read_weights(self) -> tuple[Array | None, float]:
        """Also the factor that is left out of them, if that makes them all 1."""
        if self._is_wideband or self._is_weighted_sum:
            weights, is_heard = self._groups.weights[self._indices], ~self._groups.is_silent[self._indices]
            heaviest = weights.max()
            if not self._is_weighted_sum and np.all(weights[is_heard] >= heaviest * (1 - ZERO_ENTRY)):
                return None, float(heaviest) or 1.0
            return weights, 1.0
        if self._logs.has_weights[self.log_indices].any():
            return self._logs.weight[self._logs.log == self.log_indices[0]], 1.0
        return None, 1.0

    def _aligned_users(self) -> Array | None:
        """Each block's user, such that a user has one weight and one cap on all tones; None if that is wasteful."""
        if not self._is_wideband:
            return np.arange(len(self._indices))
        caps, levels = self.use.cap_of_block - NO_CAP, np.zeros(len(self._indices), int)
        if self._weights is not None:
            # A silent block fits any weight.
            heaviest, is_silent = np.zeros(caps.max() + 1), self._groups.is_silent[self._indices]
            np.maximum.at(heaviest, caps, self._weights)
            levels = _levels(np.where(is_silent, heaviest[caps], self._weights))
        kinds = _in_order_of_appearance(caps * (levels.max() + 1) + levels)
        if len(np.unique(kinds[caps > 0])) > len(np.unique(caps[caps > 0])):
            return None
        rank_on_tone = _occurrences(kinds * (self._tones.max() + 1) + self._tones)
        users = _in_order_of_appearance(rank_on_tone * len(kinds) + kinds)
        return users if (self._tones.max() + 1) * (users.max() + 1) <= MOST_PADDING * len(users) else None

    def _channels(self) -> Channels:
        """With ``Q = cost · block`` the budget is a plain trace, and the channel is ``H / √cost``."""
        side, tx = self._sides.max(), self._logs.tx[self.log_indices].max(initial=1)
        H = self._groups.H[self._indices, :side, :tx] / np.sqrt(self.use.costs)[:, None, None]
        is_complex = np.abs(H.imag).max(axis=(1, 2)) > ZERO_ENTRY * np.abs(H).max(axis=(1, 2))
        # With complex data on a tone the optimum is complex, and only a scalar real block can reach it.
        is_real_matrix = self._blocks.is_real[self._indices] & (self._sides > 1)
        require(not np.isin(self._tones[is_real_matrix], self._tones[is_complex]).any())
        H = H.astype(complex) if is_complex.any() else H.real
        if not self._is_wideband:
            is_ragged = self._sides.min() < H.shape[1]
            return read_channels([h[:rx] for h, rx in zip(H, self._sides, strict=True)] if is_ragged else H)
        shape = (*self._shape, *H.shape[1:])
        require_memory(BYTES_PER_ENTRY * math.prod(shape), f"padding the tones to {shape}", "use fewer", TooLargeError)
        by_tone = np.zeros(shape, H.dtype)
        by_tone[self._tones, self._users] = H
        return read_channels(by_tone, toned=True)

    def _add_budgets(self, term: Term) -> None:
        use, rows = self.use, self.use.model_rows
        if use.is_cap.any():
            user_of_label = dict(zip(use.cap_of_block.tolist(), self._users.tolist(), strict=True))
            term.cap_limits = {user_of_label[label]: cap for label, cap in use.tightest_caps().items()}
            term.caps = np.full(self._shape[1], np.inf)
            term.caps[list(term.cap_limits)] = [cap.amount for cap in term.cap_limits.values()]
            rows.take(use.rows[use.is_cap])
        totals = np.count_nonzero(use.is_total)
        term.budget = use.budget() if totals == 1 else None
        if term.budget is not None:
            term.power = term.budget.amount
            rows.take(np.array(term.budget.row))
        elif not totals and term.most_power < np.inf:  # only the caps limit it
            term.power = term.most_power

    def _add_masks(self, term: Term) -> None:
        use, model_rows = self.use, self.use.model_rows
        term.budget = budget = use.limit(int(use.is_total.argmax()))
        is_mask, numbers = ~use.is_total[use.row_of_summand], use.rows[~use.is_total]
        users = use.users[is_mask]
        slopes = (use.prices[is_mask] / use.costs[users])[:, None, None]
        term.own_rows = OwnRows(numbers, slopes, self._tones[users], model_rows.bounds[numbers])
        masks = term.own_rows.as_masks(len(self._tones), budget.is_equality)
        term.power, term.limits = budget.amount, Limits(budget.amount, is_uplink=True, masks=masks)
        model_rows.take(use.rows)

    def _add_limits(self, term: Term) -> None:
        use, model_rows = self.use, self.use.model_rows
        A = np.asarray(model_rows.matrices) / use.costs[0]
        is_total = np.all(A[:, :1, :1] * np.eye(A.shape[1]) == A, axis=(1, 2))
        is_own = np.ones(len(A), bool)
        if is_total.any():  # the first is the budget
            term.budget = use.limit(int(is_total.argmax()))
            is_own[is_total.argmax()] = False
        numbers = use.rows[is_own]
        term.own_rows = OwnRows(numbers, A[is_own], np.zeros_like(numbers), model_rows.bounds[numbers])
        term.power = np.inf if term.budget is None else term.budget.amount
        term.limits = Limits(term.power, is_uplink=True, linear=term.own_rows.as_linear(term.budget is not None))
        snr = min(term.power, term.limits.most_power) * term.channels.energy
        require(SNR_RANGE[0] * term.channels.H.size < snr < SNR_RANGE[1])
        model_rows.take(use.rows)


def _occurrences(labels: Array) -> Array:
    """How often each entry's label has occurred before it."""
    order = np.argsort(labels, kind="stable")
    counts = np.empty(len(labels), int)
    counts[order] = np.arange(len(labels)) - labels[order].searchsorted(labels[order])
    return counts


def _in_order_of_appearance(labels: Array) -> Array:
    """The labels, renumbered from 0."""
    _, firsts, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return np.asarray(np.argsort(np.argsort(firsts))[inverse])


def _levels(weights: Array) -> Array:
    """A label for each weight, which those that differ only by rounding share."""
    distinct, inverse = np.unique(weights, return_inverse=True)
    return np.asarray(np.append(0, np.cumsum(np.diff(distinct) > ZERO_ENTRY * distinct[1:]))[inverse])
