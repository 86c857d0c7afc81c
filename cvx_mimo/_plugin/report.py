"""Judges scored answers against a certified interval, and prints the verdicts."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from cvx_mimo._table import format_table
from cvx_mimo.stored import stored_as


class Scored(NamedTuple):
    """One solver's claims and their independent score. In a model that minimises, values are negated."""

    status: str
    claimed: float
    attained: float  # by the nearest feasible point
    bound: float  # on the optimum, from that point
    infeasibility: float  # relative to the budget
    seconds: float

    @classmethod
    def without_point(cls, status: str, seconds: float) -> "Scored":
        """From a solver that says infeasible or unbounded."""
        return cls(status, math.nan, math.nan, math.nan, math.nan, seconds)

    @property
    def has_point(self) -> bool:
        return not self.status.startswith(("infeasible", "unbounded"))


@stored_as("Row")
@dataclass(frozen=True)
class Row:
    """One solver's line of a report. The numbers are NaN if it gave no answer.

    Attributes:
        solver: Its name.
        agrees: Whether its answer held.
        verdict: Who is wrong, and how.
        status: What the solver reported.
        claimed: The value that it reported.
        attained: The value at the feasible point nearest to its own.
        infeasibility: Its point's worst breach of a constraint, relatively.
        seconds: The whole solve, compilation by CVXPY included.
        distance: From the claimed value to the certified interval, relatively; negative below it.
    """

    solver: str
    agrees: bool
    verdict: str
    status: str = "failed"
    claimed: float = math.nan
    attained: float = math.nan
    infeasibility: float = math.nan
    seconds: float = math.nan
    distance: float = math.nan


@stored_as("Report")
@dataclass(frozen=True, repr=False)
class Report:
    """What `validate` found. It prints as a table.

    Attributes:
        interval: The optimum lies between these, by arithmetic that shares nothing with the engine.
        rows: ``"CGP"`` first, then each conic solver.
    """

    interval: tuple[float, float]
    rows: tuple[Row, ...]

    @property
    def agrees(self) -> bool:
        """Whether every solver answered, and every answer held."""
        return all(row.agrees for row in self.rows)

    def __repr__(self) -> str:
        header = ["solver", "status", "claimed", "attained", "infeasibility", "seconds", "vs interval", "verdict"]
        lines = [
            [
                row.solver,
                row.status,
                _number(row.claimed, ".10g"),
                _number(row.attained, ".10g"),
                _number(row.infeasibility, ".1e"),
                _number(row.seconds, ".3g"),
                "inside" if row.distance == 0 else _number(row.distance, "+.1e"),
                row.verdict,
            ]
            for row in self.rows
        ]
        dissent = ", ".join(row.solver for row in self.rows if not row.agrees)
        summary = "All solvers agree." if self.agrees else f"No agreement: see {dissent}."
        low, high = self.interval
        heading = "No optimum" if math.isnan(low) else f"Certified interval: [{low:.10g}, {high:.10g}]"
        return f"{heading}\n{format_table(header, lines)}\n{summary}"


class Judge:
    """Holds answers to the interval that cgp's point proves. That proof does not rest on cgp's word."""

    def __init__(self, ours: Scored, scale: float, sign: float) -> None:
        self.ours = ours
        self.low, self.high, self.scale, self.sign = ours.attained, ours.bound, scale or 1.0, sign

    @property
    def interval(self) -> tuple[float, float]:
        return (self.low, self.high) if self.sign > 0 else (-self.high, -self.low)

    def our_row(self, claimed_bound: float, others: list[Scored], gap: float, rounding: float) -> Row:
        ours, feasible = self.ours, [answer.attained for answer in others if answer.has_point]
        if not ours.has_point:
            refuted = ours.status.startswith("infeasible") and bool(feasible)
            return self._row("CGP", ours, {"another solver's point is feasible": refuted}, "no point to score")
        best = max([ours.attained, *feasible])
        faults = {
            "its point is infeasible": not ours.infeasibility <= rounding,
            "it claims a value that its point does not attain": not abs(ours.claimed - ours.attained)
            <= rounding * self.scale,
            "its upper bound is below an attained value": not claimed_bound >= best - rounding * self.scale,
            "its point is not proven optimal": not self.high - self.low <= gap * self.scale,
        }
        return self._row("CGP", ours, faults, "certified")

    def their_row(self, solver: str, answer: Scored, rtol: float) -> Row:
        if not (answer.has_point and self.ours.has_point):
            agrees = answer.status.split("_")[0] == self.ours.status.split("_")[0]
            return self._row(solver, answer, {f"cgp finds the model {self.ours.status}": not agrees}, "agrees")
        claim, point = self._distance(answer.claimed), self._distance(answer.attained)
        faults = {
            "it claims more than is possible": claim > rtol,
            "it stopped short of the optimum": not claim >= -rtol,
            "its point does not attain its claim": claim >= -rtol and not abs(point) <= rtol,
            "its point is infeasible": not answer.infeasibility <= rtol,
        }
        return self._row(solver, answer, faults, f"agrees within {rtol:g}")

    def _distance(self, value: float) -> float:
        return (value - min(max(value, self.low), self.high)) / self.scale

    def _row(self, solver: str, answer: Scored, faults: dict[str, bool], praise: str) -> Row:
        found = [fault for fault, holds in faults.items() if holds]
        verdict = f"{solver} is wrong: {'; '.join(found)}" if found else praise
        distance = self._distance(answer.claimed)
        claimed, attained = self.sign * answer.claimed, self.sign * answer.attained
        distance = 0.0 if abs(distance) < 1e-13 else self.sign * distance
        return Row(
            solver, not found, verdict, answer.status, claimed, attained, answer.infeasibility, answer.seconds, distance
        )


def _number(value: float, form: str) -> str:
    return "-" if math.isnan(value) else format(value, form)
