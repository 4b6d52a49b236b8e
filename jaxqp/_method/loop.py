"""The long-step method as one flat loop.

A start, a Newton step, a polish and the probe solve the same quasi-definite system. They differ in its two diagonals
and in the right side, so they are modes of one turn, and the program factors, solves and judges in one place each.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqp._control import anywhere, choose, earliest, loop, per_problem, postponed, reusing, switch, times
from jaxqp._method import certify, grading, log, phases, recession, residuals
from jaxqp._method.linear import refinement
from jaxqp._method.linear.refinement import Factored, Tuning
from jaxqp._method.problem import Problem
from jaxqp._method.state import Mode, Pass, State, Turn, first_pass
from jaxqp._target import target


class Method(NamedTuple):
    """The long-step method has all four modes. The polish after Algorithm 1 has the last two."""

    modes: Mapping[Any, Any]
    steps: int
    turns: int
    onward: Callable[[Turn], State]
    """The state with which the next phase begins, if one is due."""

    def of(self, name: str, *args: Any) -> dict[Any, Callable[[], Any]]:
        """Each mode's function of that name, ready to be called. Modes may share one."""
        ready = functools.cache(lambda function: functools.partial(function, *args))
        return {code: ready(getattr(mode, name)) for code, mode in self.modes.items()}


def run(method: Method, whole: Problem, tol: Array | None, state: State) -> State:
    def is_running(s: State) -> Array:
        return (s.mode != Mode.DONE) & (s.turns < method.turns)

    def next_mode(s: State) -> Array:
        return earliest(jnp.where(is_running(s), s.mode, Mode.DONE))

    def factor_and_turn(_: Array, s: State) -> State:
        # A problem that has to start over would hold up those that are nearly done.
        s = s._replace(mode=jnp.where(postponed((s.mode == Mode.START) & (s.turns > 0)), Mode.DONE, s.mode))
        mode, p, face = next_mode(s), phases.subproblem(whole, s.phase), s.trial.side
        matrix = switch(mode, method.of("matrix", p, s))
        system = refinement.factor(p, matrix, s.tuning)
        plain = ~s.trial.refining & ~jnp.any(matrix.floating) & ~p.smooth & (s.tuning.shift == s.tuning.least_shift)
        fit = (mode == Mode.POLISH) & plain & system.factor.sound

        def turn(system: Factored, s: State) -> State:
            return _turn(method, whole, tol, s, system, next_mode(s), is_running(s))

        def serves(s: State) -> Array:
            """Whether only the probes of the faces that were just factored are left."""
            same = fit & (s.mode == Mode.PROBE) & ~s.tuning.coarse & jnp.all(s.best.side == face)
            return anywhere(is_running(s)) & ~anywhere(is_running(s) & ~same)

        return reusing(system, turn, serves, s)

    return loop(is_running, factor_and_turn, per_problem(state), method.turns if target().static else 2**31 - 1)


def _turn(
    method: Method, whole: Problem, tol: Array | None, s: State, system: Factored, mode: Array, running: Array
) -> State:
    """A problem that is done, or waits for its own mode, stays as it is. A factorisation that fails costs a turn."""
    own, sound = running & (s.mode == mode), system.factor.sound
    s = s._replace(tuning=choose(own, s.tuning.after_factor(sound), s.tuning), turns=s.turns + own.astype(jnp.int32))
    t = Turn(whole, phases.subproblem(whole, s.phase), tol, method.steps, system, running := own & sound, s)
    work = _solve_twice(method, mode, t)

    s, claim = switch(mode, method.of("advance", t, work), (s, grading.no_claim(work)), running)
    at = residuals.evaluated(t.p, claim.x, claim.y, s.scale.length, work.at, running)
    t = t._replace(s=s._replace(at=at))
    s, judged = grading.judge(t, work, claim, running & claim.wanted)
    s = switch(mode, method.of("decide", t._replace(s=s), work, claim, judged), s, running)

    moved = running & (mode != Mode.START) & (mode != Mode.PROBE)
    unbounded, ray = recession.ray(t.p, s, work, moved, judged.finished)
    s = choose(unbounded, s._replace(mode=Mode.DONE, unbounded=unbounded, log=log.with_ray(whole, s.log, ray)), s)
    s = s._replace(tuning=_retuned(whole, s, work, mode, running, moved))
    return method.onward(t._replace(s=s, running=moved & (s.mode == Mode.PROBE)))


def _retuned(whole: Problem, s: State, work: Pass, mode: Array, running: Array, moved: Array) -> Tuning:
    goes_on = moved & ((s.mode == Mode.POLISH) | (s.mode == mode)) & ~work.answer.singular
    tuning = choose(goes_on, s.tuning.after_solve(*work.unmet), s.tuning)
    # The probe of a nearly convex Q is to show whether this very face needs a shift.
    shift = jnp.where(moved & (s.mode == Mode.PROBE) & whole.nearly_convex, tuning.least_shift, tuning.shift)
    return tuning._replace(
        shift=shift, failed=tuning.failed | (running & (mode != Mode.PROBE) & ~work.answer.converged)
    )


def _solve_twice(method: Method, mode: Array, t: Turn) -> Pass:
    """A start meets the rows and then descends. A step predicts and then corrects. A polish solves and then refines."""

    def one(k: Array, work: Pass) -> Pass:
        work = work._replace(at=residuals.evaluated(t.p, work.x, work.y, t.s.scale.length, work.at, t.running))
        work = switch(mode, method.of("request", t, work, k == 1), work)
        b, allowed, most = work.request
        answer = refinement.solve(t.system, b, allowed, jnp.where(t.running, most, 0))
        work = work._replace(answer=answer, unmet=certify.unmet(t, work.at, answer))
        return switch(mode, method.of("take", t, work, k == 1), work)

    return times(2, one, first_pass(t.s, *switch(mode, method.of("first_point", t))))
