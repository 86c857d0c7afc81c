"""The cone of a log_det, whole. For a side of 1 it is the exponential cone.

    cone    (t, v, S)     r = v log det(S / v) − t ≥ 0
    dual    (−ν, w, Z)    q = w + ν (log det(Z / ν) + n) ≥ 0

With σ the eigenvalues of ``S Z / (ν v)``, the gap is ``r ν + v q + ν v Σ (σ − 1 − log σ)``. So this is a semidefinite
cone with a moving target, ``S Z = (ν v + μ) I``, beside two inequalities. In the coordinates of Nesterov and Todd,

    primal    dr,   dv,            dS − ν Λ⁻¹ dv
    dual      dν,   dq − δ dν,     dZ − v Λ⁻¹ dν        with δ = Σ (1/σ − 1 + log σ)

are dual to each other. The point itself has the coordinates ``(r, v, Λ − ν v Λ⁻¹)`` and ``(ν, p, Λ − ν v Λ⁻¹)``, where
``p = q − δ ν``. Only r, p and the others that are positive are kept, and t and w follow from them. Rounding then
cannot leave the cone, even at a rate of 1e-10.
"""

from typing import NamedTuple

import numpy as np

from cvx_mimo._conic.cones.base import Cone, Ties
from cvx_mimo._conic.cones.semidefinite import Semidefinite
from cvx_mimo._conic.scaled_pair import ScaledPair
from cvx_mimo._core.arrays import Array, herm

BEND_RANGE = (0.3, 3.0)
"""How far the cone's curvature may take r or p from its linear forecast. Anything more goes into the residual."""

LOG_ROUNDING = 4 * np.finfo(float).eps


class LogDet(Cone):
    """Rows ``(t, v, S)``, where S is laid out as in its `matrix` cone."""

    def __init__(self, count: int, side: int, is_complex: bool) -> None:
        self.matrix = Semidefinite(count, side, is_complex)
        self.count, self.side, self.size = count, side, 2 + self.matrix.size
        self.name = "log_dets" if side > 1 else "exponential cones"

    def ties(self) -> Ties:
        """The unit of t is that of v. Other units for S add a multiple of v to t, which `Product.scaling` does."""
        tied, first, second, _ = self.matrix.ties()
        return Ties(np.append(0, 2 + tied), np.append(1, 2 + first), np.append(1, 2 + second), 0.5)

    def inward(self) -> Array:
        return np.append([-1.0, 1.0], self.matrix.inward())

    def misses(self, s: Array, allowance: Array) -> Array:
        widest = s[:, 2:].copy()
        widest[:, self.matrix.diagonal] += self.matrix.margins(s[:, 2:], allowance[:, 2:])
        ends = np.array([s[:, 1] + allowance[:, 1], s[:, 1] - allowance[:, 1]])
        with np.errstate(all="ignore"):
            # A huge second row magnifies the logarithm's rounding, so that is kept small and counts against s.
            unit = np.where(ends[0] > 0, ends[0], 1)
            logs = self._log_det(widest / unit[:, None]) - self.side * np.log(ends / unit) - LOG_ROUNDING
            most = np.where(ends > 0, ends * logs, 0)
        is_met = (ends[0] >= 0) & (s[:, 0] - allowance[:, 0] <= np.fmax(*most))
        return ~is_met | self.matrix.misses(s[:, 2:], allowance[:, 2:])

    def misses_dual(self, z: Array, share: float) -> Array:
        """`least_offsets` says how to mend a w that is too small, so none is allowed."""
        is_met = (z[:, 0] <= 0) & (z[:, 1] >= self.least_offsets(z))
        return ~is_met | self.matrix.misses_dual(z[:, 2:], share)

    def least_offsets(self, z: Array) -> Array:
        """The least w that puts each z in the dual cone. It may be infinite."""
        nu = -z[:, 0]
        with np.errstate(all="ignore"):
            return np.where(nu > 0, -nu * (self._log_det(z[:, 2:] / np.where(nu > 0, nu, 1)[:, None]) + self.side), 0)

    def centre(self) -> "LogDetPair":
        ones = np.ones(self.count)
        scalars = Scalars(r=ones, v=ones, nu=ones, p=ones * (1 + self.side / 2))
        return LogDetPair(self, scalars, self.matrix.central(2.0))

    def _log_det(self, packed: Array) -> Array:
        sign, log_det = np.linalg.slogdet(self.matrix.unpack(packed))
        return np.where(sign.real > 0, log_det, -np.inf)


class Scalars(NamedTuple):
    """As in this module's equations, or their changes."""

    r: Array
    v: Array
    nu: Array
    p: Array


class LogDetDirection(NamedTuple):
    """The changes of the `Scalars`; X and Y of `ScaledPair`; and the eigenvalues of the relative changes of S and Z."""

    fall: float
    scalars: Array
    steps: Array
    growths: Array


class LogDetPair:
    """Its scaled coordinates are the primal ones above, with dr and dv weighted like any inequality."""

    def __init__(self, cone: LogDet, scalars: Scalars, matrices: ScaledPair) -> None:
        self._cone, self._scalars, self._matrices = cone, scalars, matrices
        self.degree = cone.count * (cone.side + 2)
        r, v, nu, p = scalars
        levels, n = matrices.levels, cone.side
        self._r_weight, self._v_weight = np.sqrt(nu / r), np.sqrt(p / v)
        self._inverse_levels, self._diagonal = 1 / levels, 2 + cone.matrix.diagonal
        self._inverse_sigma = (nu * v)[:, None] / levels**2
        self._delta = (self._inverse_sigma - 1 - np.log(self._inverse_sigma)).sum(axis=1)
        self._rate = np.log(levels / v[:, None]).sum(axis=1) + 2 * np.linalg.slogdet(matrices.R)[1]

        w = p + nu * (self._rate + self._inverse_sigma.sum(axis=1) - 2 * n)
        self.s = self._joined(v * self._rate - r, v, matrices.S)
        self.z = self._joined(-nu, w, matrices.Z)
        self.level = np.zeros_like(self.s)
        self.level[:, 0], self.level[:, 1] = np.sqrt(r * nu), np.sqrt(v * p)
        self.level[:, self._diagonal] = levels * (1 - self._inverse_sigma)

    def scale(self, ds: Array) -> Array:
        _, v, nu, _ = self._scalars
        dt, dv, inverse = ds[..., 0], ds[..., 1], self._matrices.inverse
        scaled = self._joined(dt, self._v_weight * dv, inverse @ self._cone.matrix.unpack(ds[..., 2:]) @ herm(inverse))
        growth = (scaled[..., self._diagonal] * self._inverse_levels).sum(axis=-1)
        scaled[..., 0] = self._r_weight * ((self._rate - self._cone.side) * dv + v * growth - dt)
        scaled[..., self._diagonal] -= (nu * dv)[..., None] * self._inverse_levels
        return scaled

    def direction(self, ds: Array, dz: Array) -> LogDetDirection:
        _, v, nu, _ = self._scalars
        r_weight, v_weight = self._r_weight, self._v_weight
        change = Scalars(r=ds[:, 0] / r_weight, v=ds[:, 1] / v_weight, nu=dz[:, 0] * r_weight, p=dz[:, 1] * v_weight)
        steps = np.array([ds, dz])
        steps[..., self._diagonal] += np.array([nu * change.v, v * change.nu])[..., None] * self._inverse_levels
        steps, scalars = self._cone.matrix.unpack(steps[..., 2:]), np.array(change)
        growths = np.linalg.eigvalsh(self._matrices.relative(steps))
        return LogDetDirection(-min(growths.min(), (scalars / np.array(self._scalars)).min()), scalars, steps, growths)

    def centring(self, mu: float, guess: LogDetDirection, length: float) -> Array:
        (r, v, nu, p), change = self._scalars, Scalars(*(length * guess.scalars))
        # To second order, r falls short of its tangent by v/2 times the squared relative change of S / v.
        bend = v / 2 * ((length * guess.growths[0] - (change.v / v)[:, None]) ** 2).sum(axis=1)
        for_r = mu - r * nu - change.r * change.nu + nu * bend
        for_v = mu * (1 + self._inverse_sigma.sum(axis=1)) - v * p - change.v * change.p
        target = nu * v + mu + change.nu * change.v
        for_matrix = self._matrices.centring(target[:, None], length**2 * (guess.steps[0] @ guess.steps[1]))
        return self._joined(for_r / self.level[:, 0], for_v / self.level[:, 1], for_matrix)

    def moved(self, direction: LogDetDirection, length: float) -> "LogDetPair":
        before = np.array(self._scalars)
        r, v, nu, p = after = before + length * direction.scalars
        matrices = self._matrices.moved(*(length * direction.steps))

        # r and q fall short of their tangents by these. Sums of small terms keep the digits that a difference loses.
        of_divisors = (length * direction.scalars / before)[1:3, :, None]
        growths = (length * direction.growths - of_divisors) / (1 + of_divisors)
        r_loss, q_loss = after[1:3] * (growths - np.log1p(growths)).sum(axis=2)
        inverse_sigma = (nu * v)[:, None] / matrices.levels**2
        delta = (inverse_sigma - 1 - np.log(inverse_sigma)).sum(axis=1)

        low, high = BEND_RANGE
        r = np.maximum(r - r_loss, low * r)
        p = np.minimum(np.maximum(p - q_loss - nu * (delta - self._delta), low * p), high * p)
        return LogDetPair(self._cone, Scalars(r, v, nu, p), matrices)

    def _joined(self, first: Array, second: Array, matrix: Array) -> Array:
        rows = np.empty((*matrix.shape[:-2], self._cone.size))
        rows[..., 0], rows[..., 1], rows[..., 2:] = first, second, self._cone.matrix.pack(matrix)
        return rows
