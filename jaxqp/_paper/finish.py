"""The polish after Algorithm 1: the long-step method's last two modes, with no steps to fall back on."""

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
from jaxqp._method.state import DIRECT, DONE, EXACT, LEAST, POLISH, PROBE, State, Trial, Turn
from jaxqp._vectors import ratio, total

_TRIES, _TURNS = 8, 28
"""The most faces in each phase, and the most turns in all."""


def finish(data: Data, tol: Array | None, guess: Any, fault: Array, input_eps: float) -> Result:
    scaled = equilibrate(data.Q, data.C)
    p, convex = normalise(data, scaled, input_eps), convexity.is_convex(scaled)
    s = first_state(p, guess, (fault == 0) & convex)
    s = s._replace(mode=jnp.where(s.mode == POLISH, POLISH, DONE), trial=s.trial._replace(tries=jnp.int32(_TRIES)))
    s = loop.run(loop.Method({POLISH: polish, PROBE: probe}, 0, _TURNS, _onward), p, tol, s)
    return result(data, p, tol, s, fault, convex, 0)


def _onward(t: Turn) -> State:
    """Each phase is a polish from the guess, less the part of its y that the conflict explains."""

    def guessed_again() -> State:
        s, iterate = phases.begun(t, POLISH), t.s.path.iterate
        force, guess = s.phase.force[t.p.n :], jnp.where(t.s.phase.name == DIRECT, iterate.y, s.scale.y)
        y = jnp.where(s.phase.name == LEAST, 0, guess - force * ratio(total(guess * force), total(force * force)))
        side = barrier.side_of(phases.subproblem(t.whole, s.phase), s.path.active, iterate.s)
        trial, path = (
            Trial(iterate.x, y, side, jnp.int32(_TRIES), jnp.array(False)),
            s.path._replace(iterate=iterate._replace(y=y)),
        )
        return s._replace(scale=s.scale._replace(y=guess), path=path, trial=trial)

    return when(len(t.p.softness) > 0 and phases.is_due(t, t.s.best.grade == EXACT), guessed_again, t.s, costly=True)
