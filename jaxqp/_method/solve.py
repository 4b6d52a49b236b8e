"""The long-step method: from clean data to the point, its face, the certificate and the status."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqp._certificate import Certificate
from jaxqp._control import blank, choose, when
from jaxqp._inputs.data import Data
from jaxqp._inputs.guess import Guess
from jaxqp._method import barrier, certify, convexity, log, loop, opening, phases, residuals
from jaxqp._method.constants import NOISE, POLISH_TRIES, SPARE_TURNS
from jaxqp._method.linear.refinement import Tuning
from jaxqp._method.modes import newton, polish, probe, start
from jaxqp._method.problem import Problem
from jaxqp._method.result import LOWER, UPPER, Result, Root
from jaxqp._method.scaling import equilibrate, normalise
from jaxqp._method.state import Candidate, Evaluation, Grade, Iterate, Mode, PhaseName, Point, Scale, State, Trial, Turn
from jaxqp._status import Reason, Status
from jaxqp._target import target
from jaxqp._vectors import clamp, is_finite, join, norm


def solve(
    data: Data, tol: Array | None, guess: Guess | None, fault: Array, steps: int, input_eps: float, record: Any = None
) -> tuple[Result, Any]:
    """`fault` is the `Reason` why the input was invalid, or zero. `record` is an empty `Log`, or None."""
    scaled = equilibrate(data.Q, data.C)
    p = normalise(data, scaled, input_eps)
    definite = opening.is_promising(scaled)
    convex, nearly = convexity.is_convex(scaled, input_eps, unless=definite)
    p = p._replace(nearly_convex=nearly)
    state = first_state(p, guess, (fault == 0) & convex)._replace(log=record)
    state = opening.opened(p, scaled, state, definite, steps, soft=data.softness is not None)
    # A static loop takes all of its turns. They also start and polish.
    turns = steps + steps // 2 + SPARE_TURNS if target().static else 3 * steps + 4 * SPARE_TURNS
    method = loop.Method(
        {Mode.START: start, Mode.NEWTON: newton, Mode.POLISH: polish, Mode.PROBE: probe}, steps, turns, _onward
    )
    state = loop.run(method, p, tol, state)
    return result(data, p, tol, state, fault, convex, steps), record and log.finished(p, state)


def _onward(t: Turn) -> State:
    due = len(t.p.softness) > 0 and phases.is_due(t, t.s.best.grade <= Grade.PASSING) & (t.s.steps < t.most_steps)
    return when(due, lambda: phases.begun(t, Mode.START), t.s, costly=True)


def first_state(p: Problem, guess: Guess | None, wanted: Array) -> State:
    x, y, one = p.origin, jnp.zeros_like(p.softness), jnp.ones_like(p.curvature)
    no, none = jnp.array(False), jnp.int32(0)
    both, guess = jnp.ones_like(barrier.limits(p)), _scaled(guess, p)
    scale, path = Scale(one, one), start.first_path(Iterate(x, y, both, jnp.zeros_like(both)), one, one)
    mode, side = Mode.START, join(jnp.where(p.equal[: p.n], LOWER, 0 * one), jnp.where(p.equal[p.n :], UPPER, y))
    if guess is not None:
        scale, path = choose(guess.usable, start.warm(p, *guess[:3]), (scale, path))
        mode = jnp.where(guess.usable, jnp.where(p.smooth, Mode.NEWTON, Mode.POLISH), Mode.START)
        (x, y), side = choose(guess.usable, guess[:2], (x, y)), barrier.side_of(p, path.active, path.iterate.s)
    certificate = Certificate(one * jnp.inf, one * jnp.inf, one * jnp.inf, 0 * one, 0 * one)
    at, slacks = Point(x, y, *map(jnp.zeros_like, (x, y, x, y))), None if p.smoothing is None else both
    return State(
        mode=jnp.where(wanted, mode, Mode.DONE),
        phase=phases.first_phase(p),
        scale=scale,
        path=path,
        trial=Trial.first(x, y, side, POLISH_TRIES, one),
        best=Candidate(at, side, slacks, certificate, jnp.asarray(Grade.ABSENT), one * jnp.inf),
        at=residuals.forgotten(blank(Evaluation(x, y, x, x, x, y, x, y, x, y, (one, one), side))),
        tuning=Tuning.first(x.dtype),
        steps=none,
        turns=none,
        warm=no if guess is None else guess.usable,
        unbounded=no,
        regular=no,
        dependent=jnp.zeros_like(p.empty),
        log=None,
    )


def result(data: Data, p: Problem, tol: Array | None, state: State, fault: Array, convex: Array, steps: int) -> Result:
    certificate, status = _outcome(p, tol, state)
    convex &= ~convexity.is_saddle(p, state)
    status = jnp.where(fault == 0, jnp.where(convex, status, Status.NOT_CONVEX.value), Status.INVALID_INPUT.value)
    root, z_box, side, slacks = _point(data, p, state)
    reason = jnp.where(fault == 0, _reason(state, status, steps), fault)
    return Result(root, z_box, side, certificate, status, state.steps, reason, state.dependent, state.tuning, slacks)


def _scaled(guess: Guess | None, p: Problem) -> Guess | None:
    if guess is None:
        return None
    x, y, z_box = guess.x / p.units.x, guess.y * (p.units.rows / p.units.cost), guess.z_box * (p.units.x / p.units.cost)
    return Guess(jnp.clip(x, p.lb, p.ub), y, z_box, guess.usable & jnp.all(is_finite(join(x, y, z_box))))


def _outcome(p: Problem, tol: Array | None, state: State) -> tuple[Certificate, Array]:
    best, phase = state.best, state.phase
    certificate, judged = phases.widened(p, phase, best), (phase.name != PhaseName.LEAST) & (best.grade != Grade.ABSENT)
    success = judged & (best.grade <= Grade.PASSING) & (certify.score_of(certificate) <= 1)
    if tol is None:
        success, conflicting = success & (phase.u_error == 0), jnp.any(phase.u != 0)
    else:
        conflicting = norm(phase.u * p.units.rows) - certificate.excess > tol
        certificate = certificate._replace(gap_tol=tol, excess_tol=tol)
    status = jnp.where(success, conflicting.astype(jnp.int32), Status.INACCURATE.value)
    gap, excess, dual_residual = (jnp.where(judged, bound, jnp.inf) for bound in certificate[:3])
    certificate = certificate._replace(gap=gap, excess=excess, dual_residual=dual_residual)
    return jax.tree.map(clamp, certificate), jnp.where(state.unbounded, Status.UNBOUNDED.value, status)


def _reason(state: State, status: Array, steps: int) -> Array:
    limited = (state.steps >= steps) | (state.mode != Mode.DONE)
    failure: Any = jnp.where(limited, Reason.ITERATIONS.value, jnp.int32(Reason.PRECISION))
    failure = jnp.where(state.tuning.failed, Reason.INNER_SOLVES.value, failure)
    doubtful = (status < Status.INACCURATE.value) & ~((state.best.grade == Grade.EXACT) & state.regular)
    return jnp.where(status == Status.INACCURATE.value, failure, jnp.where(doubtful, Reason.DERIVATIVE.value, 0))


def _point(data: Data, p: Problem, state: State) -> tuple[Root, Array, Array, Array | None]:
    """The best point in the user's units: the root, z_box, the face and the barriers' slacks."""
    best, phase, units, n = state.best, state.phase, p.units, p.n
    multipliers, closed = phases.lifted(p, phase, best.at), phase.low == phase.high
    z_box, y = multipliers[:n], multipliers[n:]
    # A slope that is only rounding makes no multiplier, which would count in the gap with its bound's distance.
    real = p.smooth | ((best.grade != Grade.EXACT) & (jnp.abs(z_box) > NOISE * p.eps * best.at.slope_terms))
    pressing = jnp.where(real, p.downhill(best.at.x, -z_box) < jnp.inf, z_box * best.side[:n] > 0)
    z_box = jnp.where(closed[:n] | pressing, z_box, 0)

    # Where the last phase had equal limits, the user's limit that holds. Of two equal ones, that which is pressed on.
    at_upper = jnp.where(
        p.equal, join(z_box, jnp.where(phase.u != 0, phase.u, y)) > 0, p.high - phase.high < phase.low - p.low
    )
    side = jnp.where(closed & (jnp.abs(best.side) == 1), jnp.where(at_upper, UPPER, LOWER), best.side.astype(jnp.int32))
    x = jnp.where(best.at.x == p.lb, data.lb, jnp.where(best.at.x == p.ub, data.ub, best.at.x * units.x))
    cap = jnp.inf if data.penalty is None else data.penalty
    root = Root(jnp.clip(x, data.lb, data.ub), jnp.clip(y * (units.cost / units.rows), -cap, cap), phase.u * units.rows)
    slacks = None
    if best.s is not None:
        exists = p.smooth & barrier.existing(phases.subproblem(p, phase)) & (best.s > 0)
        slacks = jnp.where(exists, best.s * barrier.gather(p, units.x, units.rows, units.cost / units.rows)[None], 0)
        slacks = join(slacks[:, :n], jnp.zeros((2, p.equalities), slacks.dtype), slacks[:, n:])
    return jax.tree.map(clamp, root), clamp(z_box * (units.cost / units.x)), side, slacks
