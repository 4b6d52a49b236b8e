"""The test for an unbounded problem."""

import jax.numpy as jnp
from jax import Array

from jaxqp._control import when
from jaxqp._method.constants import LONG, NOISE, PLAINLY, RAY_POWER, ULPS
from jaxqp._method.problem import Problem
from jaxqp._vectors import beyond, denoise, is_finite, largest, total


def is_ray(p: Problem, move: Array, length: Array, wanted: Array) -> Array:
    """Whether the cost falls for ever along a long `move`, while no row or bound minds, up to rounding."""
    size = largest(jnp.abs(move))
    return when(wanted & (size > LONG * length), lambda: _is_ray(p, move, size), jnp.array(False))


def _is_ray(p: Problem, move: Array, size: Array) -> Array:
    eps = p.input_eps
    open_ended = jnp.where(move > 0, p.ub == jnp.inf, p.lb == -jnp.inf)
    ray = jnp.where(open_ended, denoise(move / size, eps**RAY_POWER), 0)

    lower, upper = (jnp.where(is_finite(limit), 0, limit) for limit in (p.lower, p.upper))
    change, terms = p.C.with_terms(ray)
    blocked, elastic = jnp.abs(beyond(change, lower, upper)), p.cap < jnp.inf
    penalties = jnp.where(elastic, p.cap * denoise(blocked, ULPS * eps * terms), 0)
    descent = -(total(p.c * ray) + total(penalties)) / total(jnp.abs(p.c * ray))
    passable = jnp.all(elastic | (blocked <= jnp.minimum(eps**RAY_POWER, PLAINLY * descent) * terms))
    flat = total(ray * p.hessian(ray)) <= ULPS * eps * total(p.diagonal * ray * ray)
    return flat & (descent > NOISE * eps) & passable
