"""The three phases of the long-step method, and the problem that each solves.

As ω → 0, the paper's central path first minimises the violation and then the cost, with multipliers of size 1/ω in
between. Rounding would drown the cost in those, so the two parts are followed one after the other, and only if they
have to be:

1. DIRECT takes the hard rows to be consistent. Most problems end here.
2. LEAST, once the multipliers show a conflict, finds the least violation u. It has no cost, and the hard rows are soft.
3. SHIFTED is DIRECT with the rows moved by u, and with the variables that u pins held fixed.
"""

import jax.numpy as jnp
from jax import Array

from jaxqp._certificate import Certificate
from jaxqp._control import choose
from jaxqp._method import barrier, residuals
from jaxqp._method.constants import COMPUTED, NEGLIGIBLE, NOISE, PRIMAL_POWER, REACH, TIGHT_POWER, ULPS
from jaxqp._method.problem import Problem
from jaxqp._method.state import Candidate, Evaluation, Grade, Path, Phase, PhaseName, Point, State, Turn
from jaxqp._vectors import beyond, denoise, geometric_mean, join, largest, norm_bound, ratio, total


def first_phase(whole: Problem) -> Phase:
    unit, none = geometric_mean(jnp.where(whole.hard, whole.units.rows, 0), 0), jnp.zeros_like(whole.softness)
    force = jnp.zeros_like(whole.low)
    return Phase(jnp.int32(PhaseName.DIRECT), whole.low, whole.high, whole.softness, none, unit, none, force, 0 * unit)


def _least_phase(whole: Problem, phase: Phase) -> Phase:
    """Only the hard rows have limits in it, and their softness gives them the weights that the user wrote."""
    kept = join(jnp.ones(whole.n, bool), whole.hard)
    low, high = jnp.where(kept, phase.low, -jnp.inf), jnp.where(kept, phase.high, jnp.inf)
    softness = jnp.clip(phase.unit / whole.units.rows, whole.eps, 1 / whole.eps) ** 2
    return phase._replace(name=jnp.int32(PhaseName.LEAST), low=low, high=high, softness=softness)


def subproblem(whole: Problem, phase: Phase) -> Problem:
    least = phase.name == PhaseName.LEAST
    return whole._replace(
        curvature=jnp.where(least, 0, whole.curvature),
        diagonal=jnp.where(least, 0, whole.diagonal),
        stiffness=jnp.where(least, 1, whole.stiffness),
        c=jnp.where(least, 0, whole.c),
        low=phase.low,
        high=phase.high,
        softness=phase.softness,
        smoothing=None if whole.smoothing is None else jnp.where(least, 0, whole.smoothing),
        shift_terms=phase.shift_terms,
    )


def shows_conflict(p: Problem, at: Evaluation, length: Array) -> Array:
    """Farkas's test: along y, the rows miss their limits by more than any move of x could make up.

    A barrier needs room inside them too. A false alarm costs steps, and never the answer.
    """
    y = jnp.abs(at.y)
    misses = jnp.where(y == 0, 0, at.y * (at.position - jnp.where(at.y > 0, p.upper, p.lower)))
    escapes = jnp.abs(at.Cy) * jnp.minimum(p.downhill(at.x, at.Cy), REACH * length)
    hard, others = (largest(jnp.where(rows, y, 0)) for rows in (p.hard, ~p.hard))
    margin = jnp.where(p.smooth, -NEGLIGIBLE * length * hard, NOISE * p.input_eps * total(y * at.row_terms))
    return (total(misses) > margin + total(escapes)) & (NEGLIGIBLE * hard > others)


def is_due(t: Turn, answered: Array) -> Array:
    """Whether a phase that has ended needs another after it."""
    s = t.s
    if t.tol is not None:
        answered |= (s.best.grade == Grade.ROUNDED) | (s.best.certificate.excess <= NEGLIGIBLE * t.tol)
    return t.running & (
        (s.phase.name == PhaseName.LEAST) | ((s.phase.name == PhaseName.DIRECT) & ~answered & (s.phase.unit > 0))
    )


def begun(t: Turn, mode: Array) -> State:
    """The state in which the next phase begins."""
    s = t.s
    phase = choose(s.phase.name == PhaseName.LEAST, _shifted(t), s.phase)
    phase, best = choose(phase.unit > 0, _least_phase(t.whole, phase), phase), s.best._replace(grade=Grade.ABSENT)
    tuning = s.tuning._replace(balance=jnp.ones_like(s.tuning.balance))
    return s._replace(mode=mode, phase=phase, best=best, at=residuals.forgotten(s.at), tuning=tuning)


def _violation(least: Problem, phase: Phase, found: Candidate) -> tuple[Array, Array, Array]:
    """The violation at LEAST's answer, the rows whose force is beyond doubt, and those left for a second LEAST.

    The rounding of a heavy row's force can push a light row far off, as in `test_a_close_row_beside_a_repeated_one`.
    Such a row is taken to hold. Once the heavy rows have moved, no force is left to hide whether it can.
    """
    at, eps, sizes, forces = found.at, least.eps, least.C.absolute(), jnp.abs(found.at.y)
    u = beyond(at.position + least.softness * at.y, least.lower, least.upper)
    u = denoise(u, ULPS * eps * sizes.mv(jnp.abs(at.x)))
    passed_on = sizes.mv(jnp.where((least.lb < at.x) & (at.x < least.ub), at.slope_terms, 0))
    strong, first, exact = forces > ULPS * eps**0.5 * passed_on, ~jnp.any(phase.u != 0), found.grade == Grade.EXACT
    # An iterate has small violations in many rows that hold.
    least_real = NOISE * eps * at.row_terms + jnp.where(exact, 0, eps**0.5 * largest(jnp.abs(u)))
    deferred = first & ~strong & (jnp.abs(u) > least_real)
    only_noise = exact & jnp.all((u == 0) | (forces <= eps**0.5 * passed_on))
    return jnp.where((jnp.any(deferred) | only_noise) & ~strong, 0, u), strong, deferred


def _is_conflict(t: Turn, u: Array, error: Array) -> Array:
    """Whether the violation is beyond the input's rounding, its own `error`, and a negligible share of any tol."""
    at, noise = t.s.best.at, NOISE * t.p.input_eps
    conflict = total(at.y * u) > noise * total(jnp.abs(at.y) * at.row_terms)
    conflict |= jnp.any(jnp.abs(u) > COMPUTED * noise * at.row_terms)
    conflict &= total(u * u / t.p.softness) > (2 * error) ** 2
    return conflict if t.tol is None else conflict & (largest(jnp.abs(u) * t.whole.units.rows) > NEGLIGIBLE * t.tol)


def _shifted(t: Turn) -> Phase:
    """The limits that LEAST's answer meets, closed wherever it shows that all points which meet them touch them."""
    whole, least, phase, found, tol, n = t.whole, t.p, t.s.phase, t.s.best, t.tol, t.p.n
    at, noise, (u, strong, deferred) = found.at, NOISE * least.input_eps, _violation(least, phase, found)
    # LEAST's cost is half the square of the weighted violation, so twice its gap bounds the square of the error.
    error = jnp.where(found.grade < Grade.FAILING, 0, jnp.sqrt(2 * found.certificate.gap / whole.units.cost))
    conflict = _is_conflict(t, u, error)
    # What is only the input's rounding is no conflict, but the rows move by it too, so that they can be met.
    moved = join(0 * at.x, jnp.where(conflict | ((error == 0) & (tol is None)), u, 0))
    u = jnp.where(conflict, denoise(u, noise * at.row_terms), 0)

    # By Farkas's lemma, a variable that y pulls against its bound cannot leave it. An iterate shows that by its slack.
    near, pull = least.eps**PRIMAL_POWER * largest(jnp.abs(at.x)), denoise(at.slope, noise * at.slope_terms)
    touching = conflict & (jnp.minimum(at.x - least.lb, least.ub - at.x) <= near)
    pull = jnp.where(touching & (least.downhill(at.x, pull) <= near), pull, 0)
    pinned = join((pull != 0) | touching & (found.grade != Grade.EXACT), strong & (u != 0)) | (moved != 0) & least.equal
    reached, kept = join(at.x, at.position + least.softness * at.y), join(jnp.ones(n, bool), whole.hard)
    low = jnp.where(pinned | (moved < 0), reached, jnp.where(kept, least.low, whole.low))
    high = jnp.where(pinned | (moved > 0), reached, jnp.where(kept, least.high, whole.high))
    if whole.smoothing is not None:
        low, high = _without_interior(least, t.s.path, whole.smooth, low, high)

    # A moved limit may be only rounding, which passes on to the rows that have no limit but zero to judge by.
    # The others can be met only as well as LEAST met them.
    affected, terms = (u != 0) | (whole.lower == 0) | (whole.upper == 0), largest(jnp.where(u != 0, at.row_terms, 0))
    shift_terms = jnp.maximum(phase.shift_terms, jnp.where(affected, terms, jnp.where(conflict, at.row_terms, 0)))
    force = lifted(whole, phase, at._replace(slope=jnp.where(least.equal[:n], at.slope, pull)))
    force, error = choose(conflict, (force, phase.u_error + error * phase.unit), (phase.force, phase.u_error))
    unit = largest(jnp.where(deferred, whole.units.rows, 0))
    return Phase(jnp.int32(PhaseName.SHIFTED), low, high, whole.softness, shift_terms, unit, phase.u + u, force, error)


def _without_interior(least: Problem, path: Path, smooth: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Close the limits that leave no room for a barrier.

    LEAST's steps end amid the least-violating points, so a slack that vanishes there vanishes at all of them.
    """
    s, exists = path.iterate.s, barrier.existing(least)
    width = jnp.minimum(jnp.sum(jnp.where(exists, s, jnp.inf), 0), path.length)
    tight = join(*barrier.scatter(least, smooth & exists & (s < least.eps**TIGHT_POWER * width[None]))[:2])
    return jnp.where(tight[1], high, low), jnp.where(tight[0] & ~tight[1], low, high)


def widened(whole: Problem, phase: Phase, best: Candidate) -> Certificate:
    """SHIFTED's certificate, with what an error in the least violation adds to it."""
    y, error, old = jnp.abs(best.at.y) / whole.units.rows, phase.u_error, best.certificate
    gap = jnp.where(error == 0, 0, error * (norm_bound(y) * whole.units.cost))
    excess = jnp.minimum(error, ratio(error * error, largest(jnp.abs(phase.u) * whole.units.rows)))
    return old._replace(gap=old.gap + gap, excess=old.excess + excess)


def lifted(whole: Problem, phase: Phase, at: Point) -> Array:
    """z_box and y, with enough of LEAST's multipliers added to give the pinned ones their right signs."""
    multipliers = join(-at.slope, at.y)
    signed = (phase.force != 0) & ~whole.equal & join(jnp.ones(whole.n, bool), phase.u != 0)
    multipliers += largest(jnp.where(signed, -multipliers / phase.force, 0)) * phase.force
    return jnp.where(signed & (multipliers * phase.force < 0), 0, multipliers)
