"""A face is a guess of the active set: the side of each variable, and then of each row, as in `result.py`."""

import jax.numpy as jnp
from jax import Array

from jaxqp._method.constants import NOISE
from jaxqp._method.problem import Problem
from jaxqp._method.result import LOWER, UPPER, VIOLATED
from jaxqp._vectors import beyond, denoise, largest


def diagonals(p: Problem, side: Array) -> tuple[Array, Array]:
    D = jnp.where(side[: p.n] == 0, jnp.zeros_like(p.c), jnp.inf)
    return D, jnp.where(jnp.abs(side[p.n :]) == 1, p.softness, jnp.inf)


def put_on(p: Problem, side: Array, x: Array, y: Array) -> tuple[Array, Array]:
    """The point with what the face decides of it."""
    variables, rows = side[: p.n], side[p.n :]
    x = jnp.where(variables == 0, x, jnp.where(variables == LOWER, p.lb, p.ub))
    return x, jnp.where(
        jnp.abs(rows) == 1, y, 0 if p.penalty is None else jnp.where(rows == 0, 0, jnp.sign(rows) * p.cap)
    )


def moved(x: Array, y: Array, v: Array) -> list[Array]:
    """(x, y) + v. An entry that is only the rounding of its change becomes zero, which has no terms to judge by."""
    pairs, noise = zip((x, y), jnp.split(v, [len(x)]), strict=True), NOISE * jnp.finfo(v.dtype).eps
    return [jnp.where(d == 0, value, denoise(value + d, noise * largest(jnp.abs(d)))) for value, d in pairs]


def corrected(p: Problem, side: Array, outside: Array, forces: Array) -> Array:
    """Hold what is `outside` its limits, and release what has a multiplier of the wrong sign."""
    released = (forces * side < 0) & ~p.equal
    after = jnp.where(side == 0, jnp.sign(outside), jnp.where(released, 0, side))
    if p.penalty is None:
        return after
    cap = jnp.pad(p.cap, (p.n, 0), constant_values=jnp.inf)
    capped = jnp.where(forces < -cap, LOWER, jnp.where(forces > cap, UPPER, jnp.zeros_like(side)))
    if_active = jnp.where(~released & (capped != 0), VIOLATED * capped, after)
    if_violated = jnp.where(outside * side > 0, side, jnp.sign(side))
    return jnp.where(side == 0, after, jnp.where(jnp.abs(side) == 1, if_active, if_violated))


def outside(p: Problem, values: Array) -> Array:
    return beyond(values, p.low, p.high)
