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
