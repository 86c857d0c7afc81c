from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pytest import approx

import cvx_mimo as cm

jax = pytest.importorskip("jax")
from jax.test_util import check_grads  # noqa: E402

from cvx_mimo.jax import capacity  # noqa: E402

enable_x64 = jax.enable_x64 if hasattr(jax, "enable_x64") else jax.experimental.enable_x64

H = cm.rayleigh(3, 2, 3, draws=4, rng=0)
WEIGHTS = np.array([1.0, 2.5, 1.6])


@pytest.fixture
def in_double():
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


def layer(H, power, noise, weights):
    return capacity(H, power, noise=noise, weights=weights)


@pytest.mark.parametrize("channels", [H[:2], H[:2].real])
@pytest.mark.parametrize("function", [layer, jax.jit(layer)])
def test_gradient_check(in_double, channels, function):
    check_grads(function, (channels, np.array([3.0, 20.0]), np.array([[0.5, 1.0, 2.0]]), WEIGHTS), order=1)
    check_grads(capacity, (channels[0], 3.0), order=1)


def test_single_precision_under_jit_and_vmap():
    want = cm.solve_batch(H, 3.0)
    each = jax.value_and_grad(lambda h, power: capacity(1e-6 * h, power, noise=1e-12), argnums=(0, 1))
    value, (gradient, marginal) = jax.jit(jax.vmap(each, in_axes=(0, None)))(H, 3.0)
    assert (value.dtype, gradient.dtype) == (np.float32, np.complex64)
    assert np.asarray(value) == approx(want.value) and np.asarray(marginal) == approx(want.marginal, rel=1e-4)
    assert np.asarray(gradient) == approx(want.gradient.conj(), abs=1e-4)


def test_precision_follows_the_channels(in_double):
    assert [capacity(H.astype(dtype), 3.0).dtype for dtype in (np.complex64, complex)] == [np.float32, np.float64]


def test_double_precision_survives_a_callback_in_another_thread(monkeypatch):
    """JAX chooses the thread by the timing, so here every callback is made to see single precision."""
    from jax._src import callback

    run = callback.pure_callback_impl

    def in_another_thread(*args, **keywords):
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(run, *args, **keywords).result()

    monkeypatch.setattr(callback, "pure_callback_impl", in_another_thread)
    want = cm.solve_batch(H, 3.1, tol=1e-10)
    with enable_x64():
        value, gradient = jax.jit(jax.vmap(jax.value_and_grad(capacity), in_axes=(0, None)))(H, 3.1)
    assert np.asarray(value) == approx(want.value, rel=1e-12)
    assert np.asarray(gradient) == approx(want.gradient.conj(), abs=1e-10)


@pytest.mark.parametrize("whole", [10**10, 10**20, [10**10], np.int64(10**10), np.array([2**32 + 5])])
def test_large_whole_numbers(whole):
    want = cm.solve(H[0], 1.0).value
    noise = np.asarray(whole, float).item()
    assert capacity(H[0], whole, noise=noise).item() == approx(want)
    assert jax.jit(lambda h: capacity(h, whole, noise=int(noise)))(H[0]).item() == approx(want)


def test_channels_of_large_whole_numbers():
    assert capacity(np.full((1, 1, 1), 2**32 + 1), 3 / 2**64).item() == approx(np.log(4))


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit, jax.grad, lambda f: jax.jit(jax.value_and_grad(f))])
def test_unproven_draws_warn_the_caller_once(transform, cut_short):
    def total(power):
        return capacity(H, power).sum()

    with pytest.warns(cm.UncertifiedWarning, match="4 of 4 draws") as caught:
        jax.block_until_ready(transform(total)(3.0))
    assert [(each.filename, each.lineno) for each in caught] == [(__file__, total.__code__.co_firstlineno + 1)]


def test_second_derivatives_are_refused():
    with pytest.raises(ValueError, match="JVP"):
        jax.hessian(lambda power: capacity(H[0], power))(3.0)


def test_bad_input():
    with pytest.raises(ValueError, match="power must be finite"):
        capacity(H, -1.0)
    with pytest.raises(ValueError, match="weights must have shape"):
        jax.jit(layer)(H, 1.0, 1.0, np.ones(2))


def test_the_array_calls_take_arrays_but_not_tracers():
    assert cm.solve(jax.numpy.asarray(H[0]), jax.numpy.asarray(3.0)).value == approx(cm.solve(H[0], 3.0).value)
    with pytest.raises(TypeError, match=r"cvx_mimo\.jax"):
        jax.jit(lambda h: cm.solve(h, 1.0).value)(H[0])
