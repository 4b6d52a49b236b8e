"""The limits that carry a barrier.

Three kinds of quantity lie between two limits, and each has a multiplier:

    x                between lb and ub,            with z_box
    v = Cx − ωy − t  between lower and upper,      with y
    y                between −penalty and penalty, with t, the violation that a row pays for

Slacks s and multipliers z have a row for each side and a column for each quantity, in that order. A side that does not
exist (an infinite limit, or two equal ones) keeps s = 1 and z = 0.
"""

import jax.numpy as jnp
from jax import Array

from jaxqp._engine.jax.problem import Problem
from jaxqp._engine.jax.state import Evaluation, Iterate
from jaxqp._engine.result import LOWER, UPPER, VIOLATED
from jaxqp._vectors import is_finite, join, sums


def limits(p: Problem) -> Array:
    if p.penalty is None:
        return jnp.stack([p.low, p.high])
    least, most = jnp.where(p.lower > -jnp.inf, -p.penalty, -jnp.inf), jnp.where(p.upper < jnp.inf, p.penalty, jnp.inf)
    return jnp.stack([join(p.low, least), join(p.high, most)])


def existing(p: Problem) -> Array:
    both = limits(p)
    return is_finite(both) & (both[:1] < both[1:])


def sides(change: Array) -> Array:
    """What a change in each quantity does to its two slacks."""
    return _signs(change) * change[None]


def _signs(like: Array) -> Array:
    return jnp.array([[1], [-1]], like.dtype)


def gather(p: Problem, x: Array, v: Array, y: Array) -> Array:
    return join(x, v) if p.penalty is None else join(x, v, y)


def scatter(p: Problem, columns: Array) -> tuple[Array, Array, Array]:
    """The inverse of `gather`, with zeros for an absent third part."""
    rows = columns[..., p.n : len(p.low)]
    return columns[..., : p.n], rows, jnp.zeros_like(rows) if p.penalty is None else columns[..., len(p.low) :]


def slacks(p: Problem, quantities: Array) -> Array:
    return _signs(quantities) * (quantities[None] - limits(p))


def multipliers(p: Problem, z: Array) -> tuple[Array, Array, Array]:
    """z_box, the y of the inequalities, and t."""
    return scatter(p, z[1] - z[0])


def quantities_at(p: Problem, at: Evaluation, z: Array) -> Array:
    return gather(p, at.x, at.position - multipliers(p, z)[2], at.y)


def mean_product(p: Problem, s: Array, z: Array) -> tuple[Array, Array]:
    """τ, and the sum of the products."""
    total, number = sums(s * z, existing(p).astype(s.dtype))
    return total / jnp.maximum(number, 1), total


def assemble(p: Problem, x: Array, y: Array, s: Array, z: Array) -> Iterate:
    """An iterate in which an inequality's y is what its two sides make it."""
    s, z = jnp.where(existing(p), s, 1), jnp.where(existing(p), z, 0)
    return Iterate(x, jnp.where(p.equal[p.n :], y, multipliers(p, z)[1]), s, z)


def side_of(p: Problem, active: Array, s: Array) -> Array:
    """The face on which the `active` slacks vanish. Of two sides, the nearer wins."""
    upper = active[1] & ~(active[0] & (s[0] < s[1]))
    variables, rows, capped = scatter(p, jnp.where(upper, UPPER, jnp.where(active[0], LOWER, jnp.zeros_like(s[0]))))
    rows = jnp.where(capped != 0, VIOLATED * capped, jnp.where(p.equal[p.n :], UPPER, rows))
    return join(jnp.where(p.equal[: p.n], LOWER, variables), rows)
