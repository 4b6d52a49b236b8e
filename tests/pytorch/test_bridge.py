"""What passes between the frameworks: dtypes, memory, the work of a backward pass, and pickles."""

import copy
import gc
import importlib
import io
import pickle
import subprocess
import sys

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxqp.cvxpy import Layer

torch = pytest.importorskip("torch")
wrap = importlib.import_module("jaxqp.torch").wrap
checkpoint = importlib.import_module("torch.utils.checkpoint").checkpoint
pytestmark = pytest.mark.usefixtures("default_jax")


def test_int64_keeps_its_digits_and_widens_no_float():
    shifted = wrap(lambda k, x, weights: (k + 1, x * weights * jnp.ones(1)))
    for k in (torch.tensor([2**40]), np.array([2**40])):
        count, product = shifted(k, torch.ones(1), np.array([0.5]))
        assert count.tolist() == [2**40 + 1] and product.dtype == torch.float32 and product.tolist() == [0.5]


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision(dtype):
    x = torch.tensor([[1.0, 2.0], [3.0, 4.0]], dtype=dtype, requires_grad=True)
    y = wrap(jnp.square)(x.T)
    torch.testing.assert_close((y, *torch.autograd.grad(y.sum(), x)), (x.T**2, 2 * x))


def test_complex_numbers_have_pytorchs_derivative():
    z = torch.tensor([1 + 2j, -3 + 1j], dtype=torch.complex128, requires_grad=True)
    assert torch.autograd.gradcheck(wrap(lambda z: (z * z, jnp.abs(z))), z, check_forward_ad=True)


def test_loops_and_custom_rules_are_transposed():
    sine = jax.custom_vjp(lambda x: jnp.sin(x))
    sine.defvjp(lambda x: (jnp.sin(x), x), lambda x, cotangent: (cotangent * jnp.cos(x),))
    f = wrap(lambda x: (*jax.lax.scan(lambda carry, v: (sine(carry * v), carry), x[0], x), jnp.ones(2)))
    assert torch.autograd.gradcheck(f, torch.tensor([0.5, 1, 2], dtype=torch.float64, requires_grad=True))


def test_a_result_without_a_cotangent_stays_out_of_the_gradient():
    x = torch.zeros(2, requires_grad=True)
    wrap(lambda x: (2 * x, jnp.sqrt(x)))(x)[0].sum().backward()  # Zero times the root's slope is NaN.
    assert x.grad.tolist() == [2, 2]


@pytest.mark.parametrize("mode", ["backward", "func.grad", "compile"])
def test_a_backward_pass_does_not_run_the_function_again(mode):
    runs = []

    @wrap
    def counted(x):
        jax.debug.callback(lambda: runs.append(1))
        return jnp.sin(x), jnp.exp(x)

    def loss(x):
        return counted(x)[1].sum()

    x = torch.zeros(2, requires_grad=True)
    if mode == "func.grad":
        gradient = torch.func.grad(loss)(x)
    else:
        (gradient,) = torch.autograd.grad(torch.compile(loss, backend="aot_eager", disable=mode != "compile")(x), x)
    assert gradient.tolist() == [1, 1] and runs == [1]


def test_jax_keeps_arrays_only_for_as_long_as_autograd_does():
    def held():
        return any(array.shape == (1234,) for array in jax.live_arrays())

    sine, x = wrap(jnp.sin), torch.zeros(1234, requires_grad=True)
    gc.collect()
    loss = sine(x).sum()
    loss.backward(retain_graph=True)
    assert held()
    loss.backward()
    assert not held()
    loss = checkpoint(sine, x, use_reentrant=False).sum()
    assert not held()
    loss.backward()
    assert not held() and (x.grad == 3).all()


def test_large_results_share_memory_with_nothing():
    constant, x = jnp.ones(10_000), torch.zeros(10_000, requires_grad=True)
    f = wrap(lambda x: (x, constant, *[jnp.exp(x)] * 2))
    results = f(x)
    for result in results:
        result.add_(1)
    results[-1].sum().backward()
    assert [set(t.tolist()) for t in (x, x.grad, *results, f(x)[1])] == [{0}, {1}, {1}, {2}, {2}, {2}, {1}]


def test_pinned_memory_is_the_cpus(monkeypatch):
    monkeypatch.setattr(torch.Tensor, "is_pinned", lambda _: True)
    assert wrap(jnp.negative)(torch.ones(2)).tolist() == [-1, -1]


def test_meta_tensors_give_shapes_and_a_device_that_jax_lacks_is_named():
    assert wrap(jnp.transpose)(torch.ones(2, 3, device="meta")).shape == (3, 2)
    with torch._subclasses.FakeTensorMode(), pytest.raises(RuntimeError, match="on cuda:99, but JAX has no such"):
        wrap(jnp.negative)(torch.empty(2, device="cuda:99"))


def test_a_masked_entry_is_missing():
    assert wrap(jnp.isnan)(np.ma.array([1.0, 2.0], mask=[0, 1])).tolist() == [False, True]


def test_what_cannot_be_static_is_named():
    with pytest.raises(TypeError, match="wrap was given a set"):
        wrap(len)({1})


def double(x):
    return 2 * x


@wrap
def decorated(x):
    return 2 * x


@jax.jit
def jitted(x):
    return 2 * x


class Scaled(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.factor, self.f = 2, wrap(self.scale)

    def scale(self, x):
        return self.factor * x


def reloaded(module):
    file = io.BytesIO()
    torch.save(module, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, reloaded])
def test_a_module_that_holds_a_function_is_copied_and_saved(duplicate):
    module, x = Scaled(), torch.ones(1)
    module.others = [wrap(double), decorated, wrap(jitted)]
    assert [f(x).item() for f in (module.f, *module.others)] == [2] * 4
    twin = duplicate(module)
    twin.factor = 3
    assert [f(x).item() for f in (twin.f, *twin.others)] == [3, 2, 2, 2]


def test_a_lambda_is_copied_but_refused_by_pickle():
    f = wrap(lambda x: 2 * x)
    assert copy.deepcopy(f)(torch.ones(1)).item() == 2
    with pytest.raises(pickle.PicklingError, match=r"jaxqp.torch.wrap\(.*<lambda>\) cannot be pickled"):
        pickle.dumps(f)


def test_a_saved_layer_works_in_another_process(tmp_path):
    x, p, module = cp.Variable(2), cp.Parameter(2), torch.nn.Module()
    module.project = wrap(Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - p)), [cp.sum(x) == 1]), [p], [x]))
    torch.save(copy.deepcopy(module), tmp_path / "module.pt")
    code = """
import sys, torch
p = torch.tensor([1.0, -2.0], requires_grad=True)
(x,) = torch.load(sys.argv[1], weights_only=False).project(p)
torch.testing.assert_close((x, *torch.autograd.grad(x[0], p)), (torch.tensor([2.0, -1]), torch.tensor([0.5, -0.5])))
"""
    subprocess.run([sys.executable, "-c", code, tmp_path / "module.pt"], check=True)
