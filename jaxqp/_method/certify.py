"""The judgement of a point: the backward error of each equation, and upper bounds on the paper's two errors.

Let g = ∇q(x) + Cᵀy, and let x* be a solution, on rows that have been moved by their least violation. By convexity,

    q(x) − q(x*) ≤ ∇q(x)ᵀ(x − x*) = gᵀ(x − x*) − yᵀC(x − x*).

The first term is at most Σ|gⱼ|·roomⱼ, where roomⱼ is how far the bounds let xⱼ go against gⱼ. Each (Cx*)ᵢ is on the
inner side of the limit that yᵢ presses on, so the second is at most |yᵀσ|, with σ the distance of Cx from those limits.
A real violation v may also buy a cost below q(x*), by about ‖y‖·‖v‖, and that counts as well.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqp._certificate import Certificate
from jaxqp._control import when
from jaxqp._method.constants import FAR, NEGLIGIBLE, NOISE, ULPS
from jaxqp._method.linear.refinement import Answer
from jaxqp._method.problem import Problem
from jaxqp._method.residuals import Residuals
from jaxqp._method.state import Evaluation, Pass, Scale, Turn, Unmet
from jaxqp._vectors import denoise, largest, norm_bound, ratio, total


class Verdict(NamedTuple):
    certificate: Certificate
    score: Array
    """The worst ratio of a bound to its tolerance."""
    tight: Array
    """Whether the gap is no more than the rounding in it."""
    sharp: Array
    """Whether each equation holds to the working precision of its own terms."""
    stable: Array
    """Whether each holds to that of its own terms and the largest ones."""
    error: Array
    """The worst error of an equation, over that tolerance with the input's rounding of its own terms added."""


def judge(p: Problem, at: Evaluation, r: Residuals, work: Pass, scale: Scale, tol: Array | None) -> Verdict:
    def worst(slope_terms: Array, row_terms: Array, own: float) -> Array:
        """`own` is the factor by which these include the equations' own terms."""
        slopes = _error(r.slope, work.answer.left[: p.n], slope_terms, work.unmet.slope / own)
        rows = _error(r.rows, work.answer.left[p.n :], row_terms, work.unmet.rows / own)
        return jnp.maximum(jnp.maximum(slopes, rows), r.centrality / own)

    def normwise(eps: float) -> Array:
        noise = (NOISE + len(p.low) ** 0.5 / ULPS) * p.eps  # The rounding of a sum grows as the root of its length.
        own, (force, extent) = 1 + NOISE * (eps - p.eps) / noise, at.floors
        slope_terms, row_terms = r.slope_terms - at.borrowed[: p.n], r.row_terms - at.borrowed[p.n :]
        return worst(own * slope_terms + 2 * force, own * row_terms + 2 * extent, own) / noise

    error = worst(r.slope_terms, r.row_terms, 1.0) / NOISE
    sharp = error <= p.eps
    stable, error = when(~sharp, lambda: (normwise(p.eps) <= 1, normwise(p.input_eps)), (sharp, error / p.input_eps))
    certificate, score, tight = _certify(p, at, r, scale, tol)
    if tol is None:
        # A slope that only the input's rounding excuses has that much room to hide in multipliers that cancel.
        hidden = cancellation(p, at) * jnp.where(work.unmet.slope > NOISE * p.eps, p.input_eps / p.eps, 1)
        score = jnp.maximum(score, jnp.maximum(_inflation(p, at, r, scale), hidden) / NEGLIGIBLE)
    return Verdict(certificate, jnp.where(jnp.isnan(score + error), jnp.inf, score), tight, sharp, stable, error)


def unmet(t: Turn, at: Evaluation, answer: Answer) -> Unmet:
    def share(part: slice, terms: Array) -> Array:
        size = jnp.abs(answer.left[part]) * t.system.per_unit[part]
        return ratio(total(size * size), total(size * (terms * t.system.per_unit[part])))

    def shares() -> Unmet:
        return Unmet(share(slice(t.p.n), at.slope_terms), share(slice(t.p.n, None), at.row_terms))

    return when(t.running & ~answer.met, shares, Unmet(*[jnp.zeros_like(t.p.curvature)] * 2))


def floating(p: Problem, scale: Scale) -> Array:
    """The variables with no curvature and no bound in sight. Only the rows hold them, to the input's precision."""
    return (p.diagonal == 0) & (p.lb < -FAR * scale.length) & (p.ub > FAR * scale.length)


def cancellation(p: Problem, at: Evaluation) -> Array:
    """The relative rounding error in Cᵀy. Beside a huge cost, nothing else shows that the multipliers cancel."""
    hard, others = (largest(jnp.where(rows, jnp.abs(at.y), 0)) for rows in (p.hard & ~p.smooth, ~p.hard))
    return ratio(p.eps * hard, largest(jnp.abs(at.Cy)) + others)


def score_of(certificate: Certificate) -> Array:
    return jnp.maximum(ratio(certificate.gap, certificate.gap_tol), ratio(certificate.excess, certificate.excess_tol))


def _error(miss: Array, left: Array, terms: Array, unmet: Array) -> Array:
    """Equations are judged as they are, or with the part that is out of range as one equation and the rest apart."""
    plain, rest = (largest(ratio(jnp.abs(part), terms)) for part in (miss, miss + left))
    return jnp.minimum(plain, jnp.maximum(rest, unmet))


def _inflation(p: Problem, at: Evaluation, r: Residuals, scale: Scale) -> Array:
    """The errors over sizes that no drift can inflate. A point that cancels itself has large terms and no meaning."""
    binding, free = (p.cap == jnp.inf) & ((at.y != 0) | p.equal[p.n :]), r.room > 0
    settled = jnp.where((p.diagonal > 0) | (at.x == p.lb) | (at.x == p.ub), jnp.abs(at.x), jnp.abs(p.origin))
    reached = jnp.where(binding, jnp.abs(at.position) + p.softness * jnp.abs(at.y), 0) + p.shift_terms
    length = scale.length + jnp.maximum(largest(settled), largest(reached))
    slope = jnp.maximum(largest(jnp.abs(p.c) + jnp.abs(at.Qx)), largest(jnp.where(p.hard, 0, jnp.abs(at.y))))
    # The x that is returned has the input's precision.
    rows = largest(jnp.where(binding, jnp.abs(r.rows) + p.input_eps * at.row_terms, 0))
    slopes = largest(jnp.where(free, jnp.abs(r.slope) + p.eps * at.slope_terms, 0))
    # In float32 the rounding of an everyday Qx can drown c, as in `test_float32_arithmetic_knows_when_it_drowns_c`.
    start = jnp.where((p.c.dtype == jnp.float32) & jnp.any(p.c != 0), 0, scale.slope)
    return jnp.maximum(rows / length, slopes / (start + slope))


def _certify(
    p: Problem, at: Evaluation, r: Residuals, scale: Scale, tol: Array | None
) -> tuple[Certificate, Array, Array]:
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
    computed = norm_bound(jnp.where(room == 0, 0, (random + p.eps / ULPS * slope_terms) * room))
    computed += p.eps / ULPS * norm_bound(y * row_terms)
    gap = total((slope - random) * room) + r.complementarity + multipliers * real_violation + computed
    if p.input_eps > p.eps:  # Then x is rounded on its way out.
        gap += p.input_eps / 2 * total(jnp.where(inside, (jnp.abs(at.Qx + p.c) + p.input_eps * slope_terms) * x, 0))
    binding_terms = norm_bound(jnp.where((y != 0) | (r.violation != 0), hard_terms, 0))
    excess = norm_bound(r.violation * units.rows) + p.input_eps * binding_terms
    dual = jnp.where(real & endless, slope, 0)
    dual_residual, score = largest(dual / units.x) * units.cost, largest(ratio(dual, loose * slope_terms))
    if tol is None:  # √eps of the terms of the cost, and of the rows.
        cost_terms = total(slope_terms * (x + NOISE * loose * room)) + total(y * row_terms)
        cost_terms += 0 if p.smoothing is None else p.smoothing * len(p.low)
        gap_tol, excess_tol = loose * cost_terms * units.cost, loose * norm_bound(hard_terms)
    else:
        gap_tol, excess_tol, score = tol, tol, jnp.maximum(score, dual_residual / tol)
    certificate = Certificate(gap * units.cost, excess, dual_residual, gap_tol, excess_tol)
    return certificate, jnp.maximum(score, score_of(certificate)), gap <= NOISE * computed
