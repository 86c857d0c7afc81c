"""Opens what earlier releases pickled. Every old module name, and every change of a stored field, is in this file.

Pickles of format version 1 have no version field, and name the private modules of that time. Each of those gets a
stand-in here. Where a class has changed, the stand-in reads the old fields and then becomes today's class.
"""

import sys
from types import ModuleType
from typing import Any

import numpy as np

from cvx_mimo._api.base_station import LimitedLink
from cvx_mimo._api.batch import Batch
from cvx_mimo._api.link import Link
from cvx_mimo._api.region import Region
from cvx_mimo._api.result import Result, result_of
from cvx_mimo._core.arrays import Array
from cvx_mimo._core.problem import Channels, Problem
from cvx_mimo._core.solution import Solution
from cvx_mimo._core.stack import Solutions, Stack
from cvx_mimo._plugin.capacity_atom import CapacityCurve, SumCapacity
from cvx_mimo._plugin.formulation import Formulation
from cvx_mimo._plugin.rate_atom import UplinkRate
from cvx_mimo._plugin.report import Report, Row
from cvx_mimo._plugin.sum_power_mac import SumPowerMAC

UNRECORDED = "unknown"
"""The `algorithm` of a result from before that was recorded."""

VERSION_1_TOL = 1e-8  # every point of a region was certified to this


class _Migrated:
    """Stands in for a class while pickle fills it."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        current = self.migrate(state)
        self.__class__ = type(current)
        self.__setstate__(current.__getstate__())

    @staticmethod
    def migrate(old: dict[str, Any]) -> Any:
        raise NotImplementedError


class _Result(_Migrated):
    @staticmethod
    def migrate(old: dict[str, Any]) -> Result:
        problem, Q = old["_problem"], old["_kept"]
        fields = (old[name] for name in ("value", "upper_bound", "marginal", "status", "iterations"))
        Q = np.zeros((*problem.H.shape[:2], 0, 0)) if Q is None else Q
        return result_of(Solution(problem, Q, *fields, UNRECORDED, old["history"]))  # type: ignore[call-arg]


class _Link(_Migrated):
    @staticmethod
    def migrate(old: dict[str, Any]) -> Link:
        beams, (tones, tx, _) = old["_beams"], old["_nothing"].shape
        streams = max((precoder.shape[2] for precoder in beams.values()), default=0)
        W = np.zeros((tones, len(old["rates"]), tx, streams), old["_nothing"].dtype)
        for user, precoder in beams.items():
            W[:, user, :, : precoder.shape[2]] = precoder
        fields = old["rates"], old["value"], old["order"], W if old["_toned"] else W[0]
        if "prices" not in old:
            return Link(*fields)
        return LimitedLink(*fields, old["status"], old["upper_bound"], old["prices"], old["iterations"])


class _Stack:
    """It had no axis of tones, and one set of weights and caps for all problems."""

    def __new__(cls, H: Array, whitener: Array, power: Array, start: None, *limits: Array | None) -> Any:
        weights, caps = (None if limit is None else limit.reshape((1,) * power.ndim + (-1,)) for limit in limits)
        return Stack(np.expand_dims(H, -4), np.expand_dims(whitener, -4), power, start, weights, caps, toned=False)


class _Batch(_Migrated):
    @staticmethod
    def migrate(old: dict[str, Any]) -> Batch:
        summary, positions, stack = old["_summary"].ravel(), old["_positions"], old["_stack"]
        solutions = Solutions.blank(len(summary), stack, keep_Q=old["Q"] is not None)
        for name in summary.dtype.names:
            getattr(solutions, name)[:] = summary[name]
        solutions.algorithm[:] = UNRECORDED
        if solutions.has_Q:
            solutions.Q[:] = old["Q"].reshape(solutions.Q.shape)
        is_whole = np.array_equal(positions.ravel(), np.arange(np.prod(stack.shape)))
        return Batch(stack if is_whole else stack.take(positions.ravel()), solutions, positions.shape)


class _Region(_Migrated):
    @staticmethod
    def migrate(old: dict[str, Any]) -> Region:
        values = (old["rates"] * old["weights"]).sum(axis=1)
        return Region(old["rates"], old["weights"], values * (1 + VERSION_1_TOL), "optimal")


class _CapacityCurve:
    """It held one cell."""

    def __setstate__(self, old: dict[str, Any]) -> None:
        self.__class__ = CapacityCurve  # type: ignore[assignment]
        vars(self).update(vars(CapacityCurve([old["channels"]], [old["nominal_power"]])))


def _with_renamed_fields(current: type, **new_names: str) -> type:
    """A stand-in for a class of the plugin, whose objects refer to one another and so must be filled in place."""

    def set_state(self: Any, old: dict[str, Any]) -> None:
        state = {new_names.get(name, name): value for name, value in old.items()}
        if isinstance(state.get("solution"), Result):
            state["solution"] = vars(state["solution"])["_solution"]
        self.__class__ = current
        getattr(self, "__setstate__", vars(self).update)(state)

    return type(current.__name__, (), {"__setstate__": set_state})


VERSION_1: dict[str, dict[str, type]] = {
    "_result": {"Result": _Result},
    "_downlink": {},
    "_downlink.link": {"Link": _Link},
    "_studies": {},
    "_studies.batch": {"Batch": _Batch},
    "_studies.limited": {"LimitedLink": _Link},
    "_studies.region": {"Region": _Region},
    "_inputs.channels": {"Channels": Channels},
    "_inputs.problem": {"Problem": Problem},
    "_inputs.stacks": {"Stack": _Stack},
    "_plugin.report": {"Report": Report, "Row": Row},
    "_plugin.problem": {"SumPowerMAC": _with_renamed_fields(SumPowerMAC, _pieces="_formulation")},
    "_plugin.pieces": {"Pieces": _with_renamed_fields(Formulation, answer="solution")},
    "_plugin.uplink_rate": {"UplinkRate": _with_renamed_fields(UplinkRate, pieces="formulation")},
    "_plugin.atom": {"SumCapacity": SumCapacity, "CapacityCurve": _CapacityCurve},
}


def register() -> None:
    """Makes the old names importable."""
    for name, classes in VERSION_1.items():
        name = f"cvx_mimo.{name}"
        if name not in sys.modules:
            sys.modules[name] = ModuleType(name, "Holds the names that old pickles use.")
        vars(sys.modules[name]).update(classes)
