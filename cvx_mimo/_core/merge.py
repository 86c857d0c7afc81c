"""All linear limits as one (Yu and Lan; Zhang and others).

At any prices μ, a design that keeps every limit keeps ``tr(A Γ) ≤ μ · b`` with ``A = Σ μ_i A_i``. A floor's price is
negative. If A is positive definite, that is a plain budget for the channels ``H A^(-1/2)``, whose rates bound the
design's. At the best prices the two agree.
"""

from typing import NamedTuple

import numpy as np

from cvx_mimo._core.arrays import Array, is_nonzero
from cvx_mimo._core.channels import Channels
from cvx_mimo._core.duality import downlink_precoders, received_rates
from cvx_mimo._core.limits import Limits
from cvx_mimo._core.linear import Linear
from cvx_mimo._core.problems import Problem
from cvx_mimo.stored import stored_as


@stored_as("merge")
class Merge(NamedTuple):
    """One choice of prices. It holds at any total power."""

    to_antennas: Array
    """``A^(-1/2)``, from the merged problem's antennas to the real ones."""
    prices: Array
    """The total's, and then those of the other limits."""
    other_budget: float
    """``μ · b`` without the total."""

    @classmethod
    def of(cls, linear: Linear, shares: Array) -> "Merge":
        """`linear` has the total as its first limit. Each limit that can bind has its share of the budget."""
        other_budget = float((linear.signs * shares)[linear.places > 0].sum())
        return cls(linear.basis @ linear.whitener(shares), linear.prices(shares), other_budget)

    @classmethod
    def of_total(cls, linear: Linear) -> "Merge":
        """It keeps only the total, and the limits of zero among the others in `linear`."""
        basis = linear.basis if linear.basis.size else np.zeros((len(linear.basis), 1))  # a problem needs an antenna
        return cls(basis, np.append(1.0, linear.prices(np.zeros(len(linear.starts)))), 0.0)

    def merged(self, problem: Problem) -> Problem:
        """The problem under this one limit."""
        total_price = float(self.prices[0])
        power = self.other_budget + (total_price * problem.power if total_price else 0.0)  # it may be infinite
        channels = Channels.of_whitened(problem.allowed_H @ self.to_antennas)
        return Problem(channels._replace(antennas=problem.channels.antennas), Limits(power), problem.weights)


def precoders_through(to_antennas: Array, problem: Problem, Q: Array, order: Array) -> Array:
    """What the base station sends for the covariances Q of a merged problem. They keep only the merged limit."""
    H = problem.allowed_H @ to_antennas
    return to_antennas @ downlink_precoders(H, Q * is_nonzero(H)[..., None, None], order)[0]


def slot_within_limits(to_antennas: Array, problem: Problem, Q: Array, order: Array) -> tuple[Array, Array]:
    """The same, scaled to keep every upper limit; and their rates on each tone."""
    W = precoders_through(to_antennas, problem, Q, order)
    W = problem.limits.all_linear.scaled_to_fit(W) if W.any() else W
    return W, received_rates(problem.H, W, order)
