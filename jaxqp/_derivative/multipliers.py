"""Differentiable choices for a row whose variables all rest on their bounds: its multiplier, and who moves with it.

The optimality conditions confine such a multiplier only to an interval, so implicit differentiation cannot follow it.
The bias of a support vector machine is one, when every weight is 0 or C. LIBSVM also takes the interval's midpoint.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxqp._control import when
from jaxqp._derivative.conditions import follow
from jaxqp._inputs.data import Data
from jaxqp._inputs.matrices import Dense, Explicit, Rows
from jaxqp._method.constants import NOISE
from jaxqp._method.result import Result
from jaxqp._status import Status
from jaxqp._vectors import clamp, is_finite, join, take

_ROUNDING = NOISE * float(jnp.finfo(jnp.float64).eps)


def centred(data: Data, result: Result, x: Array, y: Array, z_box: Array) -> tuple[Array, Array]:
    """The multipliers, with each such y at the midpoint of its interval, or at its only finite end.

    Rows of this kind that share a variable confine each other, and keep the multipliers that the engine found.
    """
    C, blocks = data.C, data.C.blocks()
    if not blocks or not all(isinstance(block, Explicit) for block in blocks):
        return y, z_box
    constant, rows, movable = lax.stop_gradient(data), result.side[len(z_box) :], data.lb < data.ub
    side, alone = _resting(constant, lax.stop_gradient(x))
    alone &= _exact_rows(data, result)
    entry = jnp.where(movable, C.rmv(alone.astype(y.dtype)), 0)
    shared = movable & (constant.C.pattern().rmv(alone.astype(y.dtype)) > 1)

    # A variable's multiplier would change its sign once its row's had moved by `room`. A shared one allows no move.
    room = z_box / jnp.where(entry != 0, entry, 1)
    fall, rise = (
        _least_in_rows(C, jnp.where(shared, -jnp.inf, jnp.where(sign * side * entry > 0, sign * room, jnp.inf)))
        for sign in (-1, 1)
    )
    cap, inequality = jnp.inf if data.penalty is None else data.penalty, data.lower < data.upper
    least, most = jnp.where(inequality & (rows > 0), 0, -cap), jnp.where(inequality & (rows < 0), 0, cap)
    change = jnp.where(alone, _middle(-jnp.minimum(fall, y - least), jnp.minimum(rise, most - y)), 0)

    moved = z_box - C.rmv(change)
    wrong_sign = (entry != 0) & (moved * side < 0)  # It can be so by rounding alone.
    within = jnp.where(alone, jnp.clip(y + change, least, most), y)
    return follow(within, y + change), follow(jnp.where(wrong_sign, 0, moved), moved)


def on_feasible_side(data: Data, result: Result) -> Result:
    """The result with the variable set free that would leave its bound first if such a row's limit moved.

    The limit is loosened. That of an equality moves the other way if no variable can follow.
    """
    C, n, dtype = data.C, len(data.c), data.c.dtype
    if not C.blocks() or not all(isinstance(block, Explicit) for block in C.blocks()):
        return result
    side, rows = jnp.split(result.side.astype(dtype), [n])
    suspects = result.dependent & _exact_rows(data, result)

    def released() -> Result:
        movable, pattern = data.lb < data.ub, C.pattern()
        alone = suspects & (pattern.mv((side == 0).astype(dtype)) == 0)
        alone &= pattern.mv((movable & (pattern.rmv(alone.astype(dtype)) > 1)).astype(dtype)) == 0
        entry = jnp.where(movable, C.rmv(jnp.where(alone, rows, 0)), 0)
        prices = [jnp.where(sign * side * entry > 0, jnp.abs(result.z_box / entry), jnp.inf) for sign in (-1, 1)]
        looser, tighter = (_least_in_rows(C, price) for price in prices)
        equal = data.lower == data.upper
        loosens = alone & (looser < jnp.where(equal, jnp.inf, jnp.abs(result.root.y)))
        tightens = alone & equal & ~loosens & (tighter < jnp.inf)
        least = pattern.rmv(jnp.where(loosens, looser, jnp.where(tightens, tighter, 0)))
        way = pattern.rmv(loosens.astype(dtype) - tightens.astype(dtype))
        freed = (way != 0) & (jnp.where(way > 0, prices[0], prices[1]) <= least)
        side_after = jnp.where(jnp.pad(freed, (0, len(rows))), 0, result.side)
        return result._replace(side=side_after, dependent=result.dependent & ~loosens & ~tightens)

    return when(jnp.any(suspects), released, result)


def _resting(data: Data, x: Array) -> tuple[Array, Array]:
    """The side of each variable's nearer bound, and the rows whose variables are all there, to the engine's rounding.

    The engine's own active set cannot tell. It may leave one variable free at its bound, and y at that end.
    """
    below, above = x - data.lb, data.ub - x
    distance = clamp(jnp.minimum(below, above)) - _ROUNDING * jnp.abs(x)
    return jnp.where(below <= above, -1, jnp.ones_like(x)), data.C.absolute().mv(distance) <= 0


def _exact_rows(data: Data, result: Result) -> Array:
    """The rows that hold with equality, in a solution whose active set is settled."""
    exact = (jnp.abs(result.side[len(data.c) :]) == 1) & (result.status == Status.SOLVED.value) & (result.reason == 0)
    for weight in (data.softness, data.smoothing):
        exact &= True if weight is None else weight == 0
    return exact


def _least_in_rows(C: Rows, values: Array) -> Array:
    """For each row of C, the least value among the variables that it holds."""

    def of(M: Any) -> Array:
        if isinstance(M, Dense):
            return jnp.min(jnp.where(M.entries != 0, values[None], jnp.inf), 1)
        entries, rows, columns = M.coordinates()
        stored = jnp.where(entries != 0, take(values, columns), jnp.inf)
        none = jnp.full(M.shape[0], jnp.inf, values.dtype)
        return none.at[rows].min(stored, mode="clip", wrap_negative_indices=False)

    return join(*map(of, C.blocks()))


def _middle(low: Array, high: Array) -> Array:
    """The mean of those ends that are finite, or zero."""
    has_low, has_high = is_finite(low), is_finite(high)
    low, high = jnp.where(has_low, low, 0), jnp.where(has_high, high, 0)
    return jnp.where(has_low & has_high, low / 2 + high / 2, low + high)
