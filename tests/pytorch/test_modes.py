"""Each of PyTorch's ways to differentiate, batch and trace gives the same for jaxqp as for a native formula."""

import gc
import importlib
import io
import subprocess
import sys

import jax
import pytest

torch = pytest.importorskip("torch")
solve, wrap = importlib.import_module("jaxqp.torch").solve, importlib.import_module("jaxqp.torch").wrap
make_fx = importlib.import_module("torch.fx.experimental.proxy_tensor").make_fx
checkpoint = importlib.import_module("torch.utils.checkpoint").checkpoint
func, functional, forward_ad, grad = (
    torch.func,
    torch.autograd.functional,
    torch.autograd.forward_ad,
    torch.autograd.grad,
)
pytestmark = [
    pytest.mark.usefixtures("default_jax"),
    pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning"),
]

ALONG = torch.tensor([1.0, -3.0])
divide = wrap(lambda q, top, unused: {"x": top / q, "largest": q.argmax()})


def native(q):
    return 3 / q


def wrapped(q):
    return divide(q, 3.0, unused=None)["x"]


def solved(q):
    return solve(q, -3.0).x


class Model(torch.nn.Module):
    def __init__(self, f):
        super().__init__()
        self.f = f

    def forward(self, q):
        return self.f(q + 1).sin()


def cubes(f):
    return lambda q: f(q).pow(3).sum()


def step(f, q):
    """The value and a gradient, at another point than a tracer saw."""
    q = (q.detach() + 1).requires_grad_()
    y = f(q)
    return y, grad(y.square().sum(), q)


def within(context):
    def use(f, q):
        with context():
            return step(f, q)

    return use


def forward_over_backward(f, q):
    with forward_ad.dual_level():
        dual = forward_ad.make_dual(q, ALONG)
        return forward_ad.unpack_dual(grad(f(dual).sum() + dual.square().sum(), dual)[0]).tangent


def dual_cotangent(f, q):
    y = f(q)
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(grad(y, q, forward_ad.make_dual(torch.ones(2), ALONG))[0]).tangent


def jacobian(f, **options):
    return lambda q: functional.jacobian(f, q, vectorize=True, **options)


def compiled(f, **options):
    torch.compiler.reset()
    return torch.compile(f, **{"backend": "aot_eager"} | options)


def reloaded(module, graph):
    file = io.BytesIO()
    module.save(graph, file)
    return module.load(io.BytesIO(file.getvalue()))


USES = {
    "a cotangent that is a ZeroTensor": lambda f, q: grad(f(q).sgn().sum(), q),
    "hessian of an L1 loss": lambda f, q: functional.hessian(lambda q: f(q).abs().sum(), q),
    "forward over backward": forward_over_backward,
    "dual cotangent": dual_cotangent,
    "batched backward": lambda f, q: jacobian(f)(q),
    "batched forward": lambda f, q: jacobian(f, strategy="forward-mode")(q),
    "batched backward, twice": lambda f, q: jacobian(jacobian(f, create_graph=True))(q),
    "batched hessian": lambda f, q: functional.hessian(
        cubes(f), q, vectorize=True, outer_jacobian_strategy="forward-mode"
    ),
    "hvp": lambda f, q: functional.hvp(cubes(f), q, ALONG),
    "jacrev without grad": lambda f, q: torch.no_grad()(func.jacrev(f))(q),
    "func.hessian": lambda f, q: func.hessian(cubes(f))(q),
    "jacfwd twice": lambda f, q: func.jacfwd(func.jacfwd(f))(q),
    "backward over func.grad": lambda f, q: step(func.grad(cubes(f)), q),
    "backward over vmap": lambda f, q: step(torch.vmap(f, 1), torch.stack([q, 2 * q, 3 * q], 1)),
    "linearize": lambda f, q: func.linearize(f, q.detach())[1](ALONG),
    "make_fx": lambda f, q: step(make_fx(f)(q), q),
    "make_fx of a gradient": lambda f, q: make_fx(func.grad(cubes(f)), tracing_mode="symbolic")(q.detach())(q + 1),
    "hessian of a graph": lambda f, q: func.hessian(cubes(make_fx(f)(q)))(q + 1),
    "jit.trace": lambda f, q: step(reloaded(torch.jit, torch.jit.trace(Model(f), q)), q),
    "export": lambda f, q: step(reloaded(torch.export, torch.export.export(Model(f), (q.detach(),))).module(), q),
    "compile": lambda f, q: step(compiled(Model(f), fullgraph=True), q),
    "compile, eager and dynamic": lambda f, q: step(
        compiled(Model(f), fullgraph=True, backend="eager", dynamic=True), q
    ),
    "compile of a whole step": lambda f, q: compiled(lambda q: grad(cubes(f)(q), q))(q),
    "checkpoint": lambda f, q: step(lambda q: checkpoint(f, q, use_reentrant=False), q),
    "saved tensors in bfloat16": within(
        lambda: torch.autograd.graph.saved_tensors_hooks(
            lambda t: t if t.is_floating_point() else t.bfloat16().long(), torch.clone
        )
    ),
    "autocast": within(lambda: torch.autocast("cpu")),
    "disable_jit": within(jax.disable_jit),
    "inference_mode": lambda f, q: torch.inference_mode()(f)(q),
    "a lazily negated tensor": lambda f, q: f(torch.complex(q, -q).conj().imag),
}
WITH_A_SOLVE = ["forward over backward", "batched backward", "linearize", "export", "compile"]


def check(use, f):
    found, expected = (use(g, torch.tensor([2.0, 4.0], requires_grad=True)) for g in (f, native))
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("name", USES)
def test_wrap(name):
    check(USES[name], wrapped)


@pytest.mark.parametrize("name", WITH_A_SOLVE)
def test_solve(name):
    check(USES[name], solved)


@pytest.mark.slow
def test_inductor():
    check(lambda f, q: step(compiled(Model(f), fullgraph=True, backend="inductor"), q), solved)


def test_one_graph_serves_every_batch_size():
    graph = compiled(wrapped, fullgraph=True)
    for size in (2, 3, 4):
        with torch.compiler.set_stance("fail_on_recompile" if size == 4 else "default"):
            check(lambda f, q, size=size: step(f, q.repeat(size, 1)), graph)


def test_a_graph_follows_numbers_that_change_and_a_function_that_needs_its_sizes():
    first = wrap(lambda x, count, scale: scale * x[: min(count, len(x) - 1)])
    graph = compiled(lambda *args: first(*args) + 1, fullgraph=True)
    for size, count, scale in ((3, 1, 0.5), (4, 2, 0.25), (5, 9, 2.0)):
        assert graph(torch.ones(size), count, scale).tolist() == [scale + 1] * min(count, size - 1)


@pytest.mark.parametrize("f", [wrapped, solved])
@pytest.mark.parametrize(
    "use",
    [
        lambda f, q: func.functionalize(f)(q),
        lambda f, q: torch.fx.symbolic_trace(Model(f)),
        lambda f, q: torch.export.export(Model(f), (q,), strict=True),
    ],
)
def test_what_cannot_work_is_refused_by_name(use, f):
    with pytest.raises((RuntimeError, TypeError), match=r"jaxqp\.torch (cannot|needs)"):
        use(f, torch.ones(2))


def test_a_graph_outlives_its_wrapper_but_not_its_process(tmp_path):
    graph = torch.jit.trace(lambda q: wrap(lambda q: 3 / q)(q), torch.ones(2), check_trace=False)
    gc.collect()
    check(step, graph)
    graph.save(str(tmp_path / "graph.pt"))
    code = "import sys, torch, jaxqp.torch; torch.jit.load(sys.argv[1])(torch.ones(2))"
    other = subprocess.run([sys.executable, "-c", code, tmp_path / "graph.pt"], capture_output=True, text=True)
    assert "jaxqp.torch runs only in the process that traced it" in other.stderr
