"""The warm start."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqp._inputs.arrays import as_vector, to_array, unwrapped
from jaxqp._inputs.data import Data, Squares
from jaxqp._solution import Solution
from jaxqp._vectors import join


class Guess(NamedTuple):
    x: Array
    y: Array
    z_box: Array
    usable: Array


def read_warm_start(warm_start: Any) -> Any:
    """A plain x, or the x, y, z, z_box and status of a `Solution`."""
    if isinstance(warm_start, Solution):
        return (*(to_array("warm_start", part) for part in warm_start[:4]), warm_start.status)
    return None if warm_start is None else to_array("warm_start", unwrapped(warm_start))


def as_guess(warm_start: Any, data: Data, squares: Squares | None) -> Guess | None:
    """`data` is without the squares, whose rows come first in the result."""
    if warm_start is None:
        return None
    n, equalities, inequalities, dtype = len(data.c), data.C.A.shape[0], data.C.G.shape[0], data.c.dtype
    if not isinstance(warm_start, tuple):
        if warm_start.shape not in ((n,), (n, 1)):
            raise ValueError(
                f"warm_start has shape {warm_start.shape}, but x has shape ({n},). Pass an x of that length, or an "
                "earlier Solution; for a batch, map it through jax.vmap with the data."
            )
        multipliers = (np.zeros(length, dtype) for length in (equalities, inequalities, n))
        warm_start = (as_vector(warm_start), *multipliers, 0)
    for name, part, length in zip(Solution._fields, warm_start, (n, equalities, inequalities, n), strict=False):
        if part.shape != (length,):
            raise ValueError(
                f"warm_start.{name} has shape {part.shape}, but this problem needs ({length},). Pass the Solution "
                "of a problem of the same sizes; for a batch, map it through jax.vmap with the data."
            )
    x, y, z, z_box = (jnp.asarray(part, dtype) for part in warm_start[:4])
    y = y if squares is None else join(squares.F.mv(x) - squares.g, y)
    return Guess(x, join(y, z), z_box, jnp.asarray(warm_start[4] == 0))
