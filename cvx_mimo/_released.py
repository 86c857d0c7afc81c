"""Opens what earlier releases pickled. Every old module name, and every change of a stored field, is in this file.

Versions 1 and 2 of the format named the private modules of their time. A module that has gone gets a stand-in here.
Where a class has changed, its stand-in reads the old fields and then becomes today's class.
"""

import dataclasses
import math
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeAlias, get_args

import numpy as np

from cvx_mimo._api.base_station import LimitedLink
from cvx_mimo._api.linear import LocalLink
from cvx_mimo._api.link import Link
from cvx_mimo._api.region import Region
from cvx_mimo._api.result import Batch, Result, batch_of, result_of
from cvx_mimo._api.schedule import Schedule
from cvx_mimo._api.uplink import Uplink
from cvx_mimo._core.arrays import Array
from cvx_mimo._core.channels import Channels
from cvx_mimo._core.limits import Limits
from cvx_mimo._core.problems import Problem
from cvx_mimo._core.solutions import Sharing, Solution, Status
from cvx_mimo._plugin.capacity_atom import CapacityCurve, SumCapacity
from cvx_mimo._plugin.formulation import Formulation
from cvx_mimo._plugin.rate_atom import UplinkRate
from cvx_mimo._plugin.report import Report, Row
from cvx_mimo._plugin.scaled_dual import ScaledDual
from cvx_mimo._plugin.sum_power_mac import SumPowerMAC

State: TypeAlias = dict[str, Any]

UNRECORDED = "unknown"
"""The `algorithm` of a result from before that was recorded."""

VERSION_1_TOL = 1e-8  # every point of a region was certified to this
STATUS_CODES = np.array(get_args(Status), object)


def _becoming(migrate: Callable[[State], Any]) -> Callable[[Any, State], None]:
    """A `__setstate__` by which an object becomes what `migrate` makes of its old fields."""

    def set_state(self: Any, old: State) -> None:
        current = migrate(old)
        for value in vars(current).values():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)
        object.__setattr__(self, "__class__", type(current))
        vars(self).update(vars(current))

    return set_state


def _stand_in(migrate: Callable[[State], Any]) -> type:
    return type("StandIn", (), {"__setstate__": _becoming(migrate)})


def _tuple_stand_in(migrate: Callable[..., Any]) -> type:
    """For a named tuple, whose fields came in their order."""
    return type("StandIn", (), {"__new__": lambda _, *fields: migrate(*fields)})


def _with_fields(kind: type, old: State, **changed: Any) -> Any:
    """A result with those of the old fields that it still has."""
    fields = old | changed
    return kind(**{field.name: fields[field.name] for field in dataclasses.fields(kind) if field.name in fields})


# Version 2


def _problem(channels: Channels, power: float, weights: Array | None, caps: Array | None, rows: Any = None) -> Problem:
    """Nothing that a result computes needs the `rows`, but they made Q what is sent."""
    return Problem(channels, Limits(power, caps, is_uplink=caps is not None or rows is not None), weights)


def _stack(H: Array, whitener: Array, power: Array, start: None, weights: Any, caps: Any, toned: bool) -> Problem:
    shape = np.broadcast_shapes(H.shape[:-4], power.shape, *(x.shape[:-1] for x in (weights, caps) if x is not None))
    channels = Channels(H, whitener, math.nan, toned=toned, is_whitened=False)
    problems = _problem(channels, np.broadcast_to(power, shape), weights, caps)  # type: ignore[arg-type]
    return problems if shape else problems.take(0)


def _batch(old: State) -> Batch:
    value, upper_bound, marginal, status, iterations, algorithm, Q = old["_solutions"]
    problems, shape = old["_stack"], old["_shape"]
    if problems.shape != shape:
        problems = problems.take(np.arange(len(value)).reshape(shape))
    return batch_of(Solution(problems, Q, value, upper_bound, marginal, STATUS_CODES[status], iterations, algorithm))


def _link(old: State) -> Link:
    kind = LimitedLink if "prices" in old else LocalLink if "status" in old else Link
    order = None if old["order"] is None else np.array(old["order"])
    return _with_fields(kind, old, _precoders=old["_W"], _order=order)


def _uplink(old: State) -> Uplink:
    result = vars(old["_result"])
    changed = {"_problem": result["_problem"], "_Q": result["_Q"], "_order": np.array(old["order"])}
    return _with_fields(Uplink, old, rates=old["_result"].rates, **changed)


def _region(old: State) -> Region:
    value = (old["rates"] * old["weights"]).sum(axis=1)
    of_version_1 = {"upper_bound": value * (1 + VERSION_1_TOL), "status": "optimal"}
    return _with_fields(Region, of_version_1 | old, value=value, iterations=0, algorithm=UNRECORDED)


def _result(old: State) -> Result:
    return result_of(old["_solution"])


STILL_IN_PLACE: dict[type, Callable[[State], Any]] = {
    Result: _result,
    Link: _link,
    LimitedLink: _link,
    LocalLink: _link,
    Uplink: _uplink,
    Region: _region,
    Schedule: lambda old: _with_fields(Schedule, old, limit_prices=None),
    Report: lambda old: _with_fields(Report, old),
    Row: lambda old: _with_fields(Row, old),
}
"""Results whose modules still have their old names. Today's format never calls their `__setstate__`."""

VERSION_2: dict[str, dict[str, type]] = {
    "_api.batch": {"Batch": _stand_in(_batch)},
    "_api.wideband": {"WidebandResult": _stand_in(_result)},
    "_core.problem": {"Channels": Channels, "Problem": _tuple_stand_in(_problem)},
    "_core.rows": {"Rows": _tuple_stand_in(lambda *fields: fields)},
    "_core.solution": {"Solution": Solution, "Sharing": Sharing},
    "_core.stack": {"Stack": _tuple_stand_in(_stack), "Solutions": _tuple_stand_in(lambda *fields: fields)},
    "_plugin.compat": {"_ScaledDual": ScaledDual},
}


# Version 1


def _solution_1(old: State) -> Solution:
    problem, Q = old["_problem"], old["_kept"]
    fields = (old[name] for name in ("value", "upper_bound", "marginal", "status", "iterations"))
    Q = np.zeros((*problem.H.shape[:2], 0, 0)) if Q is None else Q
    return Solution(problem, Q, *fields, UNRECORDED, old["history"])  # type: ignore[call-arg]


def _link_1(old: State) -> Link:
    beams, (tones, tx, _) = old["_beams"], old["_nothing"].shape
    streams = max((precoder.shape[2] for precoder in beams.values()), default=0)
    W = np.zeros((tones, len(old["rates"]), tx, streams), old["_nothing"].dtype)
    for user, precoder in beams.items():
        W[:, user, :, : precoder.shape[2]] = precoder
    return _link(old | {"_W": W if old["_toned"] else W[0], "algorithm": "price-search"})


def _stack_1(H: Array, whitener: Array, power: Array, start: None, weights: Any, caps: Any) -> Problem:
    """It had no axis of tones."""
    return _stack(np.expand_dims(H, -4), np.expand_dims(whitener, -4), power, start, weights, caps, toned=False)


def _batch_1(old: State) -> Batch:
    summary, positions, problems = old["_summary"].ravel(), old["_positions"], old["_stack"]
    if not np.array_equal(positions, np.arange(math.prod(problems.shape)).reshape(problems.shape)):
        problems = problems.take(positions)
    solutions = Solution.blank(problems, keep_Q=old["Q"] is not None)
    for name in ("value", "upper_bound", "marginal", "iterations"):
        getattr(solutions, name)[:] = summary[name]
    solutions.status[:], solutions.algorithm[:] = STATUS_CODES[summary["status"]], UNRECORDED
    if old["Q"] is not None:
        solutions.Q[:] = old["Q"].reshape(solutions.Q.shape)
    return batch_of(solutions)


def _with_renamed_fields(current: type, **new_names: str) -> type:
    """A stand-in for a class of the plugin, whose objects refer to one another and so must be filled in place."""

    def set_state(self: Any, old: State) -> None:
        state = {new_names.get(name, name): value for name, value in old.items()}
        if isinstance(result := state.get("solution"), Result):
            fields = vars(result)
            state["solution"] = Solution(fields["_problem"], fields["_Q"], *map(fields.get, Solution._fields[2:]))
        self.__class__ = current
        getattr(self, "__setstate__", vars(self).update)(state)

    return type(current.__name__, (), {"__setstate__": set_state})


VERSION_1: dict[str, dict[str, type]] = {
    "_result": {"Result": _stand_in(lambda old: result_of(_solution_1(old)))},
    "_downlink": {},
    "_downlink.link": {"Link": _stand_in(_link_1)},
    "_studies": {},
    "_studies.batch": {"Batch": _stand_in(_batch_1)},
    "_studies.limited": {"LimitedLink": _stand_in(_link_1)},
    "_studies.region": {"Region": _stand_in(_region)},
    "_inputs.channels": {"Channels": Channels},
    "_inputs.problem": {"Problem": _tuple_stand_in(_problem)},
    "_inputs.stacks": {"Stack": _tuple_stand_in(_stack_1)},
    "_plugin.problem": {"SumPowerMAC": _with_renamed_fields(SumPowerMAC, _pieces="_formulation")},
    "_plugin.pieces": {"Pieces": _with_renamed_fields(Formulation, answer="solution")},
    "_plugin.uplink_rate": {"UplinkRate": _with_renamed_fields(UplinkRate, pieces="formulation")},
    "_plugin.atom": {
        "SumCapacity": SumCapacity,
        "CapacityCurve": _stand_in(lambda old: CapacityCurve([old["channels"]], [old["nominal_power"]])),
    },
}


def register() -> None:
    """Makes the old names importable."""
    for kind, migrate in STILL_IN_PLACE.items():
        kind.__setstate__ = _becoming(migrate)  # type: ignore[attr-defined]
    for name, classes in (VERSION_1 | VERSION_2).items():
        module = sys.modules.setdefault(f"cvx_mimo.{name}", ModuleType(f"cvx_mimo.{name}", "For old pickles."))
        vars(module).update(classes)
