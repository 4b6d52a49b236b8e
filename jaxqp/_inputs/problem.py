"""From the arguments to the problem that is solved."""

import jax.numpy as jnp

from jaxqp._inputs.arrays import Arguments, as_data, as_squares
from jaxqp._inputs.data import Data
from jaxqp._inputs.options import Settings
from jaxqp._inputs.squares import with_squares
from jaxqp._vectors import is_finite


def problem_of(arguments: Arguments, settings: Settings) -> Data:
    """The problem with its masks applied, and with the rows of a least-squares term."""
    data = as_data(arguments)
    data = _without_masked_columns(data) if settings.grow else data
    return with_squares(with_masks(data), as_squares(arguments, len(data.c)))


def with_masks(data: Data) -> Data:
    """Fix each variable that an infinite cost presses against a finite bound, and drop that cost.

    Any other infinite cost stays, and so do invalid bounds, for the test of the input to find.
    """
    c, lb, ub = data.c, data.lb, data.ub
    down, up, ordered = (c == jnp.inf) & is_finite(lb), (c == -jnp.inf) & is_finite(ub), lb <= ub
    return data._replace(
        c=jnp.where(down | up, 0, c), lb=jnp.where(up & ordered, ub, lb), ub=jnp.where(down & ordered, lb, ub)
    )


def _without_masked_columns(data: Data) -> Data:
    """Standard form with zeros in Q and A for the masked variables, which rest at zero.

    Algorithm 1 chooses its own upper bounds there, so it would let those variables move the others.
    """
    kept = (with_masks(data).ub != 0).astype(data.c.dtype)
    return data._replace(Q=data.Q.scaled(kept, kept), C=data.C.scaled(jnp.ones_like(data.lower), kept))
