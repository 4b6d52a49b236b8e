"""The optimality conditions on the face that a solution lies on, in the user's units.

    Cᵀu = 0,                  Cx − limit − u = 0             (the least violation)
    ∇q + Cᵀy + z_box = 0,     Cx − limit − u − ωy − t = 0    (the least cost among those)

Held variables equal their bounds, and a violated row's multiplier is its penalty. With smoothing,
z_box, t and the y of an inequality are the barriers' τ/s_upper − τ/s_lower.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqp._binding import with_derivative
from jaxqp._inputs.data import Data
from jaxqp._inputs.matrices import Diagonal, Matrix
from jaxqp._method.result import LOWER, UPPER, VIOLATED, Result, Root
from jaxqp._method.sensitivity import Face, Levels
from jaxqp._vectors import join


def follow(value: Array, guide: Array) -> Array:
    """`value`, with the derivatives of `guide`."""
    return with_derivative(lambda value, _, moving: (value, [moving[0]]), value, guide)


class Barriers(NamedTuple):
    """For x, for the rows' values and for y, in turn: the multiplier that their barriers make, and its slope."""

    multipliers: tuple[Any, Any, Any]
    slopes: tuple[Any, Any, Any]


def hessian(Q: Matrix, x: Array) -> Array:
    """½(Q + Qᵀ)x."""
    return Q.mv(x) if isinstance(Q, Diagonal) else 0.5 * (Q.mv(x) + Q.rmv(x))


def held(data: Data, result: Result) -> tuple[Array, Array]:
    """The part of x that the bounds set, and the part of y that the penalties do."""
    variables, rows = result.side[: len(data.c)], result.side[len(data.c) :]
    x = jnp.where(variables == LOWER, data.lb, jnp.where(variables == UPPER, data.ub, 0))
    if data.penalty is None:
        return x, jnp.zeros_like(data.lower)
    return x, jnp.where(rows == VIOLATED * UPPER, data.penalty, jnp.where(rows == VIOLATED * LOWER, -data.penalty, 0))


def barriers(data: Data, result: Result, root: Root) -> Barriers:
    if data.smoothing is None or result.slacks is None:
        return Barriers((0.0, 0.0, 0.0), (0.0, 0.0, 0.0))
    (m, n), tau = data.C.shape, data.smoothing

    def barrier(known: Array, value: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        # A limit so far away that its barrier's slope underflows is as good as none.
        pull = jnp.where(known > 0, tau / known, 0)
        exists = (known > 0) & (
            pull / known > 1e3 * jnp.finfo(known.dtype).tiny ** 0.5 * jnp.max(pull, 0, keepdims=True) ** 2
        )
        guide = jnp.stack([value - jnp.where(exists[0], lower, 0), jnp.where(exists[1], upper, 0) - value])
        inverse = jnp.where(exists, 1 / follow(jnp.where(exists, known, 1), guide), 0)
        return tau * (inverse[1] - inverse[0]), jnp.sum(tau * inverse * inverse, 0)

    on_x = barrier(result.slacks[:, :n], root.x, data.lb, data.ub)
    on_y = (
        (0.0, 0.0) if data.penalty is None else barrier(result.slacks[:, n + m :], root.y, -data.penalty, data.penalty)
    )
    on_v = barrier(result.slacks[:, n : n + m], _position(data, root) - on_y[0], data.lower, data.upper)
    return Barriers(*zip(on_x, on_v, on_y, strict=True))


def _position(data: Data, root: Root) -> Array:
    return data.C.mv(root.x) - (0 if data.softness is None else data.softness * root.y)


def face_of(data: Data, result: Result, root: Root, wanted: Array) -> Face:
    """The matrices of the linearised conditions. Nothing is free or live unless it is `wanted`."""
    n, diagonal, compliance = len(data.c), None, data.softness
    live = jnp.abs(result.side[n:]) == 1
    if data.smoothing is not None:
        diagonal, on_v, on_y = barriers(data, result, root).slopes
        of_barriers = jnp.where(on_v > 0, 1 / jnp.where(on_v > 0, on_v, 1), 0) + on_y
        compliance = of_barriers if compliance is None else of_barriers + compliance
        live |= on_v > 0
    free, live = wanted & (result.side[:n] == 0), wanted & live
    hard = live if compliance is None else live & (compliance == 0)
    return Face(data.Q, data.C, diagonal, compliance, free, live, hard, result.dependent, result.tuning)


def conditions(data: Data, result: Result, root: Root, face: Face) -> Levels:
    """The left sides above. A row with a barrier has τ/s_upper − τ/s_lower − y in place of its last one.

    The second level of a hard row is stated less its first. Their cotangents can be huge and cancel, and so they do
    that in the working precision.
    """
    (z_box, pressure, t), rows = barriers(data, result, root).multipliers, result.side[len(data.c) :]
    limit = jnp.where(rows == UPPER, data.upper, jnp.where(rows == LOWER, data.lower, 0))
    primal = jnp.where(rows == 0, pressure - root.y, _position(data, root) - t - limit - root.u)
    dual = hessian(data.Q, root.x) + data.c + data.C.rmv(root.y) + z_box
    return Levels(
        join(data.C.rmv(root.u), jnp.where(face.hard, primal, 0)), join(dual, jnp.where(face.hard, 0, primal))
    )


def product(face: Face, v: Levels) -> Levels:
    """The two levels' matrices times v."""
    n, face = len(face.free), face.with_zeros()

    def level(v: Array, live: Array, Q: Matrix | None, diagonal: Any, compliance: Any) -> Array:
        mask = join(face.free, live)
        dx, dy = jnp.split(jnp.where(mask, v, 0), [n])
        top = face.C.rmv(dy) + (0 if Q is None else hessian(Q, dx) + diagonal * dx)
        return jnp.where(mask, join(top, face.C.mv(dx) - compliance * dy), 0)

    least, best = (
        level(v.least, face.hard, None, 0, 1),
        level(v.best, face.live, face.Q, face.diagonal, face.compliance),
    )
    return Levels(least, best - of_hard_rows(face, v.least + least))


def of_hard_rows(face: Face, v: Array) -> Array:
    return jnp.where(join(jnp.zeros_like(face.free), face.hard), v, 0)
