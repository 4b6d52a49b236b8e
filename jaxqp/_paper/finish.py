"""The polish after Algorithm 1: the long-step method's last two modes, with no steps to fall back on."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqp._control import when
from jaxqp._inputs.data import Data
from jaxqp._method import barrier, convexity, loop, phases
from jaxqp._method.modes import polish, probe
from jaxqp._method.result import Result
from jaxqp._method.scaling import equilibrate, normalise
from jaxqp._method.solve import first_state, result
from jaxqp._method.state import Grade, Mode, PhaseName, State, Trial, Turn
from jaxqp._vectors import ratio, total

_TRIES, _TURNS = 8, 28
"""The most faces in each phase, and the most turns in all."""


def finish(data: Data, tol: Array | None, guess: Any, fault: Array, input_eps: float) -> Result:
    scaled = equilibrate(data.Q, data.C)
    convex, nearly = convexity.is_convex(scaled, input_eps)
    p = normalise(data, scaled, input_eps)._replace(nearly_convex=nearly)
    s = first_state(p, guess, (fault == 0) & convex)
    s = s._replace(
        mode=jnp.where(s.mode == Mode.POLISH, Mode.POLISH, Mode.DONE), trial=s.trial._replace(tries=jnp.int32(_TRIES))
    )
    onward = functools.partial(_onward, s.path.iterate.y)
    s = loop.run(loop.Method({Mode.POLISH: polish, Mode.PROBE: probe}, 0, _TURNS, onward), p, tol, s)
    return result(data, p, tol, s, fault, convex, 0)


def _onward(guess: Array, t: Turn) -> State:
    """Each phase is a polish from the guess, less the part of its y that the conflict explains."""

    def guessed_again() -> State:
        s, (x, _, slacks, _) = phases.begun(t, Mode.POLISH), t.s.path.iterate
        force = s.phase.force[t.p.n :]
        explained = force * ratio(total(guess * force), total(force * force))
        y = jnp.where(s.phase.name == PhaseName.LEAST, 0, guess - explained)
        side = barrier.side_of(phases.subproblem(t.whole, s.phase), s.path.active, slacks)
        # The multipliers that size the regularisation are this phase's own.
        path = s.path._replace(iterate=s.path.iterate._replace(y=y))
        return s._replace(path=path, trial=Trial.first(x, y, side, _TRIES, s.tuning.balance))

    return when(
        len(t.p.softness) > 0 and phases.is_due(t, t.s.best.grade == Grade.EXACT), guessed_again, t.s, costly=True
    )
