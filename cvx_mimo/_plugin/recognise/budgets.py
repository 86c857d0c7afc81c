"""Reads how covariances appear outside their log_dets: as the power that a term spends, or under a cap.

A term's power is ``Σ tr(C_k Q_k)`` for positive definite *cost matrices* C_k, which are the identity for a plain
budget. Every row that holds the term's covariances must be a multiple of that sum, or a cap on one user's part of it.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from cvx_mimo._core.arrays import Array, hermitian_part
from cvx_mimo._plugin.errors import StructureError, quote
from cvx_mimo._plugin.recognise.affine import Affine
from cvx_mimo._plugin.recognise.constraints import StandardConstraint
from cvx_mimo._plugin.recognise.structure import OuterExpression
from cvx_mimo._plugin.recognise.terms import Limit
from cvx_mimo._plugin.recognise.tolerances import MATCH_TOL, ZERO_EIGENVALUE
from cvx_mimo._plugin.recognise.uplink import Uplink, unsupported_use_error


class PowerUse(NamedTuple):
    """How one term's power is measured and limited.

    Attributes:
        cost_matrices: Each user's C_k, padded with zeros.
        coefficients: As `Term.power_coefficients`; empty if there is a `budget`.
        budget: A constant limit on the power, if that is the power's only use.
        caps: The tightest cap of each user that has one.
    """

    cost_matrices: Array
    coefficients: dict[int, Array]
    budget: Limit | None
    caps: dict[int, Limit]


class _Summands(NamedTuple):
    """One term's summands ``tr(M Q_user)``, with each one's row, and whether that row is a cap."""

    rows: Array
    users: Array
    M: Array
    is_cap: Array


class PowerRows:
    """Every scalar outside the rates that depends on covariances, as a *row* ``Σ tr(M Q_k) + offset + other inputs``.

    Rows are numbered through all the expressions; the imaginary parts of a complex one follow its real parts. A *limit*
    is a row of a real inequality or equality that has no other inputs.

    Attributes:
        rows: The row of each *summand* ``tr(M Q_k)`` whose M is not zero.
        block_indices: The k of each summand.
        remaining: As in `Uplink`, less the rows that `power_use` has taken as budgets and caps.
    """

    def __init__(self, uplink: Uplink, expressions: list[OuterExpression]) -> None:
        self._uplink, self._blocks, self._layout = uplink, uplink.blocks, uplink.layout
        self.remaining = {constraint: rows.copy() for constraint, rows in uplink.remaining.items()}
        self._expressions = [e for e in expressions if any(key in self._layout.spans for key in e.affine.inputs)]
        jacobians = [self._checked_jacobian(expression) for expression in self._expressions]
        self._starts = np.cumsum([0] + [jacobian.shape[0] for jacobian in jacobians])

        self._offsets = np.full(self._starts[-1], np.nan)  # NaN for rows that are not limits
        is_remaining = np.ones(self._starts[-1], bool)
        for expression, start, stop in zip(self._expressions, self._starts[:-1], self._starts[1:], strict=True):
            constraint, is_real = _constraint_on(expression), stop - start == expression.affine.root.size
            if constraint is not None and is_real:
                is_remaining[start:stop] = self.remaining[constraint]
                if constraint.sense != ">>" and uplink.is_on_covariances_only(constraint):
                    offset = expression.affine.offset.ravel()
                    self._offsets[start:stop] = np.where(offset.imag == 0, offset.real, np.nan)

        rows, block_indices, M = self._blocks.restrict(_stacked(jacobians, self._layout.size))
        kept = is_remaining[rows]
        self.rows, self.block_indices, self._M = rows[kept], block_indices[kept], M[kept]
        self._is_limit = ~np.isnan(self._offsets)
        self._summand_counts = np.bincount(self.rows, minlength=len(self._offsets))

    def power_use(self, block_indices: Array, chosen: Array) -> PowerUse:
        """Reads the power of the term with these blocks, whose summands are those at `chosen`."""
        rows, user_count = self.rows[chosen], len(block_indices)
        users = block_indices.searchsorted(self.block_indices[chosen])
        # The cap of a term's only user is its budget.
        is_cap = self._is_limit[rows] & (self._summand_counts[rows] == 1) & (user_count > 1)
        summands = _Summands(rows, users, self._M[chosen], is_cap)
        cost_matrices = self._cost_matrices(block_indices, summands)
        slopes, firsts = self._slopes(summands, cost_matrices)
        caps = self._take_caps(summands, slopes)

        totals = firsts[~is_cap[firsts]]  # a summand of each row that holds the total power
        if len(totals) == 1:
            row, slope = rows[totals[0]], slopes[totals[0]]
            holds_no_other_term = self._summand_counts[row] == user_count
            budget = self._take_limit(row, slope) if self._is_limit[row] and holds_no_other_term else None
            if budget is not None:
                return PowerUse(cost_matrices, {}, budget, caps)
        return PowerUse(cost_matrices, self._coefficients(rows[totals], slopes[totals]), None, caps)

    def _checked_jacobian(self, expression: OuterExpression) -> scipy.sparse.csr_array:
        """Refuses an entry outside the blocks, which cannot be a power."""
        jacobian = self._layout.jacobian(expression.affine)
        if self._has_imaginary_part(expression.affine):
            jacobian = _stacked([jacobian, self._layout.jacobian(expression.affine, imaginary=True)], self._layout.size)
        if self._blocks.uncovered_variable(jacobian) is not None:
            raise unsupported_use_error(_name(expression))
        return jacobian

    def _has_imaginary_part(self, affine: Affine) -> bool:
        """At Hermitian blocks, where a trace is real although CVXPY calls it complex."""
        if not affine.root.is_complex():
            return False
        x = self._blocks.lift(self._blocks.read(self._layout.test_point))
        value = affine.at(self._layout.split(x, affine.inputs), offset=False)
        return bool(np.any(np.abs(value.imag) > MATCH_TOL * np.abs(value)))

    def _cost_matrices(self, block_indices: Array, summands: _Summands) -> Array:
        """The M of the first row that is not a cap; without one, those of the caps, or else the identity.

        They are scaled to a mean eigenvalue of 1: each by itself if they come from caps, and otherwise the cheapest.
        """
        rows, users, M, is_cap = summands
        only_caps = is_cap.all()
        defining = is_cap if only_caps else rows == rows[np.argmin(is_cap)]
        rows, users, M = rows[defining], users[defining], M[defining]
        signs = np.where(_traces(M) < 0, -1, 1)
        M = M / signs[:, None, None]
        sides = self._blocks.sides[block_indices]
        means = _traces(M) / sides[users]

        # Padding by the mean eigenvalue changes neither the least nor the largest.
        padding = padding_identity(sides, self._blocks.side)
        eigenvalues = np.linalg.eigvalsh(M + padding[users] * means[:, None, None])
        is_definite = eigenvalues[:, 0] > ZERO_EIGENVALUE * eigenvalues[:, -1]
        if not is_definite.all():
            raise unsupported_use_error(self._row_name(rows[np.argmin(is_definite)]))
        if not only_caps and len(users) < len(block_indices):
            missing = self._blocks.name(np.delete(block_indices, users)[0])
            raise StructureError(
                f"{self._row_name(rows[0])} leaves out {missing}; "
                "a budget must cover every user of its log_det, and a cap must be a constant"
            )

        cost_matrices = (np.eye(self._blocks.side) - padding).astype(complex)
        scales = means if only_caps else means.min(keepdims=True)
        cost_matrices[users] = M / scales[:, None, None]
        return hermitian_part(cost_matrices)

    def _slopes(self, summands: _Summands, cost_matrices: Array) -> tuple[Array, Array]:
        """For each summand, the factor of its row for which ``M = slope · C``; and the first summand of each row."""
        rows, users, M, is_cap = summands
        _, firsts, row_of_summand, counts = np.unique(rows, return_index=True, return_inverse=True, return_counts=True)
        traces = _traces(M)
        own_slopes = traces / _traces(cost_matrices)[users]
        slopes = own_slopes[firsts][row_of_summand]

        error = np.abs(M - slopes[:, None, None] * cost_matrices[users]).max(axis=(1, 2), initial=0)
        is_multiple = error <= MATCH_TOL * np.abs(traces)
        has_all_users = counts[row_of_summand] == len(cost_matrices)
        is_supported = is_multiple & (is_cap | has_all_users)
        if not is_supported.all():
            raise unsupported_use_error(self._row_name(rows[np.argmin(is_supported)]))
        return slopes, firsts

    def _take_caps(self, summands: _Summands, slopes: Array) -> dict[int, Limit]:
        """Each user's tightest cap. An equality acts as a cap only if nothing else competes for that user's power."""
        rows, users, _, is_cap = summands
        has_total = not is_cap.all()
        caps: dict[int, Limit] = {}
        for row, user, slope in zip(rows[is_cap], users[is_cap].tolist(), slopes[is_cap], strict=True):
            cap, earlier = self._take_limit(row, slope), caps.get(user)
            if cap is None or (cap.is_equality and has_total):
                raise unsupported_use_error(self._row_name(row))
            if earlier is not None and (cap.is_equality or earlier.is_equality):
                raise unsupported_use_error(self._row_name(row))
            if earlier is None or cap.amount < earlier.amount:
                caps[user] = cap
        return caps

    def _take_limit(self, row: int, slope: float) -> Limit | None:
        """Takes the row out of `remaining` as an upper limit, unless it is a lower one."""
        (_, constraint), own_row = self._locate(row)
        if constraint is None or (slope < 0 and constraint.sense != "=="):
            return None
        self.remaining[constraint][own_row] = False
        amount = float(-self._offsets[row] / slope) + 0.0  # adding zero turns −0.0 into 0.0
        return Limit(constraint, own_row, float(slope), amount)

    def _coefficients(self, rows: Array, slopes: Array) -> dict[int, Array]:
        """The slopes of these rows, as a flat array for each expression that has any."""
        coefficients: dict[int, Array] = {}
        for row, slope in zip(rows, slopes, strict=True):
            (affine, _), own_row = self._locate(row)
            is_imaginary, entry = divmod(own_row, affine.root.size)
            if id(affine) not in coefficients:
                coefficients[id(affine)] = np.zeros(affine.root.size, complex)
            coefficients[id(affine)][entry] += 1j * slope if is_imaginary else slope
        return {key: each if each.imag.any() else each.real for key, each in coefficients.items()}

    def _locate(self, row: int) -> tuple[OuterExpression, int]:
        """The expression that has this row, and the row's number within it."""
        index = int(self._starts.searchsorted(row, side="right")) - 1
        return self._expressions[index], int(row - self._starts[index])

    def _row_name(self, row: int) -> str:
        expression, _ = self._locate(row)
        return _name(expression)


def padding_identity(sides: Array, side: int) -> Array:
    """For matrices of these `sides` that are padded to `side`: the identity on the padding, and zero elsewhere."""
    is_padding = np.arange(side) >= sides[:, None]
    return np.where(is_padding[:, None], np.eye(side), 0.0)


def _constraint_on(expression: OuterExpression) -> StandardConstraint | None:
    """The constraint whose whole left side is `expression`, if there is one."""
    affine, constraint = expression
    if constraint is not None and constraint.sense != "other" and affine is constraint.affine:
        return constraint
    return None


def _name(expression: OuterExpression) -> str:
    affine, constraint = expression
    return f"the objective's term {quote(affine.root)}" if constraint is None else constraint.name


def _stacked(jacobians: list[scipy.sparse.csr_array], columns: int) -> scipy.sparse.csr_array:
    if not jacobians:
        return scipy.sparse.csr_array((0, columns))
    return jacobians[0] if len(jacobians) == 1 else scipy.sparse.vstack(jacobians, format="csr")


def _traces(M: Array) -> Array:
    return np.einsum("naa->n", M).real
