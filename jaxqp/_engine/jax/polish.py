"""The mode that solves the conditions of one face with no barrier, and corrects the face if it was wrong."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqp._engine.constants import FAR, NOISE, OPENING_SHARE
from jaxqp._engine.jax.problem import Problem
from jaxqp._engine.jax.state import Evaluation, Trial
from jaxqp._engine.result import LOWER, UPPER, VIOLATED
from jaxqp._vectors import beyond, count, denoise, either, join, largest, maxima


def diagonals(p: Problem, side: Array) -> tuple[Array, Array]:
    D = jnp.where(side[: p.n] == 0, jnp.zeros_like(p.c), jnp.inf)
    return D, jnp.where(jnp.abs(side[p.n :]) == 1, p.softness, jnp.inf)


def first_point(p: Problem, trial: Trial) -> tuple[Array, Array]:
    """The trial's point, put on its face. It decides among the solutions of a singular one."""
    variables, rows = trial.side[: p.n], trial.side[p.n :]
    x = jnp.where(variables == 0, trial.x, jnp.where(variables == LOWER, p.lb, p.ub))
    return x, jnp.where(jnp.abs(rows) == 1, trial.y, jnp.where(rows == 0, 0, jnp.sign(rows) * p.cap))


def right_side(p: Problem, side: Array, at: Evaluation) -> Array:
    return join(-at.slope, jnp.where(side[p.n :] > 0, p.upper, p.lower) - at.position)


def moved(x: Array, y: Array, v: Array) -> list[Array]:
    """(x, y) + v. An entry that is only the rounding of its change becomes zero, which has no terms to judge by."""
    changes, noise = jnp.split(v, [len(x)]), NOISE * jnp.finfo(v.dtype).eps
    is_x = np.arange(len(v)) < len(x)
    parts = zip((x, y), changes, maxima(*(jnp.where(kind, jnp.abs(v), 0) for kind in (is_x, ~is_x))), strict=True)
    return [jnp.where(change == 0, value, denoise(value + change, noise * size)) for value, change, size in parts]


def is_exact_fit(p: Problem, side: Array, at: Evaluation, y: Array) -> Array:
    """Without a cost, soft rows that all hold to rounding have multipliers of zero. Their signs would only be noise."""
    size = jnp.abs(y)
    holds = (p.softness * size <= NOISE * p.eps * at.row_terms) & (jnp.abs(side[p.n :]) != VIOLATED)
    costs = (p.c != 0) | (p.diagonal != 0)
    most, soft, inexact = maxima(size, jnp.where(p.softness > 0, size, 0), either(costs, ~holds))
    return ~inexact & (most <= FAR * soft)


def as_reached(p: Problem, side: Array, at: Evaluation) -> Array:
    """The face with those free variables held that were clipped to a bound and press on it."""
    slope, variables = denoise(at.slope, NOISE * p.eps * at.slope_terms), side[: p.n]
    return join(jnp.where((variables == 0) & (p.downhill(at.x, slope) == 0), -jnp.sign(slope), variables), side[p.n :])


def admissible(p: Problem, side: Array, y: Array) -> Array:
    """y within its cap, and without the signs that its face forbids."""
    return jnp.clip(jnp.where((y * side[p.n :] < 0) & ~p.equal[p.n :], 0, y), -p.cap, p.cap)


def corrected(p: Problem, side: Array, at: Evaluation) -> Array:
    """Hold what crossed a limit, and release what has a multiplier of the wrong sign."""
    zero, rows = jnp.zeros_like(side), side[p.n :]
    noise = p.eps * join(jnp.abs(at.x), at.row_terms)
    crossed = jnp.sign(denoise(beyond(join(at.x, at.position), p.low, p.high), noise))
    released = (join(-denoise(at.slope, p.eps * at.slope_terms), at.y) * side < 0) & ~p.equal
    after = jnp.where(side == 0, crossed, jnp.where(released, zero, side))
    if p.penalty is None:
        return after
    capped = jnp.where(at.y < -p.cap, LOWER, jnp.where(at.y > p.cap, UPPER, zero[p.n :]))
    if_active = jnp.where(~released[p.n :] & (capped != 0), VIOLATED * capped, after[p.n :])
    if_violated = jnp.where(crossed[p.n :] * rows > 0, rows, jnp.sign(rows))
    return join(after[: p.n], jnp.where(rows == 0, after[p.n :], jnp.where(jnp.abs(rows) == 1, if_active, if_violated)))


def one_yields(p: Problem, side: Array, after: Array, at: Evaluation, clashing: Array) -> Array:
    """`after`, in which only the row furthest over its penalty starts to pay it.

    It applies to a face whose rows are `clashing`. All of their multipliers are then huge, and one row that gives way
    lets the others hold, as in `test_the_opening_finds_the_row_that_gives_way`.
    """
    rows, corrected_rows = side[p.n :], after[p.n :]
    capped = clashing & (jnp.abs(rows) == 1) & (jnp.abs(corrected_rows) == VIOLATED)
    excess = jnp.where(capped, jnp.abs(at.y) / p.cap, 0)
    return join(after[: p.n], jnp.where((excess > 0) & (excess < largest(excess)), rows, corrected_rows))


def rationed(p: Problem, side: Array, after: Array, at: Evaluation) -> Array:
    """Of the limits that `after` adds, the most violated ones, up to a share of the freedom that is left.

    Far from the solution more limits are violated than can hold at once. Single precision is enough to rank them.
    """
    added = (side == 0) & (after != 0)
    freedom = p.n - count((jnp.abs(after) == 1) & (side != 0), side)
    violation = jnp.where(added, jnp.abs(beyond(join(at.x, at.position), p.low, p.high)), 0).astype(jnp.float32)
    quota = jnp.maximum(OPENING_SHARE * freedom + 0.5, 1).astype(jnp.int32)
    worst = lax.top_k(violation, int(OPENING_SHARE * p.n) + 1)[0]
    return jnp.where(added & (violation < worst[quota - 1]), 0, after)
