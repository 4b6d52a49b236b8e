"""An exported float32 program computes in float64 inside, also where its sizes or its platform are left open."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqp


@pytest.mark.slow
def test_a_symbolic_batch_for_two_platforms_with_x64_off(default_jax):
    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 3"), jnp.float32)
    clip = jax.jit(jax.vmap(lambda point: jaxqp.solve_box(1.0, -point).x))
    exported = jax.export.export(clip, platforms=["cpu", "tpu"])(batch)
    assert "xf64>" in exported.mlir_module()
    points = np.linspace(-2, 2, 15, dtype=np.float32).reshape(5, 3)
    np.testing.assert_allclose(exported.call(points), points.clip(-1, 1), atol=1e-7)


def test_a_solution_is_serialised_and_read_back(default_jax):
    exported = jax.export.export(jax.jit(lambda c: jaxqp.solve_box(1.0, c)))(jnp.ones(2))
    solution = jax.export.deserialize(exported.serialize()).call(jnp.array([0.5, 2]))
    assert type(solution) is jaxqp.Solution and type(solution.certificate) is jaxqp.Certificate
    assert solution.status == jaxqp.Status.SOLVED
    np.testing.assert_allclose([solution.x, solution.z_box], [[-0.5, -1], [0, -1]], atol=1e-7)
