"""The long-step method as one flat loop.

A start, a Newton step and a polish solve the same quasi-definite system. They differ in its two diagonals and in the
right side, so they are modes of one turn, and the program factors, solves and judges in one place each.
"""

from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxqp._control import amend, anywhere, batch_first, choose, loop, times, when
from jaxqp._engine.constants import (
    DIRECTIONS,
    FAR,
    FINAL_TRIES,
    FINE_ROWS,
    INEXACT,
    NEGLIGIBLE,
    NEWTON_DIRECTIONS,
    NOISE,
    PATH_POWER,
    PLAINLY,
    POLISH_TRIES,
    PROBE_SHARE,
    RANGE_POWER,
    SPENT_STALLS,
    STALLS,
    START_DIRECTIONS,
    ULPS,
    WARM_STEPS,
)
from jaxqp._engine.jax import barrier, certify, newton, phases, polish, probe, recession, residuals, start
from jaxqp._engine.jax.linear import refinement
from jaxqp._engine.jax.linear.refinement import Answer, Factored, Kkt
from jaxqp._engine.jax.problem import Problem
from jaxqp._engine.jax.state import (
    ABSENT,
    DIRECT,
    DONE,
    EXACT,
    FAILING,
    LEAST,
    NEWTON,
    OPEN,
    PASSING,
    POLISH,
    PROBE,
    REFINE,
    START,
    Candidate,
    Evaluation,
    Iterate,
    Path,
    Phase,
    Point,
    Scale,
    State,
    Trial,
)
from jaxqp._inputs.guess import Guess
from jaxqp._inputs.options import Settings
from jaxqp._sharding import varying
from jaxqp._vectors import is_finite, join, largest, ratio

T = TypeVar("T")


class Mode(NamedTuple):
    """What this turn does. The probe is none of the three."""

    starting: Array | bool
    stepping: Array | bool
    polishing: Array

    def pick(self, starting: T, stepping: T, otherwise: T) -> T:
        return choose(self.starting, starting, choose(self.stepping, stepping, otherwise))


class Pass(NamedTuple):
    """What the first solve of a turn leaves for the second, and the second for the update."""

    x: Array
    y: Array
    at: Evaluation
    """The evaluation that the solve began with."""
    answer: Answer
    as_one: certify.AsOne
    direction: newton.Direction


class Judged(NamedTuple):
    side: Array
    certificate: certify.Certificate
    grade: Array
    error: Array
    better: Array
    """Whether the point is the best so far."""
    finished: Array
    """Whether no turn could improve on it."""
    inflated: Array
    """Whether it holds only by its huge terms."""


def run(whole: Problem, tol: Array | None, state: State, settings: Settings) -> State:
    def in_step(_: Array, s: State) -> State:
        """A turn costs a batch what its dearest mode does. So a polish waits while the cheap opening goes on."""
        waiting = bool(settings.opening) and (s.mode == POLISH) & anywhere(s.mode == OPEN)
        after = turn(whole, tol, choose(waiting, s._replace(mode=jnp.int32(DONE)), s), settings)[0]
        return choose(waiting, after._replace(mode=s.mode, shift=s.shift), after)

    return loop(is_running, in_step, batch_first(state), settings.turns, fixed=settings.fixed)


def is_running(state: State) -> Array:
    return state.mode != DONE


def turn(whole: Problem, tol: Array | None, s: State, settings: Settings) -> tuple[State, Array]:
    """The state after one turn, and the length of its Newton step. A solve that is done stays as it is."""
    p, mode = phases.subproblem(whole, s.phase), _mode_of(s, settings)
    system = _factor(p, s, mode)
    solved = _solve_twice(p, s, mode, system, settings)
    # A factorisation that fails costs one turn, and the next has a larger shift.
    shift, done = refinement.next_shift(s.shift, system.factor.sound), jnp.where(system.factor.sound, s.mode, DONE)
    started, stepped = (False if settings.polish_only else done == name for name in (START, NEWTON))
    polished, refined = done == POLISH, done == REFINE

    iterate, step = newton.moved(p, s.path, solved.direction), jnp.minimum(*solved.direction.steps)
    x = jnp.clip(choose(mode.stepping, iterate.x, solved.x), p.lb, p.ub)
    y = mode.pick(jnp.where(p.equal[p.n :], solved.y, 0), iterate.y, polish.admissible(p, s.trial.side, solved.y))
    x, y = choose(s.mode == PROBE, system.kkt.parts(solved.answer.v), (x, jnp.clip(y, -p.cap, p.cap)))
    at = residuals.evaluate(_moderated(p, mode), x, y, s.scale.length)
    path, due = newton.advance(p, s.path, iterate, step, at)
    conflict = (s.phase.name == DIRECT) & phases.shows_conflict(p, at, path.length)
    failed = (path.stalls > STALLS) | ~is_finite(path.tau) | conflict
    side = polish.corrected(p, s.trial.side, solved.at)
    settled = jnp.all(side == s.trial.side)

    judging = polished | refined | stepped & (failed | _may_be_kept(p, tol, s, path, settings))
    judged = when(
        judging,
        lambda: _judge(p, tol, s, mode, at, iterate, solved, settled, judging),
        _unjudged(s.best),
        fixed=settings.fixed,
    )
    point = Point(at.x, at.y, at.slope, at.position, at.slope_terms, at.row_terms)
    found = Candidate(point, judged.side, None if p.smoothing is None else iterate.s, *judged[1:4])
    s = s._replace(best=choose(judged.better, found, s.best))
    after = amend(
        s,
        (stepped, _stepped(whole, p, s, path, due, failed, judged, settings)),
        (polished, _polished(p, s, solved, at, side, settled, judged, settings)),
        (refined, _refined(p, s, solved, at, side, judged)),
        (done == PROBE, _probed(p, s, system, solved, at)),
        *[(done == OPEN, _opened(p, s, solved, at, side, settled, settings))] if settings.opening else [],
    )
    moved = stepped | polished
    unbounded = moved & ~judged.finished
    unbounded &= not settings.boxed and recession.is_ray(p, solved.answer.v[: p.n], s.scale.length)
    after = after._replace(
        mode=jnp.where(unbounded, DONE, after.mode),
        shift=shift,
        unbounded=s.unbounded | unbounded,
        converged=s.converged & (solved.answer.converged | ~(started | moved)),
    )

    ended = moved & _needs_another_phase(tol, after, settings) if len(whole.softness) else False

    def at_either_end() -> State:
        return amend(
            after, (started, _started(p, after, solved, at)), (ended, _next_phase(whole, p, tol, after, settings))
        )

    return when(started | ended, at_either_end, after, fixed=settings.fixed), step


def _mode_of(s: State, settings: Settings) -> Mode:
    """A solve that only polishes is known to take no step, which keeps the steps out of its program."""
    starting, stepping = (False if settings.polish_only else s.mode == mode for mode in (START, NEWTON))
    return Mode(starting, stepping, (s.mode == OPEN) | (s.mode == POLISH) | (s.mode == REFINE))


def _moderated(p: Problem, mode: Mode) -> Problem:
    """The start and the steps do not see the whole of a huge cost."""
    limit = _moderate(p)
    return p._replace(c=choose(mode.starting | mode.stepping, jnp.clip(p.c, -limit, limit), p.c))


def _moderate(p: Problem) -> float:
    return float(jnp.finfo(p.c.dtype).max) ** RANGE_POWER


def _factor(p: Problem, s: State, mode: Mode) -> Factored:
    on_path = newton.diagonals(p, s.path)
    on_face = choose(p.smooth, on_path, polish.diagonals(p, jnp.where(s.mode == PROBE, s.best.side, s.trial.side)))
    kkt = Kkt(p.Q, p.curvature, p.diagonal, p.C, *mode.pick(start.diagonals(p), on_path, on_face), p.input_eps)
    stiffness = newton.stiffness(p, s.scale, s.path)
    stiffness = mode.pick(start.stiffness(p), stiffness, kkt.typical_curvature(default=stiffness))
    floating = certify.floating(p, s.scale) & (s.mode != PROBE)
    return refinement.factor(kkt, stiffness, floating, s.shift, jnp.where(s.mode == REFINE, FINE_ROWS, 1))


def _solve_twice(p: Problem, s: State, mode: Mode, system: Factored, settings: Settings) -> Pass:
    """START meets the rows and then descends. NEWTON predicts and then corrects. POLISH solves and then refines."""
    path, side, starting, polishing = s.path, s.trial.side, mode.starting, mode.polishing

    def one(k: Array, last: Pass) -> Pass:
        at, second = residuals.evaluate(_moderated(p, mode), last.x, last.y, s.scale.length), k == 1
        aim = newton.aim(p, path, at, last.direction)
        b = mode.pick(
            start.right_side(p, at, second), newton.right_side(p, path, at, aim), polish.right_side(p, side, at)
        )
        own_terms = at.slope_terms - jnp.where(p.c == 0, at.floor, 0)
        rounding = jnp.where(starting | (s.mode == REFINE), 0, p.eps * join(own_terms, at.row_terms))
        allowed = choose(mode.stepping, rounding + INEXACT * newton.spacing(p, s.scale, path) * system.units, rounding)
        most = jnp.where(mode.stepping, jnp.where(second, NEWTON_DIRECTIONS, 1), DIRECTIONS)
        most = jnp.where(starting, START_DIRECTIONS, most)
        most = jnp.where(s.mode == OPEN, jnp.where(second, 0, 1), most)
        probing = (probe.right_side(system), PROBE_SHARE * system.units, jnp.where(second, DIRECTIONS, 0))
        b, allowed, most = choose(s.mode == PROBE, probing, (b, allowed, most))
        answer = refinement.solve(system, b, allowed, jnp.where(is_running(s), most, 0), fixed=settings.fixed)
        # Dependent rows that disagree drive y along their null direction, which shows the row to release. If they
        # disagree only by the input's rounding, y stays.
        as_one, of_rows = certify.as_one_equation(p, at, answer, system)
        rounded = of_rows & as_one.rows_agree(p)
        drift = join(jnp.zeros_like(p.c), jnp.where(rounded, answer.null[p.n :], 0))
        v = refinement.without(system, answer.v, jnp.where(s.mode == PROBE, answer.null, drift))
        x, y = polish.moved(last.x, last.y, v)
        x = jnp.where(polishing | (starting & ~second), x, last.x)
        y = jnp.where(polishing | (starting & second), y, last.y)
        y = jnp.where(polishing & polish.is_exact_fit(p, side, at, y), 0, y)
        direction = last.direction
        if not settings.polish_only:
            direction = newton.direction(p, path, aim, v, direction, second)
        return Pass(x, y, at, answer._replace(v=v), as_one, direction)

    x, y = mode.pick((p.origin, jnp.zeros_like(s.trial.y)), path.iterate[:2], polish.first_point(p, s.trial))
    # The first solve reads only the point and the direction. The rest has only to have the right shapes.
    at = Evaluation(x, y, x, x, x, y, x, y, x, y, s.shift)
    answer = Answer(side, side, side, polishing, polishing, polishing)
    first = Pass(x, y, at, answer, certify.AsOne(*[s.shift] * 4), newton.no_direction(path.iterate))
    return times(2, one, varying(first, s))


def _may_be_kept(p: Problem, tol: Array | None, s: State, path: Path, settings: Settings) -> Array:
    """An iterate can pass only if there is smoothing or a tol. Otherwise it matters only as the best of a failure."""
    near = False if tol is None else jnp.sum(path.iterate.s * path.iterate.z) * p.units.cost <= FAR * tol
    return p.smooth | near | (path.stalls > 0) | (s.steps + 1 >= settings.steps)


def _judge(
    p: Problem,
    tol: Array | None,
    s: State,
    mode: Mode,
    at: Evaluation,
    iterate: Iterate,
    solved: Pass,
    settled: Array,
    wanted: Array,
) -> Judged:
    polishing, least, r = mode.polishing, s.phase.name == LEAST, residuals.on_face(p, at)
    if p.smoothing is not None:
        r = choose(p.smooth, residuals.on_path(p, at, iterate, p.smoothing), r)
    verdict = certify.judge(p, at, r, solved.answer.left, solved.as_one, s.scale, tol)
    # The aim is the working precision. A loss of rank leaves only the input's.
    holds = jnp.where(
        p.smooth, verdict.error <= p.input_eps ** (PATH_POWER - 1) / NOISE, polishing & (verdict.error <= 1)
    )
    at_best = jnp.where(
        p.smooth, (s.best.grade == EXACT) & (verdict.error > s.best.error / 2), settled & solved.answer.singular
    )
    finished = holds & (verdict.sharp | at_best)
    # Where the steps stall on a point that meets every equation, it counts even if no polish can confirm its face.
    reached = verdict.sharp & (s.path.stalls > 0) & (polishing | (p.dearest <= _moderate(p)))
    passing = jnp.where(least, holds, (verdict.score <= 1) & (holds | reached | (tol is not None)))
    grade = jnp.where(
        passing,
        jnp.where(finished | p.smooth & holds, EXACT, PASSING),
        jnp.where(verdict.score < jnp.inf, FAILING, ABSENT),
    ).astype(jnp.int32)
    error = jnp.where(passing, verdict.error, jnp.where(least, verdict.certificate.gap, verdict.score))
    finished &= passing | (verdict.sharp & (tol is not None))
    side = choose(
        mode.stepping,
        barrier.side_of(p, s.path.active & ~p.smooth, iterate.s),
        polish.as_reached(p, s.trial.side, at),
    )
    # The errors of two points that both hold to rounding are noise, and then the refined one is the better.
    preferred = ((error <= s.best.error) | ((s.mode == REFINE) & finished)) & (grade != ABSENT)
    better = (grade < s.best.grade) | ((grade == s.best.grade) & preferred)
    grade = jnp.where(wanted, grade, ABSENT)
    return Judged(side, verdict.certificate, grade, error, wanted & better, wanted & finished, holds & ~passing)


def _unjudged(best: Candidate) -> Judged:
    """Nothing reads the face, the certificate or the error of such a point."""
    no = jnp.array(False)
    return Judged(best.side, best.certificate, jnp.int32(ABSENT), best.error, no, no, no)


def _opened(
    p: Problem, s: State, solved: Pass, at: Evaluation, side: Array, settled: Array, settings: Settings
) -> State:
    """Plain solves look for the face. A polish refines one that stays. If hard rows conflict, the steps begin."""
    length, steps = largest(jnp.abs(solved.x - p.origin)), s.steps + 1
    rows = polish.right_side(p, s.trial.side, solved.at)[p.n :]
    missed = largest(jnp.where(jnp.abs(s.trial.side[p.n :]) == 1, jnp.abs(rows), 0))
    clashing = ~(missed <= PLAINLY * length)
    yielding = jnp.any((jnp.abs(s.trial.side[p.n :]) == 1) & (p.cap < jnp.inf))
    side = polish.one_yields(p, s.trial.side, side, solved.at, clashing)
    # Equalities that are far out of the box's reach show on the first face. Later ones are seldom worth the test.
    unreachable = (s.steps == 0) & phases.shows_conflict(p, at, length)
    giving_up, last = (s.trial.tries == 1) | (clashing & ~yielding) | unreachable, steps >= settings.steps
    tries = jnp.where(settled, POLISH_TRIES, jnp.where(last, 1, s.trial.tries - 1))
    return s._replace(
        mode=jnp.where(settled | last, POLISH, jnp.where(giving_up, START, s.mode)),
        scale=s.scale._replace(length=jnp.where(settled & (length > 0), length, s.scale.length)),
        trial=Trial(solved.x, solved.y, polish.rationed(p, s.trial.side, side, solved.at), tries),
        steps=steps,
    )


def _started(p: Problem, s: State, solved: Pass, at: Evaluation) -> State:
    scale, path = start.cold(p, solved.at, solved.answer.v[: p.n], at.y, at.Cy)
    return s._replace(mode=jnp.int32(NEWTON), scale=scale, path=path, warm=jnp.array(False))


def _stepped(
    whole: Problem, p: Problem, s: State, path: Path, due: Array, failed: Array, judged: Judged, settings: Settings
) -> State:
    iterate, finished, last = path.iterate, judged.finished, s.steps + 1 >= settings.steps
    due |= (judged.grade == PASSING) | last
    if whole.smoothing is not None:
        # LEAST then also has to tell which slacks can never open, and that takes all of its digits.
        deep = (path.tau <= p.eps * s.scale.length * s.scale.slope) | (path.stalls > 0)
        due = jnp.where(whole.smooth, (s.phase.name == LEAST) & deep, due)
    mode = jnp.where(finished | failed, PROBE, jnp.where(due, POLISH, jnp.where(last, PROBE, NEWTON)))
    mode = jnp.where(s.warm & ~finished & ~last & (failed | (path.age >= WARM_STEPS)), START, mode)
    trial = Trial(iterate.x, iterate.y, barrier.side_of(p, path.active, iterate.s), jnp.int32(POLISH_TRIES))
    path = path._replace(polished_at=jnp.where(due, path.tau, path.polished_at))
    return s._replace(mode=mode.astype(jnp.int32), path=path, trial=trial, steps=s.steps + 1)


def _polished(
    p: Problem, s: State, solved: Pass, at: Evaluation, side: Array, settled: Array, judged: Judged, settings: Settings
) -> State:
    tries, path, finished, inflated = s.trial.tries - 1, s.path, judged.finished, judged.inflated
    hopeless = settled & solved.answer.singular & ~solved.as_one.rows_agree(p)
    giving_up = (tries == 0) | hopeless
    # A point that meets the user's tol is worth few more attempts at an exact one.
    spent = jnp.where(giving_up & (s.best.grade == PASSING) & (s.best.error > 1), SPENT_STALLS, 0)
    path = path._replace(stalls=path.stalls + spent.astype(jnp.int32))
    fallback = jnp.where(
        (s.steps >= settings.steps) | (path.stalls > STALLS), PROBE, jnp.where(path.age == 0, START, NEWTON)
    )
    # One more turn may meet a tol that was just missed, or find multipliers that do not cancel.
    short, cancelling = s.best.grade > PASSING, _cancels(p, s, at)
    mode = jnp.where(finished, jnp.where(short | cancelling, REFINE, PROBE), jnp.where(giving_up, fallback, POLISH))
    y, side = jnp.where(jnp.where(finished, ~short, inflated), 0, solved.y), jnp.where(finished, s.trial.side, side)
    return s._replace(mode=mode.astype(jnp.int32), path=path, trial=Trial(solved.x, y, side, tries))


def _refined(p: Problem, s: State, solved: Pass, at: Evaluation, side: Array, judged: Judged) -> State:
    """If the multipliers no longer cancel and the point no longer holds, their rounding had hidden its error."""
    exposed = (s.best.grade == EXACT) & ~judged.finished & ~_cancels(p, s, at)
    return s._replace(
        mode=jnp.where(exposed, POLISH, jnp.int32(PROBE)),
        trial=Trial(solved.x, solved.y, side, jnp.int32(POLISH_TRIES)),
        best=s.best._replace(grade=jnp.where(exposed, PASSING, s.best.grade)),
    )


def _cancels(p: Problem, s: State, at: Evaluation) -> Array:
    return (certify.cancellation(p, at) > FAR * p.input_eps) & (s.phase.name != LEAST)


def _probed(p: Problem, s: State, system: Factored, solved: Pass, at: Evaluation) -> State:
    regular, dependent = probe.findings(p, system, solved.answer, at, s.best)
    return s._replace(mode=jnp.int32(DONE), regular=regular, dependent=dependent)


def _needs_another_phase(tol: Array | None, s: State, settings: Settings) -> Array:
    ended = (s.mode == PROBE) & ((s.steps < settings.steps) | settings.polish_only)
    answered = s.best.grade <= (EXACT if settings.polish_only else PASSING)
    if tol is not None:
        answered |= s.best.certificate.excess <= NEGLIGIBLE * tol
    return ended & ((s.phase.name == LEAST) | ((s.phase.name == DIRECT) & ~answered & (s.phase.floor > 0)))


def _next_phase(whole: Problem, p: Problem, tol: Array | None, s: State, settings: Settings) -> State:
    phase = phases.following(whole, p, s.phase, s.best, s.path, tol)
    s = _guessed_again(whole, phase, s) if settings.polish_only else s
    mode = jnp.int32(POLISH if settings.polish_only else START)
    return s._replace(mode=mode, phase=phase, best=s.best._replace(grade=jnp.int32(ABSENT)))


def _guessed_again(whole: Problem, phase: Phase, s: State) -> State:
    """Without steps, each phase is a polish from the guess, less the part of its y that the conflict explains."""
    iterate, force = s.path.iterate, phase.force[whole.n :]
    guess = jnp.where(s.phase.name == DIRECT, iterate.y, s.scale.y)
    y = jnp.where(phase.name == LEAST, 0, guess - force * ratio(jnp.sum(guess * force), jnp.sum(force * force)))
    side = barrier.side_of(phases.subproblem(whole, phase), s.path.active, iterate.s)
    return s._replace(
        scale=s.scale._replace(y=guess),
        path=s.path._replace(iterate=iterate._replace(y=y)),
        trial=Trial(iterate.x, y, side, jnp.int32(FINAL_TRIES)),
    )


def first_state(whole: Problem, guess: Guess | None, wanted: Array, opens: Array | None, settings: Settings) -> State:
    """`opens` is whether a solve without a guess begins with a polish of the empty face."""
    x, y, one, no = whole.origin, jnp.zeros_like(whole.softness), jnp.ones_like(whole.curvature), jnp.array(False)
    both = jnp.ones_like(barrier.limits(whole))
    scale, path = Scale(one, one, y), start.first_path(Iterate(x, y, both, jnp.zeros_like(both)), one, one)
    mode = jnp.int32(START)
    if guess is not None:
        scale, path = choose(guess.usable, start.warm(whole, *guess[:3]), (scale, path))
        mode = jnp.where(guess.usable, jnp.where(whole.smooth, NEWTON, POLISH), START)
        x, y = choose(guess.usable, guess[:2], (x, y))
    tries = jnp.int32(FINAL_TRIES if settings.polish_only else POLISH_TRIES)
    if opens is not None:
        mode, tries = choose(opens & (mode == START) & ~whole.smooth, (OPEN, settings.opening), (mode, tries))
    side = barrier.side_of(whole, path.active, path.iterate.s)
    at = Point(x, y, *map(jnp.zeros_like, (x, y, x, y)))
    certificate = certify.Certificate(one * jnp.inf, one * jnp.inf, one * jnp.inf, 0 * one, 0 * one)
    return State(
        mode=jnp.where(wanted, mode, DONE).astype(jnp.int32),
        phase=phases.first_phase(whole),
        scale=scale,
        path=path,
        trial=Trial(x, y, side, tries),
        best=Candidate(
            at, side, None if whole.smoothing is None else both, certificate, jnp.int32(ABSENT), one * jnp.inf
        ),
        shift=one * ULPS * whole.eps,
        steps=jnp.int32(0),
        warm=no if guess is None else guess.usable,
        unbounded=no,
        regular=no,
        dependent=jnp.zeros_like(whole.empty),
        converged=~no,
    )
