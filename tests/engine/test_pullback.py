"""The cotangents of dense matrices, which the kernel writes in the call that solves for them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import cast, planted, smooth, stack
from references import assert_close, differences, direction, inner, is_finite, piqp_solve

import jaxqp


def loss(moving, rest, engine="kernel"):
    """It reads x, y and the residual, and so gives a cotangent to both levels of the solve."""
    solution = jaxqp.solve(**rest | moving, engine=engine)
    return jnp.sin(solution.x).sum() + jnp.sin(solution.y).sum() + solution.residual


def of_x(moving, rest, weight=1.0):
    return jnp.sum(weight * jaxqp.solve(**rest | moving, engine="kernel").x)


def matrices(data, names="QAG"):
    return {name: data[name] for name in names}


@pytest.mark.parametrize(("n", "names"), [(3, "QAG"), (8, "Q"), (9, "A"), (19, "G"), (19, "QAGcbh")])
def test_they_match_differences_of_piqp(rng, n, names):
    data, weights = smooth(rng, n, 1, n // 2), rng.normal(size=n)
    along = direction(rng, data)
    along = {name: along[name] * (name in names) for name in data}
    gradient = jax.jit(jax.grad(of_x))(matrices(data, names), data, weights)
    expected = differences(lambda data: weights @ piqp_solve(data)[0], data, along)
    assert_close(inner(gradient, matrices(along, names)), expected, 1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_they_are_what_jax_forms_for_a_shared_matrix(rng, dtype):
    """The batch has conflicts, repeated rows, soft rows and rows that pay a penalty."""

    def shared_by_one(moving, rest):
        return jax.vmap(lambda c: loss(moving, rest | {"c": c}))(rest["c"][None])[0]

    batch = [planted(rng, 6, 2, 3, boxed=True, conflict=k % 2 == 0).data for k in range(21)]
    data = stack(batch) | {"softness": 0.1 * (rng.random((21, 5)) < 0.2)}
    data = cast(data | {"penalty": np.where(rng.random((21, 5)) < 0.2, 0.01, np.inf)}, dtype)
    found, expected = (jax.jit(jax.vmap(jax.grad(f)))(matrices(data), data) for f in (loss, shared_by_one))
    for k in range(21):
        assert_close(*jax.tree.map(lambda a, k=k: a[k], (found, expected)), 100 * np.finfo(dtype).eps)


def test_the_engines_agree_when_rows_conflict(rng):
    data = smooth(rng)
    data |= {"A": np.r_[data["A"], data["A"][:1]], "b": np.r_[data["b"], data["b"][0] + 0.1]}
    found, expected = (jax.grad(loss)(matrices(data), data, engine) for engine in ("kernel", "jax"))
    assert_close(found, expected, 1e-8)


def test_that_of_Q_is_exactly_symmetric(rng):
    data = stack([smooth(rng, 13) for _ in range(5)])
    gradient = jax.jit(jax.vmap(jax.grad(of_x)))(matrices(data), data)["Q"]
    assert gradient.any() and np.array_equal(gradient, gradient.mT)


def test_a_training_step_leaves_xla_no_pass_over_a_matrix(rng):
    data = stack([smooth(rng, 40, 20, 20) for _ in range(3)])
    step = jax.jit(jax.grad(lambda moving: jax.vmap(of_x)(moving, data).sum()))
    assert step.lower(matrices(data)).compile().cost_analysis()["flops"] < data["A"].size


def test_a_nan_from_the_loss_stays_in_its_own_sample(rng):
    data, weights = stack([smooth(rng) for _ in range(11)]), np.where(np.arange(11) == 4, np.nan, 1)
    for gradient in jax.jit(jax.vmap(jax.grad(of_x)))(matrices(data), data, weights).values():
        assert np.isnan(gradient[4]).any() and is_finite(np.delete(gradient, 4, 0))


@pytest.mark.parametrize("engine", ["kernel", pytest.param("jax", marks=pytest.mark.slow)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_overflow_shows(dtype, engine):
    """x = −c/Q, so a loss scaler has to see that these cotangents are out of range. A smaller one is not."""
    pull_back = jax.vjp(
        lambda Q, c: jaxqp.solve(Q, c, engine=engine).x, np.eye(2, dtype=dtype) / 1024, np.ones(2, dtype)
    )[1]
    top = np.finfo(dtype).max
    assert not any(np.isfinite(gradient).any() for gradient in pull_back(np.full(2, top / 4)))
    np.testing.assert_allclose(pull_back(np.full(2, top / 2**30))[1], -top / 2**20, rtol=1e-6)


def test_a_working_dtype_that_the_kernel_lacks_gets_them_from_jax(rng):
    data = cast(smooth(rng), np.float32)
    found = jax.grad(lambda Q: jaxqp.solve(**data | {"Q": Q}, working_dtype="float32").x.sum())(data["Q"])
    assert_close(found, jax.grad(of_x)(matrices(data), data)["Q"], 1e-3)
