"""The certificate of an unbounded problem: a ray along which the cost falls, and which no row or bound minds."""

import jax.numpy as jnp
from jax import Array

from jaxqp._control import blank, when
from jaxqp._inputs.matrices import Explicit
from jaxqp._method.constants import NEGLIGIBLE, NOISE, RAY_POWER, REACH, ULPS
from jaxqp._method.problem import Problem
from jaxqp._method.state import Pass, State
from jaxqp._vectors import beyond, denoise, is_finite, largest, power_of_two, total


def ray(p: Problem, s: State, work: Pass, moved: Array, finished: Array) -> tuple[Array, Array]:
    """Whether a turn has found one, and which. Three directions may be rays: a null one that has a slope, a long move,
    and a finished x on which Q nearly cancels."""
    null, move, x = work.answer.null[: p.n], work.answer.v[: p.n], s.at.x
    sloped = work.answer.singular & (work.unmet.slope > NOISE * p.eps)
    long = ~finished & (largest(jnp.abs(move)) > REACH * s.scale.length)
    cancels = finished & (total(x * s.at.Qx) < NEGLIGIBLE * total(p.diagonal * x * x))

    def test() -> tuple[Array, Array]:
        d = jnp.where(sloped, -jnp.sign(total(p.c * null)) * null, jnp.where(long, move, x))
        open_ended = jnp.where(d > 0, p.ub == jnp.inf, p.lb == -jnp.inf)
        d = jnp.where(open_ended, denoise(d / largest(jnp.abs(d)), p.input_eps**RAY_POWER), 0)
        return _is_ray(p, d), d

    return when(moved & (sloped | long | cancels), test, (jnp.array(False), blank(x)))


def _is_ray(p: Problem, ray: Array) -> Array:
    eps = p.input_eps
    lower, upper = (jnp.where(is_finite(limit), 0, limit) for limit in (p.lower, p.upper))
    (change, terms), (bend, curved) = p.C.with_terms(ray), p.Q.with_terms(ray)
    blocked, elastic = jnp.abs(beyond(change, lower, upper)), p.cap < jnp.inf
    penalties = jnp.where(elastic, p.cap * denoise(blocked, ULPS * eps * terms), 0)
    descent = -(total(p.c * ray) + total(penalties)) / total(jnp.abs(p.c * ray))
    # An error in the direction makes a slope of its own size, so the descent has to be far above that.
    passable = jnp.all(elastic | (blocked <= jnp.minimum(eps**RAY_POWER, NEGLIGIBLE * descent) * terms))
    passable &= largest(jnp.abs(bend)) <= NEGLIGIBLE * descent * largest(curved)
    rounding = ULPS * (p.eps * total(p.diagonal * ray * ray) + rounded_curvature(p, ray))
    return (p.curvature * total(ray * bend) <= rounding) & (descent > NOISE * eps) & passable


def rounded_curvature(p: Problem, d: Array) -> Array:
    """About how far dᵀQd moved when Q was rounded to the input's dtype. Such errors add up as a norm.

    An entry that needs only half of the input's digits, like a small integer, is taken to be exact.
    """
    if p.input_eps == p.eps:
        return jnp.zeros_like(p.curvature)

    def inexact(entries: Array) -> Array:
        digits = entries / power_of_two(jnp.abs(entries) * p.input_eps**0.5)
        return jnp.where(digits == jnp.floor(digits), 0, entries)

    Q = p.Q.mapped(inexact) if isinstance(p.Q, Explicit) else p.Q
    return p.input_eps * p.curvature * jnp.sqrt(total(d * d * Q.squared().mv(d * d)))
