"""Diagonal, sparse and matrix-free data give the dense answer and the dense gradient."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from problems import planted, smooth, stack
from references import assert_close, piqp_solve

import jaxqp
from jaxqp import Reason, Status
from jaxqp._inputs.matrices import Dense, Rows
from jaxqp._inputs.operator import Implicit
from jaxqp._method.linear import krylov
from jaxqp._method.linear.system import System


def coordinates(M):
    return BCOO((M.ravel(), np.argwhere(np.ones(M.shape))), shape=M.shape)


def compressed(M):
    m, n = M.shape
    return BCSR((M.ravel(), np.tile(np.arange(n), m), n * np.arange(m + 1)), shape=M.shape)


def operator(M):
    return jaxqp.Operator(jnp.matmul, M, M.shape)


def bending(ridge, x):
    """The square of a Laplacian, plus a ridge."""
    return jnp.diff(jnp.pad(jnp.diff(jnp.pad(x, 1), 2), 1), 2) + ridge * x


def value_and_gradient(data, forms):
    def loss(data):
        solution = jaxqp.solve(**data | {name: form(data[name]) for name, form in forms.items()})
        return jnp.sum(jnp.sin(solution.x)), solution

    return jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(data)


def keeping_rank(data, gradient):
    """Where two parallel rows conflict, x jumps if they part. So it has a derivative only while they move together."""
    parallel = (data["A"][:, 2] == 2 * data["A"][:, 0]).all(1) & (data["b"][:, 2] != 2 * data["b"][:, 0])
    together = np.array([[[1.0, 0, 2], [0, 1, 0], [0, 0, 0]]]) @ gradient["A"]
    return gradient | {"A": np.where(parallel[:, None, None], together, gradient["A"])}


@pytest.fixture(scope="module")
def hard():
    """Feasible, dependent, inconsistent and far-off rows, with a dense Q and with a diagonal one."""
    rng, batch = np.random.default_rng(0), []
    for k in range(32):
        data = smooth(rng, 9, 3, 2)
        if k % 4 in (1, 2):
            data["A"][2], data["b"][2] = 2 * data["A"][0], 2 * data["b"][0] + (k % 4 == 2)
        data["b"] += 12 * (k % 4 == 3)
        batch.append(data | {"Q": np.diag(np.diag(data["Q"]))} if k >= 16 else data)
    return stack(batch), value_and_gradient(stack(batch), {})


@pytest.mark.parametrize(
    "forms",
    [
        pytest.param({"Q": jnp.diag}, marks=pytest.mark.slow),
        pytest.param({"Q": coordinates, "A": compressed, "G": coordinates}, marks=pytest.mark.slow),
        pytest.param({"Q": operator, "A": operator}, marks=pytest.mark.slow),
        {"Q": jnp.diag, "A": coordinates, "G": operator},
    ],
    ids=["diagonal", "sparse", "operator", "mixed"],
)
def test_the_dense_answer_and_gradient(hard, forms):
    data, (gradient, solution) = jax.tree.map(lambda a: a[16:], hard) if forms["Q"] is jnp.diag else hard
    if forms["Q"] is jnp.diag:
        gradient["Q"] = gradient["Q"] * np.eye(9)[None]
    ours, answer = value_and_gradient(data, forms)
    assert (answer.status == solution.status).all() and answer.success.all()
    assert_close(answer.x, solution.x, 1e-6)
    assert_close(keeping_rank(data, ours), keeping_rank(data, gradient), 1e-4)


@pytest.mark.slow
def test_degenerate_sparse_problems(rng):
    for _ in range(20):
        case = planted(rng, 6, 2, 3, boxed=True)
        solution = jaxqp.solve(**case.data | {name: coordinates(case.data[name]) for name in "QAG"}, tol=1e-6)
        best = case.x @ case.data["Q"] @ case.x / 2 + case.data["c"] @ case.x
        assert solution.success and solution.objective <= best + 1e-6 and solution.residual <= case.chi + 1e-6


@pytest.mark.optimised
@pytest.mark.parametrize("banded", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_large_problem_agrees_with_piqp_and_stays_sparse(rng, banded):
    n = 3001
    Q = scipy.sparse.diags_array([-1.0 * banded, 3, -1.0 * banded], offsets=[-1, 0, 1], shape=(n, n)).tocsr()
    data = {"c": 3 * rng.normal(size=n), "A": rng.normal(size=(3, n)), "b": rng.normal(size=3)}
    data |= {"lb": -np.ones(n), "ub": np.ones(n)}

    def loss(data):
        solution = jaxqp.solve(Q if banded else Q.diagonal(), **data, tol=1e-6)
        return solution.objective, solution

    lowered = jax.jit(jax.grad(loss, has_aux=True)).lower(data)
    assert f"x{n}x" in lowered.as_text() and not re.search(f"{n}x{n}", lowered.as_text())
    gradient, solution = lowered.compile()(data)
    x, y, *_ = piqp_solve(data | {"Q": Q})
    assert solution.status == Status.SOLVED
    assert_close((solution.x, gradient["c"], gradient["b"]), (x, x, -y), 1e-3)


@pytest.mark.slow
def test_many_sparse_rows(rng):
    """Isotonic regression, against PIQP."""
    n = 200
    G = scipy.sparse.eye_array(n - 1, n) - scipy.sparse.eye_array(n - 1, n, k=1)
    data = {"c": -np.linspace(0, 3, n) + 0.1 * rng.normal(size=n), "G": G, "h": np.zeros(n - 1)}
    solution = jaxqp.solve(1.0, **data)
    assert solution.status == Status.SOLVED
    assert_close(solution.x, piqp_solve(data | {"Q": np.eye(n)})[0], 1e-5)


@pytest.mark.optimised
@pytest.mark.slow
def test_inner_solves_that_fail_say_so(rng):
    """Without the ridge, the square of a Laplacian on 10,000 points has a condition number over 1e15."""
    c = rng.normal(size=10_000)

    def solve(ridge):
        return jaxqp.solve(jaxqp.Operator(bending, ridge, (len(c), len(c))), c, max_iter=2)

    failed, solved = solve(0.0), solve(1.0)
    assert failed.status == Status.INACCURATE and failed.reason == Reason.INNER_SOLVES and "Krylov" in failed.message
    assert np.isfinite(failed.x).all()
    assert solved.status == Status.SOLVED
    assert_close(bending(1.0, solved.x), -c, 1e-12)


def test_conjugate_gradients_leave_what_they_may(rng):
    n, ridge = 500, 0.1
    ones, none, f = jnp.ones(n), Dense(jnp.zeros((0, n))), rng.normal(size=n)

    @jax.jit
    def solve(allowed):
        Q = Implicit(jaxqp.Operator(bending, ridge, (n, n)), ones, ones)
        return krylov.factor(System(Q, 1.0, 0 * ones, Rows(none, none), ones[:0], ones > 0), 0.0).solve(
            f, f[:0], allowed
        )

    for size in (1e-1, 1e-3, 1e-6):
        allowed = size * rng.uniform(0.5, 1, n)
        step = solve(allowed)
        assert step.converged and 0.1 < np.max(np.abs(bending(ridge, step.dx) - f) / allowed) <= 1


def test_an_operator_s_sizes_are_estimated(rng):
    """Each row is a difference, whose two terms random signs alone would often cancel."""
    n = 100_000
    gains, w = 10 ** rng.uniform(-3, 3, n - 1), rng.uniform(0.9, 1, n)
    M = Implicit(jaxqp.Operator(lambda gains, x: gains * jnp.diff(x), gains, (n - 1, n)), jnp.ones(n - 1), jnp.ones(n))
    squares, terms = jax.jit(lambda M: (M.squared().mv(w), M.absolute().mv(w)))(M)
    ratios = squares / (gains**2 * (w[1:] + w[:-1]))
    assert abs(ratios.mean() - 1) < 0.01 and ratios.min() > 0.01 and ratios.max() < 3
    ratios = terms / (gains * (w[1:] + w[:-1]))
    assert ratios.min() > 0.03 and ratios[gains > 100].max() < 3


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.usefixtures("default_jax")
def test_a_matrix_free_box_problem_in_float32(rng):
    """The solution and its multipliers are planted, and the gradient comes from a sparse solve on their face."""
    n, ridge = 5000, 0.25
    side, weights = rng.choice([-1, 0, 0, 1], n), rng.normal(size=n)
    x, free = np.where(side == 0, rng.uniform(-0.9, 0.9, n), side), side == 0
    laplacian = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))
    Q = (laplacian @ laplacian + ridge * scipy.sparse.eye_array(n)).tocsc()

    def loss(ridge, c):
        solution = jaxqp.solve_box(jaxqp.Operator(bending, ridge, (n, n)), c)
        return weights @ solution.x, solution

    gradient, solution = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(ridge, -Q @ x - side * rng.uniform(0.1, 1, n))
    dc = np.zeros(n)
    dc[free] = -scipy.sparse.linalg.spsolve(Q[free][:, free], weights[free])
    assert solution.status == Status.SOLVED and solution.exact_derivative
    assert_close((solution.x, gradient), (x, (dc @ x, dc)), 2e-5)


@pytest.mark.slow
def test_a_sparse_indefinite_Q():
    Q = scipy.sparse.diags_array([-1.0, 1.5, -1], offsets=[-1, 0, 1], shape=(50, 50))
    assert jaxqp.solve_box(Q, np.ones(50)).status == Status.NOT_CONVEX


@pytest.mark.slow
def test_the_short_step_method_takes_structure(rng):
    data = smooth(rng, p=0)
    solution = jaxqp.solve(**data | {"Q": coordinates(data["Q"]), "A": operator(data["A"])}, method="short_step")
    assert solution.status == Status.SOLVED
    assert_close(solution.x, piqp_solve(data)[0], 1e-5)


def test_mistakes_in_an_operator():
    with pytest.raises(ValueError, match=r"must map shape \(3,\) to \(2,\)"):
        jaxqp.solve(1.0, np.ones(3), jaxqp.Operator(jnp.multiply, 2.0, (2, 3)), 0.0)
    with pytest.raises(ValueError, match="Pass that value in `params`"):
        jax.grad(lambda w: jaxqp.solve(jaxqp.Operator(lambda _, x: w * x, None, (3, 3)), np.ones(3)).objective)(1.0)
