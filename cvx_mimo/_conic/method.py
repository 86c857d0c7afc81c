"""Mehrotra's predictor and corrector on the homogeneous self-dual embedding, which needs no feasible start.

    s = G y + h τ        Gᵀ z + z_owners = cost τ        κ = −cost · y − h · z

It follows the central path to ``s · z + τ κ = 0``. If τ stays positive, ``y / τ`` and ``z / τ`` are optimal. If τ
vanishes, z proves that there is no point, or y is a ray. The method never judges its iterates; its caller does.

A step is written as a share δ of the point itself, plus a remainder. The equation for δ then has only terms as small
as the gap, so it keeps its digits to the end.
"""

import time
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from cvx_mimo._conic.cones.base import Pair
from cvx_mimo._conic.newton import Newton
from cvx_mimo._conic.product import Sparse
from cvx_mimo._conic.program import Program
from cvx_mimo._conic.standard_form import StandardForm
from cvx_mimo._core.arrays import Array
from cvx_mimo._memory import require_memory

NAME = "interior-point"

# These were tuned by trial, and change only the speed.
TO_BOUNDARY = 0.98
LEAST_CENTRING = 0.005
MAX_STEPS = 150
PATIENCE = 8  # steps in which the gap has not halved
LEAST_MU = 1e-32


class TooLarge(MemoryError):
    """A step would not fit in memory. Nothing has been allocated."""


class Iterate(NamedTuple):
    """A point and its duals, each times τ.

    Attributes:
        gap: ``s · z``, times τ².
        error: The largest residual of a row or a column, times τ.
        priced_error: What the residuals are worth in the objective, times τ².
    """

    x: Array
    z: Array
    tau: float
    kappa: float
    gap: float
    error: float
    priced_error: float


class Step(NamedTuple):
    """The changes of all pairs in their own scaling, of the free columns, and of τ and κ relatively."""

    ds: Array
    dz: Array
    free: Array
    tau: float
    kappa: float


def iterates(program: Program, squares: Sparse | None = None, seconds: float = np.inf) -> Iterator[Iterate]:
    """Minimises the program's objective plus ``‖squares x‖² / 2``, until time or rounding errors stop it.

    The rows and the columns should be about 1. That saves steps, but decides nothing.
    """
    deadline = time.perf_counter() + seconds
    form = StandardForm(program, squares)
    newton = Newton(form)
    rows, columns = form.G.shape
    require_memory(newton.bytes, f"solving {rows} rows on {columns} unknowns", "use fewer antennas or limits", TooLarge)
    point = _Point(form, newton, [*form.owners, *form.others], np.zeros(columns - _size(form.owners)), 1.0, 1.0)
    least, stalls = np.inf, 0
    for _ in range(MAX_STEPS):
        yield point.iterate()
        least, stalls = (point.mu, 0) if point.mu < least / 2 else (least, stalls + 1)
        if stalls >= PATIENCE or point.mu < LEAST_MU or time.perf_counter() > deadline:
            return
        try:
            with np.errstate(all="raise", under="ignore"):
                point = point.advanced()
        except (np.linalg.LinAlgError, FloatingPointError):
            return
        if not np.isfinite(point.mu):
            return


class _Point:
    """The pairs of the owners and then of the other rows, the free columns, τ and κ."""

    def __init__(self, form: StandardForm, newton: Newton, pairs: list, free: Array, tau: float, kappa: float) -> None:
        self._form, self._newton, self._pairs = form, newton, pairs
        self._free, self._tau, self._kappa = free, tau, kappa
        self._owners, self._others = pairs[: len(form.owners)], pairs[len(form.owners) :]
        self._owned = owned = _size(self._owners)
        s, self._z = _joined([pair.s for pair in pairs]), _joined([pair.z for pair in pairs])
        self._level = _joined([pair.level for pair in pairs])
        self._y = np.concatenate([s[:owned], free])
        self._row_residual = newton.G @ self._y + tau * form.h - s[owned:]
        self._column_residual = tau * form.cost - self._z[owned:] @ newton.G
        self._column_residual[:owned] -= self._z[:owned]
        self._gap = float(self._level @ self._level)
        self.mu = (self._gap + tau * kappa) / (1 + sum(pair.degree for pair in pairs))

    def iterate(self) -> Iterate:
        form, owned = self._form, self._owned
        rows, columns = np.abs(self._row_residual), np.abs(self._column_residual)
        return Iterate(
            x=form.point(self._y, self._tau),
            z=form.duals(self._z[:owned], self._z[owned:]),
            tau=self._tau,
            kappa=self._kappa,
            gap=self._gap,
            error=float(max(rows.max(initial=0), columns.max(initial=0))),
            priced_error=float(rows @ np.abs(self._z[owned:]) + columns @ np.abs(self._y)),
        )

    def advanced(self) -> "_Point":
        self._linearise()
        predicted = self._step(0.0, None)
        reach = 1 / max(self._fastest_fall(predicted), 1)
        centring = max((1 - reach) ** 3, LEAST_CENTRING)
        step = self._step(centring, Step(*(reach * part for part in predicted)))
        length = TO_BOUNDARY / max(self._fastest_fall(step), TO_BOUNDARY)
        ds, dz, free, tau, kappa = (length * part for part in step)
        pairs = [pair.moved(*own) for pair, own in zip(self._pairs, self._split(ds, dz), strict=True)]
        return _Point(
            self._form, self._newton, pairs, self._free + free, self._tau * (1 + tau), self._kappa * (1 + kappa)
        )

    def _linearise(self) -> None:
        """Factors Newton's system, and finds its responses to the residuals and to the point itself."""
        owned = self._owned
        self._solve = self._newton.factor(self._owners, self._others)
        columns = [pair.scale_dual(part) for pair, part in _parts(self._owners, self._column_residual)]
        self._f = _joined([*columns, self._column_residual[owned:]])
        self._w = _joined([pair.scale(part) for pair, part in _parts(self._others, self._row_residual)])
        f, w = self._right_sides(self._level)
        dy, dz = self._solve(np.array([self._f, f]).T, np.array([-self._w, w]).T)
        self._to_residuals, self._to_point = np.concatenate([dy, dz]).T
        self._residuals = np.concatenate([self._f, self._w])

    def _right_sides(self, centring: Array) -> tuple[Array, Array]:
        return np.concatenate([-centring[: self._owned], np.zeros(len(self._free))]), centring[self._owned :]

    def _step(self, share: float, guess: Step | None) -> Step:
        """Towards this `share` of the gap and of the residuals. Products of two changes are taken from `guess`."""
        mu, kept, product = share * self.mu, 1 - share, self._tau * self._kappa
        if guess is None:
            centring, to_centring, for_kappa = -self._level, -self._to_point, -product
        else:
            guesses = zip(self._pairs, self._split(guess.ds, guess.dz), strict=True)
            centring = _joined([pair.centring(mu, own) for pair, own in guesses])
            f, w = self._right_sides(centring)
            to_centring = np.concatenate(self._solve(f[:, None], w[:, None]))[:, 0]
            for_kappa = mu - product * (1 + guess.tau * guess.kappa)

        fixed, by_delta = to_centring + kept * self._to_residuals, self._to_residuals - 2 * self._to_point
        whole_gap = self._gap + product
        wanted = for_kappa + self._level @ centring + kept * whole_gap + self._residuals @ fixed
        delta = float(wanted / (whole_gap - self._residuals @ by_delta))

        remainder, owned, columns = fixed + delta * by_delta, self._owned, len(self._y)
        dz = np.concatenate(
            [centring[:owned] - remainder[:owned] - 2 * delta * self._level[:owned], remainder[columns:]]
        )
        dz += delta * self._scaled_duals
        free = remainder[owned:columns] + delta * self._free
        return Step(centring - dz, dz, free, delta, for_kappa / product - delta)

    @property
    def _scaled_duals(self) -> Array:
        """``W⁻ᵀ z``, which differs from the level only where a dual has no barrier."""
        return _joined([pair.level if pair.degree else pair.z for pair in self._pairs])

    def _fastest_fall(self, step: Step) -> float:
        falls = (pair.fastest_fall(*own) for pair, own in zip(self._pairs, self._split(step.ds, step.dz), strict=True))
        return max(-step.tau, -step.kappa, *falls)

    def _split(self, ds: Array, dz: Array) -> list[tuple[Array, Array]]:
        return [
            (part, other) for (_, part), (_, other) in zip(*(_parts(self._pairs, x) for x in (ds, dz)), strict=True)
        ]


def _size(pairs: Sequence[Pair]) -> int:
    return sum(pair.s.size for pair in pairs)


def _joined(parts: Sequence[Array]) -> Array:
    return np.concatenate([np.zeros(0), *parts], axis=None)


def _parts(pairs: Sequence, vector: Array) -> list[tuple]:
    """Each pair, with its own rows of `vector`."""
    ends = accumulate(pair.s.size for pair in pairs)
    return [
        (pair, vector[end - pair.s.size : end].reshape(pair.s.shape)) for pair, end in zip(pairs, ends, strict=True)
    ]
