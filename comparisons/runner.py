"""Judges seeded models whose answers are known, and tabulates a campaign of them."""

from measure import publish, table  # isort: skip

import argparse
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from tqdm import tqdm

import cvx_mimo as cm

TOL = 1e-6
TIME_LIMIT = 120.0  # seconds; a solve that reaches it counts as declined
OUTCOMES = ["solved", "declined", "wrong", "error"]
CLAIMS = (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED)


class Attempt(NamedTuple):
    """How one seed ended. `reason` is empty if it was solved."""

    seed: int
    family: str
    outcome: str
    reason: str
    description: str
    redraws: int

    @classmethod
    def of(cls, seed, case, outcome, reason):
        return cls(seed, case.family, outcome, reason, case.description, len(case.redraws))

    def __str__(self):
        return f"seed {self.seed}, {self.family}: {self.outcome}, {self.reason} [{self.description}]"


def has_dual(row):
    return all(dual.value is not None and np.isfinite(dual.value).all() for dual in row.dual_variables)


def fault_in_claim(case):
    """What is untrue in a solved problem's status, value or point, or missing from its duals; empty if nothing is."""
    problem = case.problem
    if problem.status != case.status:
        return f"{problem.status} but truly {case.status}"
    if case.status != cp.OPTIMAL:
        return "" if problem.value == case.value else f"{problem.status} with the value {problem.value}"
    if not (case.model.choices or all(map(has_dual, problem.constraints))):
        return "a dual is missing"
    attained, violation = case.score()
    errors = {
        "the value is off": abs(problem.value - case.value) / case.scale,
        "the point's objective is off": abs(attained - case.value) / case.scale,
        "the point is infeasible": violation,
    }
    return ", ".join(f"{name} by {error:.1e}" for name, error in errors.items() if not error <= TOL)


def solve_by_cgp(problem):
    problem.solve(method="cgp", time_limit=TIME_LIMIT)


def judge(case, solve=solve_by_cgp):
    """Solves the case. Returns the outcome and the reason for it."""
    try:
        with warnings.catch_warnings(action="ignore"):
            solve(case.problem)
    except cm.StructureError as refusal:
        return "declined", repr(refusal)
    except KeyboardInterrupt:
        raise
    except BaseException as error:  # a panic in Clarabel is no Exception
        return "error", repr(error)
    if case.problem.status not in CLAIMS:
        return "declined", f"{case.problem.status}, truly {case.status}"
    fault = fault_in_claim(case)
    return ("wrong" if fault else "solved"), fault


def attempts(attempt, seeds, workers):
    if workers == 1:
        yield from map(attempt, seeds)
        return
    with ProcessPoolExecutor(workers) as pool:
        yield from pool.map(attempt, seeds, chunksize=10)


def summary(name, runs):
    tally = Counter(run.outcome for run in runs)
    counts = [len(runs), *(tally[outcome] for outcome in OUTCOMES), sum(run.redraws > 0 for run in runs)]
    return [name, *(f"{number:,}" for number in counts)]


def main(marker, families, attempt, description):
    """The command line of a campaign, whose table goes after `marker` in docs/validation.md."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--first-seed", type=int, default=20_000)
    parser.add_argument("--count", type=int, default=5000)
    parser.add_argument("--workers", type=int, help="processes; one for each core by default")
    parser.add_argument("--no-publish", action="store_true", help="print the table, and leave the docs alone")
    options = parser.parse_args()
    seeds, runs = range(options.first_seed, options.first_seed + options.count), []
    for run in tqdm(attempts(attempt, seeds, options.workers), total=len(seeds), disable=None):
        runs.append(run)
        if run.outcome != "solved":
            print(run, flush=True)
    rows = [summary(name, [run for run in runs if run.family == name]) for name in families]
    text = table(["family", "models", *OUTCOMES, "redrawn"], [*rows, summary("all", runs)])
    if options.no_publish:
        print(text)
    else:
        publish("validation.md", marker, text)
