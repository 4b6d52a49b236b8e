"""Find mistakes in the values, and replace them with harmless ones.

Cleaning comes before any arithmetic: masking a NaN afterwards would let it into the gradients.
"""

import functools
import operator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqp._lanes import join, magnitude
from jaxqp._linear.matrices import Rows
from jaxqp._problem import Data

T = TypeVar("T")


class Magnitudes(NamedTuple):
    """The largest entries of the clean data."""

    Q: Array
    c: Array
    C: Array


def clean(data: Data, tol: Array | None) -> tuple[Data, Magnitudes, Array]:
    """Data that is safe to compute with, its magnitudes, and whether the original was valid.

    A bad array is replaced by itself alone, so one that a batch shares stays shared.
    """
    checks = [] if tol is None else [tol > 0]

    def keep(tree: T, good: Array) -> T:
        checks.append(good)
        return jax.tree.map(lambda v: jnp.where(good, v, 0) if jnp.issubdtype(v.dtype, jnp.floating) else v, tree)

    fixed = lax.stop_gradient(data)
    parts: tuple[Any, ...] = (data.Q, data.c, data.C.A, data.C.G)
    sizes = (fixed.Q.size(), magnitude(fixed.c), fixed.C.A.size(), fixed.C.G.size())
    (Q, Q_size), (c, c_size), (A, A_size), (G, G_size) = (
        keep(pair, pair[1] < jnp.inf) for pair in zip(parts, sizes, strict=True)
    )
    b, h = data.C.split(data.d)
    d = keep(data.d, jnp.all(join(jnp.abs(b) < jnp.inf, h > -jnp.inf)))
    lb, ub = keep((data.lb, data.ub), jnp.all((data.lb <= data.ub) & (data.lb < jnp.inf) & (data.ub > -jnp.inf)))
    softness, smoothing = (
        None if v is None else keep(v, (v >= 0) & (v < jnp.inf)) for v in (data.softness, data.smoothing)
    )
    magnitudes = Magnitudes(Q_size, c_size, jnp.maximum(A_size, G_size))
    return Data(Q, c, Rows(A, G), d, lb, ub, softness, smoothing), magnitudes, functools.reduce(operator.and_, checks)
