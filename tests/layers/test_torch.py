import numpy as np
import pytest
from pytest import approx
from support import run_python

import cvx_mimo as cm

torch = pytest.importorskip("torch")
from cvx_mimo.torch import capacity  # noqa: E402

H = cm.rayleigh(3, 2, 3, draws=4, rng=0)
WEIGHTS = np.array([1.0, 2.5, 1.6])


def leaves(*arrays):
    return [torch.tensor(np.asarray(array), requires_grad=True) for array in arrays]


def layer(H, power, noise, weights):
    return capacity(H, power, noise=noise, weights=weights)


@pytest.mark.parametrize("channels", [H[:2], H[:2].real])
def test_gradient_check(channels):
    assert torch.autograd.gradcheck(layer, leaves(channels, [3.0, 20.0], [[0.5, 1.0, 2.0]], WEIGHTS))
    assert torch.autograd.gradcheck(capacity, leaves(channels[0], 3.0))


@pytest.mark.parametrize(
    "dtype, real, rel",
    [
        (torch.complex128, torch.float64, 1e-9),
        (torch.complex64, torch.float32, 1e-6),
        (torch.bfloat16, torch.bfloat16, 1e-2),
    ],
)
def test_precision_follows_the_channels(dtype, real, rel):
    channels = 1e-6 * (H if dtype.is_complex else H.real)
    given = torch.tensor(channels).to(dtype).requires_grad_()
    value = capacity(given, 10.0, noise=1e-12)
    value.sum().backward()
    assert (value.dtype, value.shape, given.grad.dtype) == (real, (4,), dtype)
    assert value.tolist() == approx(cm.solve_batch(channels, 10.0, noise=1e-12).value, rel=rel)


def test_the_device_follows_the_channels():
    assert capacity(torch.empty(5, 3, 2, 4, device="meta"), 1.0).device.type == "meta"


@pytest.mark.filterwarnings("ignore:.*(torch.jit|trace|Converting|Iterating|instantiated)")
@pytest.mark.parametrize("transformation", ["vmap", "compile", "trace"])
def test_transformations(transformation):
    weights = WEIGHTS.tolist()

    def each(H, power):
        return capacity(H.conj(), power, weights=weights)

    inputs, want = leaves(H.conj(), [1.0, 2, 3, 4]), cm.solve_batch(H, [1, 2, 3, 4], weights=WEIGHTS)
    function = {
        "vmap": lambda: torch.vmap(each),
        "compile": lambda: torch.compile(each, backend="aot_eager", fullgraph=True),
        "trace": lambda: torch.jit.trace(each, leaves(2 * H, np.ones(4))),
    }[transformation]()
    value = function(*inputs)
    value.sum().backward()
    assert value.tolist() == approx(want.value) and inputs[1].grad.tolist() == approx(want.marginal, rel=1e-4)


def test_compiled_where_nothing_needs_a_gradient():
    compiled = torch.compile(lambda H: capacity(H, 2.0), backend="aot_eager", fullgraph=True)
    assert compiled(torch.tensor(H)).tolist() == approx(cm.solve_batch(H, 2.0).value)


def test_a_gradient_for_each_draw():
    slopes = torch.vmap(torch.func.grad(capacity, argnums=1), in_dims=(0, None))(torch.tensor(H), torch.tensor(2.0))
    assert slopes.tolist() == approx(cm.solve_batch(H, 2.0).marginal, rel=1e-4)


def test_a_list_of_users_and_a_result_changed_in_place():
    users = leaves(*H[0])
    bits = capacity(list(users), 2.0)
    bits /= np.log(2)
    bits.backward()
    assert users[1].grad.numpy() == approx(cm.solve(H[0], 2.0).gradient[1] / np.log(2), abs=1e-4)


def test_second_derivatives_are_refused():
    (power,) = leaves(3.0)
    (slope,) = torch.autograd.grad(capacity(torch.tensor(H[0]), power) + power**2, power, create_graph=True)
    with pytest.raises(NotImplementedError, match="only first derivatives"):
        slope.backward()


@pytest.mark.parametrize(
    "arguments, words",
    [({"H": H[0, 0]}, "H must have shape"), ({"power": -1.0}, "power"), ({"power": [1.0, 2.0]}, "broadcast"),
     ({"noise": [1.0, 2.0, 3.0]}, "noise"), ({"weights": [1.0, 2.0]}, "weights"), ({"H": H * np.nan}, "draw 0")],
)  # fmt: skip
def test_bad_input(arguments, words):
    with pytest.raises(ValueError, match=words):
        capacity(**{"H": H, "power": 1.0} | arguments)


def test_the_array_calls_take_any_tensor():
    channels, power, weights = leaves(H.conj(), 3.0, WEIGHTS)
    want = cm.solve_batch(H, 3.0, weights=WEIGHTS).value
    assert cm.solve_batch(channels.conj(), power, weights=weights).value == approx(want)
    assert cm.solve_batch(list(channels.conj()), power, weights=list(weights)).value == approx(want)
    assert cm.solve(list(channels[0].conj()), power, noise=power / 3, weights=weights).value == approx(want[0])
    assert cm.wmmse(channels.conj(), power).value == approx(cm.wmmse(H, 3.0).value)
    assert cm.solve_uplink(channels[0].mT, power).value == approx(cm.solve(H[0], None, user_power=3).value)
    with pytest.raises(TypeError, match=r"use cvx_mimo\.torch"):
        torch.vmap(lambda h: cm.solve(h, 1.0))(channels)


def test_neither_framework_is_imported_unasked():
    """CVXPY itself imports JAX, when it looks for its solver MPAX."""
    run_python("import sys, cvxpy; sys.modules['jax'] = None; import cvx_mimo; assert 'torch' not in sys.modules")


@pytest.mark.parametrize("transform", [lambda f: f, torch.func.grad, lambda f: torch.compile(f, backend="aot_eager")])
def test_unproven_draws_warn_the_caller_once(transform, cut_short):
    channels = torch.tensor(H.real)

    def total(power):
        return capacity(channels, power).sum()

    with pytest.warns(cm.UncertifiedWarning, match="of 4 draws") as caught:
        transform(total)(torch.tensor(3.0))
    assert [each.filename for each in caught if each.category is cm.UncertifiedWarning] == [__file__]


def test_a_large_whole_power():
    channels = torch.ones(1, 1, 1, dtype=torch.float64)
    assert capacity(channels, 3 * 10**20, noise=10**20).item() == approx(np.log(4))
