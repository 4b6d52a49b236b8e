"""The judgement of a point: each equation by its own terms, and upper bounds on the paper's two errors.

With ε(g) = max gᵀ(x − ξ) over the box, σ the signed distance of each row from the limit that its multiplier
presses on, and v the violation, convexity gives, for any y,

    q(x) − q(x*) ≤ ε(∇q + Cᵀy) + |yᵀσ| + ‖y‖·‖v − v*‖.

docs/accuracy.md says how conflicts, rounding and infinite bounds enter.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqp._certificate import Certificate
from jaxqp._control import when
from jaxqp._method.constants import CANCELLED, FAR, NOISE, PLAINLY
from jaxqp._method.linear.refinement import Answer
from jaxqp._method.problem import Problem
from jaxqp._method.residuals import Residuals
from jaxqp._method.state import Evaluation, Scale, Turn, Unmet
from jaxqp._vectors import denoise, largest, norm_bound, ratio, total


class Verdict(NamedTuple):
    certificate: Certificate
    score: Array
    """The worst ratio of a bound to its tolerance."""
    error: Array
    """The worst error of an equation, over what the input's rounding allows it."""
    sharp: Array
    """Whether every equation also holds to the working precision."""


def judge(
    p: Problem, at: Evaluation, r: Residuals, left: Array, unmet: Unmet, scale: Scale, tol: Array | None
) -> Verdict:
    """`left` is what a singular solve could not meet."""
    slopes = _error(r.slope, left[: p.n], r.slope_terms, unmet.slope)
    rows = _error(r.rows, left[p.n :], r.row_terms, unmet.rows)
    worst = jnp.maximum(jnp.maximum(slopes, rows), r.centrality)
    error, sharp = worst / (NOISE * p.input_eps), worst <= NOISE * p.eps
    certificate, score = _certify(p, at, r, scale, tol)
    if tol is None:
        score = jnp.maximum(score, _inflation(p, at, r, scale))
    return Verdict(certificate, jnp.where(jnp.isnan(score + error), jnp.inf, score), error, sharp)


def unmet(t: Turn, at: Evaluation, answer: Answer) -> Unmet:
    def share(part: slice, terms: Array) -> Array:
        size = jnp.abs(answer.left[part]) * t.system.per_unit[part]
        return ratio(total(size * size), total(size * (terms * t.system.per_unit[part])))

    def shares() -> Unmet:
        return Unmet(share(slice(t.p.n), at.slope_terms), share(slice(t.p.n, None), at.row_terms))

    return when(t.running & ~answer.met, shares, Unmet(*[jnp.zeros_like(t.s.shift)] * 2))


def floating(p: Problem, scale: Scale) -> Array:
    """The variables with no curvature and no bound in sight. Only the rows hold them, to the input's precision."""
    return (p.diagonal == 0) & (p.lb < -FAR * scale.length) & (p.ub > FAR * scale.length)


def cancellation(p: Problem, at: Evaluation) -> Array:
    """The relative rounding error in Cᵀy. Beside a huge cost, nothing else shows that the multipliers cancel."""
    y = jnp.abs(at.y)
    return ratio(
        p.eps * largest(jnp.where(p.hard & ~p.smooth, y, 0)), largest(jnp.abs(at.Cy)) + largest(jnp.where(p.hard, 0, y))
    )


def score_of(certificate: Certificate) -> Array:
    return jnp.maximum(ratio(certificate.gap, certificate.gap_tol), ratio(certificate.excess, certificate.excess_tol))


def _error(miss: Array, left: Array, terms: Array, unmet: Array) -> Array:
    """Equations are judged as they are, or with the part that is out of range as one equation and the rest apart."""
    plain, rest = (largest(ratio(jnp.abs(part), terms)) for part in (miss, miss + left))
    return jnp.minimum(plain, jnp.maximum(rest, unmet))


def _inflation(p: Problem, at: Evaluation, r: Residuals, scale: Scale) -> Array:
    """The errors over sizes that no drift can inflate. A point that cancels itself has large terms and no meaning."""
    binding, free = (p.cap == jnp.inf) & ((at.y != 0) | p.equal[p.n :]), r.room > 0
    settled = jnp.where((p.diagonal > 0) | (at.x == p.lb) | (at.x == p.ub), jnp.abs(at.x), 0)
    reached = jnp.where(binding, jnp.abs(at.position) + p.softness * jnp.abs(at.y), 0)
    length = scale.length + jnp.maximum(largest(jnp.maximum(settled, jnp.abs(p.origin))), largest(reached))
    slope = scale.slope + jnp.maximum(
        largest(jnp.abs(p.c) + jnp.abs(at.Qx)), largest(jnp.where(p.hard, 0, jnp.abs(at.y)))
    )
    # The x that is returned has the input's precision.
    rows = largest(jnp.where(binding, jnp.abs(r.rows) + p.input_eps * at.row_terms, 0))
    slopes = largest(jnp.where(free, jnp.abs(r.slope) + p.eps * at.slope_terms, 0))
    return jnp.maximum(jnp.maximum(rows / length, slopes / slope), cancellation(p, at)) / PLAINLY


def _certify(p: Problem, at: Evaluation, r: Residuals, scale: Scale, tol: Array | None) -> tuple[Certificate, Array]:
    units, loose, noise, x, y = p.units, p.input_eps**0.5, NOISE * p.input_eps, jnp.abs(at.x), jnp.abs(at.y)
    slope, slope_terms, row_terms = jnp.abs(r.slope), r.slope_terms, r.row_terms
    real = slope > noise * slope_terms
    # The size of x stands in for the distance to an infinite bound, and to a far one if the slope may be rounding.
    endless = (r.room == jnp.inf) | (~real & (r.room > FAR * (scale.length + largest(x))))
    room, inside = jnp.where(endless, x + jnp.minimum(scale.length, largest(x)), r.room), (p.lb < at.x) & (at.x < p.ub)
    hard_terms = jnp.where(p.hard, row_terms, 0) * units.rows
    multipliers = norm_bound(jnp.where(p.hard, y, 0) / units.rows)
    real_violation = norm_bound(denoise(r.violation, noise * row_terms) * units.rows)
    # Rounding errors add up as a norm. So do the slopes that are no more than those, where `room` is only a guess.
    random = jnp.where(endless & (slope <= NOISE * p.eps * slope_terms), slope, 0)
    computed = norm_bound(jnp.where(room == 0, 0, (random + p.eps / 4 * slope_terms) * room))
    computed += p.eps / 4 * norm_bound(y * row_terms)
    dual = jnp.where(real & endless, slope, 0)
    gap = total((slope - random) * room) + r.complementarity + multipliers * real_violation + computed
    if p.input_eps > p.eps:
        gap += p.input_eps / 2 * total(jnp.where(inside, (jnp.abs(at.Qx + p.c) + p.input_eps * slope_terms) * x, 0))
    binding_terms = norm_bound(jnp.where((y != 0) | (r.violation != 0), hard_terms, 0))
    excess = norm_bound(r.violation * units.rows) + p.input_eps * binding_terms
    dual_residual, score = largest(dual / units.x) * units.cost, largest(ratio(dual, loose * slope_terms))
    if tol is None:
        gap_tol, excess_tol = _default_gap(p, at, r, room) * units.cost, loose * norm_bound(hard_terms)
    else:
        gap_tol, excess_tol, score = tol, tol, jnp.maximum(score, dual_residual / tol)
    certificate = Certificate(gap * units.cost, excess, dual_residual, gap_tol, excess_tol)
    return certificate, jnp.maximum(score, score_of(certificate))


def _default_gap(p: Problem, at: Evaluation, r: Residuals, room: Array) -> Array:
    """√eps of the cost's terms. Where those cancel, the gap must also be small beside what is left of them."""
    x, paid = jnp.abs(at.x), jnp.abs(at.y) * r.row_terms
    smoothing = 0 if p.smoothing is None else p.smoothing * len(p.low)
    reach = x + NOISE * p.input_eps**0.5 * room
    linear, terms = total(jnp.abs(p.c) * x), total(r.slope_terms * reach) + total(paid) + smoothing
    left = linear + jnp.abs(total(at.Qx * at.x)) + total(jnp.where(p.hard, 0, paid)) + smoothing
    return jnp.minimum(p.input_eps**0.5 * terms, jnp.where(linear > 0, CANCELLED * left, jnp.inf))
