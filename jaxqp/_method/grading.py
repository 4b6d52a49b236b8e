"""Grade the point that a turn has reached, and keep the best one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqp._control import blank, choose, when
from jaxqp._method import certify, residuals
from jaxqp._method.constants import NEGLIGIBLE, NOISE, PATH_POWER
from jaxqp._method.linear import refinement
from jaxqp._method.problem import Problem
from jaxqp._method.state import Candidate, Claim, Evaluation, Grade, Pass, PhaseName, Point, State, Turn
from jaxqp._vectors import denoise, join, largest


class Judged(NamedTuple):
    grade: Array
    finished: Array
    """Whether no turn could improve on the point."""
    inflated: Array
    """Whether it holds only by its huge terms."""


def no_claim(work: Pass) -> Claim:
    no = jnp.array(False)
    return Claim(blank(work.x), blank(work.y), no, blank(work.request.b), no, no)


def rounding(p: Problem, at: Evaluation) -> Array:
    """That of each equation's own terms."""
    return p.eps * join(at.slope_terms - at.borrowed[: p.n], at.row_terms)


def without_drift(t: Turn, work: Pass) -> Pass:
    """Dependent rows that disagree drive y along their null direction, which shows the row to release.

    If they disagree only by the input's rounding, y stays.
    """
    p, answer = t.p, work.answer

    def stayed() -> Array:
        drift = jnp.where(jnp.arange(len(answer.null)) < p.n, 0, answer.null)
        return refinement.without(t.system, answer.v, drift, largest(jnp.abs(drift * t.system.units)) > NEGLIGIBLE)

    v = when(answer.singular & (work.unmet.rows <= NOISE * p.input_eps), stayed, answer.v)
    return work._replace(answer=answer._replace(v=v))


def judge(t: Turn, work: Pass, claim: Claim, wanted: Array) -> tuple[State, Judged]:
    """The state has the claim's evaluation."""
    no = jnp.array(False)
    unjudged = t.s.best, Judged(jnp.asarray(Grade.ABSENT), no, no)
    best, judged = when(wanted, lambda: _judge(t, work, claim), unjudged, costly=True)
    return t.s._replace(best=best), judged


def _judge(t: Turn, work: Pass, claim: Claim) -> tuple[Candidate, Judged]:
    p, s, tol, at, best = t.p, t.s, t.tol, t.s.at, t.s.best
    least, r = s.phase.name == PhaseName.LEAST, residuals.on_face(p, at)
    if p.smoothing is not None:
        r = when(p.smooth, lambda: residuals.on_path(p, at, s.path.iterate, p.smoothing), r)  # type: ignore[arg-type]
    verdict = certify.judge(p, at, r, work, s.scale, tol)
    on_path = verdict.error <= p.input_eps ** (PATH_POWER - 1) / NOISE
    holds = jnp.where(p.smooth, on_path, claim.on_face & (verdict.error <= 1))
    # The aim is a sharp point. A loss of rank leaves only the input's precision, and a degenerate face a stable point.
    level = (best.grade <= Grade.PASSING) & (verdict.error > best.error / 2)
    level |= (best.grade == Grade.FAILING) & ~p.smooth & (tol is not None)
    stuck = jnp.where(p.smooth, level, claim.settled & (work.answer.singular | verdict.stable & level))
    # A solve that ran out of directions has left its error along the least curvature, where it moves x the most.
    cut_short = claim.on_face & ~work.answer.singular & (work.unmet.slope > p.eps) & ~level
    finished = holds & (verdict.sharp & ~cut_short | stuck)
    # Of LEAST only the violation counts, whose error the gap bounds. So there an iterate at the path's end will do.
    passing = (verdict.score <= 1) & (holds | (tol is not None))
    passing = jnp.where(least, holds | verdict.tight & (s.path.stalls > 0), passing)
    short = jnp.where(finished & verdict.stable & (tol is not None), Grade.ROUNDED, Grade.FAILING)
    grade = jnp.where(verdict.score < jnp.inf, short, Grade.ABSENT)
    grade = jnp.where(passing, jnp.where(finished | p.smooth & holds, Grade.EXACT, Grade.PASSING), grade)
    error = jnp.where(least & ~holds, verdict.certificate.gap, jnp.where(passing, verdict.error, verdict.score))
    finished &= grade <= Grade.ROUNDED

    # A free variable that was clipped to a bound, and presses on it, is held.
    slope = denoise(at.slope, NOISE * p.eps * at.slope_terms)
    clipped = claim.on_face & (claim.side[: p.n] == 0) & (p.downhill(at.x, slope) == 0)
    side = join(jnp.where(clipped, -jnp.sign(slope), claim.side[: p.n]), claim.side[p.n :])
    point = Point(at.x, at.y, at.slope, at.position, at.slope_terms, at.row_terms)
    found = Candidate(point, side, None if p.smoothing is None else s.path.iterate.s, verdict.certificate, grade, error)
    # The errors of two points that both hold to rounding are noise, and then the refined one is the better.
    preferred = ((error <= best.error) | (claim.on_face & s.trial.refining & finished)) & (grade != Grade.ABSENT)
    better = (grade < best.grade) | ((grade == best.grade) & preferred)
    return choose(better, found, best), Judged(grade, finished, holds & ~passing)
