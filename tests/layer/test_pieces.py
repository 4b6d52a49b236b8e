"""The JAX engine takes a large batch in pieces on a CPU."""

import jax
import numpy as np
import pytest
from problems import smooth, stack
from references import assert_close, piqp_solve

import jaxqp
from jaxqp._binding import pieces


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(pieces.os, "cpu_count", lambda: 1)
    monkeypatch.setattr(pieces, "_NUMBERS_PER_CORE", 250)


@pytest.mark.usefixtures("small_pieces")
def test_uneven_pieces_keep_each_sample_in_its_place(rng):
    """The batch shares Q, and one sample is invalid."""
    data, costs = smooth(rng), rng.normal(size=(11, 6))
    costs[1, 0] = np.nan

    def step(engine):
        def loss(c):
            x = jaxqp.solve(**data | {"c": c}, engine=engine).x
            return x.sum(), x

        return jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))

    program = step("jax").lower(costs)
    assert "tensor<6x2x6xf64>" in program.as_text()
    (gradient, x), valid = program.compile()(costs), np.arange(11) != 1
    assert_close(x[valid], np.array([piqp_solve(data | {"c": c})[0] for c in costs[valid]]), 1e-7)
    assert_close(gradient, step("kernel")(costs)[0], 1e-9)
    assert np.isnan(x[1]).all()


@pytest.mark.slow
@pytest.mark.usefixtures("small_pieces")
def test_nested_batches_on_a_mesh(rng):
    batch, mesh = [smooth(rng) for _ in range(20)], jax.make_mesh((2,), ("x",), (jax.sharding.AxisType.Auto,))
    solve = jax.vmap(jax.vmap(lambda data: jaxqp.solve(**data, engine="jax").x))
    nested = jax.tree.map(lambda a: a.reshape(10, 2, *a.shape[1:]), stack(batch))
    x = jax.jit(jax.shard_map(solve, mesh=mesh, in_specs=jax.P("x"), out_specs=jax.P("x")))(nested)
    assert_close(np.reshape(x, (20, 6)), np.array([piqp_solve(data)[0] for data in batch]), 1e-7)
