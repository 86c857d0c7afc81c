"""Each kernel of the linear algebra against NumPy: compiled to vector instructions, and as its checked definition."""

import numba
import numpy as np
import pytest
from pytest import approx
from reference import dagger, gaussian
from support import run_python

from cvx_mimo._engine import linalg
from cvx_mimo._engine.jit import compile_entry_point
from cvx_mimo._engine.lanes import LANES, complex_array, splat, where

MULTIPLY, ROW_PRODUCTS, OUTER_PRODUCTS, FACTOR_AND_WHITEN, EXCEEDS, JACOBI = range(6)
SIDE = 2 * LANES  # of the room for each operand


def apply(kernel, operands, memory, rx, tx):
    """Runs one kernel on three operands, ``(3, LANES, SIDE, SIDE)``, and on the matrix that all lanes share."""
    X, used = complex_array(memory, 0, (3, SIDE, SIDE))
    S, used = complex_array(memory, used, (SIDE // LANES, SIDE))
    for item in range(3 * LANES):
        for a in range(SIDE):
            for b in range(SIDE):
                X.at[item, a, b] = operands[item // LANES, item % LANES, a, b]
                S.at[a, b] = operands[1, 0, a, b]
    number = 0.0
    if kernel == MULTIPLY:
        linalg.multiply(X[0], X[1], X[2], rx, tx)
    elif kernel == ROW_PRODUCTS:
        linalg.row_products(X[0], X[1], X[2], rx, rx, tx)
    elif kernel == OUTER_PRODUCTS:
        linalg.sum_outer_products(X[0], X[2], rx, S, tx)
        for a in range(tx):
            for b in range(tx):
                X[2, a, b] = S.at[a, b]
    elif kernel == FACTOR_AND_WHITEN:
        number = linalg.factor_identity_plus(S, tx)
        linalg.whiten(X[0], S, X[2], rx, tx)
    elif kernel == EXCEEDS:
        X[2, 0, 0] = where(linalg.exceeds(X[0], splat(1.0), X[1], rx), 1.0, 0.0)
    else:
        for _ in range(10):
            linalg.jacobi_sweep(X, other_blocks(memory), 1, rx)
    for item in range(3 * LANES):
        for a in range(SIDE):
            for b in range(SIDE):
                operands[item // LANES, item % LANES, a, b] = X.at[item, a, b]
    return number


@numba.extending.register_jitable
def other_blocks(memory):
    """The operands from the second on."""
    _, used = complex_array(memory, 0, (1, SIDE, SIDE))
    return complex_array(memory, used, (2, SIDE, SIDE))[0]


@pytest.fixture(scope="module")
def run():
    compiled = compile_entry_point(
        apply, "float64(int64, complex128[:, :, :, ::1], float64[::1], int64, int64)", "a test"
    )

    def call(kernel, rx, tx, *given):
        operands = np.zeros((3, LANES, SIDE, SIDE), complex)
        for operand, matrices in zip(operands, given, strict=False):
            operand[:, : matrices.shape[-2], : matrices.shape[-1]] = matrices
        return compiled(kernel, operands, np.zeros(20_000), rx, tx), operands

    return call


@pytest.fixture(params=[(1, 1), (2, 4), (3, 5), (5, 2), (4, 11)])
def shape(request):
    return request.param


def test_multiply(run, rng, shape):
    rx, tx = shape
    U, H = gaussian(rng, LANES, rx, rx), gaussian(rng, LANES, rx, tx)
    assert run(MULTIPLY, rx, tx, U, H)[1][2, :, :rx, :tx] == approx(U @ H)


def test_row_products(run, rng, shape):
    rx, tx = shape
    A, B = gaussian(rng, 2, LANES, rx, tx)
    assert run(ROW_PRODUCTS, rx, tx, A, B)[1][2, :, :rx, :rx] == approx(np.triu(A @ dagger(B)))


def test_sum_outer_products(run, rng, shape):
    rx, tx = shape
    Z, p = gaussian(rng, LANES, rx, tx), rng.random((LANES, rx, 1))
    found = run(OUTER_PRODUCTS, rx, tx, Z.mT, np.zeros((1, 1)), (p * Z).mT)[1][2, 0, :tx, :tx]
    assert found == approx((dagger(Z) @ (p * Z)).sum(axis=0))


@pytest.mark.parametrize("snr", [1e-20, 1.0, 1e30])
def test_factor_and_whiten(run, rng, shape, snr):
    rx, tx = shape
    H, Z = gaussian(rng, LANES, rx, tx), gaussian(rng, 2 * tx, tx)
    A = snr * dagger(Z) @ Z
    log_det, operands = run(FACTOR_AND_WHITEN, rx, tx, H, A)
    assert log_det == approx(np.log1p(np.linalg.eigvalsh(A)).sum(), rel=1e-12, abs=0)
    want = H @ dagger(np.linalg.inv(np.linalg.cholesky(np.eye(tx) + A)))
    assert operands[2, :, :rx, :tx] == approx(want, rel=1e-9, abs=0)


def test_exceeds_tells_the_top_eigenvalue_to_twelve_digits(run, rng, shape):
    rx, tx = shape
    B, sides = gaussian(rng, LANES, rx, tx), np.resize([-1, 1], LANES)
    G = B @ dagger(B)
    G *= ((1 + 1e-12 * sides) / np.linalg.eigvalsh(G)[:, -1])[:, None, None]
    assert run(EXCEEDS, rx, tx, G)[1][2, :, 0, 0].real.tolist() == (sides > 0).tolist()


def test_jacobi_sweeps_diagonalise(run, rng, shape):
    rx, tx = shape
    X = gaussian(rng, LANES, rx, rx)
    X = X + dagger(X)
    X[0], X[1] = 0, np.eye(rx)
    found, U = run(JACOBI, rx, tx, X, np.eye(rx))[1][:2, :, :rx, :rx]
    values = np.einsum("kaa->ka", found).real
    assert values == approx(np.linalg.eigvalsh(X)[:, ::-1])
    assert dagger(U) @ (values[..., None] * U) == approx(X)


@pytest.mark.skipif(numba.config.DISABLE_JIT, reason="this is that run")
def test_the_same_uncompiled():
    code = f"import pytest; raise SystemExit(pytest.main(['-q', '-p', 'no:cacheprovider', {__file__!r}]))"
    assert "passed" in run_python(code, NUMBA_DISABLE_JIT="1").stdout
