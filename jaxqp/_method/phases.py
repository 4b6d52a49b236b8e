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
from jaxqp._method.constants import (
    CLOSE_ROWS_POWER,
    COLUMN_POWER,
    EVEN,
    FAR,
    FARKAS_REACH,
    FLOOR_FALL,
    NEGLIGIBLE,
    NOISE,
    TIGHT_POWER,
)
from jaxqp._method.problem import Problem
from jaxqp._method.state import (
    ABSENT,
    DIRECT,
    FAILING,
    LEAST,
    SHIFTED,
    Candidate,
    Evaluation,
    Path,
    Phase,
    Point,
    State,
    Turn,
)
from jaxqp._vectors import beyond, denoise, join, largest, least_positive, norm_bound, ratio, total


def first_phase(whole: Problem) -> Phase:
    """Small rows would drown in the rounding of large ones, so at first they get more weight than is theirs.

    The weight of a row that ends up holding does not matter, and `_after_least` corrects that of the others.
    """
    sizes, none = jnp.where(whole.hard, whole.units.rows, 0), jnp.zeros_like(whole.softness)
    most, least = largest(sizes), least_positive(sizes)
    floor = jnp.maximum(most / EVEN, jnp.minimum(least, most))
    force = jnp.zeros_like(whole.low)
    return Phase(jnp.int32(DIRECT), whole.low, whole.high, whole.softness, none, floor, none, force, 0 * floor)


def _least_phase(whole: Problem, phase: Phase) -> Phase:
    """A round of LEAST with the floor of `phase`. Only the hard rows have limits in it."""
    kept = join(jnp.ones(whole.n, bool), whole.hard)
    return phase._replace(
        name=jnp.int32(LEAST),
        low=jnp.where(kept, whole.low, -jnp.inf),
        high=jnp.where(kept, whole.high, jnp.inf),
        softness=jnp.clip(phase.floor / whole.units.rows, whole.eps, 1) ** 2,
    )


def subproblem(whole: Problem, phase: Phase) -> Problem:
    least = phase.name == LEAST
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
    """Farkas's test: along y, the rows miss their limits by more than any move of x could make up."""
    y = at.y
    misses = jnp.where(y == 0, 0, y * (at.position - jnp.where(y > 0, p.upper, p.lower)))
    escapes = jnp.abs(at.Cy) * jnp.minimum(p.downhill(at.x, at.Cy), FARKAS_REACH * length)
    hard, others = (largest(jnp.where(rows, jnp.abs(y), 0)) for rows in (p.hard, ~p.hard))
    return (total(misses) > NOISE * p.input_eps * total(jnp.abs(y) * at.row_terms) + total(escapes)) & (
        hard > FAR * others
    )


def is_due(t: Turn, answered: Array) -> Array:
    """Whether a phase that has ended needs another after it."""
    s = t.s
    if t.tol is not None:
        answered |= s.best.certificate.excess <= NEGLIGIBLE * t.tol
    return t.running & ((s.phase.name == LEAST) | ((s.phase.name == DIRECT) & ~answered & (s.phase.floor > 0)))


def begun(t: Turn, mode: Array) -> State:
    """The state in which the next phase begins."""
    s = t.s
    phase = _following(t.whole, t.p, s.phase, s.best, s.path, t.tol)
    return s._replace(mode=mode, phase=phase, best=s.best._replace(grade=ABSENT), at=residuals.forgotten(s.at))


def _following(whole: Problem, p: Problem, phase: Phase, found: Candidate, path: Path, tol: Array | None) -> Phase:
    """If the direct way failed, find the least violation, and then the least cost with the rows moved by it."""
    shifted, again, overrated = _after_least(whole, p, phase, found, path, tol)
    direct = phase.name == DIRECT
    return choose(direct | overrated, _least_phase(whole, choose(direct, phase, again)), shifted)


def _after_least(
    whole: Problem, least: Problem, phase: Phase, found: Candidate, path: Path, tol: Array | None
) -> tuple[Phase, Phase, Array]:
    """SHIFTED, which pins what the least violation holds, the floor for another round of LEAST, and whether that is
    needed. It is if a row that had too much weight is violated."""
    at, omega, noise, sizes = found.at, least.softness, NOISE * whole.input_eps, whole.C.absolute()
    Cx, live, inside = at.position + omega * at.y, at.y != 0, (least.lb < at.x) & (at.x < least.ub)
    violation = beyond(Cx, least.lower, least.upper)
    # A violation is ω times a multiplier, which takes up the rounding in the slopes of the row's free variables.
    passed_on = jnp.where(live, omega * sizes.mv(jnp.where(inside, at.slope_terms, 0)), 0)
    u = denoise(violation, noise * (at.row_terms + passed_on))
    doubt = jnp.where(found.grade < FAILING, 0, jnp.sqrt(2 * found.certificate.gap / whole.units.cost))
    squares, miss, terms = total(u * u / omega), total(at.y * violation), total(jnp.abs(at.y) * at.row_terms)
    known, greatest = jnp.any(phase.u != 0), largest(jnp.abs(omega * at.y))
    moved_terms = largest(jnp.where(u != 0, at.row_terms, 0))
    # A conflict that an earlier round has shown is there under any weights.
    conflicting = (squares > (2 * doubt) ** 2) & ((miss > noise * terms) | known)
    if tol is not None:
        conflicting &= largest(jnp.abs(u) * whole.units.rows) > NEGLIGIBLE * tol
    u = jnp.where(conflicting, u, 0)
    # What is only the input's rounding is no conflict, but the rows move by it too, so that SHIFTED can meet them.
    moving = conflicting | ((doubt == 0) & (tol is None))
    moved = jnp.where(moving, denoise(violation, NOISE * whole.eps * (at.row_terms + passed_on)), 0)

    # Pinning only spares SHIFTED limits without an interior, so it is left out wherever close rows could mislead.
    uncertain = at.row_terms + whole.input_eps**CLOSE_ROWS_POWER * passed_on
    pull = denoise(at.slope, noise / 4 * (at.slope_terms + sizes.rmv(jnp.where(live, uncertain / omega, 0))))
    pull = jnp.where(conflicting & (least.downhill(at.x, pull) == 0), pull, 0)
    pinned = join(pull != 0, (jnp.abs(u) > noise * uncertain) | ((moved != 0) & whole.equal[whole.n :]))
    reached, moved = join(at.x, Cx), join(0 * pull, moved)
    low, high = (
        jnp.where(pinned | (moved < 0), reached, whole.low),
        jnp.where(pinned | (moved > 0), reached, whole.high),
    )
    if whole.smoothing is not None:
        low, high = _without_interior(least, path, whole.smooth, low, high)
    # A moved limit may be only rounding, which passes on to the rows that have no limit but zero to judge by.
    affected = (u != 0) | (whole.lower == 0) | (whole.upper == 0)
    shift_terms = jnp.where(affected & conflicting, moved_terms, 0)
    force, doubt = jnp.where(conflicting, join(-pull, at.y), 0), jnp.where(conflicting, doubt * phase.floor, 0)
    shifted = Phase(jnp.int32(SHIFTED), low, high, whole.softness, shift_terms, phase.floor, u, force, doubt)

    slight = whole.input_eps**COLUMN_POWER * greatest + NOISE * whole.eps ** (1 + CLOSE_ROWS_POWER) * passed_on
    overrated = jnp.where((jnp.abs(u) > slight) & (whole.units.rows < phase.floor), whole.units.rows, 0)
    heaviest, lightest = largest(overrated), least_positive(overrated)
    again = phase._replace(floor=jnp.maximum(heaviest / FLOOR_FALL, lightest), u=u)
    return shifted, again, heaviest > 0


def _without_interior(least: Problem, path: Path, smooth: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Close the limits that leave no room for a barrier.

    LEAST's steps end amid the least-violating points, so a slack that vanishes there vanishes at all of them.
    """
    s, exists = path.iterate.s, barrier.existing(least)
    width = jnp.minimum(jnp.sum(jnp.where(exists, s, jnp.inf), 0), path.length)
    tight = join(*barrier.scatter(least, smooth & exists & (s < least.eps**TIGHT_POWER * width[None]))[:2])
    return jnp.where(tight[1], high, low), jnp.where(tight[0] & ~tight[1], low, high)


def with_doubt(whole: Problem, phase: Phase, best: Candidate) -> Certificate:
    """SHIFTED's certificate, as one for the problem itself."""
    y, doubt, old = jnp.abs(best.at.y) / whole.units.rows, phase.doubt, best.certificate
    size, gap = (
        largest(jnp.abs(phase.u) * whole.units.rows),
        jnp.where(doubt == 0, 0, doubt * (norm_bound(y) * whole.units.cost)),
    )
    return old._replace(gap=old.gap + gap, excess=old.excess + jnp.minimum(doubt, ratio(doubt * doubt, size)))


def lifted(whole: Problem, phase: Phase, at: Point) -> Array:
    """z_box and y, with enough of LEAST's multipliers added to give the pinned ones their right signs."""
    multipliers = join(-at.slope, at.y)
    signed = (phase.force != 0) & ~whole.equal & join(jnp.ones(whole.n, bool), phase.u != 0)
    multipliers += largest(jnp.where(signed, -multipliers / phase.force, 0)) * phase.force
    return jnp.where(signed & (multipliers * phase.force < 0), 0, multipliers)
