"""Matrices that could be read as another one: upper triangles, sparse arrays of all kinds, and operators."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from jax.experimental import sparse
from references import assert_close

import jaxqp
from jaxqp import Reason, Status
from jaxqp._inputs.linearity import is_nonlinear
from jaxqp._inputs.matrices import Dense
from jaxqp._inputs.sparse import Sparse
from jaxqp._inputs.triangle import is_upper_triangular

UPPER, COST = np.array([[3.0, 0, 1], [0, 2, 0], [0, 0, 2]]), np.array([-1.0, 2, 3])
JAX_FORMS = [sparse.BCOO, sparse.BCSR, sparse.COO, sparse.CSR, sparse.CSC]


def padded(kind):
    return lambda M: kind.fromdense(jnp.asarray(M), nse=7)


FORMS = [np.array, np.ndarray.tolist, jnp.array, pd.DataFrame, sp.csc_matrix, sp.dia_array, *map(padded, JAX_FORMS)]


@pytest.mark.parametrize("form", FORMS)
def test_an_upper_triangle_is_refused_and_a_lower_one_is_halved(form):
    with pytest.raises(ValueError, match=r"Q is upper triangular.*Q \+ Q.T - diag\(Q.diagonal\(\)\).*\(Q \+ Q.T\) / 2"):
        jaxqp.solve(form(UPPER), COST)
    assert_close(jaxqp.solve(form(UPPER.T), COST).x, np.linalg.solve((UPPER + UPPER.T) / 2, -COST), 1e-10)


def test_every_function_refuses_it():
    for function in (jaxqp.solve_box, jaxqp.solve_standard, jaxqp.history):
        with pytest.raises(ValueError, match="upper triangular"):
            function(UPPER, COST, np.ones(3), 1.0)
    with pytest.raises(ValueError, match="upper triangular"):
        jaxqp.parameters(UPPER, COST, np.ones(3), 1.0, 1e-3)


@pytest.mark.parametrize("form", [jnp.array, padded(sparse.BCOO)], ids=["dense", "sparse"])
def test_a_traced_upper_triangle_is_invalid_and_harms_no_other_sample(form):
    def loss(c, matrices):
        solution = jax.vmap(lambda Q: jaxqp.solve(form(Q), c))(matrices)
        return jnp.where(solution.success[:, None], solution.x, 0).sum(), solution

    matrices = np.stack([UPPER, UPPER + UPPER.T, np.eye(3)])
    gradient, solution = jax.jit(jax.grad(loss, has_aux=True))(COST, matrices)
    assert solution.status.tolist() == [Status.INVALID_INPUT, Status.SOLVED, Status.SOLVED]
    assert solution.reason[0] == Reason.INVALID_Q and "upper triangular" in solution.message
    assert_close(gradient, -np.linalg.inv(matrices[1:]).sum((0, 1)), 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["long_step", "short_step"])
def test_the_history_of_a_traced_upper_triangle_is_empty(method):
    count = jax.jit(lambda Q: jaxqp.history(Q, COST, lb=-1, ub=1, max_iter=3, method=method).count)
    assert count(UPPER) == 0 < count(UPPER.T)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_triangle_is_that_of_the_matrix_and_not_of_its_storage(rng, dtype):
    """With repeated entries that cancel, stored zeros, negative indices and padding."""
    n, count = 3, 3000
    entries, (rows, columns) = rng.integers(-1, 2, (count, 6)).astype(dtype), rng.integers(-n, n + 1, (2, count, 6))
    dense = np.zeros((count, n + 1, n + 1), dtype)
    np.add.at(dense, (np.arange(count)[:, None], rows + n * (rows < 0), columns + n * (columns < 0)), entries)
    dense = dense[:, :n, :n]
    expected = np.triu(dense, 1).any((1, 2)) & ~np.tril(dense, -1).any((1, 2))
    assert 0.1 < expected.mean() < 0.9
    for Q in (Dense(dense), Sparse(entries, rows.astype(np.int32), columns.astype(np.int32), (n, n))):
        assert np.array_equal(jax.jit(jax.vmap(is_upper_triangular))(Q), expected)
        on_host = [is_upper_triangular(jax.tree.map(lambda a, k=k: a[k], Q), np) for k in range(300)]
        assert np.array_equal(on_host, expected[:300])


ROWS, SIDES = np.array([[1.0, 0, 2], [0, 3, 1]]), np.array([1.0, 2])


def nearest(A):
    return jaxqp.solve(1.0, 0.0, A, SIDES).x


@pytest.mark.parametrize("kind", JAX_FORMS)
def test_each_sparse_array_of_jax(kind):
    A, structure = jax.tree.flatten(padded(kind)(ROWS))
    for call in (nearest, jax.jit(nearest)):
        assert_close(call(structure.unflatten(A)), np.linalg.pinv(ROWS) @ SIDES, 1e-10)
    slope = jax.grad(lambda scale: nearest(structure.unflatten([scale * A[0], *A[1:]])).sum())(1.0)
    assert_close(slope, -(np.linalg.pinv(ROWS) @ SIDES).sum(), 1e-10)


def test_a_sparse_array_with_three_axes():
    for A in (sp.coo_array(np.ones((2, 2, 3))), sparse.BCOO.fromdense(jnp.ones((2, 2, 3)))):
        with pytest.raises(ValueError, match=r"sparse A must be a matrix.*\(2, 2, 3\).*jax.vmap"):
            nearest(A)


def test_repeated_boolean_entries_are_true():
    positions, entries = np.array([[0, 0], [0, 0], [0, 2], [1, 1], [1, 1], [1, 0]]), np.arange(6) < 5
    A = sp.coo_array((entries, tuple(positions.T)))
    for M in (A, sparse.BCOO((entries, positions), shape=(2, 3))):
        assert_close(nearest(M), np.linalg.pinv(A.toarray().astype(float)) @ SIDES, 1e-10)
    assert A.nnz == 6


@pytest.mark.parametrize(
    ("of_data", "of_indices"), [((2,), (1,)), ((1,), (2,)), ((1,), (1,)), ((2, 1), (1, 2))], ids=str
)
def test_a_batch_that_shares_its_indices_or_its_data(rng, of_data, of_indices):
    batch, data = (2,) * len(of_data), rng.uniform(1, 2, (*of_data, 4))
    indices = np.tile(np.argwhere(ROWS), (*of_indices, 1, 1))
    indices[(-1,) * len(batch)] = indices[(-1,) * len(batch)][::-1]

    def loss(solve, data):
        for _ in batch:
            solve = jax.vmap(solve)
        x = solve(sparse.BCOO((data, indices), shape=(*batch, 2, 3)))
        return jnp.sum(x**3), x

    def reference(data):
        whole = jnp.broadcast_to(data, (*batch, 4)), np.broadcast_to(indices, (*batch, 4, 2))
        x = jnp.linalg.pinv(sparse.BCOO(whole, shape=(*batch, 2, 3)).todense()) @ SIDES
        return jnp.sum(x**3), x

    expected = jax.grad(reference, has_aux=True)(data)
    assert_close(jax.jit(jax.grad(lambda data: loss(nearest, data), has_aux=True))(data), expected, 1e-9)
    assert_close(loss(nearest, data)[1], expected[1], 1e-9)


NONLINEAR = {
    "a small offset": lambda p, x: 1e9 * p * x + 1,
    "tanh": lambda p, x: p * jnp.tanh(x),
    "one relu": lambda p, x: x.at[3].set(jax.nn.relu(x[3])),
    "a far limit": lambda p, x: jnp.maximum(x, -1e6),
    "a slight cube": lambda p, x: x + 1e-9 * x**3,
    "a small row": lambda p, x: (1e3 * x).at[0].set(jnp.sin(x[0])),
    "a median": lambda p, x: jnp.median(x.reshape(-1, 5), axis=1).repeat(5),
    "rounding": lambda p, x: jnp.round(x),
    "exp": lambda p, x: jnp.expm1(x),
}
LINEAR = {
    "zero": lambda p, x: 0 * x,
    "a mean taken out": lambda p, x: (x - x.mean()).at[0].set((x - x.mean()).sum()),
    "an FFT": lambda p, x: jnp.fft.irfft(jnp.fft.rfft(x).at[5:].set(0)),
    "bfloat16": lambda p, x: jnp.cumsum(x.astype(jnp.bfloat16)),
    "a gradient": lambda p, x: jax.grad(lambda x: jnp.linalg.norm(jnp.diff(x) ** 2, 1))(x),
    "huge": lambda p, x: 1e35 * jnp.cumsum(x),
    "tiny": lambda p, x: 1e-38 * jnp.cumsum(x),
    "a NaN, which has its own status": lambda p, x: np.nan * x,
}


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", NONLINEAR | LINEAR)
def test_what_is_linear(name, dtype):
    operator = jaxqp.Operator((NONLINEAR | LINEAR)[name], np.array(2, dtype), (40, 40))
    assert is_nonlinear(operator, dtype=dtype) == (name in NONLINEAR)


@pytest.mark.parametrize("name", ["Q", "A", "G", "F"])
def test_an_operator_that_is_not_linear_is_refused(name):
    data = {"F": np.eye(3), "g": 0.0, "A": np.eye(3), "b": 0.0, "G": np.eye(3), "h": 0.0}
    with pytest.raises(ValueError, match=f"Operator {name} is not linear"):
        jaxqp.solve_least_squares(**data | {name: jaxqp.Operator(NONLINEAR["tanh"], 2.0, (3, 3))})


def test_a_traced_one_is_invalid_and_harms_no_other_sample():
    def loss(gain, offsets):
        def solve(offset):
            return jaxqp.solve(jaxqp.Operator(lambda p, x: p[0] * x + p[1], (gain, offset), (3, 3)), COST)

        solution = jax.vmap(solve)(offsets)
        return jnp.where(solution.success[:, None], solution.x, 0).sum(), solution

    slope, solution = jax.jit(jax.grad(loss, has_aux=True))(2.0, np.array([1.0, 0.0]))
    assert solution.reason.tolist() == [Reason.INVALID_Q, Reason.NONE] and "not linear" in solution.message
    assert_close(slope, COST.sum() / 4, 1e-9)
