"""The optimality conditions at a point: their two sides, the sizes of their terms, and what is left of each."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqp._control import refreshed
from jaxqp._method import barrier
from jaxqp._method.constants import NOISE, ULPS
from jaxqp._method.problem import Problem
from jaxqp._method.state import Evaluation, Iterate
from jaxqp._vectors import beyond, denoise, join, largest, ratio, total


class Residuals(NamedTuple):
    """What is left of each condition."""

    slope: Array
    rows: Array
    """The distance of each row from where its multiplier needs it."""
    slope_terms: Array
    row_terms: Array
    violation: Array
    """That of the hard rows."""
    room: Array
    """How far each variable could still go against its slope."""
    complementarity: Array
    """What the rows add to the gap."""
    centrality: Array
    """With smoothing, the worst relative error of a slack, or of its product with its multiplier."""


def evaluated(p: Problem, x: Array, y: Array, length: Array, last: Evaluation, wanted: Array) -> Evaluation:
    """The evaluation at (x, y), which may be the `last` one."""
    return refreshed(wanted & (jnp.any(x != last.x) | jnp.any(y != last.y)), lambda: evaluate(p, x, y, length), last)


def forgotten(at: Evaluation) -> Evaluation:
    """One that `evaluated` never takes."""
    return at._replace(x=jnp.full_like(at.x, jnp.nan))


def evaluate(p: Problem, x: Array, y: Array, length: Array) -> Evaluation:
    """`length` is the scale of x, by which a row without entries is judged."""
    Qx, curved = (p.curvature * part for part in p.Q.with_terms(x))
    (Cx, across), (Cy, along) = p.C.with_terms(x), p.C.with_terms(y, transpose=True)
    position, slope_terms, free = Cx - p.softness * y, curved + jnp.abs(p.c) + along, (p.lb < x) & (x < p.ub)
    row_terms = across + p.softness * jnp.abs(y) + jnp.abs(position) + p.shift_terms + jnp.where(p.empty, length, 0)

    soft_force = jnp.where(p.softness > 0, jnp.minimum(p.softness, 1) * jnp.abs(y), 0)
    force = jnp.maximum(largest(jnp.where(free, slope_terms, 0)), largest(soft_force)) / ULPS
    extent = jnp.maximum(largest(jnp.where(free, jnp.abs(x), 0)), p.eps**0.5 * largest(across + p.shift_terms)) / ULPS
    extent = jnp.maximum(extent, p.eps * length)  # A solution of zero has no size of its own.
    # Where the least cost is zero no force is left, and only the size of x tells rounding from a slope.
    force = jnp.maximum(force, p.eps**0.5 * p.stiffness * extent)
    limit = jnp.where(position - p.lower < p.upper - position, p.lower, p.upper)
    for_slopes, for_rows = jnp.where(p.c == 0, force, 0), jnp.where(limit == 0, extent, 0)
    terms, borrowed = (slope_terms + for_slopes, row_terms + for_rows), join(for_slopes, for_rows)
    # A multiplier often cancels a large part of c exactly, so those two are added first.
    return Evaluation(x, y, Qx, Cy, Qx + (p.c + Cy), position, *terms, curved, across, (force, extent), borrowed)


def on_face(p: Problem, at: Evaluation) -> Residuals:
    """For x within its bounds, and y within its cap and of signs that have limits."""
    y, room = at.y, p.downhill(at.x, at.slope)
    pressed = jnp.where(y > 0, p.upper, p.lower)
    least = jnp.where(y <= -p.cap, -jnp.inf, jnp.where(y == 0, p.lower, pressed))
    most = jnp.where(y >= p.cap, jnp.inf, jnp.where(y == 0, p.upper, pressed))
    rows, violation = beyond(at.position, least, most), beyond(at.position, p.lower, p.upper)
    # A row beyond its limit costs its penalty, or under a softness at most a square, less what y accounts for.
    outside = denoise(violation, NOISE * p.input_eps * at.row_terms)
    unpaid = jnp.minimum((p.cap - jnp.sign(outside) * y) * jnp.abs(outside), outside**2 / (2 * p.softness))
    inside = jnp.abs(y * beyond(at.position - outside, least, most))
    plain = p.hard | (outside == 0)
    gap = jnp.abs(total(jnp.where(plain, y * rows, 0))) + total(jnp.where(plain, 0, inside + unpaid))
    slope, violation = jnp.where(room == 0, 0, at.slope), jnp.where(p.hard, violation, 0)
    return Residuals(slope, rows, at.slope_terms, at.row_terms, violation, room, gap, jnp.zeros_like(p.curvature))


def on_path(p: Problem, at: Evaluation, iterate: Iterate, tau: Array) -> Residuals:
    """For the point of the central path at τ, where the barrier is part of the cost."""
    _, y, s, z = iterate
    exists, (z_box, _, t), moving = barrier.existing(p), barrier.multipliers(p, z), ~p.equal[: p.n]
    quantities = barrier.quantities_at(p, at, z)
    off_slack = jnp.where(exists, barrier.slacks(p, quantities) - s, 0)
    known = jnp.where(exists, s, jnp.inf)
    off_x, off_v, _ = barrier.scatter(p, jnp.where(known[0] < known[1], off_slack[0], -off_slack[1]))
    near_x, near_v, _ = barrier.scatter(p, jnp.where(jnp.any(exists, 0), jnp.min(known, 0), 0))
    rows = jnp.where(p.equal[p.n :], at.position - t - p.lower, off_v)
    off_path = jnp.where(exists, jnp.abs(s * z - tau), 0)
    return Residuals(
        slope=jnp.where(moving, at.slope + z_box, 0),
        rows=rows,
        slope_terms=at.slope_terms + barrier.scatter(p, jnp.sum(z, 0))[0],
        row_terms=at.row_terms + jnp.abs(t) + near_v,
        violation=jnp.where(p.hard & (jnp.abs(rows) > near_v), rows, 0),
        room=jnp.where(moving, jnp.inf, jnp.zeros_like(at.x)),
        complementarity=jnp.sum(off_path) + jnp.sum(jnp.abs(y * rows)),
        centrality=jnp.maximum(largest(off_path) / tau, largest(ratio(jnp.abs(off_x), jnp.abs(at.x) + near_x))),
    )
