"""What the master asks of a capacity term."""

from typing import Any, NamedTuple, Protocol

from cvx_mimo._conic.product import Sparse
from cvx_mimo._core.arrays import Array


class Approximation(NamedTuple):
    """*Cuts* ``A v + b ≥ 0``, and the Hessian that they miss at the last visit.

    A may have further columns after those of v, for unknowns of its own that lie between 0 and 1.
    """

    A: Sparse
    b: Array
    curvature: Sparse


class Visit(NamedTuple):
    """What a subproblem found at a point v of the master.

    Attributes:
        attained: The nearest v that it can attain: the same powers, with the rates that those really give.
        at_ceiling: Whether a term has the largest supported SNR.
        answer: Its own record of how to attain that, for `Subproblem.write`.
    """

    attained: Array
    at_ceiling: bool
    answer: Any


class Subproblem(Protocol):
    """Some rates and powers, as one vector v, and the convex set of those that can be had together.

    The rest of the model sees only v. A wrong guess, hull or curvature would just cost rounds. So would wrong cuts,
    except with integers, where their bound ends the search.
    """

    def guess(self) -> Array:
        """A positive v of an ordinary size."""

    def approximate(self, units: Array, unlimited: Array, duals: Array | None = None) -> Approximation:
        """Follows the set closely near the last visit, and roughly for decades around `units`.

        Args:
            units: The size of each entry of v.
            unlimited: A mask of entries that no cut may limit from above.
            duals: What a unit of each entry costs. With them it is Newton's model, and without, the cuts alone.
        """

    def hull(self, units: Array) -> Approximation | None:
        """The mixtures of the points that have been attained; None if the cuts alone soon lead to such a point."""

    def visit(self, v: Array, duals: Array | None = None) -> Visit:
        """Solves the terms at v, and keeps what that shows for `approximate` and `least_cost`."""

    def least_cost(self, duals: Array) -> tuple[float, Array]:
        """A lower bound on ``duals · v`` over the set; and a mask of the entries that make it −∞, if it is."""

    @property
    def floor(self) -> Array:
        """The least value of each entry of v, or −∞ if it has none."""

    @property
    def open_ended(self) -> Array:
        """A mask of the powers that have no cap."""

    def freed_by(self, grown: Array) -> Array:
        """A mask of the entries that have no limit if the open-ended powers in `grown` have none."""

    def write(self, answer: Any, duals: Array) -> list[Any]:
        """The solution of each of its terms, for `Shortcut.write_duals`."""
