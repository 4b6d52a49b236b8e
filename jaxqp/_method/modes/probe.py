"""The mode that ends a solve: solve the best point's face for an irregular right side, which stands for all others.

That shows whether a derivative can be trusted, and which rows depend on others.
"""

import jax.numpy as jnp
from jax import Array

from jaxqp._control import choose, when
from jaxqp._method import grading, recession
from jaxqp._method.constants import DEPENDENT, DETERMINED, DIRECTIONS, NEGLIGIBLE, NOISE, ULPS
from jaxqp._method.linear import refinement
from jaxqp._method.modes.polish import matrix
from jaxqp._method.problem import Problem
from jaxqp._method.state import Candidate, Claim, Grade, Mode, Pass, Request, State, Turn
from jaxqp._vectors import irregular, join, largest, least_positive, total

__all__ = ["advance", "decide", "first_point", "matrix", "request", "take"]


def first_point(t: Turn) -> tuple[Array, Array]:
    """Any will do, and this one is evaluated already."""
    return t.s.at.x, t.s.at.y


def request(t: Turn, work: Pass, second: Array) -> Pass:
    """If the first solve leaves a part out of range, the second takes all else out of that part."""
    units, first = t.system.units, work.answer
    b = jnp.where(second, first.left, irregular(len(units), units.dtype) * units)
    most = jnp.where(~second | first.singular, jnp.int32(DIRECTIONS), 0)
    return work._replace(request=Request(b, jnp.where(second, 0, NEGLIGIBLE**2 * units), most))


def take(t: Turn, work: Pass, second: Array) -> Pass:
    """The evaluation at the solution v itself gives the sizes of its terms."""
    v = refinement.without(t.system, work.answer.v, work.answer.null, work.answer.singular & ~second)
    x, y = choose(second, (work.x, work.y), t.system.kkt.parts(v))
    return work._replace(x=x, y=y)


def advance(t: Turn, work: Pass) -> tuple[State, Claim]:
    return t.s, grading.no_claim(work)._replace(x=work.x, y=work.y)


def decide(t: Turn, work: Pass, *_: object) -> State:
    p, s, at, units, singular = t.p, t.s, t.s.at, t.system.units, work.request.most > 0
    size, independent = jnp.abs(join(at.x, at.y)) * units, (jnp.zeros_like(p.empty), jnp.array(True))
    # Dependent rows need a least-squares solve, which has the square of their condition number. So has this y.
    left, squared = jnp.abs(work.answer.left) / units, largest(size[p.n :])
    dependent, clear = when(t.running & singular, lambda: _dependent(p, left, squared), independent)
    error = jnp.where(jnp.any(dependent), p.eps * squared, 0)

    # To first order, this is how far rounding can move bᵀv. If Q's decides it, such curvature is to count as none.
    curved, allowed = total(jnp.abs(at.x) * at.curved), DETERMINED * total(size)
    matters = p.input_eps > p.eps and t.running & (p.input_eps * curved > allowed)
    of_Q = when(matters, lambda: recession.rounded_curvature(p, at.x), 0 * curved)
    uncertain = p.eps * curved + of_Q + p.input_eps * total(jnp.abs(at.y) * at.across)
    flat = s.tuning.coarse | (s.tuning.shift > s.tuning.least_shift) | (largest(left[: p.n]) > largest(left[p.n :]))
    determined = (uncertain <= allowed) & (error <= DETERMINED) & clear & _is_decided(p, s.best, flat)
    regular, again = (work.answer.met | singular) & determined, (of_Q > allowed) & ~s.tuning.coarse

    # The least violation is such a solve itself, and x is no answer if rounding could move it far.
    drift = NOISE * error * total(jnp.abs(s.phase.u) * at.across)
    length = largest(jnp.abs(s.best.at.x)) + s.scale.length
    lost = (NOISE * error > DETERMINED) & (drift > DETERMINED * length * largest(jnp.abs(at.x)))
    best = s.best._replace(grade=jnp.where(lost, jnp.maximum(s.best.grade, Grade.FAILING), s.best.grade))
    mode, tuning = jnp.where(again, Mode.PROBE, Mode.DONE), s.tuning._replace(coarse=s.tuning.coarse | again)
    return s._replace(mode=mode, best=best, tuning=tuning, regular=regular, dependent=dependent)


def _dependent(p: Problem, left: Array, squared: Array) -> tuple[Array, Array]:
    """The hard rows with a part in what is `left`, and whether no smaller part matters that is more than rounding.

    A row's share of a conflict grows with the square of its lightness, and a derivative resolves only so wide a range.
    """
    part, noise = jnp.where(p.hard, left[p.n :] / largest(left), 0), ULPS * (p.input_eps + 2 * NOISE * p.eps)
    dependent = part > max(DEPENDENT, noise / DETERMINED)
    lightness = least_positive(jnp.where(dependent, p.units.rows, 0)) / p.units.rows
    harmless = (part <= noise * jnp.maximum(squared, 1)) | (part * lightness**2 <= DETERMINED)
    harmless = jnp.where(dependent, lightness > DEPENDENT**2, harmless)
    return dependent, ~jnp.any(dependent) | jnp.all(harmless)


def _is_decided(p: Problem, best: Candidate, flat: Array) -> Array:
    """False if the data's rounding is large beside c, and could release a variable or hide a slope on a `flat` face.

    A kernel matrix in float32 does that, as in `test_a_face_that_rounding_decides_is_flagged`.
    """
    rounding, cost = p.input_eps * best.at.slope_terms, largest(jnp.abs(p.c))
    loose = jnp.where(best.side[: p.n] == 0, flat, jnp.abs(best.at.slope) < rounding) & ~p.equal[: p.n]
    return (cost == 0) | (largest(jnp.where(loose & (p.diagonal > 0), rounding, 0)) <= DETERMINED * cost)
