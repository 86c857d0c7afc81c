"""What the method solves, and the variables that it keeps."""

from typing import NamedTuple

from cvx_mimo._conic.scaled_pair import ScaledPair
from cvx_mimo._core.arrays import Array, inner
from cvx_mimo._core.fairness import Mean
from cvx_mimo._core.linear import Linear


class Demands(NamedTuple):
    """Positive unknowns y whose `mean` counts, with ``loads_l · y ≤ log_det(sets_l)`` for every set."""

    loads: Array
    mean: Mean


class Program(NamedTuple):
    """Maximise ``Σ heights · log_det(sets)``, plus the log of a mean of `demands`, with ``rows · tr Q ≤ bounds``."""

    H: Array
    sets: Array
    """``(sets, users)``, boolean. The work is least if the users of small sets come first."""
    heights: Array
    rows: Array
    """``(rows, users)``: what each user's power counts in each."""
    bounds: Array
    linear: Linear | None = None
    """Limits on the base station, in whose basis H is. The rows then hold the budget of their merge."""
    demands: Demands | None = None


class Point(NamedTuple):
    """The primal and dual variables.

    The slacks and the multipliers are the rows', then those of any linear limits, and then any demands' on each set.
    shares.py says what the `level` and the `probe` are.
    """

    pair: ScaledPair
    slacks: Array
    multipliers: Array
    y: Array
    barriers: Array
    """The weight of each row's barrier: on the central path, its slack times its multiplier is so many times μ."""
    level: float = 0.0
    probe: ScaledPair | None = None

    @property
    def gap(self) -> float:
        return sum(inner(each, each) for each in self._levels) + float(self.slacks @ self.multipliers)

    @property
    def mu(self) -> float:
        return self.gap / (sum(each.size for each in self._levels) + float(self.barriers.sum()))

    @property
    def _levels(self) -> list[Array]:
        return [pair.levels for pair in (self.pair, self.probe) if pair is not None]


class Step(NamedTuple):
    """A change of each variable of a `Point`, with the matrices scaled. The probe's X and Y are stacked."""

    X: Array
    Y: Array
    slacks: Array
    multipliers: Array
    y: Array
    level: Array
    probe: Array
