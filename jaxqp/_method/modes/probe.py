"""The mode that ends a solve: solve the best point's face for an irregular right side, which stands for all others.

That shows whether a derivative can be trusted, and which rows depend on others.
"""

import jax.numpy as jnp
from jax import Array

from jaxqp._method import grading
from jaxqp._method.constants import DEPENDENT, DETERMINED, DIRECTIONS, FAR, PROBE_SHARE
from jaxqp._method.linear import refinement
from jaxqp._method.modes.polish import matrix
from jaxqp._method.problem import Problem
from jaxqp._method.state import DONE, Candidate, Claim, Pass, Request, State, Turn
from jaxqp._vectors import irregular, largest, total

__all__ = ["advance", "decide", "first_point", "matrix", "request", "take"]


def first_point(t: Turn) -> tuple[Array, Array]:
    """Any will do, and this one is evaluated already."""
    return t.s.at.x, t.s.at.y


def request(t: Turn, work: Pass, second: Array) -> Pass:
    units = t.system.units
    b = irregular(len(units), units.dtype) * units
    return work._replace(request=Request(b, PROBE_SHARE * units, jnp.where(second, jnp.int32(DIRECTIONS), 0)))


def take(t: Turn, work: Pass, _: Array) -> Pass:
    answer = work.answer
    return work._replace(answer=answer._replace(v=refinement.without(t.system, answer.v, answer.null, answer.singular)))


def advance(t: Turn, work: Pass) -> tuple[State, Claim]:
    """The evaluation at the solution v itself gives the sizes of its terms."""
    x, y = t.system.kkt.parts(work.answer.v)
    return t.s, grading.no_claim(work)._replace(x=x, y=y)


def decide(t: Turn, work: Pass, *_: object) -> State:
    p, at, answer, units = t.p, t.s.at, work.answer, t.system.units
    least = max(DEPENDENT, FAR * p.input_eps) * units[p.n :]
    dependent, size = answer.singular & p.hard & (jnp.abs(answer.left[p.n :]) > least), jnp.abs(answer.v) * units
    # To first order, this is how far rounding can move bᵀv. Q is taken as exact, and the rows as rounded.
    uncertain = p.eps * total(jnp.abs(at.x) * at.curved) + p.input_eps * total(jnp.abs(at.y) * at.across)
    # Dependent rows also need a least-squares solve, which squares their condition number.
    squared = jnp.where(jnp.any(dependent), p.eps * largest(size[p.n :]), 0)
    determined = (uncertain <= DETERMINED * total(size)) & (squared <= DETERMINED) & _is_decided(p, t.s.best)
    regular = (answer.met | answer.singular) & answer.converged & determined
    return t.s._replace(mode=DONE, regular=regular, dependent=dependent)


def _is_decided(p: Problem, best: Candidate) -> Array:
    """False where the rounding of the data is large beside c, and could release a variable that is held.

    A kernel matrix in float32 does that, as in `test_a_face_that_rounding_decides_is_flagged`.
    """
    rounding, cost = p.input_eps * best.at.slope_terms, largest(jnp.abs(p.c))
    held = (best.side[: p.n] != 0) & ~p.equal[: p.n] & (p.diagonal > 0) & (jnp.abs(best.at.slope) < rounding)
    return (cost == 0) | (largest(jnp.where(held, rounding, 0)) <= DETERMINED * cost)
