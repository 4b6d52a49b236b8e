"""The JAX engine's *solve*: from raw data to the point, its face, the certificate and the status."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqp._certificate import Certificate
from jaxqp._engine.constants import NOISE, OPENING_TRIES
from jaxqp._engine.jax import barrier, certify, loop, phases
from jaxqp._engine.jax.convexity import is_convex
from jaxqp._engine.jax.linear import layouts
from jaxqp._engine.jax.problem import Problem
from jaxqp._engine.jax.scaling import Equilibrated, equilibrate, normalise, opaque
from jaxqp._engine.jax.state import ABSENT, EXACT, LEAST, PASSING, State
from jaxqp._engine.result import LOWER, UPPER, Result, Root
from jaxqp._inputs.data import Data
from jaxqp._inputs.guess import Guess
from jaxqp._inputs.masks import with_masks
from jaxqp._inputs.options import Settings
from jaxqp._inputs.validity import clean, is_valid
from jaxqp._sharding import varying
from jaxqp._status import Reason, Status
from jaxqp._vectors import clamp, is_finite, join, norm


def prepare(data: Data, tol: Array | None, valid: Array, input_eps: float) -> tuple[Data, Equilibrated, Problem, Array]:
    """Clean data, its scaled matrices, the scaled problem, and a status that is `INACCURATE` if there is work to do."""
    data = with_masks(data)
    # Without this, XLA would run the set-up of constant data while it compiles, and far more slowly.
    (Q, C), (c, rest) = opaque(data.Q, data.C), lax.optimization_barrier(varying((data.c, data[3:]), data))
    data = varying(Data(Q, c, C, *rest), (data, tol, valid))
    valid, data = valid & is_valid(data, tol), clean(data)
    scaled = equilibrate(data.Q, data.C)
    status = jnp.where(is_convex(scaled), jnp.int32(Status.INACCURATE), Status.NOT_CONVEX.value)
    return data, scaled, normalise(data, scaled, input_eps), jnp.where(valid, status, Status.INVALID_INPUT.value)


@functools.partial(jax.jit, static_argnames=("settings", "input_eps"))
def solve(
    data: Data, tol: Array | None, guess: Guess | None, valid: Array, settings: Settings, input_eps: float
) -> Result:
    data, scaled, problem, status = prepare(varying(data, guess), tol, valid, input_eps)
    wanted = status == Status.INACCURATE.value
    settings = settings._replace(opening=_opening(problem, settings))
    opens = is_convex(scaled, strictly=True) if settings.opening else None
    state = loop.run(
        problem, tol, loop.first_state(problem, _scaled(guess, problem), wanted, opens, settings), settings
    )
    certificate, outcome = _outcome(problem, tol, state)
    status = jnp.where(wanted, outcome, status)
    root, z_box, side, slacks = _point(data, problem, state)
    return Result(
        root, z_box, side, certificate, status, state.steps, _reason(state, status, settings), state.dependent, slacks
    )


def _opening(p: Problem, settings: Settings) -> int:
    """The most turns of the opening. A batch waits for its slowest opening, and then for its slowest steps.

    Most banded problems still gain, since a long horizon has few active limits. A dense program cannot afford the time
    to compile it, a static loop takes all of its turns anyway, and a user's own limit is better spent on steps.
    """
    if settings.opening is not None:
        return settings.opening
    return OPENING_TRIES if layouts.is_banded(p.Q, p.C) and not settings.fixed and settings.max_iter is None else 0


def _scaled(guess: Guess | None, p: Problem) -> Guess | None:
    if guess is None:
        return None
    x, y, z_box = guess.x / p.units.x, guess.y * (p.units.rows / p.units.cost), guess.z_box * (p.units.x / p.units.cost)
    return Guess(jnp.clip(x, p.lb, p.ub), y, z_box, guess.usable & jnp.all(is_finite(join(x, y, z_box))))


def _outcome(p: Problem, tol: Array | None, state: State) -> tuple[Certificate, Array]:
    best, phase = state.best, state.phase
    certificate, judged = phases.with_doubt(p, phase, best), (phase.name != LEAST) & (best.grade != ABSENT)
    success = judged & (best.grade <= PASSING) & (certify.score_of(certificate) <= 1)
    if tol is None:
        success, conflicting = success & (phase.doubt == 0), jnp.any(phase.u != 0)
    else:
        conflicting = norm(phase.u * p.units.rows) - certificate.excess > tol
        certificate = certificate._replace(gap_tol=tol, excess_tol=tol)
    status = jnp.where(success, conflicting.astype(jnp.int32), Status.INACCURATE.value)
    gap, excess, dual_residual = (jnp.where(judged, bound, jnp.inf) for bound in certificate[:3])
    certificate = certificate._replace(gap=gap, excess=excess, dual_residual=dual_residual)
    return jax.tree.map(clamp, certificate), jnp.where(state.unbounded, Status.UNBOUNDED.value, status)


def _reason(state: State, status: Array, settings: Settings) -> Array:
    limited = (state.steps >= settings.steps) | loop.is_running(state)
    failure: Any = jnp.where(limited, Reason.ITERATIONS.value, jnp.int32(Reason.PRECISION))
    failure = jnp.where(state.converged, failure, Reason.INNER_SOLVES.value)
    doubtful = (status < Status.INACCURATE.value) & ~((state.best.grade == EXACT) & state.regular)
    return jnp.where(status == Status.INACCURATE.value, failure, jnp.where(doubtful, Reason.DERIVATIVE.value, 0))


def _point(data: Data, p: Problem, state: State) -> tuple[Root, Array, Array, Array | None]:
    """The best point in the user's units: the root, z_box, the face and the barriers' slacks."""
    best, phase, units, n = state.best, state.phase, p.units, p.n
    multipliers, closed = phases.lifted(p, phase, best.at), phase.low == phase.high
    z_box, y = multipliers[:n], multipliers[n:]
    # A slope that is only rounding makes no multiplier, which would count in the gap with its bound's distance.
    real = p.smooth | ((best.grade != EXACT) & (jnp.abs(z_box) > NOISE * p.eps * best.at.slope_terms))
    pressing = jnp.where(real, p.downhill(best.at.x, -z_box) < jnp.inf, z_box * best.side[:n] > 0)
    z_box = jnp.where(closed[:n] | pressing, z_box, 0)

    # Where the last phase had equal limits, the user's limit that holds. Of two equal ones, that which is pressed on.
    at_upper = jnp.where(p.equal, join(z_box, jnp.where(phase.u != 0, phase.u, y)) > 0, phase.high >= p.high)
    side = jnp.where(closed & (jnp.abs(best.side) == 1), jnp.where(at_upper, UPPER, LOWER), best.side.astype(jnp.int32))
    x = jnp.where(best.at.x == p.lb, data.lb, jnp.where(best.at.x == p.ub, data.ub, best.at.x * units.x))
    cap = jnp.inf if data.penalty is None else data.penalty
    root = Root(jnp.clip(x, data.lb, data.ub), jnp.clip(y * (units.cost / units.rows), -cap, cap), phase.u * units.rows)
    slacks = None
    if best.s is not None:
        exists = p.smooth & barrier.existing(phases.subproblem(p, phase)) & (best.s > 0)
        slacks = jnp.where(
            exists, best.s * barrier.gather(p, units.x, units.rows, units.cost / units.rows)[None], jnp.inf
        )
        slacks = join(slacks[:, :n], jnp.full((2, p.equalities), jnp.inf, slacks.dtype), slacks[:, n:])
    return jax.tree.map(clamp, root), clamp(z_box * (units.cost / units.x)), side, slacks
