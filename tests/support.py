"""Assertions that many tests share."""

import os
import subprocess
import sys
import textwrap

import numpy as np
from pytest import approx
from reference import interval


def assert_honest(result, H, power, **problem):
    """Whatever the status: Q is feasible, the value attained and the bound finite. Returns the judge's interval."""
    value, bound = interval(H, result.Q, power, **problem)
    assert result.value == approx(value, rel=1e-10, abs=0)
    assert value * (1 - 1e-12) <= result.upper_bound < np.inf
    return value, bound


def assert_optimal(result, H, power, tol=1e-8, **problem):
    value, bound = assert_honest(result, H, power, **problem)
    assert result.status == "optimal"
    assert result.upper_bound - result.value <= tol * result.value
    assert bound - value <= 1.01 * tol * value


def water_filling(gains, power):
    """The capacity of parallel channels, by bisection on the level."""
    floors = 1 / np.asarray(gains)[np.asarray(gains) > 0]
    low, high = 0.0, power
    for _ in range(200):
        depth = (low + high) / 2
        powers = np.maximum(depth - (floors - floors.min()), 0)
        low, high = (low, depth) if powers.sum() > power else (depth, high)
    return np.log1p(powers / floors).sum()


def run_python(code, *, cwd=None, **environment):
    """Runs `code` in a new process, which must succeed."""
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)} | environment,
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    return done


def clarabel(problem):
    """Chordal decomposition can put the duals of complex PSD constraints 1% off."""
    return problem.solve(solver="CLARABEL", chordal_decomposition_enable=False)


def assert_solves_like_clarabel(build, *, duals=True, **options):
    ours, theirs = build(), build()
    ours.solve(method="cgp", **options)
    clarabel(theirs)
    assert (ours.status, ours.solver_stats.solver_name) == ("optimal", "CGP")
    assert [ours.value, ours.objective.value] == approx([theirs.value] * 2, rel=2e-6, abs=1e-7)
    for mine, reference in zip(ours.constraints, theirs.constraints, strict=True):
        assert np.max(mine.violation()) <= 1e-7
        if type(mine).__name__ == "PSD":  # violation() sees only the real part
            assert np.linalg.eigvalsh(mine.expr.value).min() >= -1e-7
        for got, want in zip(mine.dual_variables, reference.dual_variables, strict=True) if duals else ():
            assert np.abs(got.value - want.value).max() <= 2e-3 * (1 + np.abs(want.value).max()), str(mine)[:80]
    return ours
