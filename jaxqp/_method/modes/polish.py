"""The mode that solves the conditions of one face with no barrier, and corrects the face if it was wrong."""

import jax.numpy as jnp
from jax import Array

from jaxqp._control import choose, when
from jaxqp._method import certify, faces, grading
from jaxqp._method.constants import COMPUTED, DIRECTIONS, NOISE, POLISH_TRIES, RESCALE, STALLS
from jaxqp._method.linear.refinement import Diagonals
from jaxqp._method.modes import newton
from jaxqp._method.problem import Problem
from jaxqp._method.state import Claim, Grade, Mode, Pass, PhaseName, Request, State, Trial, Turn
from jaxqp._vectors import count, denoise, geometric_mean, join


def matrix(p: Problem, s: State) -> Diagonals:
    """It is the probe's too, which has the best face, and no help against drift, since a derivative has none."""
    probing = s.mode == Mode.PROBE
    side, refining = jnp.where(probing, s.best.side, s.trial.side), s.trial.refining & ~probing
    D, E = when(p.smoothing is not None and p.smooth, lambda: newton.diagonals(p, s.path), faces.diagonals(p, side))
    stiffness, floating = geometric_mean(p.diagonal + D, 0), certify.floating(p, s.scale) & ~probing
    stiffness = when(stiffness == 0, lambda: newton.stiffness(p, s.scale, s.path), stiffness)
    return Diagonals(D, E, jnp.where(refining, RESCALE**2 * stiffness, stiffness), floating)


def first_point(t: Turn) -> tuple[Array, Array]:
    """The trial's point decides among the solutions of a singular face."""
    return faces.put_on(t.p, t.s.trial.side, *t.s.trial[:2])


def request(t: Turn, work: Pass, _: Array) -> Pass:
    p, at, trial = t.p, work.at, t.s.trial
    b = join(-at.slope, p.limit(trial.side)[p.n :] - at.position)
    allowed = jnp.where(trial.refining, 0, grading.rounding(p, at))
    return work._replace(request=Request(b, allowed, jnp.int32(DIRECTIONS)))


def take(t: Turn, work: Pass, _: Array) -> Pass:
    work = grading.without_drift(t, work)
    x, y = faces.moved(work.x, work.y, work.answer.v)
    return work._replace(x=x, y=y)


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
    hopeless = claim.settled & work.answer.singular & (work.unmet.rows > NOISE * p.input_eps)
    # Stalled steps may leave a huge y that hides what to release, as when a row's variables all seem to be held.
    afresh = hopeless & (s.trial.tries == POLISH_TRIES) & (s.path.stalls > 0)
    hopeless &= ~afresh
    # While the steps go well, another one is a better guide than corrections that do not become fewer.
    changes, stepping = count(claim.side != s.trial.side, work.x), (s.path.age > 0) & (s.path.stalls == 0)
    hopeless |= stepping & ~claim.settled & (changes >= s.trial.changes) & (s.steps < t.most_steps)
    spent = (s.steps >= t.most_steps) | (s.path.stalls > STALLS)
    fallback = jnp.where(spent, Mode.PROBE, jnp.where(s.path.age == 0, Mode.START, Mode.NEWTON))
    mode = jnp.where(finished | refining, Mode.PROBE, jnp.where((s.trial.tries == 1) | hopeless, fallback, Mode.POLISH))
    # One more turn may meet a tol that was just missed, or find multipliers that do not cancel.
    cancelling = (certify.cancellation(p, s.at) > COMPUTED * p.eps) & (s.phase.name != PhaseName.LEAST)
    short = s.best.grade > Grade.PASSING
    refine = ~refining & finished & (short | cancelling)
    # If the multipliers no longer cancel and the point no longer holds, their rounding had hidden its error.
    exposed = refining & (s.best.grade == Grade.EXACT) & ~finished & ~cancelling
    mode = jnp.where(refine | exposed, Mode.POLISH, mode)
    best = s.best._replace(grade=jnp.where(exposed, Grade.PASSING, s.best.grade))

    y = jnp.where(afresh | (~refining & jnp.where(finished, ~short, judged.inflated)), 0, work.y)
    tries, balance = jnp.where(refining, POLISH_TRIES, s.trial.tries - 1), s.trial.balance
    # On a wrong face that leaves a slope without curvature, x has slid far off, and the next face might keep it there.
    x = jnp.where(~finished & work.answer.singular & (work.unmet.slope > NOISE * p.input_eps), s.trial.x, work.x)
    trial = Trial(x, y, choose(refine, claim.side, s.trial.side), tries, refine, balance, changes)
    tuning = s.tuning._replace(balance=jnp.where(mode < Mode.POLISH, balance, s.tuning.balance))
    return s._replace(mode=mode, trial=trial, best=best, tuning=tuning)
