"""Assertions that many tests share."""

import os
import subprocess
import sys
import textwrap
import warnings

import cvxpy as cp
import numpy as np
from pytest import approx
from reference import dagger, interval

import cvx_mimo as cm
from cvx_mimo._plugin.compat import COMPLEX_PSD_DUAL


def assert_honest(result, H, power, **problem):
    """Whatever the status: Q is feasible, the value attained and the bound true. Returns the judge's interval."""
    value, bound = interval(H, result.Q, power, **problem)
    assert result.value == approx(value, rel=1e-10, abs=0)
    assert value * (1 - 1e-12) <= result.upper_bound < np.inf
    if result.upper_bound < bound:  # the judge's own bound does not vouch for it, so a better point must not pass it
        with warnings.catch_warnings(action="ignore", category=cm.UncertifiedWarning):
            solve = cm.solve_tones if np.ndim(H[0]) == 3 else cm.solve
            best = solve(H, power, **problem, tol=1e-12, max_iters=100)
        assert interval(H, best.Q, power, **problem)[0] * (1 - 1e-12) <= result.upper_bound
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
    if theirs.status == "optimal_inaccurate":  # it may then be 1e-5 off
        theirs.solve(solver="SCS", eps=1e-10)
    assert (ours.status, ours.solver_stats.solver_name) == ("optimal", "CGP")
    assert [ours.value, ours.objective.value] == approx([theirs.value] * 2, rel=2e-6, abs=1e-7)
    for mine, reference in zip(ours.constraints, theirs.constraints, strict=True):
        assert np.max(mine.violation()) <= 1e-7
        if type(mine).__name__ == "PSD":  # violation() sees only the real part
            assert np.linalg.eigvalsh(mine.expr.value).min() >= -1e-7
        for got, want in zip(mine.dual_variables, reference.dual_variables, strict=True) if duals else ():
            assert np.abs(got.value - want.value).max() <= 2e-3 * (1 + np.abs(want.value).max()), str(mine)[:80]
    return ours


def assert_duals_are_stationary(problem, tol=2e-4):
    """Along a random change of each variable, the Lagrangian is flat. That holds for any valid duals."""
    rng, sign = np.random.default_rng(0), 1 if isinstance(problem.objective, cp.Maximize) else -1

    def terms():
        parts = [sign * np.real(problem.objective.value)]
        for constraint in problem.constraints:
            product = np.vdot(constraint.dual_value, constraint.expr.value).real
            is_cone = isinstance(constraint, cp.constraints.PSD)
            factor = COMPLEX_PSD_DUAL if is_cone and constraint.expr.is_complex() else 1
            parts.append(product / factor if is_cone else -product)
        return np.array(parts)

    for constraint in problem.constraints:
        dual = constraint.dual_value
        if isinstance(constraint, cp.constraints.PSD):
            assert np.abs(dual - dagger(dual)).max() <= tol * (1 + np.abs(dual).max())
            assert np.linalg.eigvalsh(dual).min() >= -tol * (1 + np.abs(dual).max())
        elif isinstance(constraint, cp.constraints.Inequality):
            assert np.min(dual) >= -tol
    assert np.abs(terms()[1:]).max() <= tol * (1 + abs(problem.value)), "a slack constraint has a dual"
    for variable in problem.variables():
        value = variable.value
        real, imaginary = rng.normal(size=(2, *variable.shape))
        move = real + 1j * imaginary if variable.is_complex() else real
        move = (move + move.conj().T) / 2 if variable.is_hermitian() and variable.ndim == 2 else move
        if variable.domain:  # the duals of attributes are hidden, but vanish along the value itself
            move = value if variable.attributes["PSD"] else move * value
        ends = []
        for step in (1e-6, -1e-6):
            variable.save_value(value + step * move)
            ends.append(terms())
        variable.save_value(value)
        slopes = (ends[0] - ends[1]) / 2e-6
        assert abs(slopes.sum()) <= tol * (1 + np.abs(slopes).sum()), variable
