"""Find mistakes in the values, and replace them with harmless ones."""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqp._inputs.data import Data, Squares
from jaxqp._inputs.triangle import is_upper_triangular
from jaxqp._status import Reason
from jaxqp._vectors import is_finite, is_float

T = TypeVar("T")


def fault(data: Data, squares: Squares | None, options: dict[str, Any], *, needs_box: bool) -> Array:
    """The `Reason` why masked data is invalid, or zero. Of several faults, it names the first in this list.

    `options` has further values by their names: tol, which has to be positive, and others that may be zero.
    """
    (b, h_lower), h, lb, ub = data.C.split(data.lower), data.C.split(data.upper)[1], data.lb, data.ub
    matrices = {"Q": data.Q, "A": data.C.A, "G": data.C.G} | ({} if squares is None else {"F": squares.F})
    amounts = options | {"softness": data.softness, "smoothing": data.smoothing}
    tests = [
        *((f"INVALID_{name}", M.size() < jnp.inf) for name, M in matrices.items() if M.shape[0]),
        ("INVALID_Q", ~is_upper_triangular(data.Q)),
        ("INVALID_g", squares is None or is_finite(squares.g)),
        ("INVALID_b", is_finite(b)),
        ("INVALID_h_lower", h_lower < jnp.inf),
        ("INVALID_h", h > -jnp.inf),
        ("CROSSED_ROWS", h_lower <= h),
        ("INVALID_lb", is_finite(lb) if needs_box else lb < jnp.inf),
        ("INVALID_ub", is_finite(ub - lb) if needs_box else ub > -jnp.inf),
        ("CROSSED_BOUNDS", lb <= ub),
        ("INVALID_c", is_finite(data.c)),
        ("INVALID_penalty", data.penalty is None or data.penalty >= 0),
        *(
            (f"INVALID_{name}", (v > 0 if name == "tol" else v >= 0) & (v < jnp.inf))
            for name, v in amounts.items()
            if v is not None
        ),
    ]
    codes = [(np.int32(Reason[name]), holds) for name, holds in reversed(tests) if holds is not True]
    return functools.reduce(lambda rest, pair: jnp.where(jnp.all(pair[1]), rest, pair[0]), codes, jnp.int32(0))


def finite(tree: T) -> T:
    """`tree` with zero for each NaN and infinity."""
    return jax.tree.map(lambda v: jnp.where(is_finite(v), v, 0) if is_float(v) else v, tree)


def clean(data: Data) -> Data:
    """Data that is safe to compute with. Each entry is replaced by itself alone, so a shared array stays shared."""

    def limits(lower: Array, upper: Array) -> tuple[Array, Array]:
        ordered = (lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf)
        return jnp.where(ordered, lower, 0), jnp.where(ordered, upper, 0)

    softness, penalty, smoothing = jax.tree.map(
        lambda v: jnp.where(v >= 0, v, 0), (finite(data.softness), data.penalty, finite(data.smoothing))
    )
    vectors = (*limits(data.lower, data.upper), *limits(data.lb, data.ub), softness, penalty, smoothing)
    return Data(*finite((data.Q, data.c, data.C)), *vectors)
