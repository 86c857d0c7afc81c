"""The search for the best merge of upper limits.

With shares x ≥ 0 that add up to 1, the limits merge into ``tr(A Γ) ≤ 1`` with ``A = Σ x_i A_i / b_i``. The best value
under that one limit is convex in x, and its least is the best value under all of them. We minimise it by a primal-dual
interior-point method. A part of the Hessian is known, and secant updates learn the rest.
"""

from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from cvx_mimo._core.arrays import Array, herm
from cvx_mimo._core.linear import Linear

Design = TypeVar("Design")

MAX_POLISHES = 4
TO_BOUNDARY = 0.99
BACKTRACK, MAX_TRIALS = 0.3, 12


class Merged(NamedTuple, Generic[Design]):
    """The best `design` under the one limit that the shares x make of all.

    Attributes:
        gradient: For each limit, minus the marginal times the design's use of it.
        hessian: No more than the true one.
    """

    x: Array
    value: float
    gradient: Array
    hessian: Array
    design: Design

    @property
    def gap(self) -> float:
        """To first order, the value that is lost by backing off until every limit holds."""
        return float(self.x @ self.gradient - self.gradient.min())

    @property
    def value_within_limits(self) -> float:
        return self.value - self.gap


def log_det_derivatives(whole: Array, sent: Array) -> tuple[Array, Array]:
    """Of ``log det(A + M) − log det A`` at ``A = I``, in the shares of rows F; summed over a leading axis.

    `whole` is ``F Fᴴ``, and `sent` times its own conjugate transpose is ``F (I − (I + M)⁻¹) Fᴴ``.
    """
    used = sent @ herm(sent)
    return -np.einsum("nii->i", used).real, ((2 * whole - used) * used.conj()).real.sum(axis=0)


def in_limits(linear: Linear, x: Array, value: float, by_rows: tuple[Array, Array], design: Design) -> Merged[Design]:
    """From the gradient and the Hessian in the shares of single rows."""
    return Merged(x, value, linear.summed(by_rows[0]), linear.summed_in_pairs(by_rows[1]), design)


def search(
    solve_at: Callable[[Array, Merged[Design] | None], Merged[Design]],
    x: Array,
    tol: float,
    polish: Callable[[Merged[Design]], Merged[Design]] | None = None,
) -> Iterator[Merged[Design]]:
    """From the shares x. It yields every solve, and ends if it can get no further.

    `solve_at` also gets a nearby solve. `polish` makes a design more accurate, if its prices are right.
    """
    here, count, polishes = solve_at(x, None), len(x), 0
    yield here
    barrier = 0.1 * min(here.gap, -float(here.x @ here.gradient)) / count
    response, slack = np.zeros((0, count)), barrier / here.x
    while polishes < MAX_POLISHES and here.value > 0:
        if here.gap <= 0.1 * tol * here.value:
            if polish is None:
                return
            here, polishes = polish(here), polishes + 1
            yield here
        x, marginal = here.x, -float(here.x @ here.gradient)
        # The barrier follows the gap down, and never back up: that could cycle.
        wanted = min(0.1, here.gap / marginal) * here.gap
        barrier = min(barrier, max(wanted, 0.01 * tol * here.value) / count)
        slope = here.gradient + marginal - barrier / x
        system = (here.hessian + response.T @ response) * np.outer(x, x) + np.diag(slack * x)
        free, summed = np.linalg.solve(system, np.stack([-slope * x, x], axis=1)).T
        step = x * (free - summed * (x @ free) / (x @ summed))

        merit = here.value - barrier * np.log(x).sum()
        longest = 1 / max(1, (-step / x).max() / TO_BOUNDARY)
        for length in longest * BACKTRACK ** np.arange(MAX_TRIALS):
            moved = x + length * step
            there = solve_at(moved / moved.sum(), here)
            allowed = 1e-4 * length * (slope @ step) + 1e-13 * here.value
            yield there
            if there.value - barrier * np.log(there.x).sum() <= merit + allowed:
                break
        else:
            return
        response = _learn(response, here, there)
        slack = np.maximum((barrier - slack * step) / x, 0.01 * slack)
        here = there


def _learn(root: Array, here: Merged, there: Merged) -> Array:
    """The BFGS update of ``rootᵀ root``, the part of the Hessian that the known part leaves unexplained."""
    step = there.x - here.x
    change = there.gradient - here.gradient - (here.hessian + there.hessian) @ step / 2
    pushed, observed = root @ step, step @ change
    if (expected := pushed @ pushed) > 0:
        root = root - np.outer(pushed, pushed @ root) / expected
    scaled = there.x * (change - there.x @ change)
    if observed > 1e-8 * np.linalg.norm(step / there.x) * np.linalg.norm(scaled):
        root = np.vstack([root, (change - there.x @ change) / np.sqrt(observed)])
    return root
