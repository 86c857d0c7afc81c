"""Solves a model: on the engine if it has a shortcut whose answer stands the proof, and otherwise as a cone program."""

import math
from collections.abc import Sequence

import cvxpy as cp

from cvx_mimo._core.arrays import Array
from cvx_mimo._core.monitor import Clock
from cvx_mimo._core.solutions import Settings, worst
from cvx_mimo._inputs.problems import read_settings
from cvx_mimo._plugin.embed.parts import Parts
from cvx_mimo._plugin.embed.solve import solve_program
from cvx_mimo._plugin.embed.solvers import Solver
from cvx_mimo._plugin.errors import NotConvexError, quote
from cvx_mimo._plugin.outcome import Outcome
from cvx_mimo._plugin.proof import ACCURACY, Claim, Tangent, rates_are_optimal
from cvx_mimo._plugin.recognise.inventory import Inventory
from cvx_mimo._plugin.recognise.shortcut import Shortcut, recognise
from cvx_mimo._plugin.recognise.terms import TermSolution
from cvx_mimo._solvers.router import check_algorithm, solve_each

STATUS = {
    "optimal": cp.OPTIMAL,
    "stalled": cp.OPTIMAL_INACCURATE,
    "iteration_limit": cp.USER_LIMIT,
    "time_limit": cp.USER_LIMIT,
}

TANGENT_GAP = 2.0  # times tol: the engine's bound is a little tighter than the tangent plane


class Model:
    """A problem at the current values of its Parameters. Making one refuses it if it is not convex.

    Attributes:
        shortcut: Its hand-written capacity terms, if it has been recognised.
    """

    def __init__(self, problem: cp.Problem) -> None:
        self.problem, self.inventory = problem, Inventory.of(problem)
        self.shortcut = recognise(self.inventory)
        if not self.is_direct:  # a sum of rates with positive weights is concave, however it is written
            _require_dcp(problem)

    @property
    def is_direct(self) -> bool:
        """Whether the engine or a closed form takes all of it."""
        return self.shortcut is not None and self.shortcut.rate_coefficients is not None

    def settings(self, *choices: object) -> Settings:
        """Checks the options of `cgp`, of which `start` is the fifth."""
        parts = Parts(self.inventory, self.shortcut)
        if choices[4] is not None and (len(parts.terms) != 1 or self.inventory.regions or parts.terms[0].own_rows):
            raise ValueError(
                "start is for a model with one capacity term under a budget and caps; "
                "set the variables and use warm_start, or leave it out"
            )
        settings = read_settings(parts.terms[0].problem(0.0) if parts.terms else None, *choices)  # type: ignore[arg-type]
        check_algorithm(settings, is_plain=bool(parts.terms) and not parts.terms[0].own_rows)
        return settings

    def solve(self, settings: Settings, solver: Solver | None = None, warm_start: bool = False) -> Outcome:
        """Sets the variables and the duals, if there is an answer."""
        clock, shortcut = Clock(settings, math.inf), self.shortcut
        if shortcut is not None:
            has_values = warm_start and settings.start is None
            starts = shortcut.covariances() if has_values else [settings.start] * len(shortcut.terms)
            if self.is_direct:
                outcome = _solve_directly(shortcut, settings, starts)
            else:
                outcome = solve_program(Parts(self.inventory, shortcut), settings, solver, clock, starts)
            if outcome is not None:
                return outcome
            _require_dcp(self.problem)
        outcome = solve_program(Parts(self.inventory, None), settings, solver, clock, [settings.start])
        assert outcome is not None, "only a shortcut gives up"
        return outcome


def _require_dcp(problem: cp.Problem) -> None:
    if problem.is_dcp():
        return
    places = {f"constraint {position}, {quote(each)},": each for position, each in enumerate(problem.constraints)
              if not each.is_dcp()}  # fmt: skip
    name = next(iter(places)) if problem.objective.is_dcp() else f"the objective {quote(problem.objective.expr)}"
    raise NotConvexError(f"{name} does not follow the DCP rules, so the model may not be convex")


def _solve_directly(shortcut: Shortcut, settings: Settings, starts: Sequence[Array | None]) -> Outcome | None:
    """None if a term has stalled on its own rows, or the answer is not that of the user's model."""
    terms = shortcut.terms
    solutions = solve_each([term.problem(term.power or 0.0) for term in terms], settings, starts)
    if any(term.own_rows and found.status == "stalled" for term, found in zip(terms, solutions, strict=True)):
        return None
    shortcut.write_values(solutions)
    pairs = list(zip(solutions, shortcut.rate_coefficients or (), strict=True))
    shortcut.write_duals([TermSolution(solution, worth, worth * solution.marginal) for solution, worth in pairs])
    status = STATUS[worst(solution.status for solution in solutions)]
    value = shortcut.value([solution.value for solution in solutions])

    accuracy = max(TANGENT_GAP * settings.tol, ACCURACY)
    claim = Claim(value, accuracy * sum(worth * solution.value for solution, worth in pairs), accuracy, {})
    tangents = {key: Tangent(output.node) for key, output in shortcut.outputs.items()}
    objective, sign = shortcut.inventory.objective.root, shortcut.inventory.sign
    probe = shortcut.probe(solutions)
    if status == cp.OPTIMAL and not rates_are_optimal(objective, sign, shortcut.constraints, tangents, probe, claim):
        return None
    return Outcome(
        status=status,
        rounds=max(solution.iterations for solution in solutions),
        value=value,
        bound=shortcut.value([solution.upper_bound for solution in solutions]),
        solutions=tuple(solutions),
        has_duals=True,
        given={},
    )
