"""A call acts as the function itself, and is traced only if a program needs it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import assert_close

import jaxqp
from jaxqp._binding import Work, call
from jaxqp._derivative import report


def plain(M, v, power):
    return jnp.tanh(M @ v) ** power.astype(v.dtype), jnp.argmax(v).astype(jnp.int32), jnp.sum(M * M) * v[0]


def later(M, v, power):
    return call(plain, (M[:, 0], power, v[0]), (M, v, power), Work())


def total(function):
    def value(M, v):
        vector, index, number = function(M, v, jnp.int32(2))
        return vector.sum() * (number + v[index])

    return value


TRANSFORMATIONS = {
    "value": lambda f: f,
    "gradient": lambda f: jax.grad(f, (0, 1)),
    "hessian": lambda f: jax.hessian(f, (0, 1)),
    "reverse twice": lambda f: jax.jacrev(jax.grad(f, 1)),
    "shared argument": lambda f: jax.grad(lambda M, v: jax.vmap(f, (None, 1))(M, jnp.outer(v, M[0])).sum(), (0, 1)),
}


@pytest.mark.parametrize("name", TRANSFORMATIONS)
@pytest.mark.parametrize("compiled", [False, True])
def test_it_acts_as_the_function(rng, name, compiled):
    M, v = jnp.asarray(rng.normal(size=(2, 3))), jnp.asarray(rng.normal(size=3))
    found, expected = (TRANSFORMATIONS[name](total(function)) for function in (later, plain))
    assert_close((jax.jit(found) if compiled else found)(M, v), expected(M, v), 1e-12)


def test_it_keeps_the_x64_flag_of_its_call():
    def step(v):
        with jax.enable_x64(True):
            wide = v.astype(jnp.float64)
            return call(lambda wide: (wide + jnp.full(1, 1e-12)) - wide, wide, (wide,), Work()).astype(jnp.float32)

    with jax.enable_x64(False):
        np.testing.assert_allclose(jax.jit(step)(np.ones(1, np.float32)), 1e-12, rtol=1e-3)


def test_a_training_step_traces_only_what_it_reads(monkeypatch):
    calls, centred = [], report.centred
    monkeypatch.setattr(report, "centred", lambda *args: calls.append(1) or centred(*args))

    def gradient(field):
        layer = jax.vmap(lambda c: getattr(jaxqp.solve(1.0, c, np.ones((1, 4)), 2.0), field))
        return jax.jit(jax.grad(lambda c: layer(c)[:, 0].sum()))(np.zeros((3, 4)))

    assert_close(gradient("x"), np.tile([-0.75, 0.25, 0.25, 0.25], (3, 1)), 1e-12)
    assert not calls
    assert_close(gradient("y"), np.full((3, 4), -0.25), 1e-12)
    assert calls
