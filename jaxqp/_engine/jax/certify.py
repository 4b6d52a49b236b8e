"""The judgement of a point: each equation by its own terms, and upper bounds on the paper's two errors.

With ε(g) = max gᵀ(x − ξ) over the box, σ the signed distance of each row from the limit that its multiplier
presses on, and v the violation, convexity gives, for any y,

    q(x) − q(x*) ≤ ε(∇q + Cᵀy) + |yᵀσ| + ‖y‖·‖v − v*‖.

docs/accuracy.md says how conflicts, rounding and infinite bounds enter.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqp._certificate import Certificate
from jaxqp._engine.constants import CANCELLED, FAR, NOISE, PLAINLY
from jaxqp._engine.jax.linear.refinement import Answer, Factored
from jaxqp._engine.jax.problem import Problem
from jaxqp._engine.jax.residuals import Residuals
from jaxqp._engine.jax.state import Evaluation, Scale
from jaxqp._vectors import denoise, either, in_one_pass, join, largest, maxima, norm_bound, norm_bounds, ratio, sums


class Verdict(NamedTuple):
    certificate: Certificate
    score: Array
    """The worst ratio of a bound to its tolerance."""
    error: Array
    """The worst error of an equation, over what the input's rounding allows it."""
    sharp: Array
    """Whether every equation also holds to the working precision."""


class AsOne(NamedTuple):
    """What dependent columns leave is one equation, and so is what dependent rows leave. Each has a miss and terms."""

    slope: Array
    slope_terms: Array
    rows: Array
    row_terms: Array

    def rows_agree(self, p: Problem) -> Array:
        return self.rows <= NOISE * p.input_eps * self.row_terms


def judge(
    p: Problem, at: Evaluation, r: Residuals, left: Array, as_one: AsOne, scale: Scale, tol: Array | None
) -> Verdict:
    """`left` is what a singular solve could not meet."""
    kinds = (r.slope, left[: p.n], r.slope_terms), (r.rows, left[p.n :], r.row_terms)
    slopes, other_slopes, rows, other_rows = maxima(
        *(ratio(jnp.abs(part), terms) for whole, out, terms in kinds for part in (whole, whole + out))
    )
    slopes, rows = _error(slopes, other_slopes, ratio(*as_one[:2])), _error(rows, other_rows, ratio(*as_one[2:]))
    worst = jnp.maximum(jnp.maximum(slopes, rows), r.centrality)
    error, sharp = worst / (NOISE * p.input_eps), worst <= NOISE * p.eps
    certificate, score = _certify(p, at, r, scale, tol)
    if tol is None:
        score = jnp.maximum(score, _inflation(p, at, r, scale))
    return Verdict(certificate, jnp.where(jnp.isnan(score + error), jnp.inf, score), error, sharp)


def as_one_equation(p: Problem, at: Evaluation, answer: Answer, system: Factored) -> tuple[AsOne, Array]:
    """The second result is whether the null direction is one of the rows."""
    size, terms = (jnp.abs(part) * system.per_unit for part in (answer.left, join(at.slope_terms, at.row_terms)))
    is_x = np.arange(len(size)) < p.n
    *found, of_rows = in_one_pass(
        sums=[jnp.where(kind, size * part, 0) for kind in (is_x, ~is_x) for part in (size, terms)],
        maxima=[jnp.where(is_x, 0, jnp.abs(answer.null * system.units))],
    )
    return AsOne(*found), of_rows > PLAINLY


def floating(p: Problem, scale: Scale) -> Array:
    """The variables with no curvature and no bound in sight. Only the rows hold them, to the input's precision."""
    return (p.diagonal == 0) & (p.lb < -FAR * scale.length) & (p.ub > FAR * scale.length)


def cancellation(p: Problem, at: Evaluation) -> Array:
    """The relative rounding error in Cᵀy. Beside a huge cost, nothing else shows that the multipliers cancel."""
    y = jnp.abs(at.y)
    hard, others, left = maxima(jnp.where(p.hard & ~p.smooth, y, 0), jnp.where(p.hard, 0, y), jnp.abs(at.Cy))
    return ratio(p.eps * hard, left + others)


def score_of(certificate: Certificate) -> Array:
    return jnp.maximum(ratio(certificate.gap, certificate.gap_tol), ratio(certificate.excess, certificate.excess_tol))


def _error(plain: Array, rest: Array, as_one: Array) -> Array:
    """Equations are judged as they are, or with the part that is out of range as one equation and the rest apart."""
    return jnp.minimum(plain, jnp.maximum(rest, as_one))


def _inflation(p: Problem, at: Evaluation, r: Residuals, scale: Scale) -> Array:
    """The errors over sizes that no drift can inflate. A point that cancels itself has large terms and no meaning."""
    binding, free = (p.cap == jnp.inf) & ((at.y != 0) | p.equal[p.n :]), r.room > 0
    settled = jnp.where((p.diagonal > 0) | (at.x == p.lb) | (at.x == p.ub), jnp.abs(at.x), 0)
    reached = jnp.where(binding, jnp.abs(at.position) + p.softness * jnp.abs(at.y), 0)
    length, slope, rows, slopes = maxima(
        either(jnp.maximum(settled, jnp.abs(p.origin)), reached),
        either(jnp.abs(p.c) + jnp.abs(at.Qx), jnp.where(p.hard, 0, jnp.abs(at.y))),
        # The x that is returned has the input's precision.
        jnp.where(binding, jnp.abs(r.rows) + p.input_eps * at.row_terms, 0),
        jnp.where(free, jnp.abs(r.slope) + p.eps * at.slope_terms, 0),
    )
    length, slope = scale.length + length, scale.slope + slope
    return jnp.maximum(jnp.maximum(rows / length, slopes / slope), cancellation(p, at)) / PLAINLY


def _certify(p: Problem, at: Evaluation, r: Residuals, scale: Scale, tol: Array | None) -> tuple[Certificate, Array]:
    units, loose, noise, x, y = p.units, p.input_eps**0.5, NOISE * p.input_eps, jnp.abs(at.x), jnp.abs(at.y)
    slope, slope_terms, row_terms = jnp.abs(r.slope), r.slope_terms, r.row_terms
    real = slope > noise * slope_terms
    # The size of x stands in for the distance to an infinite bound, and to a far one if the slope may be rounding.
    endless = (r.room == jnp.inf) | (~real & (r.room > FAR * (scale.length + largest(x))))
    room, inside = jnp.where(endless, x + jnp.minimum(scale.length, largest(x)), r.room), (p.lb < at.x) & (at.x < p.ub)
    hard_terms = jnp.where(p.hard, row_terms, 0) * units.rows
    multipliers, real_violation, violation, paid_terms, binding_terms, all_terms = norm_bounds(
        jnp.where(p.hard, y, 0) / units.rows,
        denoise(r.violation, noise * row_terms) * units.rows,
        r.violation * units.rows,
        y * row_terms,
        jnp.where((y != 0) | (r.violation != 0), hard_terms, 0),
        hard_terms,
    )
    # Rounding errors add up as a norm. So do the slopes that are no more than those, where `room` is only a guess.
    random = jnp.where(endless & (slope <= NOISE * p.eps * slope_terms), slope, 0)
    computed = norm_bound(jnp.where(room == 0, 0, (random + p.eps / 4 * slope_terms) * room)) + p.eps / 4 * paid_terms
    dual = jnp.where(real & endless, slope, 0)
    descent, returned, dual_residual, score = in_one_pass(
        sums=((slope - random) * room, jnp.where(inside, (jnp.abs(at.Qx + p.c) + p.input_eps * slope_terms) * x, 0)),
        maxima=(dual / units.x, ratio(dual, loose * slope_terms)),
    )
    gap = descent + r.complementarity + multipliers * real_violation + computed
    gap += returned * p.input_eps / 2 if p.input_eps > p.eps else 0
    excess, dual_residual = violation + p.input_eps * binding_terms, dual_residual * units.cost
    if tol is None:
        gap_tol, excess_tol = _default_gap(p, at, r, room) * units.cost, loose * all_terms
    else:
        gap_tol, excess_tol, score = tol, tol, jnp.maximum(score, dual_residual / tol)
    certificate = Certificate(gap * units.cost, excess, dual_residual, gap_tol, excess_tol)
    return certificate, jnp.maximum(score, score_of(certificate))


def _default_gap(p: Problem, at: Evaluation, r: Residuals, room: Array) -> Array:
    """√eps of the cost's terms. Where those cancel, the gap must also be small beside what is left of them."""
    x, paid = jnp.abs(at.x), jnp.abs(at.y) * r.row_terms
    smoothing = 0 if p.smoothing is None else p.smoothing * len(p.low)
    reach = x + NOISE * p.input_eps**0.5 * room
    of_x, of_rows, linear, quadratic, soft = sums(
        r.slope_terms * reach, paid, jnp.abs(p.c) * x, at.Qx * at.x, jnp.where(p.hard, 0, paid)
    )
    terms, left = of_x + of_rows + smoothing, linear + jnp.abs(quadratic) + soft + smoothing
    return jnp.minimum(p.input_eps**0.5 * terms, jnp.where(linear > 0, CANCELLED * left, jnp.inf))
