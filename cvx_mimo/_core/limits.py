"""Everything that limits the power. `_inputs` brings it to this one form, in which a limit that is infinite is none."""

from typing import NamedTuple

import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo.stored import stored_as


@stored_as("masks")
class Masks(NamedTuple):
    """The `least` and the `most` power on each of some scalar tones."""

    least: Array
    most: Array
    must_spend_budget: bool


@stored_as("linear limits")
class Linear(NamedTuple):
    """Limits ``tr(A Γ) ≤ b`` on the covariance Γ that is sent, summed over any tones.

    With ``Γ = basis · X · basisᴴ``, each limit that can bind says ``Σ row X rowᴴ ≤ 1`` over its rows.
    """

    basis: Array
    """Orthonormal: the directions that no limit of zero forbids."""
    rows: Array
    starts: Array
    """The first row of each limit that can bind."""
    places: Array
    """Where those limits stand among all."""
    amounts: Array
    """b, for all limits."""
    most_power: float
    """No Γ within them has a larger trace. It is infinite if they leave some direction free."""

    def with_total(self, power: float) -> "Linear":
        """With ``tr Γ ≤ power`` as the first of all limits."""
        amounts, places, size = np.append(power, self.amounts), self.places + 1, self.basis.shape[1]
        if power == 0 or size == 0:
            return Linear(self.basis[:, :0], self.rows[:0, :0], self.starts[:0], places[:0], amounts, 0.0)
        if power == np.inf:
            return self._replace(places=places, amounts=amounts)
        rows = np.vstack([np.eye(size) / np.sqrt(power), self.rows])
        starts = np.append(0, self.starts + size)
        return Linear(self.basis, rows, starts, np.append(0, places), amounts, min(power, self.most_power))


@stored_as("limits")
class Limits(NamedTuple):
    """The budget, and at most one other kind of limit."""

    power: float
    """For many problems, an array with all of their axes. It may be infinite under `linear` limits."""
    caps: Array | None = None
    """On each user's ``tr Q``, ``(..., users)``."""
    is_uplink: bool = False
    """Whether Q is what is really sent, and not the dual of a downlink. Duality keeps only the total power."""
    masks: Masks | None = None
    linear: Linear | None = None
    """On what is sent: by the base station, or else by the one user of an uplink."""

    @property
    def most_power(self) -> float:
        """What the limits allow, but for the budget."""
        if self.caps is not None:
            return float(self.caps.sum())
        return np.inf if self.linear is None else self.linear.most_power
