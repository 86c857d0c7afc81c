"""Follows the interior-point method on a program that holds no capacity term, until one of its iterates is a proof."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from cvx_mimo._conic import method
from cvx_mimo._conic.method import Iterate
from cvx_mimo._conic.program import Program
from cvx_mimo._conic.units import Scaled, Units
from cvx_mimo._core.arrays import Array
from cvx_mimo._plugin.embed.decomposition import Decomposition, Point, Verdict
from cvx_mimo._plugin.embed.evidence import CANCELLATION, NEGLIGIBLE, Evidence
from cvx_mimo._plugin.embed.subproblem import Visit

NO_TERMS = Visit(np.zeros(0), False, [])

NEAR = 1e-6  # of the residuals, in the guessed units: until then an iterate is not worth a test
FAR = 1e6  # in those units: a point or duals this large may be a ray, or a contradiction
VANISHED = 1e-13  # of its guessed unit: an objective that is zero at the optimum gets no more accurate than this
MAX_TRIALS = 8  # of iterates that seemed to be optimal; later ones differ only by rounding
LAGGING = 1e-6  # an entry under this share of the largest is no part of a ray


class WholeProgram:
    """One run of the method.

    Attributes:
        units: Those of the last iterate, for another run.
    """

    def __init__(self, whole: Decomposition, program: Program, units: Units, fixed: Array) -> None:
        self._whole, self._program, self._fixed, self.units = whole, program, fixed, units
        self._scaled, self._evidence = Scaled(program, units), Evidence(whole, program, units)
        self._direction: Array | None = None
        self._trials = 0

    def run(self) -> Verdict:
        """`unbounded` says only that the objective has no bound if there is a point at all."""
        self._whole.algorithm, status = method.NAME, cp.OPTIMAL_INACCURATE
        for step, iterate in enumerate(method.iterates(self._scaled.program)):
            self._whole.rounds += step > 0
            if self._whole.settings.verbose:
                self._print(iterate)
            verdict = self._optimum(iterate) or self._contradiction(iterate) or self._ray(iterate)
            if verdict is not None:
                return verdict
            if self._whole.is_out_of_limits:
                status = cp.USER_LIMIT
            if status == cp.USER_LIMIT or self._trials >= MAX_TRIALS:
                break
        verdict = _either_way(self._judged, iterate, 1, 1) or self._evidence.optimum(self.units)
        if verdict is not None:
            return verdict
        x, z = self._scaled.point(iterate.x / iterate.tau), self._scaled.duals(iterate.z / iterate.tau)
        objective = float(np.abs(self._program.cost * x).max())
        self.units = self.units.at(x, self._evidence.of_optima.dual_sizes(z), objective)._replace(centre=0 * x)
        verdict = self._evidence.unproven(status, self.units, Point(x, NO_TERMS, self._fixed))
        return verdict._replace(direction=self._direction)

    def _optimum(self, iterate: Iterate) -> Verdict | None:
        cost, tau = self._scaled.program.cost, iterate.tau
        value, terms = float(cost @ iterate.x) / tau, float(np.abs(cost) @ np.abs(iterate.x)) / tau
        size = max(min(abs(value), abs(value + self._program.offset / self.units.objective)), CANCELLATION * terms)
        gap = (iterate.gap + iterate.priced_error) / tau**2 if cost.any() else 0.0
        is_near = iterate.error <= NEAR * np.abs(iterate.x).max(initial=tau)
        if not (is_near and gap <= max(self._whole.settings.tol * size, VANISHED)):
            return None
        self._trials += 1
        return _either_way(self._judged, iterate, 1, 1)

    def _judged(self, iterate: Iterate) -> Verdict | None:
        evidence, scaled, tau = self._evidence, self._scaled, iterate.tau
        x = evidence.of_optima.feasible(scaled.point(iterate.x / tau), np.abs(iterate.x) / tau)
        if x is None:
            evidence.doubt = "the solver's point breaks a constraint"
        if x is None or not evidence.take_point(Point(x, NO_TERMS, self._fixed)):
            return None
        z = iterate.z / tau * self._program.cost.any()
        bound, _ = evidence.of_optima.bound(scaled.duals(z), np.abs(z), x, NEGLIGIBLE * self.units.objective)
        if bound is None:
            evidence.doubt = "the solver's duals do not prove a bound"
            return None
        evidence.take_bound(bound, self.units.objective)
        return evidence.optimum(self.units)

    def _contradiction(self, iterate: Iterate) -> Verdict | None:
        largest = np.abs(iterate.z).max(initial=0)
        if largest <= FAR * iterate.tau or iterate.z @ self._scaled.program.b >= 0:
            return None
        return _either_way(self._judged_as_contradiction, iterate, 1, 0)

    def _judged_as_contradiction(self, iterate: Iterate) -> Verdict | None:
        z, origin = iterate.z / np.abs(iterate.z).max(), np.zeros(len(iterate.x))
        bound, _ = self._evidence.of_contradictions.bound(self._scaled.duals(z), np.abs(z), origin, 0.0)
        return self._evidence.contradiction(bound, self.units)

    def _ray(self, iterate: Iterate) -> Verdict | None:
        is_far = np.abs(iterate.x).max() > FAR * iterate.tau
        return _either_way(self._judged_as_ray, iterate, 0, 1) if is_far else None

    def _judged_as_ray(self, iterate: Iterate) -> Verdict | None:
        largest, rays = np.abs(iterate.x).max(), self._evidence.of_rays
        direction = rays.recession(self._scaled.point(iterate.x / largest), np.abs(iterate.x) < LAGGING * largest)
        if direction is None:
            return None
        self._direction = direction
        return Verdict(cp.UNBOUNDED, self.units) if self._evidence.is_ray(direction) else None

    def _print(self, iterate: Iterate) -> None:
        x = self._scaled.point(iterate.x / iterate.tau)
        value = -self._whole.rest.sign * (self._program.cost @ x + self._program.offset)
        gap = iterate.gap / iterate.tau**2 * self.units.objective
        error = iterate.error / iterate.tau
        print(f"step {self._whole.rounds:3d}: objective {value:.10g}, gap {gap:.1e}, rows off by {error:.1e}")


def _either_way(judge: Callable[[Iterate], Verdict | None], iterate: Iterate, *shares: float) -> Verdict | None:
    """The verdict on `iterate`, or else on the same without its residuals."""
    verdict = judge(iterate)
    if verdict is None and (mended := iterate.mended(*shares)) is not None:
        return judge(mended)
    return verdict
