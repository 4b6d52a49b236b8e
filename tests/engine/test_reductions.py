"""The reductions and products that the JAX engine does in one pass, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxqp._engine.jax.linear import cholesky, small
from jaxqp._inputs.matrices import Dense, Diagonal, Rows
from jaxqp._vectors import either, geometric_mean, in_one_pass, largest, norms


@pytest.mark.parametrize("lengths", [(3, 3, 3, 3), (0, 5, 2, 0), (7, 1, 0, 9), (0, 0, 0, 0), (4, 600, 700, 0)])
def test_vectors_of_any_lengths_are_reduced_each_by_itself(rng, lengths):
    parts = [rng.normal(size=length) - 1 for length in lengths]
    found = in_one_pass(sums=list(map(jnp.asarray, parts[:2])), maxima=list(map(jnp.asarray, parts[2:])))
    np.testing.assert_allclose(found, [*map(np.sum, parts[:2]), *(part.max(initial=0) for part in parts[2:])])


@pytest.mark.parametrize("lengths", [(3, 3), (2, 7), (5, 0), (600, 4)])
def test_a_minimum_passes_over_the_padding(rng, lengths):
    summed, positive = (rng.uniform(1, 2, length) for length in lengths)
    found = in_one_pass(sums=[jnp.asarray(summed)], minima=[jnp.asarray(positive)])
    np.testing.assert_allclose(found, [summed.sum(), positive.min(initial=np.inf)])


@pytest.mark.parametrize("lengths", [(3, 3), (0, 4), (9, 2), (0, 0)])
def test_two_vectors_can_share_one_maximum(rng, lengths):
    for _ in range(10):
        first, second = (rng.normal(size=length) for length in lengths)
        assert largest(either(jnp.asarray(first), jnp.asarray(second))) == np.r_[0, first, second].max()


@pytest.mark.parametrize("length", [0, 3, 600])
def test_norms_that_share_a_pass_keep_their_own_scales(rng, length):
    parts, scales = [rng.normal(size=size) for size in (5, length, 2)], [1e-200, 1e200, 1.0]
    found = norms(*(jnp.asarray(part * scale) for part, scale in zip(parts, scales, strict=True)))
    np.testing.assert_allclose(np.divide(found, scales), [np.linalg.norm(part) for part in parts])


def test_a_geometric_mean_is_that_of_the_first_vector_with_a_usable_entry():
    none, low, high = jnp.array([0, -1, jnp.inf]), jnp.array([2.0, 0, 8]), jnp.array([64.0, 1024])
    cases = [(low, high), (high, low), (none, high, low), (none, none)]
    assert [geometric_mean(*case, default=7) for case in cases] == [4, 256, 256, 7]


def test_a_nan_shows_in_its_own_result_alone():
    good, bad = jnp.array([1.0, 2.0]), jnp.array([1.0, jnp.nan, 3.0])
    np.testing.assert_array_equal(in_one_pass(sums=(good, bad), maxima=(bad, good)), [3, np.nan, np.nan, 2])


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
    np.testing.assert_array_equal(jax.vmap(cholesky.is_definite)(K), np.arange(n + 1) == n)


@pytest.mark.parametrize("axes", [(0, None, 0), (None, None, 0), (0, None, None)])
def test_a_row_is_put_in_each_sample_of_nested_batches(rng, axes):
    rows, row = rng.normal(size=(2, 3, 5, 4)), rng.normal(size=(2, 3, 4))
    rows, row = (a if axis == 0 else a[:, 0] for a, axis in zip((rows, row), axes[::2], strict=True))
    expected = np.broadcast_to(rows.reshape(2, -1, 5, 4), (2, 3, 5, 4)).copy()
    expected[:, :, 2] = row.reshape(2, -1, 4)
    np.testing.assert_array_equal(jax.vmap(jax.vmap(small.put, axes), (0, None, 0))(rows, 2, row), expected)
