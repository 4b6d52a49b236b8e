"""The mode that takes one of Mehrotra's predictor-corrector steps along the central path."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqp._engine.constants import (
    AGREED_FALL,
    CLOSE_FALL,
    CONSTANT_POWER,
    LEAST_MARGIN,
    MARGIN,
    MOST_MARGIN,
    NOISE,
    PROXIMAL,
    SHORT_STEP,
    SMOOTH_MARGIN,
    TRUST,
)
from jaxqp._engine.jax import barrier
from jaxqp._engine.jax.problem import Problem
from jaxqp._engine.jax.state import Evaluation, Iterate, Path, Scale
from jaxqp._vectors import denoise, in_one_pass, join, maxima, ratio


class Aim(NamedTuple):
    """What a direction is to achieve for each pair of a slack and its multiplier."""

    change: Array
    """The change in s·z."""
    off_slack: Array
    """The distance to the limit, less s."""
    push: Array
    """The change that these two make in each quantity's multiplier, while the quantity stands still."""


class Direction(NamedTuple):
    d: Iterate
    steps: tuple[Array, Array]
    """The primal and the dual length. With a single one, a start that is too short on one side holds up the other."""
    trust: Array
    """The share of its second-order term that a corrector takes."""
    reduction: Array
    """The share of τ that the predictor would leave."""


def no_direction(iterate: Iterate) -> Direction:
    """One that can take no step."""
    zero = jnp.zeros((), iterate.x.dtype)
    return Direction(iterate, (zero, zero), zero, zero)


def stiffness(p: Problem, scale: Scale, path: Path) -> Array:
    """The curvature that the cost, the rows' multipliers and the barrier amount to over the size of x."""
    x, y = path.iterate[:2]
    size, whole, own = maxima(jnp.abs(x - p.origin), jnp.abs(y), jnp.abs(y - scale.y))
    # The barrier keeps its distance even where x has not left the origin.
    size = jnp.maximum(size, jnp.minimum(path.tau / scale.slope, path.length))
    size = jnp.where(size > p.eps * path.length, size, path.length)
    # The part of y that only cancels a constant in the cost does not count.
    force = jnp.clip(own, p.eps**CONSTANT_POWER * whole, whole)
    total = p.stiffness + (force + path.tau / size) / size
    return jnp.where(total > 0, total, 1)


def spacing(p: Problem, scale: Scale, path: Path) -> Array:
    """The size of the residuals in the units of the system, if they fall with τ. It vanishes at a smoothing τ."""
    return ratio(_excess(p, path), jnp.sqrt(jnp.maximum(path.tau, scale.length * scale.slope)))


def diagonals(p: Problem, path: Path) -> tuple[Array, Array]:
    on_x, on_v, on_y = _weights(p, path.iterate)
    D = jnp.where(p.equal[: p.n], jnp.inf, on_x + PROXIMAL * _excess(p, path) / path.length / path.length)
    return D, p.softness + on_y + jnp.where(p.equal[p.n :], 0, 1 / on_v)


def aim(p: Problem, path: Path, at: Evaluation, predictor: Direction) -> Aim:
    """Towards the end of the path, or with a predictor, towards the point of it that Mehrotra's rule picks."""
    (_, _, s, z), exists = path.iterate, barrier.existing(p)
    quantities = barrier.quantities_at(p, at, z)
    off_slack = jnp.where(exists, denoise(barrier.slacks(p, quantities) - s, 2 * p.eps * jnp.abs(quantities)[None]), 0)
    end = 0 if p.smoothing is None else p.smoothing
    second_order = predictor.trust * predictor.d.s * predictor.d.z
    if p.smoothing is not None:
        # For a product far below its target this term is huge, and would aim the step at the boundary.
        second_order = jnp.minimum(second_order, jnp.where(p.smooth, jnp.maximum(end, s * z) / 2, jnp.inf))
    target = end + predictor.reduction**3 * jnp.maximum(path.tau - end, 0)
    change = jnp.where(exists, target - s * z - second_order, 0)
    push = (change - z * off_slack) * (1 / s)
    return Aim(change, off_slack, push[1] - push[0])


def right_side(p: Problem, path: Path, at: Evaluation, aim: Aim) -> Array:
    z_box, _, t = barrier.multipliers(p, path.iterate.z)
    push_x, push_v, push_y = barrier.scatter(p, aim.push)
    rows = jnp.where(p.equal[p.n :], p.lower - at.position + t, -ratio(push_v, _weights(p, path.iterate)[1]))
    return join(-at.slope - z_box - push_x, rows + push_y)


def direction(p: Problem, path: Path, aim: Aim, v: Array, predictor: Direction, second: Array) -> Direction:
    """The changes in s and z that go with the solution v = (dx, dy)."""
    (_, _, s, z), dx, dy = path.iterate, v[: p.n], v[p.n :]
    on_v = _weights(p, path.iterate)[1]
    dv = jnp.where(on_v > 0, (dy - barrier.scatter(p, aim.push)[1]) / on_v, 0)
    ds = jnp.where(barrier.existing(p), barrier.sides(barrier.gather(p, dx, dv, dy)) + aim.off_slack, 0)
    dz = (aim.change - z * ds) * (1 / s)
    # The sum of the products is bilinear in the two lengths, so one pass finds both those and the τ that they leave.
    of_primal, of_dual, of_both, number, *rates = in_one_pass(
        sums=[
            part[0] + part[1] for part in (*_by_kind(p, ds * z, s * dz), ds * dz, barrier.existing(p).astype(s.dtype))
        ],
        maxima=[jnp.maximum(part[0], part[1]) for part in _by_kind(p, -ds * (1 / s), -ratio(dz, z))],
    )
    longest = [1 / jnp.maximum(rate, p.eps) for rate in rates]
    primal, dual = (jnp.minimum(length, 1) for length in longest)
    change = primal * of_primal + dual * of_dual + primal * dual * of_both
    reduction = jnp.clip(1 + ratio(change, number * (path.tau - (0 if p.smoothing is None else p.smoothing))), 0, 1)
    reduction, trust = jnp.where(second, predictor.reduction, reduction), jnp.minimum(TRUST * jnp.minimum(*longest), 1)
    return Direction(Iterate(dx, dy, ds, dz), _step_lengths(p, path, longest, reduction), trust, reduction)


def _step_lengths(p: Problem, path: Path, longest: Sequence[Array], reduction: Array) -> tuple[Array, Array]:
    """They stop short of the `longest` ones, which reach the boundary."""
    margin = jnp.clip(MARGIN * reduction, max(LEAST_MARGIN, 1 / LEAST_MARGIN**0.5 * p.eps), MOST_MARGIN)
    if p.smoothing is not None:
        margin = jnp.maximum(margin, SMOOTH_MARGIN * jnp.minimum(ratio(p.smoothing, path.tau), 1))
    primal, dual = (jnp.minimum((1 - margin) * length, 1) for length in longest)
    return primal, dual


def moved(p: Problem, path: Path, direction: Direction) -> Iterate:
    (x, y, s, z), d, (primal, dual) = path.iterate, direction.d, direction.steps
    of_s, of_z = _by_kind(p, primal, dual)
    return barrier.assemble(p, x + primal * d.x, y + dual * d.y, s + of_s * d.s, z + of_z * d.z)


def advance(p: Problem, path: Path, iterate: Iterate, step: Array, at: Evaluation) -> tuple[Path, Array]:
    """The path after a step to `iterate`, and whether a polish is due there."""
    (_, _, old_s, old_z), (x, _, s, z) = path.iterate, iterate
    exists = barrier.existing(p)
    # A slack that falls faster than its multiplier is heading for zero. Only a step that lowers τ can tell.
    falling = exists & (s / old_s < z / old_z)
    changed, products, number = falling != path.active, s * z, exists.astype(s.dtype)
    products, number, cost, length, changed = in_one_pass(
        sums=(
            products[0] + products[1],
            number[0] + number[1],
            jnp.abs(at.x - p.origin) * (jnp.abs(at.Qx) + jnp.abs(at.Cy)),
        ),
        maxima=(jnp.abs(x - p.origin), changed[0] | changed[1]),
    )
    tau = products / jnp.maximum(number, 1)
    telling = tau < path.tau / 2
    active, agreed = jnp.where(telling, falling, path.active), telling & ~changed
    stalled = (step < SHORT_STEP) | (products <= p.eps * cost)
    if p.smoothing is not None:
        stalled |= (tau <= (1 + NOISE * p.eps**0.5) * p.smoothing) & (step == 1)
    fall = jnp.where(agreed, AGREED_FALL, jnp.where(products <= p.eps**0.5 * cost, CLOSE_FALL, jnp.inf))
    fall = jnp.where(stalled, 2, jnp.where(path.age < 2, jnp.inf, fall))
    due = (tau * fall.astype(tau.dtype) < path.polished_at) | (products == 0)
    length = jnp.maximum(path.length, length)
    return Path(
        iterate, tau, length, active, path.age + 1, path.stalls + stalled.astype(jnp.int32), path.polished_at
    ), due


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
    primal = (np.arange(barrier.primal_columns(p) + len(p.penalty)) < barrier.primal_columns(p))[None]
    return jnp.where(primal, first, second), jnp.where(primal, second, first)
