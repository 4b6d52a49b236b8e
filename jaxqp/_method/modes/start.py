"""The mode that starts a phase: solve without the inequalities, and take the scales from there, as Mehrotra does."""

import jax.numpy as jnp
from jax import Array

from jaxqp._method import barrier, certify, faces, grading, residuals
from jaxqp._method.constants import COMPUTED, FAR, REACH, START_WEIGHT
from jaxqp._method.linear.refinement import Diagonals
from jaxqp._method.problem import Problem
from jaxqp._method.state import Claim, Evaluation, Iterate, Mode, Pass, Path, Request, Scale, State, Turn
from jaxqp._vectors import beyond, denoise, geometric_mean, is_finite, join, largest, least_positive, total

_DIRECTIONS = 3
"""The start needs only scales, so its solves are rough."""


def matrix(p: Problem, s: State) -> Diagonals:
    weight, limited = START_WEIGHT * _stiffness(p), is_finite(p.lower) | is_finite(p.upper)
    loose = jnp.where(p.equal[p.n :], 0, jnp.where(limited, 1 / weight, jnp.inf))
    D, E = jnp.where(p.equal[: p.n], jnp.inf, weight), p.softness + loose
    return Diagonals(D, E, _stiffness(p), certify.floating(p, s.scale))


def first_point(t: Turn) -> tuple[Array, Array]:
    return t.p.origin, jnp.zeros_like(t.p.softness)


def request(t: Turn, work: Pass, second: Array) -> Pass:
    """The first solve meets the rows. The second descends the cost along them."""
    p, at = t.p, work.at
    b = join(jnp.where(second, -at.slope, 0), jnp.where(second, 0, -beyond(at.position, p.lower, p.upper)))
    return work._replace(request=Request(b, jnp.zeros_like(b), jnp.int32(_DIRECTIONS)))


def take(t: Turn, work: Pass, second: Array) -> Pass:
    work = grading.without_drift(t, work)
    x, y = faces.moved(work.x, work.y, work.answer.v)
    return work._replace(x=jnp.where(second, work.x, x), y=jnp.where(second, y, work.y))


def advance(t: Turn, work: Pass) -> tuple[State, Claim]:
    p = t.p
    y = jnp.clip(jnp.where(p.equal[p.n :], work.y, 0), -p.cap, p.cap)
    return t.s, grading.no_claim(work)._replace(x=jnp.clip(work.x, p.lb, p.ub), y=y)


def decide(t: Turn, work: Pass, *_: object) -> State:
    s = t.s
    scale, path = _cold(t.p, work.at, work.answer.v[: t.p.n], s.at)
    return s._replace(mode=Mode.NEWTON, scale=scale, path=path, warm=jnp.array(False), at=residuals.forgotten(s.at))


def _stiffness(p: Problem) -> Array:
    return jnp.where(p.stiffness > 0, p.stiffness, 1)


def _cold(p: Problem, at: Evaluation, descent: Array, inside: Evaluation) -> tuple[Scale, Path]:
    """A centred iterate at `at.x`, which meets the equalities. `descent` is the cost's pull.

    `inside` is that point within its bounds, with the equalities' multipliers.
    """
    quantities, y, Cy = join(at.x, at.position), inside.y, inside.Cy
    distances = jnp.where(p.equal[None], jnp.inf, barrier.paired(quantities - p.low, p.high - quantities))
    length = _length(p, at, descent, distances)
    depth = jnp.minimum(p.high / 2 - p.low / 2, length)

    # τ has to outweigh the cost, and the most that a row which is violated here can pull with.
    violation = jnp.abs(beyond(inside.position + p.softness * y, p.lower, p.upper))
    pull = jnp.where(p.hard | (violation == 0), 0, jnp.minimum(p.cap, violation / p.softness))
    # A cost that is constant along the rows leaves no slope but rounding, so a little of it still counts.
    slopes = jnp.abs(at.slope + Cy) + p.eps**0.25 * jnp.abs(Cy) + p.diagonal * depth[: p.n]
    tau = (total(slopes * depth[: p.n]) + total(pull) * length) / p.n
    tau = jnp.where(tau > 0, tau, length * length * _stiffness(p))
    tau = tau if p.smoothing is None else jnp.maximum(tau, p.smoothing)

    y = jnp.clip(y, -p.cap / 2, p.cap / 2)
    low, high = barrier.limits(p)
    depth = barrier.gather(p, depth[: p.n], jnp.maximum(depth[p.n :], 2 * tau / p.cap), p.cap / 2)[None]
    s = barrier.slacks(p, barrier.gather(p, at.x, at.position, y))
    s = jnp.clip(s, depth, jnp.maximum((high - low)[None] - depth, depth))
    iterate = barrier.assemble(p, at.x, y, s, tau / s)
    return Scale(length, tau / length), first_path(iterate, tau, length)


def first_path(iterate: Iterate, tau: Array, length: Array) -> Path:
    no, none, never, (_, _, s, z) = jnp.array(False), jnp.int32(0), jnp.full_like(tau, jnp.inf), iterate
    return Path(iterate, tau, length, s / z, jnp.zeros_like(s, bool), no, none, none, never, no)


def _length(p: Problem, at: Evaluation, descent: Array, distances: Array) -> Array:
    """How far the rows or the cost move x. Too long costs a step or two, and too short makes the steps crawl."""
    x, room = at.x, jnp.maximum(p.downhill(at.x, -descent), 0)
    # Where only the start's own weight stops the descent, the cost does not.
    stopped = (room < jnp.inf) | (REACH * START_WEIGHT * p.stiffness * jnp.abs(descent) <= largest(jnp.abs(at.slope)))
    drawn = largest(jnp.minimum(jnp.where(stopped & (p.stiffness > 0), jnp.abs(descent), jnp.inf), room))
    size, moved, crossed = largest(jnp.abs(x)), largest(jnp.abs(x - p.origin)), largest(-distances)
    # A distance near eps, also in the user's units, is a zero that was computed.
    rounding = COMPUTED * p.input_eps * jnp.maximum(size, 1)
    real = denoise(jnp.abs(distances), rounding)
    nearest = least_positive(real)
    drawn = jnp.minimum(drawn, jnp.minimum(geometric_mean(real, jnp.inf), FAR * nearest))
    needed, drawn = jnp.maximum(moved, crossed), jnp.where(drawn < jnp.inf, drawn, 0)
    length = jnp.maximum(needed, drawn)
    return jnp.where(((drawn > 0) | (needed > rounding)) & (length < jnp.inf), length, jnp.minimum(nearest, 1))


def warm(p: Problem, x: Array, y: Array, z_box: Array) -> tuple[Scale, Path]:
    """An iterate with the guess's active set, whose products s·z are the smoothing's τ.

    Without smoothing no step starts from it, and s only tells which of two limits is nearer.
    """
    position = p.C.mv(x) - p.softness * y
    t = jnp.where(p.cap < jnp.inf, beyond(position, p.lower, p.upper), 0)
    length, slope = (jnp.where(size > 0, size, 1) for size in (largest(jnp.abs(x)), largest(jnp.abs(join(y, z_box)))))
    s = barrier.slacks(p, barrier.gather(p, x, position - t, y))
    z = jnp.maximum(-barrier.sides(barrier.gather(p, z_box, y, t)), 0)
    # Of a slack and its multiplier, the one that is smaller for its kind gives way.
    to_s = barrier.gather(p, jnp.full_like(x, r := length / slope), jnp.full_like(y, r), jnp.full_like(y, 1 / r))[None]
    difference, tau = s - z * to_s, p.eps**2 * length * slope
    active = barrier.existing(p) & (difference <= COMPUTED * p.input_eps * to_s * slope) & ((z > 0) | (difference <= 0))
    iterate = Iterate(x, y, difference, z)
    if p.smoothing is not None:
        tau = jnp.maximum(p.smoothing, tau)
        larger = jnp.abs(difference) / 2 + jnp.hypot(difference / 2, jnp.sqrt(tau * to_s))
        s = jnp.where(difference > 0, larger, tau * to_s / larger)
        iterate = barrier.assemble(p, x, y, s, tau / s)
    path = first_path(iterate, tau, length)
    return Scale(length, slope), path._replace(active=active)
