"""Everything that limits the power. `_inputs` brings it to this one form, in which a limit that is infinite is none."""

from typing import NamedTuple

import numpy as np

from cvx_mimo._core.arrays import Array
from cvx_mimo._core.linear import Linear
from cvx_mimo.stored import stored_as


@stored_as("masks")
class Masks(NamedTuple):
    """The `least` and the `most` power on each of some scalar tones."""

    least: Array
    most: Array
    must_spend_budget: bool


@stored_as("limits")
class Limits(NamedTuple):
    """The budget, and at most one other kind of limit."""

    power: float
    """For many problems, an array with all of their axes. It may be infinite under `linear` limits."""
    caps: Array | None = None
    """On each user's ``tr Q``, ``(..., users)``."""
    is_uplink: bool = False
    """Whether Q is what is really sent, and not the dual of a downlink. Duality keeps only the total power."""
    linear: Linear | None = None
    """On what is sent: by the base station, or else by the one user of an uplink."""
    masks: Masks | None = None

    @property
    def most_power(self) -> float:
        """What the limits allow, but for the budget."""
        if self.caps is not None:
            return float(self.caps.sum())
        return np.inf if self.linear is None else self.linear.most_power

    @property
    def all_linear(self) -> Linear:
        """The `linear` limits, with the budget as the first of them."""
        assert self.linear is not None
        return self.linear.with_total(self.power)
