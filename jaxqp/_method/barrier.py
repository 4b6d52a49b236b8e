"""The limits that carry a barrier.

Three kinds of quantity lie between two limits, and each has a multiplier:

    x                between lb and ub,            with z_box
    v = Cx − ωy − t  between lower and upper,      with y
    y                between −penalty and penalty, with t, the violation that a row pays for

Slacks s and multipliers z have a row for each side and a column for each quantity, in that order. The v of a row of A
has none. Any other side that does not exist (an infinite limit, or two equal ones) keeps s = 1 and z = 0.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqp._method.problem import Problem
from jaxqp._method.result import LOWER, UPPER, VIOLATED
from jaxqp._method.state import Evaluation, Iterate
from jaxqp._vectors import is_finite, join


def paired(lower: Array, upper: Array) -> Array:
    """A row for each side."""
    return jnp.where(_signs(lower) > 0, lower[None], upper[None])


def limits(p: Problem) -> Array:
    least, most = jnp.where(p.lower > -jnp.inf, -p.cap, -jnp.inf), jnp.where(p.upper < jnp.inf, p.cap, jnp.inf)
    return paired(gather(p, p.lb, p.lower, least), gather(p, p.ub, p.upper, most))


def existing(p: Problem) -> Array:
    both = limits(p)
    return is_finite(both) & (both[:1] < both[1:])


def sides(change: Array) -> Array:
    """What a change in each quantity does to its two slacks."""
    return _signs(change) * change[None]


def _signs(like: Array) -> Any:
    return np.array([[1], [-1]], like.dtype)


def gather(p: Problem, x: Array, v: Array, y: Array) -> Array:
    return join(x, v[p.equalities :], *([] if p.penalty is None else [y]))


def scatter(p: Problem, columns: Array) -> tuple[Array, Array, Array]:
    """The inverse of `gather`, with zeros for what has no column."""
    x, v, y = jnp.split(columns, [p.n, primal_columns(p)], axis=-1)
    v = jnp.pad(v, [(0, 0)] * (v.ndim - 1) + [(p.equalities, 0)])
    return x, v, jnp.zeros_like(v) if p.penalty is None else y


def primal_columns(p: Problem) -> int:
    """Those of x and v."""
    return len(p.low) - p.equalities


def slacks(p: Problem, quantities: Array) -> Array:
    return _signs(quantities) * (quantities[None] - limits(p))


def multipliers(p: Problem, z: Array) -> tuple[Array, Array, Array]:
    """z_box, the y of the inequalities, and t."""
    return scatter(p, z[1] - z[0])


def quantities_at(p: Problem, at: Evaluation, z: Array) -> Array:
    return gather(p, at.x, at.position - multipliers(p, z)[2], at.y)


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
