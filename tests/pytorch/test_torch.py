"""`jaxqp.torch`, against PyTorch's own checks and formulas. `make test-torch` installs PyTorch and runs these."""

import doctest
import importlib

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from pages import PAGES, needs_torch, run_page
from references import assert_close, piqp_solve

import jaxqp
from jaxqp import Reason, Status
from jaxqp.cvxpy import Layer

torch = pytest.importorskip("torch")
solve, wrap = importlib.import_module("jaxqp.torch").solve, importlib.import_module("jaxqp.torch").wrap
pytestmark = pytest.mark.usefixtures("default_jax")


@pytest.fixture
def problem(rng):
    """A batch of two, which shares Q, G and the bounds. Rows and bounds of each kind are active."""
    root = rng.normal(size=(5, 5))
    shared = {"Q": root @ root.T + np.eye(5), "G": rng.normal(size=(2, 5)), "lb": np.full(5, -0.5), "ub": np.ones(5)}
    own = {"c": 4 * rng.normal(size=(2, 5)), "A": rng.normal(size=(2, 1, 5)), "b": rng.normal(size=(2, 1)) / 4}
    return shared, own | {"h": np.full((2, 2), -0.1)}


def tensors(problem, dtype=torch.float64):
    return {name: torch.tensor(a, dtype=dtype, requires_grad=True) for name, a in (problem[0] | problem[1]).items()}


def simplex(points, **options):
    return solve(1.0, -points, A=torch.ones(points.shape[-1]), b=1.0, lb=0.0, **options)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 1e-5)])
def test_the_answers_are_piqps_in_the_dtype_of_the_tensors(problem, dtype, tolerance):
    solution = solve(**tensors(problem, dtype))
    assert solution.x.dtype == dtype and not jax.config.jax_enable_x64 and jnp.ones(1).dtype == np.float32
    assert solution.exact_derivative.all() and solution.z.any() and solution.z_box.any()
    for k in range(2):
        expected = piqp_solve(problem[0] | {name: array[k] for name, array in problem[1].items()})
        assert_close([field[k].detach().numpy() for field in solution[:4]], expected, tolerance)


def test_gradcheck_in_both_modes_and_to_second_order(problem):
    data = tensors(problem)

    def fields(*values):
        return solve(**dict(zip(data, values, strict=True)))[:5]

    def x_of(A):
        return solve(**{name: value.detach() for name, value in data.items()} | {"A": A}).x

    assert torch.autograd.gradcheck(lambda *v: torch.cat([f.ravel() for f in fields(*v)]), tuple(data.values()))
    assert torch.autograd.gradcheck(x_of, data["A"], check_forward_ad=True)
    assert torch.autograd.gradgradcheck(x_of, data["A"])


def test_torch_func_composes():
    points = torch.tensor([[0.75, 0.25, -1.0], [0.5, 0.25, 0.5]])
    expected = np.array([[[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0]], np.eye(3) - 1 / 3])
    for jacobian in (torch.func.jacrev, torch.func.jacfwd):
        assert_close(torch.vmap(jacobian(lambda point: simplex(point).x))(points).numpy(), expected, 1e-6)


def test_batch_axes_broadcast_and_any_strides_serve(rng):
    c, ub = torch.tensor(rng.normal(size=(3, 1, 4))).permute(2, 1, 0), torch.tensor([[0.25], [0.5]]).expand(2, 3)
    solution = solve(torch.eye(3).expand(1, 2, 3, 3), c, G=torch.Tensor(), h=torch.Tensor(), lb=[-1, 0, -1], ub=ub)
    assert solution.status.shape == (4, 2)
    assert_close(solution.x.numpy(), np.clip(-c.numpy(), [-1, 0, -1], ub.numpy()), 1e-12)


def test_a_batch_of_diagonals():
    Q = torch.tensor([[[1.0, 2]], [[4, 8]]], requires_grad=True)
    x = solve(Q, -torch.ones(2)).x
    torch.testing.assert_close((x, *torch.autograd.grad(x.sum(), Q)), (1 / Q[:, 0], -1 / Q**2))


def test_an_empty_batch_keeps_its_dtype():
    c = torch.zeros(0, 2, dtype=torch.float64, requires_grad=True)
    x = solve(1.0, c).x
    torch.testing.assert_close((x, *torch.autograd.grad(x.sum(), c)), (c, c))


def test_labels_masks_and_triangles_are_read_as_jaxqp_reads_them():
    Q = pd.DataFrame(np.diag([1.0, 4]), index=["a", "b"], columns=["a", "b"])
    assert solve(Q, pd.Series({"b": -4.0, "a": -2.0})).x.tolist() == [2, 1]
    for c in (pd.Series({"z": -4.0, "a": -2.0}), Q[["b", "a"]]):
        with pytest.raises(ValueError, match="cannot be matched"):
            solve(Q, c)
    assert solve(Q, np.ma.array([-1.0, -999], mask=[0, 1])).reason == Reason.INVALID_c
    upper = np.array([[2.0, 1], [0, 2]])
    assert solve(torch.tensor(upper).float(), np.ones(2)).reason == Reason.INVALID_Q
    for form in (upper, scipy.sparse.csc_array(upper)):
        with pytest.raises(ValueError, match="upper triangular"):
            solve(form, np.ones(2))


def test_options_may_be_tensors_and_a_solution_is_a_warm_start():
    penalty = torch.tensor([[0.25], [5.0]], requires_grad=True)
    solution = solve(1.0, -2.0, G=[[1.0]], h=1.0, penalty=penalty, max_iter=30)
    solution.x.sum().backward()
    assert solution.x.tolist() == [[1.75], [1.0]] and penalty.grad.tolist() == [[-1.0], [0.0]]
    again = solve(1.0, -2.0, G=[[1.0]], h=1.0, penalty=penalty, warm_start=solution)
    assert not again.iterations.any() and solution.iterations.all()


def test_sparse_matrices():
    entries = torch.tensor([1.0, 2.0], dtype=torch.float64, requires_grad=True)
    A = torch.sparse_coo_tensor([[0, 0], [0, 2]], entries, (1, 3), check_invariants=True)
    x = solve(scipy.sparse.eye_array(3), 0.0, A, torch.tensor([[5.0], [10.0]])).x  # x = b·a/‖a‖²
    x[0, 0].backward()
    assert_close(
        (x.detach().numpy(), entries.grad.numpy()), (np.outer([1, 2], [1, 0, 2]), np.array([0.6, -0.8])), 1e-12
    )


def test_a_bad_sample_is_named_and_harms_no_other():
    points = torch.tensor([[0.75, 0.25, -torch.inf], [torch.nan, 0, 0]], requires_grad=True)
    solution = simplex(points)
    solution.x[solution.success][:, 0].sum().backward()
    assert points.grad.tolist() == [[0.5, -0.5, 0], [0, 0, 0]]
    assert solution.status[1] == Status.INVALID_INPUT and solution.reason[1] == Reason.INVALID_c
    assert "SOLVED in 1 of 2 samples" in repr(solution)
    with pytest.raises(jaxqp.SolveError, match=r"samples \[1\]: c holds a NaN"):
        solution.raise_for_status()


def test_writing_to_a_tensor_never_corrupts_a_gradient():
    exp, x = wrap(jnp.exp), torch.zeros(64, requires_grad=True)
    exp(x).mul_(3).sum().backward()
    assert (x.grad == 3).all()
    y = wrap(jnp.square)(x)
    with torch.no_grad():
        x += 1
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        y.sum().backward()


def test_wrap_traces_arrays_and_floats_and_holds_the_rest_static():
    traces = []

    @wrap
    def scaled(data, factor, *, times):
        traces.append(times)
        return {
            "sum": sum(data["x"] * factor for _ in range(times)),
            "wide": data["wide"] * factor,
            "count": data["k"] + 1,
        }

    x, wide = torch.ones(2, requires_grad=True), torch.ones(1, dtype=torch.float64)
    results = [scaled({"x": x, "wide": wide, "k": np.arange(2)}, f, times=t) for f, t in ((0.5, 2), (0.1, 2), (1.0, 3))]
    assert traces == [2, 3] and results[1]["wide"].item() == 0.1 and results[0]["count"].tolist() == [1, 2]
    assert results[2]["sum"].dtype == torch.float32
    assert torch.autograd.grad(results[2]["sum"].sum(), x)[0].tolist() == [3, 3]


def test_wrap_takes_a_cvxpy_layer(rng):
    x, F, g = cp.Variable(2), cp.Parameter((3, 2)), cp.Parameter(3)
    layer = wrap(Layer(cp.Problem(cp.Minimize(cp.sum_squares(F @ x - g)), [x >= -100]), [F, g], [x]))
    values = [torch.tensor(rng.normal(size=shape), requires_grad=True) for shape in ((3, 2), (4, 3))]
    found, expected = layer(*values)[0], values[1] @ torch.linalg.pinv(values[0]).T
    gradients = [torch.autograd.grad(fit.square().sum(), values) for fit in (found, expected)]
    torch.testing.assert_close((found, gradients[0]), (expected, gradients[1]), atol=1e-10, rtol=0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lb": torch.zeros(4, 2)}, r"batch axes do not agree: \(3,\) for c, \(4,\) for lb"),
        ({"Q": torch.eye(3)}, r"Q has shape \(3, 3\), but c has shape \(2,\)"),
        ({"Q": torch.ones(3, 2)}, r"For a batch of diagonals, pass Q\[..., None, :\]"),
        ({"Q": torch.eye(2, dtype=torch.complex64)}, "Q is complex"),
        ({"lb": torch.zeros(2).to_sparse()}, r"lb is sparse.*lb.to_dense\(\)"),
        ({"lb": "zero"}, "lb must hold real numbers"),
        ({"tol": -1.0}, "tol must be a positive"),
        ({"max_iter": 2.5}, "max_iter must be a positive Python int"),
        ({"eps": 1e-6}, "no option 'eps'"),
    ],
)
def test_refused(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(**{"Q": torch.eye(2), "c": torch.ones(3, 2)} | change)


@pytest.mark.parametrize("name", [name for name in PAGES if any(map(needs_torch, PAGES[name].blocks))])
def test_page(name):
    run_page(name, filter(needs_torch, PAGES[name].blocks))


@pytest.mark.parametrize("name", ["_solve", "_wrap"])
def test_docstrings(name):
    failed, attempted = doctest.testmod(importlib.import_module(f"jaxqp.torch.{name}"))
    assert attempted > 0 == failed
