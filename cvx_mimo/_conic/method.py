"""Mehrotra's predictor and corrector on the homogeneous self-dual embedding, which needs no feasible start.

    s = G y + h τ        Gᵀ z + z_owners = cost τ        κ = −cost · y − h · z

It follows the central path to ``s · z + τ κ = 0``. If τ stays positive, ``y / τ`` and ``z / τ`` are optimal. If τ
vanishes, z proves that there is no point, or y is a ray. The method never judges its iterates; its caller does.

A step is written as a share δ of the point itself, plus a remainder. The equation for δ then has only terms as small
as the gap, so it keeps its digits to the end.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvx_mimo._conic.cones.base import Direction, Pair
from cvx_mimo._conic.newton import UNSEEN, Newton, Solve
from cvx_mimo._conic.product import Sparse
from cvx_mimo._conic.program import Program, TooLarge
from cvx_mimo._conic.scaled_rows import spans
from cvx_mimo._conic.standard_form import StandardForm
from cvx_mimo._core.arrays import Array
from cvx_mimo._memory import require_memory

NAME = "interior-point"

# These were tuned by trial, and change only the speed.
TO_BOUNDARY = 0.98
LEAST_CENTRING = 0.005
MAX_STEPS = 150
PATIENCE = 15  # steps in which the gap has not halved, nor the point doubled
LEAST_GAP, FARTHEST = 1e-30, 1e24


class Iterate(NamedTuple):
    """A point and its duals, each times τ.

    Attributes:
        gap: ``s · z``, times τ².
        error: The largest residual of a row or a column, times τ.
        priced_error: What the residuals are worth in the objective, times τ².
        mended: Takes the shares of τ that the rows and that the columns are to have, each 1 or 0. Returns a nearby
            iterate that has no residuals then, or None if that lies outside the cones.
    """

    x: Array
    z: Array
    tau: float
    kappa: float
    gap: float
    error: float
    priced_error: float
    mended: Callable[[float, float], "Iterate | None"]


class Step(NamedTuple):
    """A direction for each pair, the change of the free columns, and the relative changes of τ and κ."""

    directions: list[Direction]
    free: Array
    tau: float
    kappa: float

    @property
    def fall(self) -> float:
        return max(-self.tau, -self.kappa, *(direction.fall for direction in self.directions))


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
    yield from _evident_rays(form, newton)
    least_gap, farthest, stalls = np.inf, 0.0, 0
    for _ in range(MAX_STEPS):
        yield (iterate := point.iterate())
        gap = point.mu / iterate.tau**2
        distance = max(np.abs(iterate.x).max(), np.abs(iterate.z).max(initial=0)) / iterate.tau
        stalls = 0 if gap < least_gap / 2 or distance > 2 * farthest else stalls + 1
        if not stalls:
            least_gap, farthest = min(gap, least_gap), max(distance, farthest)
        if stalls >= PATIENCE or gap < LEAST_GAP or distance > FARTHEST or time.perf_counter() > deadline:
            return
        try:
            with np.errstate(all="raise", under="ignore"):
                point = point.advanced()
        except (np.linalg.LinAlgError, FloatingPointError):
            return
        if not np.isfinite(point.mu):
            return


def _evident_rays(form: StandardForm, newton: Newton) -> Iterator[Iterate]:
    """Free columns that have a cost and no row, and equalities that contradict one another. No step goes that way."""
    of_columns, of_equalities = newton.idle_directions
    y, z, owned = np.zeros(len(form.cost)), np.zeros(len(form.h)), _size(form.owners)
    for vector, prices, idle in ((y, form.cost, of_columns), (z, form.h, of_equalities)):
        own = slice(len(vector) - len(idle), None)
        vector[own] = -idle @ (prices[own] @ idle)
        vector *= np.abs(vector).max(initial=0) > UNSEEN * np.abs(prices[own]).max(initial=0)
    if y.any() or z.any():
        tau = np.abs(np.append(y, z)).max() / FARTHEST
        yield Iterate(
            form.point(y, 0.0), form.duals(np.zeros(owned), z), tau, 1.0, np.inf, np.inf, 0.0, lambda *_: None
        )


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
        self._column_residual[form.pinned] = 0  # a constant's dual is free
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
            mended=self._mended,
        )

    def _mended(self, of_rows: float, of_columns: float) -> Iterate | None:
        """By the shortest step in the cones' own norms."""
        rows = self._row_residual + (of_rows - 1) * self._tau * self._form.h
        columns = self._column_residual + (of_columns - 1) * self._tau * self._form.cost
        # A ray needs no duals, and a contradiction no point.
        rows, columns = rows * (of_rows <= of_columns), columns * (of_columns <= of_rows)
        try:
            with np.errstate(all="raise", under="ignore"):
                f, w = self._scaled(columns, rows)
                response = np.concatenate(self._solve(f[:, None], -w[:, None]))[:, 0]
                step = self._directed(0 * self._level, response, 0.0, 0.0)
                return self._moved(step, 1.0).iterate() if step.fall < 1 else None
        except (np.linalg.LinAlgError, FloatingPointError):
            return None

    def advanced(self) -> "_Point":
        self._linearise()
        product = self._tau * self._kappa
        predicted = self._step(1.0, -self._level, -self._to_point, -product)
        reach = 1 / max(predicted.fall, 1)
        share = max((1 - reach) ** 3, LEAST_CENTRING)

        mu, guesses = share * self.mu, zip(self._pairs, predicted.directions, strict=True)
        centring = _joined([pair.centring(mu, guess, reach) for pair, guess in guesses])
        f, w = self._right_sides(centring)
        to_centring = np.concatenate(self._solve(f[:, None], w[:, None]))[:, 0]
        for_kappa = mu - product * (1 + reach**2 * predicted.tau * predicted.kappa)
        step = self._step(1 - share, centring, to_centring, for_kappa)

        return self._moved(step, TO_BOUNDARY / max(step.fall, TO_BOUNDARY))

    def _moved(self, step: Step, length: float) -> "_Point":
        pairs = [pair.moved(direction, length) for pair, direction in zip(self._pairs, step.directions, strict=True)]
        tau, kappa = self._tau * (1 + length * step.tau), self._kappa * (1 + length * step.kappa)
        return _Point(self._form, self._newton, pairs, self._free + length * step.free, tau, kappa)

    @cached_property
    def _solve(self) -> Solve:
        return self._newton.factor(self._owners, self._others)

    def _scaled(self, columns: Array, rows: Array) -> tuple[Array, Array]:
        of_owners = [pair.scale_dual(part) for pair, part in _parts(self._owners, columns)]
        of_others = [pair.scale(part) for pair, part in _parts(self._others, rows)]
        return _joined([*of_owners, columns[self._owned :]]), _joined(of_others)

    def _linearise(self) -> None:
        """Finds the responses of Newton's system to the residuals and to the point itself."""
        columns, rows = self._scaled(self._column_residual, self._row_residual)
        f, w = self._right_sides(self._level)
        dy, dz = self._solve(np.array([columns, f]).T, np.array([-rows, w]).T)
        self._to_residuals, self._to_point = np.concatenate([dy, dz]).T
        self._residuals = np.concatenate([columns, rows])

    def _right_sides(self, centring: Array) -> tuple[Array, Array]:
        of_owners = [pair.movable(-part) for pair, part in _parts(self._owners, centring)]
        return _joined([*of_owners, np.zeros(len(self._free))]), centring[self._owned :]

    def _step(self, removed: float, centring: Array, to_centring: Array, for_kappa: float) -> Step:
        """It takes away this share of the residuals. `for_kappa` is to τ κ what `centring` is to the pairs."""
        product = self._tau * self._kappa
        fixed, by_delta = to_centring + removed * self._to_residuals, self._to_residuals - 2 * self._to_point
        wanted = for_kappa + self._level @ centring + removed * (self._gap + product) + self._residuals @ fixed
        delta = float(wanted / (self._gap + product - self._residuals @ by_delta))
        return self._directed(centring, fixed + delta * by_delta, delta, for_kappa / product - delta)

    def _directed(self, centring: Array, remainder: Array, delta: float, kappa: float) -> Step:
        owned, columns = self._owned, len(self._y)
        of_owners = centring[:owned] - remainder[:owned] - 2 * delta * self._level[:owned]
        # ``W⁻ᵀ z`` is the level, except where a dual has no barrier.
        duals = _joined([pair.level if pair.degree else pair.z for pair in self._pairs])
        dz = np.concatenate([of_owners, remainder[columns:]]) + delta * duals
        parts = zip(_parts(self._pairs, centring - dz), _parts(self._pairs, dz), strict=True)
        directions = [pair.direction(own_ds, own_dz) for (pair, own_ds), (_, own_dz) in parts]
        return Step(directions, remainder[owned:columns] + delta * self._free, delta, kappa)


def _size(pairs: Sequence[Pair]) -> int:
    return sum(pair.s.size for pair in pairs)


def _joined(parts: Sequence[Array]) -> Array:
    return np.concatenate([np.zeros(0), *parts], axis=None)


def _parts(pairs: Sequence, vector: Array) -> list[tuple]:
    """Each pair, with its own rows of `vector`."""
    return [(pair, vector[span].reshape(pair.s.shape)) for pair, span in zip(pairs, spans(pairs), strict=True)]
