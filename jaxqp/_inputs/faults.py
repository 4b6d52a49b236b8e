"""Name the argument that made a solve end with `INVALID_INPUT`."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqp._inputs.data import Data, Squares
from jaxqp._inputs.masks import with_masks
from jaxqp._inputs.options import Settings
from jaxqp._status import Reason
from jaxqp._vectors import is_finite, join


def fault(
    data: Data, squares: Squares | None, tol: Array | None, gradient_smoothing: Array | None, settings: Settings
) -> Array:
    """The `Reason` for input that an engine found invalid. Of several faults, it names one.

    Every solve runs this, so it has one reduction for the vectors and one for each block of rows. Q, which is often
    the largest array, is not read: it is at fault if nothing else is.
    """
    data = with_masks(data)
    lower, upper, lb, ub = data.lower, data.upper, data.lb, data.ub
    of_A = np.arange(len(lower)) < data.C.A.shape[0]
    needs_box = settings.method == "short_step" and not settings.grow
    codes = [
        _code(
            (~is_finite(lb) if needs_box else ~(lb < jnp.inf), Reason.INVALID_lb),
            (~is_finite(ub - lb) if needs_box else ~(ub > -jnp.inf), Reason.INVALID_ub),
            (lb > ub, Reason.CROSSED_BOUNDS),
            (~is_finite(data.c), Reason.INVALID_c),
        ),
        _code(
            (of_A & ~is_finite(lower), Reason.INVALID_b),
            (~(lower < jnp.inf), Reason.INVALID_h_lower),
            (~(upper > -jnp.inf), Reason.INVALID_h),
            (lower > upper, Reason.CROSSED_ROWS),
        ),
    ]
    matrices = [(data.C.A, Reason.INVALID_A), (data.C.G, Reason.INVALID_G)]
    if squares is not None:
        matrices.append((squares.F, Reason.INVALID_F))
        codes.append(_code((~is_finite(squares.g), Reason.INVALID_g)))
    codes += [_code((~(M.size() < jnp.inf), reason)) for M, reason in matrices if M.shape[0]]
    for value, reason in (
        (data.softness, Reason.INVALID_softness),
        (data.smoothing, Reason.INVALID_smoothing),
        (gradient_smoothing, Reason.INVALID_gradient_smoothing),
    ):
        if value is not None:
            codes.append(_code((~((value >= 0) & (value < jnp.inf)), reason)))
    if data.penalty is not None:
        codes.append(_code((~(data.penalty >= 0), Reason.INVALID_penalty)))
    if tol is not None:
        codes.append(_code((~(tol > 0), Reason.INVALID_tol)))
    return jnp.max(join(*codes))


def _code(*tests: tuple[Any, Reason]) -> Array:
    """For each entry, the code of the first test that is true there, or else that of Q, which is the lowest."""
    otherwise: Any = np.int32(Reason.INVALID_Q)
    return functools.reduce(
        lambda rest, test: jnp.where(test[0], np.int32(test[1]), rest), reversed(tests), otherwise
    ).ravel()
