"""Reads how covariances appear outside their log_dets: as the power that a term spends, or under a cap."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from cvx_mimo._core.arrays import Array, hermitian_part
from cvx_mimo._plugin.errors import StructureError, quote
from cvx_mimo._plugin.recognise.affine import Affine
from cvx_mimo._plugin.recognise.constraints import StandardConstraint
from cvx_mimo._plugin.recognise.terms import Limit
from cvx_mimo._plugin.recognise.tolerances import MATCH_TOL
from cvx_mimo._plugin.recognise.uplink import Uplink, refusal


class PowerUse(NamedTuple):
    """A term spends ``Σ tr(prices_k Q_k)``."""

    prices: Array
    uses: dict[int, Array]
    budget: Limit | None
    caps: dict[int, Limit]


class PowerRows:
    """Every scalar that depends on covariances, as ``Σ tr(M Q) + offset`` plus other terms.

    `rows`, `blocks` and `matrices` list the nonzero M. Rows that are read as limits are closed in `open`.
    """

    def __init__(self, uplink: Uplink, sites: list[tuple[Affine, StandardConstraint | None]]) -> None:
        self._blocks, layout = uplink.blocks, uplink.layout
        self.open = {statement: rows.copy() for statement, rows in uplink.open.items()}
        self._sites = [site for site in sites if any(key in layout.spans for key in site[0].inputs)]
        jacobians, offsets, masks = [scipy.sparse.csr_array((0, layout.size))], [np.zeros(0)], [np.zeros(0, bool)]
        for index, (affine, statement) in enumerate(self._sites):
            is_top = statement is not None and statement.sense != "other" and affine is statement.affine
            if statement is not None and is_top and statement.sense == ">>" and affine.root.size > 1:
                raise refusal(statement.name)
            if affine.root.is_complex() and self._has_imaginary_part(affine):
                raise refusal(self._name(index))
            jacobians.append(layout.jacobian(affine))
            if self._blocks.stray(jacobians[-1]) is not None:
                raise refusal(self._name(index))
            offset = affine.offset.ravel()
            is_limit = statement is not None and is_top and statement.sense != ">>" and uplink.alone_in(statement)
            offsets.append(np.where(is_limit & (offset.imag == 0), offset.real, np.nan))
            masks.append(self.open[statement] if statement is not None and is_top else np.ones(len(offset), bool))
        self._offsets = np.concatenate(offsets)  # NaN for rows that are not constant limits
        self._starts = np.cumsum([len(offset) for offset in offsets])
        stacked = jacobians[1] if len(jacobians) == 2 else scipy.sparse.vstack(jacobians, format="csr")
        found = self._blocks.restrict(stacked)
        self.rows, self.blocks, self.matrices = (part[np.concatenate(masks)[found[0]]] for part in found)
        self._lengths = np.bincount(self.rows, minlength=len(self._offsets))

    def read(self, blocks: Array, entries: Array) -> PowerUse:
        """What the term with these blocks spends; `entries` says which of `rows` are about them."""
        rows, users, M = self.rows[entries], blocks.searchsorted(self.blocks[entries]), self.matrices[entries]
        traces = np.einsum("naa->n", M).real
        is_limit = ~np.isnan(self._offsets[rows])
        is_cap = is_limit & (self._lengths[rows] == 1) & (len(blocks) > 1)
        prices = self._prices(blocks, rows, users, M / np.where(traces < 0, -1, 1)[:, None, None], is_cap)

        slopes = traces / np.einsum("naa->n", prices).real[users]
        _, first, row, counts = np.unique(rows, return_index=True, return_inverse=True, return_counts=True)
        slopes = slopes[first][row]
        error = np.abs(M - slopes[:, None, None] * prices[users]).max(axis=(1, 2), initial=0)
        good = (error <= MATCH_TOL * np.abs(traces)) & (is_cap | (counts[row] == len(blocks)))
        if not good.all():
            raise refusal(self._name(self._site(rows[np.argmin(good)])))

        caps: dict[int, Limit] = {}
        for entry in np.flatnonzero(is_cap):
            limit, user = self._close(rows[entry], slopes[entry]), int(users[entry])
            rival = caps.get(user, limit)
            if (
                limit is None
                or rival is None
                or (limit.exact and not is_cap.all())
                or (rival is not limit and (rival.exact or limit.exact))
            ):
                raise refusal(self._name(self._site(rows[entry])))
            caps[user] = min(rival, limit, key=lambda cap: cap.amount)

        totals = first[~is_cap[first]]
        is_lone_limit = len(totals) == 1 and is_limit[totals[0]] and self._lengths[rows[totals[0]]] == len(blocks)
        if is_lone_limit and (budget := self._close(rows[totals[0]], slopes[totals[0]])):
            return PowerUse(prices, {}, budget, caps)
        uses: dict[int, Array] = {}
        for entry in totals:
            affine = self._sites[site := self._site(rows[entry])][0]
            uses.setdefault(id(affine), np.zeros(affine.root.size))[rows[entry] - self._starts[site]] = slopes[entry]
        return PowerUse(prices, uses, None, caps)

    def _prices(self, blocks: Array, rows: Array, users: Array, M: Array, is_cap: Array) -> Array:
        """The matrices of the first row about all users; without one, those of the caps."""
        sides = self._blocks.sides[blocks]
        within = np.arange(self._blocks.side) < sides[:, None]
        prices = (within[:, None] * np.eye(self._blocks.side)).astype(complex)
        chosen = np.flatnonzero(is_cap if is_cap.all() else rows == rows[np.argmin(is_cap)])
        means = np.einsum("naa->n", M[chosen]).real / sides[users[chosen]]
        padding = (~within[users[chosen], None]) * np.eye(self._blocks.side) * means[:, None, None]
        levels = np.linalg.eigvalsh(M[chosen] + padding)
        definite = levels[:, 0] > 1e-14 * levels[:, -1]
        if not definite.all():
            raise refusal(self._name(self._site(rows[chosen[np.argmin(definite)]])))
        if not is_cap.all() and len(chosen) < len(blocks):
            missing = self._blocks.name(np.delete(blocks, users[chosen])[0])
            raise StructureError(
                f"{self._name(self._site(rows[chosen[0]]))} leaves out {missing}; "
                "a budget must cover every user of its log_det, and a cap must be a constant"
            )
        prices[users[chosen]] = M[chosen] / (means if is_cap.all() else means.min(keepdims=True))[:, None, None]
        return hermitian_part(prices)

    def _close(self, row: int, slope: float) -> Limit | None:
        """Takes the row as an upper limit, unless it is a lower one."""
        statement = self._sites[site := self._site(row)][1]
        if statement is None or (slope < 0 and statement.sense != "=="):
            return None
        self.open[statement][row - self._starts[site]] = False
        return Limit(statement, int(row - self._starts[site]), float(slope), float(-self._offsets[row] / slope) + 0.0)

    def _has_imaginary_part(self, affine: Affine) -> bool:
        layout = self._blocks.layout
        x = self._blocks.lift(self._blocks.read(layout.test_point))
        value = affine.at(layout.split(x, affine.inputs), offset=False)
        return bool(np.any(np.abs(value.imag) > MATCH_TOL * np.abs(value)))

    def _site(self, row: int) -> int:
        return int(self._starts.searchsorted(row, side="right")) - 1

    def _name(self, site: int) -> str:
        affine, statement = self._sites[site]
        return f"the objective's term {quote(affine.root)}" if statement is None else statement.name
