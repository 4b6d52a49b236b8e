"""The long-step method's main loop.

A *round* takes steps until the active set settles, finishes on that face, judges what it has, and
then stays in its phase or moves to the next.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqp._control import choose, repeat, when
from jaxqp._inputs.guess import Guess
from jaxqp._inputs.options import Settings
from jaxqp._long_step import candidate, phases
from jaxqp._long_step.candidate import ABSENT, PASSING, Candidate
from jaxqp._long_step.finish import finish, side_of
from jaxqp._long_step.phases import DIRECT, FINISHED, LEAST, SHIFTED, Conflict
from jaxqp._long_step.point import Point, cold_point, existing, warm_point
from jaxqp._long_step.recession import is_long, is_recession
from jaxqp._long_step.step import Progress, Walk, step
from jaxqp._problem.problem import Problem
from jaxqp._status import Reason
from jaxqp._vectors import count

_LEAST_STEPS = 3
"""Earlier agreement on the active set is chance."""
_FIRST_ROUND, _LATER_ROUND = 20, 4
"""The most steps in a round."""
_PATIENCE = 5
"""Rounds without progress, once the steps are stuck, after which a phase ends."""
_SHORT = 0.01
"""A step shorter than this is stuck."""


class Leg(NamedTuple):
    """What changes from step to step."""

    walk: Walk
    progress: Progress
    active: Array
    agreed: Array
    """Whether the last two steps point to the same active set."""
    move: Array
    age: Array
    """Steps taken in this phase."""
    iterations: Array


class State(NamedTuple):
    leg: Leg
    phase: Array
    warm: Array
    """Whether this phase began at the warm start."""
    tried_at: Array
    """The τ of the last finish."""
    record: Array
    """The least score of this phase."""
    idle: Array
    """Stuck rounds since `record` last fell."""
    floor: Array
    conflict: Conflict
    best: Candidate
    unbounded: Array
    reason: Array


def run(problem: Problem, tol: Array | None, guess: Guess | None, wanted: Array, settings: Settings) -> State:
    def one_round(_: Array, state: State) -> State:
        return advance(problem, tol, state, settings)

    state = first_state(problem, tol, guess, wanted)
    return repeat(lambda state: state.phase != FINISHED, one_round, state, settings.steps + 1, fixed=settings.fixed)


def first_state(problem: Problem, tol: Array | None, guess: Guess | None, wanted: Array) -> State:
    zero, no, none = jnp.zeros_like(problem.curvature), jnp.array(False), jnp.zeros((), jnp.int32)
    exists = existing(problem)
    point, warm = Point(problem.origin, jnp.zeros_like(problem.omega), *[jnp.ones_like(exists, zero.dtype)] * 2), no
    if guess is not None:
        x, y, z_box, warm = guess.scaled(problem)
        point = choose(warm, warm_point(problem, x, y, z_box), point)
    leg = _first_leg(point, exists & (point.s <= 1e3 * point.z), none)
    blank = jax.eval_shape(candidate.of_iterate, problem, point, side_of(problem, leg.active, point.s), tol)
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), blank)._replace(x=problem.origin, grade=none + ABSENT)
    phase, far = jnp.where(wanted, DIRECT, none + FINISHED), zero + jnp.inf
    return State(
        leg, phase, warm, far, far, none, phases.first_floor(problem), phases.no_conflict(problem), blank, no, none
    )


def _first_leg(point: Point, active: Array, iterations: Array) -> Leg:
    one, no = jnp.ones((), point.x.dtype), jnp.array(False)
    progress = Progress(length=one, tau=one * jnp.inf, gap=one * jnp.inf, cost=0 * one, conflict=no, converged=~no)
    return Leg(Walk(point, one, no), progress, active, no, jnp.zeros_like(point.x), 0 * iterations, iterations)


def advance(problem: Problem, tol: Array | None, state: State, settings: Settings, most: int = _FIRST_ROUND) -> State:
    """One round, of at most `most` steps."""
    sub, least = phases.subproblem(problem, state.phase, state.floor, state.conflict), state.phase == LEAST
    leg = when((state.leg.age == 0) & ~state.warm, lambda leg: _start(sub, state.phase, leg), state.leg)
    last = jnp.minimum(leg.iterations + jnp.where(leg.age == 0, _FIRST_ROUND, _LATER_ROUND), settings.steps)

    def due(leg: Leg) -> Array:
        return _is_due(problem, sub, tol, state, leg)

    def in_conflict(leg: Leg) -> Array:
        return leg.progress.conflict & (state.phase == DIRECT)

    def going(now: Leg) -> Array:
        eventful = due(now) | in_conflict(now) | is_long(now.move)
        return (now.iterations < last) & jnp.where(now.age == leg.age, ~state.warm | sub.smooth, ~eventful)

    leg = repeat(going, lambda _, leg: _take_step(sub, leg, settings), leg, most, fixed=settings.fixed)
    stuck = _is_stuck(sub, leg)
    finishing = (due(leg) | stuck | state.warm) & ~sub.smooth & ~in_conflict(leg)
    found = _judge(sub, None if tol is None else jnp.where(least, sub.eps**0.5, tol), leg, finishing, settings)
    state = state._replace(leg=leg, tried_at=jnp.where(finishing, leg.progress.tau, state.tried_at))
    return _next_phase(problem, sub, _keep_score(state, found, stuck), found, settings)


def _start(sub: Problem, phase: Array, leg: Leg) -> Leg:
    """SHIFTED starts near the point at which LEAST ended."""
    shifted = phase == SHIFTED
    centre, depth = jnp.where(shifted, leg.walk.point.x, 0), jnp.where(shifted, 0.1, jnp.ones_like(sub.curvature))
    return _first_leg(cold_point(_moderated(sub), centre, depth), leg.active, leg.iterations)


def _moderated(sub: Problem) -> Problem:
    """The problem that the steps solve. The barrier that balances a larger cost would overflow."""
    limit = float(jnp.finfo(sub.c.dtype).max) ** 0.25
    return sub._replace(c=jnp.clip(sub.c, -limit, limit))


def _take_step(sub: Problem, leg: Leg, settings: Settings) -> Leg:
    walk, progress = step(_moderated(sub), leg.walk, fixed=settings.fixed)
    old, new = leg.walk.point, walk.point
    # A slack that falls faster than its multiplier is heading for zero.
    telling = progress.tau < 0.5 * leg.progress.tau
    active = jnp.where(telling, (new.z > 0) & (new.s / old.s < new.z / old.z), leg.active)
    agreed = telling & jnp.all(active == leg.active)
    return Leg(walk, progress, active, agreed, new.x - old.x, leg.age + 1, leg.iterations + 1)


def _products(sub: Problem, leg: Leg) -> Array:
    return leg.progress.tau * count(existing(sub), sub.c)


def _is_due(problem: Problem, sub: Problem, tol: Array | None, state: State, leg: Leg) -> Array:
    """Whether the iterate is worth finishing or, with smoothing, judging."""
    tau, gap, eps, products = leg.progress.tau, leg.progress.gap, sub.eps, _products(sub, leg)
    close = products <= eps**0.5 * leg.progress.cost
    if tol is not None:
        close |= (gap <= 0.5 * tol / sub.units.cost) & (state.phase != LEAST)
    settled = (leg.agreed & (tau <= state.tried_at / 10)) | (close & (tau <= state.tried_at / 100))
    due = (products == 0) | (settled & (leg.age >= _LEAST_STEPS))
    # With smoothing, LEAST also has to tell which slacks can never open, and that takes all of its digits.
    due = jnp.where(problem.smooth & (state.phase == LEAST), tau <= eps, due)
    return jnp.where(sub.smooth, (gap <= eps**0.5 * (products + leg.progress.cost)) | (products == 0), due)


def _is_stuck(sub: Problem, leg: Leg) -> Array:
    progress, products = leg.progress, _products(sub, leg)
    spent = (products <= sub.eps * progress.cost) | (progress.tau <= sub.eps**3)
    if sub.tau is not None:
        spent |= progress.tau <= 2 * sub.tau
    return spent | (progress.length < _SHORT) | ~progress.converged


def _judge(sub: Problem, tol: Array | None, leg: Leg, finishing: Array, settings: Settings) -> Candidate:
    """The better of the iterate and its finish."""
    point = leg.walk.point
    side = side_of(sub, leg.active & existing(sub) & ~sub.smooth, point.s)

    def with_finish(iterate: Candidate) -> Candidate:
        finished = candidate.of_finish(
            sub, finish(sub, point.x, point.y, side, finishing, fixed=settings.fixed), point.s, tol
        )
        return choose(iterate.beats(finished), iterate, finished)

    return when(finishing, with_finish, candidate.of_iterate(sub, point, side, tol))


def _keep_score(state: State, found: Candidate, stuck: Array) -> State:
    best = choose(found.beats(state.best) & (state.phase != LEAST), found, state.best)
    score = jnp.where(
        found.grade == PASSING, jnp.minimum(found.verdict.score, 1) * found.verdict.error, found.verdict.score
    )
    improved = (score < 0.5 * state.record) & (state.best.grade > PASSING)
    idle = jnp.where(improved, 0, state.idle + (stuck | (best.grade == PASSING)).astype(jnp.int32))
    return state._replace(best=best, record=jnp.where(improved, score, state.record), idle=idle)


def _next_phase(problem: Problem, sub: Problem, state: State, found: Candidate, settings: Settings) -> State:
    leg, best, least = state.leg, state.best, state.phase == LEAST
    passing = ~least & (best.grade <= PASSING)
    stalled = state.idle >= jnp.where(passing, 2, _PATIENCE)
    solved = ~least & (best.exact | (passing & stalled))
    unbounded = ~least & ~passing & is_recession(sub, leg.move)
    out_of_steps = leg.iterations >= settings.steps

    # A stall may mean a conflict or, with smoothing, that the constraints leave no interior.
    cold_again = state.warm & ~passing
    to_least = (
        (state.phase == DIRECT) & ~passing & ~cold_again & (leg.progress.conflict | stalled) & jnp.any(problem.hard)
    )
    least_done = least & (found.exact | stalled)
    finished = solved | unbounded | out_of_steps | (stalled & ~(least | to_least | cold_again))

    reason = jnp.where(out_of_steps, Reason.ITERATIONS.value, jnp.int32(Reason.PRECISION))
    trusted = leg.progress.converged & (state.reason != Reason.INNER_SOLVES.value)
    state = state._replace(unbounded=unbounded, reason=jnp.where(trusted, reason, Reason.INNER_SOLVES.value))
    state = when(least_done & ~finished, lambda state: _leave_least(problem, sub, state, found), state)
    state = state._replace(phase=jnp.where(finished, FINISHED, jnp.where(to_least, LEAST, state.phase)))
    return choose(to_least | least_done | cold_again, _afresh(state), state._replace(warm=jnp.array(False)))


def _leave_least(problem: Problem, sub: Problem, state: State, found: Candidate) -> State:
    """Go on to SHIFTED, unless a row that had too much weight is violated."""
    conflict = phases.conflict_of(problem, sub, found, state.leg.walk.point, state.floor)
    floor, walk = phases.lowered_floor(problem, state.floor, conflict.u), state.leg.walk
    shifted = state._replace(
        leg=state.leg._replace(walk=walk._replace(point=walk.point._replace(x=found.x))),
        phase=jnp.full_like(state.phase, SHIFTED),
        conflict=conflict,
        best=state.best._replace(grade=jnp.where(jnp.any(conflict.u != 0), ABSENT, state.best.grade)),
    )
    return choose(floor < state.floor, state._replace(floor=floor), shifted)


def _afresh(state: State) -> State:
    far = jnp.full_like(state.record, jnp.inf)
    leg = state.leg._replace(age=0 * state.leg.age)
    return state._replace(leg=leg, warm=jnp.array(False), tried_at=far, record=far, idle=0 * state.idle)
