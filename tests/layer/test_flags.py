"""The layer under JAX's flags, and the programs that it hands to XLA."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from references import assert_close

import jaxqp

ENGINES = ["kernel", pytest.param("jax", marks=pytest.mark.slow)]


@pytest.mark.parametrize("engine", ENGINES)
def test_a_jitted_derivative_inside_a_local_x64_block(default_jax, engine):
    """The gradient of ½‖x‖² is c where x is free. float32 would lose the shift."""

    def cost(c):
        return (jaxqp.solve_box(jnp.eye(2), c, engine=engine).x ** 2).sum() / 2

    @jax.jit
    def shift_of_the_gradient(c):
        with jax.enable_x64(True):
            wide = c.astype(jnp.float64)
            return (jax.grad(cost)(wide + 1e-10) - wide).astype(jnp.float32)

    np.testing.assert_allclose(shift_of_the_gradient(np.float32([0.5, 2])), [1e-10, -2], rtol=1e-4)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("jit", [True, False])
def test_debug_infs_finds_none_in_an_absent_bound(engine, jit):
    """There is no ub and no h_lower."""

    def cost(c):
        solution = jaxqp.solve(1.0, c, G=[0.0, 0, 1], h=1.0, lb=0.0, engine=engine)
        return solution.x.sum(), solution

    c = jnp.array([-0.5, 2, -3])
    with jax.debug_infs(True), jax.disable_jit(not jit):
        plain, (gradient, solution) = cost(c)[1], jax.grad(cost, has_aux=True)(c)
        batch = jax.vmap(jax.grad(cost, has_aux=True))(c[None])[0]
    assert_close([plain.x, solution.x], [np.array([0.5, 0, 1])] * 2, 1e-12)
    assert_close([gradient, batch[0]], [np.array([-1, 0, 0])] * 2, 1e-12)


@pytest.mark.optimised
@pytest.mark.parametrize("engine", ENGINES)
def test_xla_folds_no_constant_of_the_size_of_the_batch(engine):
    """That takes time for each sample. The simplifier is off, since it would turn the results into broadcasts again."""

    def loss(c, Q, G):
        solution = jax.vmap(lambda c: jaxqp.solve(Q, c, G=G, h=1.0, lb=-1, ub=1, engine=engine))(c)
        return (solution.x**2).sum(), solution

    costs = jax.ShapeDtypeStruct((1000, 3), np.float64)
    lowered = jax.jit(jax.grad(loss, (0, 1, 2), has_aux=True)).lower(costs, np.eye(3), np.eye(3))
    text = lowered.compile({"xla_disable_hlo_passes": "algsimp"}).as_text()
    shapes = re.findall(r"= \w+\[([\d,]*)\]\S* constant\(", text)
    assert max(np.prod([int(length) for length in shape.split(",") if length]) for shape in shapes) < 1000


@pytest.mark.parametrize(
    "Q", [np.eye(4), pytest.param(scipy.sparse.eye_array(4), marks=pytest.mark.slow)], ids=["dense", "sparse"]
)
def test_float64_on_a_tpu_needs_no_64_bit_bitcast(default_jax, Q):
    """XLA has not implemented those there."""
    step = jax.value_and_grad(lambda c: jaxqp.solve(Q, c, G=np.ones(4), h=1.0, working_dtype="float64").objective)
    text = jax.jit(step).trace(np.ones(4, np.float32)).lower(lowering_platforms=("tpu",)).as_text()
    types = re.findall(r"bitcast_convert .* -> tensor<(?:\d+x)*(\w+)>", text)
    assert "xf64>" in text and set(types) == {"f32", "i32"}
