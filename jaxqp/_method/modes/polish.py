"""The mode that solves the conditions of one face with no barrier, and corrects the face if it was wrong."""

import jax.numpy as jnp
from jax import Array

from jaxqp._control import choose, when
from jaxqp._method import certify, faces, grading
from jaxqp._method.constants import DIRECTIONS, FAR, FINE_ROWS, NOISE, POLISH_TRIES, SPENT_STALLS, STALLS
from jaxqp._method.linear.refinement import Diagonals
from jaxqp._method.modes import newton
from jaxqp._method.problem import Problem
from jaxqp._method.result import VIOLATED
from jaxqp._method.state import (
    EXACT,
    LEAST,
    NEWTON,
    PASSING,
    POLISH,
    PROBE,
    START,
    Claim,
    Evaluation,
    Pass,
    Request,
    State,
    Trial,
    Turn,
)
from jaxqp._vectors import denoise, geometric_mean, join, largest


def matrix(p: Problem, s: State) -> Diagonals:
    """It is the probe's too, which has the best face, and no help against drift, since a derivative has none."""
    probing = s.mode == PROBE
    side, refining = jnp.where(probing, s.best.side, s.trial.side), s.trial.refining & ~probing
    D, E = when(p.smoothing is not None and p.smooth, lambda: newton.diagonals(p, s.path), faces.diagonals(p, side))
    stiffness, floating = geometric_mean(p.diagonal + D, 0), certify.floating(p, s.scale) & ~probing
    suits_probe = ~refining & ~jnp.any(floating) & ~p.smooth
    stiffness = when(stiffness == 0, lambda: newton.stiffness(p, s.scale, s.path), stiffness)
    share = jnp.where(refining, FINE_ROWS, jnp.ones_like(stiffness))
    return Diagonals(D, E, stiffness, floating, share, ~s.converged, side, suits_probe)


def first_point(t: Turn) -> tuple[Array, Array]:
    """The trial's point decides among the solutions of a singular face."""
    return faces.put_on(t.p, t.s.trial.side, *t.s.trial[:2])


def request(t: Turn, work: Pass, _: Array) -> Pass:
    p, at, trial = t.p, work.at, t.s.trial
    b = join(-at.slope, p.limit(trial.side)[p.n :] - at.position)
    return work._replace(
        request=Request(b, jnp.where(trial.refining, 0, grading.rounding(p, at)), jnp.int32(DIRECTIONS))
    )


def take(t: Turn, work: Pass, _: Array) -> Pass:
    p, work = t.p, grading.without_drift(t, work)
    x, y = faces.moved(work.x, work.y, work.answer.v)
    costless = t.running & jnp.all((p.c == 0) & (p.diagonal == 0))
    return work._replace(
        x=x, y=when(costless, lambda: jnp.where(_is_exact_fit(p, t.s.trial.side, work.at, y), 0, y), y)
    )


def _is_exact_fit(p: Problem, side: Array, at: Evaluation, y: Array) -> Array:
    """Without a cost, soft rows that all hold to rounding have multipliers of zero. Their signs would only be noise."""
    size = jnp.abs(y)
    holds = (p.softness * size <= NOISE * p.eps * at.row_terms) & (jnp.abs(side[p.n :]) != VIOLATED)
    return jnp.all(holds) & (largest(size) <= FAR * largest(jnp.where(p.softness > 0, size, 0)))


def advance(t: Turn, work: Pass) -> tuple[State, Claim]:
    p, at, side = t.p, work.at, t.s.trial.side
    outside = denoise(faces.outside(p, join(at.x, at.position)), p.eps * join(jnp.abs(at.x), at.row_terms))
    after = faces.corrected(p, side, outside, join(-denoise(at.slope, p.eps * at.slope_terms), at.y))
    # The point that is judged is within its bounds and its cap, and has no signs that its face forbids.
    y = jnp.clip(jnp.where((work.y * side[p.n :] < 0) & ~p.equal[p.n :], 0, work.y), -p.cap, p.cap)
    claim = Claim(jnp.clip(work.x, p.lb, p.ub), y, jnp.array(True), side, jnp.array(True), jnp.all(after == side))
    return t.s._replace(trial=t.s.trial._replace(side=after)), claim


def decide(t: Turn, work: Pass, claim: Claim, judged: grading.Judged) -> State:
    p, s, finished, refining = t.p, t.s, judged.finished, t.s.trial.refining
    cancelling = (certify.cancellation(p, s.at) > FAR * p.input_eps) & (s.phase.name != LEAST)
    hopeless = claim.settled & work.answer.singular & (work.unmet.rows > NOISE * p.input_eps)
    giving_up = (s.trial.tries == 1) | hopeless
    # A point that meets the user's tol is worth few more attempts at an exact one.
    spent = giving_up & ~refining & (s.best.grade == PASSING) & (s.best.error > 1)
    stalls = s.path.stalls + SPENT_STALLS * spent.astype(jnp.int32)
    fallback = jnp.where(
        (s.steps >= t.most_steps) | (stalls > STALLS), PROBE, jnp.where(s.path.age == 0, START, NEWTON)
    )
    # One more turn may meet a tol that was just missed, or find multipliers that do not cancel.
    short = s.best.grade > PASSING
    refine = ~refining & finished & (short | cancelling)
    # If the multipliers no longer cancel and the point no longer holds, their rounding had hidden its error.
    exposed = refining & (s.best.grade == EXACT) & ~finished & ~cancelling
    mode = jnp.where(
        refine | exposed, POLISH, jnp.where(finished | refining, PROBE, jnp.where(giving_up, fallback, POLISH))
    )

    y = jnp.where(~refining & jnp.where(finished, ~short, judged.inflated), 0, work.y)
    tries = jnp.where(refining, POLISH_TRIES, s.trial.tries - 1)
    trial = Trial(work.x, y, choose(refine, claim.side, s.trial.side), tries, refine)
    best = s.best._replace(grade=jnp.where(exposed, PASSING, s.best.grade))
    return s._replace(mode=mode, path=s.path._replace(stalls=stalls), trial=trial, best=best)
