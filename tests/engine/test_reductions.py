"""The reductions, products and small factors that are shaped for XLA, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxqp._inputs.matrices import Dense, Diagonal, Rows
from jaxqp._method.linear import cholesky, small
from jaxqp._vectors import geometric_mean, norm


@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e200])
@pytest.mark.parametrize("length", [0, 3])
def test_a_norm_neither_overflows_nor_underflows(rng, length, scale):
    v = rng.normal(size=length)
    np.testing.assert_allclose(norm(jnp.asarray(v * scale)) / scale, np.linalg.norm(v))


def test_a_geometric_mean_is_that_of_the_usable_entries():
    vectors = jnp.array([0, -1, jnp.inf]), jnp.array([2.0, 0, 8]), jnp.array([64.0, 1024])
    assert [geometric_mean(v, 7) for v in vectors] == [7, 4, 256]


@pytest.mark.parametrize(("m", "n"), [(0, 4), (3, 4), (40, 4), (3, 40)])
def test_a_product_comes_with_the_size_of_its_terms(rng, m, n):
    A, diagonal, x, y = rng.normal(size=(m, n)), rng.normal(size=n), rng.normal(size=n), rng.normal(size=m + n)
    rows, C = Rows(Dense(jnp.asarray(A)), Diagonal(jnp.asarray(diagonal))), np.r_[A, np.diag(diagonal)]
    np.testing.assert_allclose(rows.with_terms(jnp.asarray(x)), [C @ x, abs(C) @ abs(x)])
    np.testing.assert_allclose(rows.with_terms(jnp.asarray(y), transpose=True), [y @ C, abs(y) @ abs(C)])


@pytest.mark.parametrize("n", [1, 2, 7, 16])
def test_nested_batches_of_small_matrices_are_factored_each_by_itself(rng, n):
    root = rng.normal(size=(2, 3, n, n))
    K = root @ root.mT + np.eye(n)
    expected = np.linalg.inv(np.linalg.cholesky(K))
    K[1, 2, 0, 0], expected[1, 2] = -1, np.nan
    found = np.asarray(jax.vmap(jax.vmap(cholesky.inverse_root))(K))
    np.testing.assert_allclose(found[..., -1, -1], expected[..., -1, -1])
    np.testing.assert_allclose(found[0], expected[0], atol=1e-14)


@pytest.mark.parametrize("n", [5, 6])
def test_a_negative_pivot_in_any_place_shows(rng, n):
    root = np.tril(rng.normal(size=(n, n)), -1) + np.eye(n)
    K = np.array([root @ np.diag(np.where(np.arange(n) == place, -0.1, 1)) @ root.T for place in range(n + 1)])
    np.testing.assert_array_equal(jax.vmap(cholesky.is_definite, (0, None))(K, jnp.zeros(n)), np.arange(n + 1) == n)


@pytest.mark.parametrize("axes", [(0, None, 0), (None, None, 0), (0, None, None)])
def test_a_row_is_put_in_each_sample_of_nested_batches(rng, axes):
    rows, row = rng.normal(size=(2, 3, 5, 4)), rng.normal(size=(2, 3, 4))
    rows, row = (a if axis == 0 else a[:, 0] for a, axis in zip((rows, row), axes[::2], strict=True))
    expected = np.broadcast_to(rows.reshape(2, -1, 5, 4), (2, 3, 5, 4)).copy()
    expected[:, :, 2] = row.reshape(2, -1, 4)
    np.testing.assert_array_equal(jax.vmap(jax.vmap(small.put, axes), (0, None, 0))(rows, 2, row), expected)
