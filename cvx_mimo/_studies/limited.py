"""The downlink under limits on what the base station sends."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from cvx_mimo._downlink.link import Link
from cvx_mimo._inputs.channels import read_channels
from cvx_mimo._inputs.limits import read_limits
from cvx_mimo._inputs.numbers import Array, count, frozen, scalar
from cvx_mimo._inputs.problem import read_order, read_problem
from cvx_mimo._memory import require_memory
from cvx_mimo._result import Status
from cvx_mimo._studies.prices import Priced, search


@dataclass(frozen=True, eq=False, repr=False)
class LimitedLink(Link):
    """A link that keeps every limit, and its proof: ``value <= optimum <= upper_bound``, whatever the status."""

    status: Status
    """``"optimal"`` only if ``upper_bound - value <= tol * value``."""
    upper_bound: float
    """The capacity under the one limit ``Σ price · tr(A Γ) <= Σ price · b``."""
    prices: Array
    """d value / d b for the power, each antenna and each of `limits`, in that order; infinite where b is zero.

    If nothing at all can be earned, they are merely positive, which proves the bound too.
    """
    iterations: int
    """The inner solves."""

    def __repr__(self) -> str:
        gap = self.upper_bound - self.value
        return f"Link({self.status}, value={self.value:.9g} nats ({self.bits:.6g} bits), gap={gap:.1e})"


def solve_downlink(
    H: ArrayLike | Sequence[ArrayLike],
    power: float | None = None,
    *,
    antenna_power: ArrayLike | None = None,
    limits: Iterable[tuple[ArrayLike, float]] = (),
    noise: ArrayLike = 1.0,
    noise_cov: ArrayLike | Sequence[ArrayLike] | None = None,
    weights: ArrayLike | None = None,
    tol: float = 1e-6,
    max_iters: int = 500,
) -> LimitedLink:
    r"""The best dirty-paper downlink under limits on :math:`\Gamma`, the sum of the users' covariances.

    .. math:: \max \sum_k w_k R_k \quad \text{with} \quad \operatorname{tr} \Gamma \le P, \quad
        \Gamma_{tt} \le p_t, \quad \operatorname{tr}(A_i \Gamma) \le b_i

    Args:
        H: Downlink channels, ``(users, rx, tx)`` or a sequence of ``(rx_k, tx)`` matrices.
        power: The total power, in the unit of `noise`.
        antenna_power: Each antenna's power: a scalar or ``(tx,)``. An infinite entry is no limit.
        limits: Pairs ``(A, b)``, with A ``(tx, tx)`` and positive semidefinite.
        noise: The noise power: a scalar, or one value for each user.
        noise_cov: One noise covariance for each user, instead of `noise`.
        weights: One weight for each user's rate.
        tol: The relative gap that ``"optimal"`` proves.
        max_iters: A limit on the inner solves.

    Example:
        >>> link = cm.solve_downlink([[[2.0, 1.0]]], antenna_power=1.0)
        >>> link.status, round(float(np.exp(link.value)), 4)
        ('optimal', 10.0)
    """
    problem = read_problem(read_channels(H, noise, noise_cov), 0.0, weights)
    given = read_limits(problem.H.shape[3], power, antenna_power, limits)
    tol, max_iters = scalar(tol, "tol", positive=True), count(max_iters, "max_iters", least=1)
    require_memory(100 * len(given.rows) ** 2, f"limits of total rank {len(given.rows)}", "use fewer limits")
    order, prices = read_order(None, problem), np.where(given.amounts == 0, np.inf, 0)
    # What is left of a channel inside a null is only rounding error.
    in_null = np.abs(problem.H @ given.basis).max(axis=(0, 2, 3), initial=0) <= 1e-14 * np.abs(problem.H).max(
        axis=(0, 2, 3)
    )
    problem.H[:, in_null] = 0
    if not len(given.starts):
        return LimitedLink.of(
            problem, {}, order, status="optimal", upper_bound=0.0, prices=frozen(prices), iterations=0
        )

    def link_at(design: Priced, proof: Priced, status: Status, solves: int) -> LimitedLink:
        prices[given.places] = (proof.result.marginal or 1.0) * proof.x / given.amounts[given.places]
        beams, bound = design.beams(order), proof.result.upper_bound
        link = LimitedLink.of(
            problem, beams, order, status=status, upper_bound=bound, prices=frozen(prices.copy()), iterations=solves
        )
        is_proven = bound - link.value <= tol * link.value
        return replace(link, status="optimal" if is_proven else status, upper_bound=max(bound, link.value))

    steps = search(problem, given, tol)
    design = proof = next(steps)
    for solves in range(1, max_iters + 1):
        shortfall = proof.result.upper_bound - design.result.value + design.gap
        if (
            shortfall <= tol * design.result.value
            and (link := link_at(design, proof, "stalled", solves)).status == "optimal"
        ):
            return link
        if solves == max_iters or (step := next(steps, None)) is None:
            break
        proof = min(step, proof, key=lambda priced: priced.result.upper_bound)
        is_close = step.gap <= tol * step.result.value  # then the latest beams are the most accurate
        design = step if is_close else max(design, step, key=lambda priced: priced.result.value - priced.gap)
    return link_at(design, proof, "iteration_limit" if solves == max_iters else "stalled", solves)
