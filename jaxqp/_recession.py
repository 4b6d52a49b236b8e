"""The test for an unbounded problem."""

import jax.numpy as jnp
from jax import Array

from jaxqp._lanes import largest, total, where
from jaxqp._problem import Problem, violation


def is_recession(problem: Problem, step: Array) -> Array:
    """Whether the cost falls for ever along `step`, while no row or bound minds, up to rounding."""
    sizes, eps = problem.sizes, problem.eps
    length = largest(jnp.abs(step) / sizes.x)
    open_ended = where(step > 0, problem.ub == jnp.inf, problem.lb == -jnp.inf)
    ray = where(open_ended & (jnp.abs(step) > eps**0.5 * 1e-4 * length * sizes.x), step / length, 0)
    descent = -total(problem.c * ray) / total(jnp.abs(problem.c) * sizes.x)
    rows = where(problem.d < jnp.inf, problem.C.mv(ray), 0)
    blocked = largest(jnp.abs(violation(problem.C, rows)) / sizes.rows)
    bend = total(ray * problem.Q.mv(ray))
    flat = bend <= 4 * eps * total(jnp.abs(problem.Q.diagonal()) * ray * ray)
    return (length > 100) & flat & (descent > 10 * eps) & (blocked <= jnp.minimum(eps**0.7, 1e-3 * descent))
