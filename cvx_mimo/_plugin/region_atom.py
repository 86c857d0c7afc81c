"""The capacity region as a CVXPY atom: the least power that attains some rates."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse

from cvx_mimo._core.arrays import Array
from cvx_mimo._core.channels import Channels
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.solutions import Settings, Sharing
from cvx_mimo._plugin import compat
from cvx_mimo._plugin.conic import conic_rate
from cvx_mimo._plugin.formulation import Formulation
from cvx_mimo._solvers.least_power import OutOfReach
from cvx_mimo._solvers.sharing import targets
from cvx_mimo.stored import stored_as

MAX_CONIC_USERS = 8  # they make 255 log_dets
NEGLIGIBLE_RATE = 1e-9  # of the largest: a solver's zero
SHRINKS = (0.0, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1)


@stored_as("region data")
class RegionData:
    """An atom's data. CVXPY compares that when it merges equal terms, so it must not be a bare array.

    Attributes:
        problem: The channels, and all limits but the power.
        unit: The power at which the conic model is well scaled.
        held: The rates of the last solve by ``"cgp"``, and how it attained them.
    """

    def __init__(self, problem: Problem, unit: float) -> None:
        self.problem, self.unit = problem, unit
        self.held: tuple[Array, Sharing] | None = None

    def wanted(self, rates: Array) -> Array:
        """A solver's `rates` without their noise."""
        return np.where(self.problem.useful & (rates > NEGLIGIBLE_RATE * rates.max()), rates, 0.0)

    def least_power(self, rates: Array) -> Sharing | None:
        """None if the rates are out of reach."""
        try:
            return targets.solve(self.problem, self.wanted(rates), Settings(tol=1e-7))
        except OutOfReach:
            return None

    def least_power_near(self, rates: Array) -> tuple[float, float]:
        """The least power, once the rates have shrunk to within the caps; and the share by which they had to."""
        for shrink in SHRINKS:
            if (found := self.least_power((1 - shrink) * rates)) is not None:
                unreached = np.max(rates - self.wanted(rates)) / (rates.max() or 1)
                return found.problem.power, max(shrink, float(unreached))
        return np.inf, 1.0

    def describe(self) -> str:
        """A line for `explain`."""
        tones, users, rx, tx = self.problem.H.shape
        facts = [f"{users} users" if users > 1 else "1 user", f"rx = {rx}", f"tx = {tx}"]
        facts += [f"{tones} tones"] * (tones > 1) + ["per-user caps"] * (self.problem.caps is not None)
        facts += ["limits on the base station"] * (self.problem.limits.linear is not None)
        return f"cm.RateRegion: {', '.join(facts)}"


@stored_as("region atom")
class LeastPower(compat.Atom):
    """Convex and increasing in the users' rates, and infinite where the caps forbid them."""

    def __init__(self, rates: Any, region: RegionData) -> None:
        self.region = region
        super().__init__(rates)

    def get_data(self) -> Any:
        return [self.region]

    def name(self) -> str:
        return f"min_power(H, {self.args[0].name()})"

    def shape_from_args(self) -> tuple[int, ...]:
        return ()

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False

    def is_atom_convex(self) -> bool:
        return True

    def is_atom_concave(self) -> bool:
        return False

    def is_incr(self, idx: int) -> bool:
        return True

    def is_decr(self, idx: int) -> bool:
        return False

    def numeric(self, values: list[Array]) -> float:
        power, shrink = self.region.least_power_near(values[0])
        return power if shrink <= 1e-6 else np.inf

    def _grad(self, values: list[Array]) -> list[Any]:
        found = self.region.least_power(values[0])
        if found is None or not found.proof.marginal:
            return [None]
        return [scipy.sparse.csc_array(found.prices[:, None] / found.proof.marginal)]


def canonicalize_region(
    atom: LeastPower, args: list[cp.Expression], solver_context: Any = None
) -> tuple[cp.Expression, list[cp.Constraint]]:
    """A limit on the rates of every set of users."""
    (rates,), problem, unit = args, atom.region.problem, atom.region.unit
    solver = compat.solver_name(solver_context)
    if problem.limits.linear is not None:
        raise cp.error.SolverError(
            "a RateRegion under antenna_power or limits has no conic form, since the uplink that is dual to it depends "
            'on their prices. Use method="cgp"'
        )
    if rates.size > MAX_CONIC_USERS:
        raise cp.error.SolverError(
            f"under {solver or 'a conic solver'} a RateRegion takes a log_det for every set of users, so it is limited "
            f'to {MAX_CONIC_USERS} users; this one has {rates.size}. Use method="cgp"'
        )
    tones = [Formulation(_one_tone(problem.channels, H), 0.0, nominal_power=unit) for H in problem.H]
    constraints = [cone for tone in tones for cone in tone.cones]
    for members in _sets(rates.size):
        limit = cp.Constant(0.0)
        for tone in tones:
            rate, cones = conic_rate(tone.variable, tone.data._replace(weights=members), tone.coordinates, unit, solver)
            limit, constraints = limit + rate, constraints + cones
        constraints.append(members @ rates <= limit)
    spent = cp.sum(cp.vstack([tone.traces for tone in tones]), axis=0)
    if problem.caps is not None and (capped := np.flatnonzero(problem.caps < np.inf)).size:
        constraints.append(spent[capped] <= problem.caps[capped] / unit)
    return unit * cp.sum(spent), constraints


def _one_tone(channels: Channels, H: Array) -> Channels:
    return Channels.of_whitened(H[None])._replace(antennas=channels.antennas)


def _sets(users: int) -> Iterator[Array]:
    for size in range(1, users + 1):
        for members in combinations(range(users), size):
            yield np.isin(np.arange(users), members).astype(float)
