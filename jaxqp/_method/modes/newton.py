"""The mode that takes one of Mehrotra's predictor-corrector steps along the central path."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqp._control import blank, when
from jaxqp._method import barrier, certify, constants, grading, log, phases
from jaxqp._method.linear.refinement import Diagonals
from jaxqp._method.problem import Problem
from jaxqp._method.state import (
    Aim,
    Claim,
    Direction,
    Evaluation,
    Grade,
    Iterate,
    Mode,
    Pass,
    Path,
    PhaseName,
    Request,
    Scale,
    State,
    Trial,
    Turn,
)
from jaxqp._vectors import count, denoise, is_finite, join, largest, ratio, total


def matrix(p: Problem, s: State) -> Diagonals:
    return Diagonals(*diagonals(p, s.path), stiffness(p, s.scale, s.path), certify.floating(p, s.scale))


def first_point(t: Turn) -> tuple[Array, Array]:
    return t.s.path.iterate[:2]


def request(t: Turn, work: Pass, second: Array) -> Pass:
    p, s = t.p, t.s
    aim = _aim(p, s.scale, s.path, work.at, work.direction, second)
    allowed = grading.rounding(p, work.at) + constants.NEGLIGIBLE * _spacing(p, s.scale, s.path) * t.system.units
    if p.input_eps > p.eps:  # A step must not chase the input's rounding along a direction that only it holds.
        coarse = jnp.where(certify.floating(p, s.scale), p.input_eps * work.at.slope_terms, 0)
        allowed += join(coarse, jnp.zeros_like(p.softness))
    most = jnp.where(second, constants.DIRECTIONS, np.int32(1))
    return work._replace(request=Request(_right_side(p, s.path, work.at, aim), allowed, most), aim=aim)


def take(t: Turn, work: Pass, second: Array) -> Pass:
    work = grading.without_drift(t, work)
    return work._replace(direction=_direction(t.p, t.s.path, work.aim, work.answer.v, work.direction, second))


def advance(t: Turn, work: Pass) -> tuple[State, Claim]:
    p, s = t.p, t.s
    path = _stepped(p, s.path, work.direction, work.at)
    (x, y, slacks, _), steps = path.iterate, s.steps + 1
    # An iterate can pass only if there is smoothing or a tol. Otherwise it matters only as the best of a failure.
    wanted = p.smooth | (path.stalls > 0) | (steps >= t.most_steps) | ~is_finite(path.tau)
    if t.tol is not None:
        wanted |= total(slacks * path.iterate.z) * p.units.cost * constants.NEGLIGIBLE <= t.tol
    side = when(wanted, lambda: barrier.side_of(p, s.path.active & ~p.smooth, slacks), blank(s.best.side))
    claim = Claim(jnp.clip(x, p.lb, p.ub), jnp.clip(y, -p.cap, p.cap), wanted, side, *[jnp.array(False)] * 2)
    return s._replace(path=path, steps=steps, log=log.of_step(t, path, jnp.minimum(*work.direction.steps))), claim


def decide(t: Turn, _: Pass, __: Claim, judged: grading.Judged) -> State:
    p, s, path, last = t.p, t.s, t.s.path, t.s.steps >= t.most_steps
    conflict = (s.phase.name == PhaseName.DIRECT) & phases.shows_conflict(p, s.at, path.length)
    failed = (path.stalls > constants.STALLS) | ~is_finite(path.tau) | conflict
    due = path.due | (judged.grade == Grade.PASSING) | last
    if p.smoothing is not None:
        # LEAST then also has to tell which slacks can never open, and that takes all of its digits.
        deep = (path.tau <= p.eps * s.scale.length * s.scale.slope) | (path.stalls > 0)
        due = jnp.where(t.whole.smooth, (s.phase.name == PhaseName.LEAST) & deep, due)
    mode = jnp.where(
        judged.finished | failed, Mode.PROBE, jnp.where(due, Mode.POLISH, jnp.where(last, Mode.PROBE, Mode.NEWTON))
    )
    mode = jnp.where(
        s.warm & ~judged.finished & ~last & (failed | (path.age >= constants.WARM_STEPS)), Mode.START, mode
    )

    def trial() -> Trial:
        side = barrier.side_of(p, path.active, path.iterate.s)
        return Trial.first(*path.iterate[:2], side, constants.POLISH_TRIES, s.tuning.balance)

    path = path._replace(polished_at=jnp.where(due, path.tau, path.polished_at), tried=path.tried | due)
    return s._replace(mode=mode, path=path, trial=when(t.running & due, trial, s.trial))


def stiffness(p: Problem, scale: Scale, path: Path) -> Array:
    """The curvature that the cost, the rows' multipliers and the barrier amount to over the size of x."""
    size, force = largest(jnp.abs(path.iterate.x - p.origin)), largest(jnp.abs(path.iterate.y))
    # The barrier keeps its distance even where x has not left the origin.
    size = jnp.maximum(size, jnp.minimum(path.tau / scale.slope, path.length))
    size = jnp.where(size > p.eps * path.length, size, path.length)
    curvature = p.stiffness + (force + path.tau / size) / size
    return jnp.where(curvature > 0, curvature, 1)


def _spacing(p: Problem, scale: Scale, path: Path) -> Array:
    """The size of the residuals in the units of the system, if they fall with τ. It vanishes at a smoothing τ."""
    return ratio(_excess(p, path), jnp.sqrt(jnp.maximum(path.tau, scale.length * scale.slope)))


def diagonals(p: Problem, path: Path) -> tuple[Array, Array]:
    on_x, on_v, on_y = _weights(p, path.iterate)
    D = jnp.where(p.equal[: p.n], jnp.inf, on_x + constants.PROXIMAL * _excess(p, path) / path.length / path.length)
    return D, p.softness + on_y + jnp.where(p.equal[p.n :], 0, 1 / on_v)


def _aim(p: Problem, scale: Scale, path: Path, at: Evaluation, predictor: Direction, second: Array) -> Aim:
    """Towards the end of the path, or with a predictor, towards the point of it that Mehrotra's rule picks."""
    (_, _, s, z), exists = path.iterate, barrier.existing(p)
    quantities = barrier.quantities_at(p, at, z)
    off_slack = jnp.where(exists, denoise(barrier.slacks(p, quantities) - s, 2 * p.eps * jnp.abs(quantities)[None]), 0)
    end = 0 if p.smoothing is None else p.smoothing
    second_order = jnp.where(second, predictor.trust * predictor.d.s * predictor.d.z, 0)
    if p.smoothing is not None:
        # For a product far below its target this term is huge, and would aim the step at the boundary.
        second_order = jnp.minimum(second_order, jnp.where(p.smooth, jnp.maximum(end, s * z) / 2, jnp.inf))
    # Short steps at the outset show that the start's multipliers were too small, and a larger τ lets them catch up.
    crawling = second & (path.tau > constants.NEGLIGIBLE * scale.length * scale.slope)
    centring = predictor.reduction**3 + jnp.where(crawling, constants.TRUST * (1 - predictor.trust) ** 2, 0)
    target = end + centring * jnp.maximum(path.tau - end, 0)
    change = jnp.where(exists, target - s * z - second_order, 0)
    push = (change - z * off_slack) * (1 / s)
    return Aim(change, off_slack, push[1] - push[0])


def _right_side(p: Problem, path: Path, at: Evaluation, aim: Aim) -> Array:
    z_box, _, t = barrier.multipliers(p, path.iterate.z)
    push_x, push_v, push_y = barrier.scatter(p, aim.push)
    rows = jnp.where(p.equal[p.n :], p.lower - at.position + t, -ratio(push_v, _weights(p, path.iterate)[1]))
    return join(-at.slope - z_box - push_x, rows + push_y)


def _direction(p: Problem, path: Path, aim: Aim, v: Array, predictor: Direction, second: Array) -> Direction:
    """The changes in s and z that go with the solution v = (dx, dy)."""
    (_, _, s, z), dx, dy = path.iterate, v[: p.n], v[p.n :]
    on_v = _weights(p, path.iterate)[1]
    dv = jnp.where(on_v > 0, (dy - barrier.scatter(p, aim.push)[1]) / on_v, 0)
    ds = jnp.where(barrier.existing(p), barrier.sides(barrier.gather(p, dx, dv, dy)) + aim.off_slack, 0)
    dz = (aim.change - z * ds) * (1 / s)
    # The sum of the products is bilinear in the two lengths, so one pass finds both those and the τ that they leave.
    of_primal, of_dual, of_both = map(total, (*_by_kind(p, ds * z, s * dz), ds * dz))
    number, rates = count(barrier.existing(p), s), map(largest, _by_kind(p, -ds * (1 / s), -ratio(dz, z)))
    longest = [1 / jnp.maximum(rate, p.eps) for rate in rates]
    primal, dual = (jnp.minimum(length, 1) for length in longest)
    change = primal * of_primal + dual * of_dual + primal * dual * of_both
    # A step that multiplies τ has run far along a ray. A variable without curvature would not come back from there.
    flat = largest(jnp.where(p.diagonal == 0, jnp.abs(dx), 0)) > constants.NEGLIGIBLE * largest(jnp.abs(dx))
    damping = jnp.sqrt(1 / jnp.maximum(ratio(jnp.where(flat, change, 0), constants.TRUST * number * path.tau), 1))
    reduction = jnp.clip(1 + ratio(change, number * (path.tau - (0 if p.smoothing is None else p.smoothing))), 0, 1)
    reduction = jnp.where(second, predictor.reduction, reduction)
    trust = jnp.minimum(constants.TRUST * jnp.minimum(*longest), 1)
    primal, dual = _step_lengths(p, path, longest, reduction)
    return Direction(Iterate(dx, dy, ds, dz), (damping * primal, damping * dual), trust, reduction)


def _step_lengths(p: Problem, path: Path, longest: Sequence[Array], reduction: Array) -> tuple[Array, Array]:
    """They stop short of the `longest` ones, which reach the boundary."""
    margin = jnp.maximum(constants.TO_BOUNDARY * reduction, p.eps**0.5)
    if p.smoothing is not None:
        margin = jnp.maximum(margin, constants.TO_BOUNDARY_SMOOTHED * jnp.minimum(ratio(p.smoothing, path.tau), 1))
    primal, dual = (jnp.minimum((1 - margin) * length, 1) for length in longest)
    return primal, dual


def _stepped(p: Problem, path: Path, direction: Direction, at: Evaluation) -> Path:
    """The path after a step from the point of `at`."""
    (x, y, old_s, old_z), d, (primal, dual) = path.iterate, direction.d, direction.steps
    (of_s, of_z), exists, step = _by_kind(p, primal, dual), barrier.existing(p), jnp.minimum(primal, dual)
    x, _, s, z = iterate = barrier.assemble(p, x + primal * d.x, y + dual * d.y, old_s + of_s * d.s, old_z + of_z * d.z)
    # Tapia's indicator: a slack that falls faster than its multiplier is heading for zero. It needs τ to fall.
    falling, usual = exists & (s / z < path.usual), jnp.sqrt(path.usual * (s / z))
    products, cost = total(s * z), total(jnp.abs(at.x - p.origin) * (jnp.abs(at.Qx) + jnp.abs(at.Cy)))
    tau, changed = products / jnp.maximum(count(exists, s), 1), jnp.any(falling != path.active)
    telling = tau < path.tau / 2
    active, agreed = jnp.where(telling, falling, path.active), telling & ~changed & ~path.tried
    tried = path.tried & ~(telling & changed)
    stalled = (step < constants.SHORT_STEP) | (products <= p.eps * cost)
    if p.smoothing is not None:
        stalled |= (tau <= (1 + constants.NOISE * p.eps**0.5) * p.smoothing) & (step == 1)
    fall = jnp.where(agreed | (products <= p.eps**0.5 * cost), constants.POLISH_FALL, jnp.inf)
    fall = jnp.where(stalled, 2, jnp.where(path.age < 2, jnp.inf, fall))
    due = (tau * fall.astype(tau.dtype) < path.polished_at) | (products == 0)
    length, stalls = jnp.maximum(path.length, largest(jnp.abs(x - p.origin))), path.stalls + stalled.astype(jnp.int32)
    return Path(iterate, tau, length, usual, active, tried, path.age + 1, stalls, path.polished_at, due)


def _weights(p: Problem, iterate: Iterate) -> tuple[Array, Array, Array]:
    _, _, s, z = iterate
    return barrier.scatter(p, z[0] / s[0] + z[1] / s[1])


def _excess(p: Problem, path: Path) -> Array:
    """The distance of τ from its end. Without barriers τ is zero, and there is no path to follow."""
    return path.tau if p.smoothing is None else jnp.where(path.tau > 0, jnp.abs(path.tau - p.smoothing), 0)


def _by_kind(p: Problem, first: Array, second: Array) -> tuple[Array, Array]:
    """The two, exchanged in the columns of y, whose slacks are dual quantities and whose multipliers primal ones."""
    if p.penalty is None:
        return first, second
    primal = (jnp.arange(barrier.primal_columns(p) + len(p.penalty)) < barrier.primal_columns(p))[None]
    return jnp.where(primal, first, second), jnp.where(primal, second, first)
