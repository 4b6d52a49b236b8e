"""Find mistakes in the values, and replace them with harmless ones."""

import functools
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxqp._inputs.data import Data
from jaxqp._vectors import either, is_finite, is_float

T = TypeVar("T")


def _ordered(lower: Array, upper: Array) -> Array:
    return (lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf)


def is_valid(data: Data, tol: Array | None) -> Array:
    checks = [M.size() < jnp.inf for M in (data.Q, data.C.A, data.C.G)]
    checks += [is_finite(data.c), _ordered(data.lower, data.upper), _ordered(data.lb, data.ub)]
    checks += [(v >= 0) & (v < jnp.inf) for v in (data.softness, data.smoothing) if v is not None]
    checks += [] if data.penalty is None else [data.penalty >= 0]
    checks += [] if tol is None else [tol > 0]
    return ~jnp.any(functools.reduce(either, (~check.ravel() for check in checks)))


def finite(tree: T) -> T:
    """`tree` with zero for each NaN and infinity."""
    return jax.tree.map(lambda v: jnp.where(is_finite(v), v, 0) if is_float(v) else v, tree)


@jax.jit
def clean(data: Data) -> Data:
    """Data that is safe to compute with. Each entry is replaced by itself alone, so a shared array stays shared."""

    def limits(lower: Array, upper: Array) -> tuple[Array, Array]:
        ordered = _ordered(lower, upper)
        return jnp.where(ordered, lower, 0), jnp.where(ordered, upper, 0)

    softness, penalty, smoothing = jax.tree.map(
        lambda v: jnp.where(v >= 0, v, 0), (finite(data.softness), data.penalty, finite(data.smoothing))
    )
    vectors = (*limits(data.lower, data.upper), *limits(data.lb, data.ub), softness, penalty, smoothing)
    return Data(*finite((data.Q, data.c, data.C)), *vectors)
