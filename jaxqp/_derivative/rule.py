"""Implicit differentiation. One rule gives forward mode, reverse mode and every higher order, on either engine."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqp._derivative.conditions import barriers, conditions, face_of, follow, held, product
from jaxqp._derivative.overflow import screened
from jaxqp._engine import dispatch
from jaxqp._engine.binding import deferred, with_derivative
from jaxqp._engine.jax.face import Face, Levels
from jaxqp._engine.result import Result, Root
from jaxqp._inputs.data import Data
from jaxqp._inputs.options import Settings
from jaxqp._inputs.validity import clean
from jaxqp._sharding import varying
from jaxqp._status import Status
from jaxqp._vectors import is_float, join


def harmless(data: Data) -> Data:
    """Data without NaN, which would pass any mask in a derivative. Derivatives go through unchanged."""
    cleaned = clean(lax.stop_gradient(data))
    return jax.tree.map(lambda value, raw: follow(value, raw) if is_float(raw) else value, cleaned, data)


def differentiable(settings: Settings, data: Data, result: Result, raw: Data) -> Root:
    """The root as a function of `data`, which is `harmless(raw)`. A failed solve has no derivative.

    An engine cleans the matrices as it reads them, so it gets the raw ones, and the program needs no clean copy.
    """
    matrices = lax.stop_gradient((raw.Q, raw.C))
    return with_derivative(functools.partial(_rule, settings), result.root, (data, result, matrices))


def _rule(
    settings: Settings, root: Root, arguments: tuple[Data, Result, Any], moving: dict[int, Array]
) -> tuple[Root, list[Array | None]]:
    data, result, (Q, C) = arguments
    n, wanted = len(data.c), result.status <= Status.INACCURATE.value
    face = face_of(data, result, root, wanted)
    leaves, structure = jax.tree.flatten(data)

    def moved(changed: dict[int, Array]) -> Data:
        return jax.tree.unflatten(structure, [changed.get(i, leaf) for i, leaf in enumerate(leaves)])

    def set_directly(changed: dict[int, Array]) -> list[Array]:
        return [jnp.where(wanted, part, 0) for part in held(moved(changed), result)]

    def on_face(changed: dict[int, Array]) -> Levels:
        """The conditions, while the unknowns that the data does not set directly stand still."""
        x, y = map(_plus_change, root[:2], set_directly(changed))
        return conditions(moved(changed), result, Root(x, y, root.u), face)

    here, (tangents, alarms) = {i: leaves[i] for i in moving}, zip(*map(screened, moving.values()), strict=True)
    dx, dy = jax.jvp(set_directly, (here,), (moving,))[1]
    r = jax.jvp(on_face, (here,), (dict(zip(moving, tangents, strict=True)),))[1]
    # In reverse, the solve's first entry is NaN only if it was given one. This takes that to the alarms.
    r = r._replace(least=r.least + jnp.pad(jnp.atleast_1d(0 * sum(alarms)), (0, len(r.least) - 1)))
    if data.smoothing is not None:
        slope = barriers(data, result, root).slopes[1]
        r = r._replace(best=r.best / join(jnp.ones_like(dx), jnp.where(slope > 0, slope, 1)))
    constant = lax.stop_gradient(face._replace(Q=Q, C=C))
    least, best = _solve(settings, face, constant, r)
    return root, [dx - best[:n], dy - best[n:], -least[n:]]


def _plus_change(value: Array, change: Array) -> Array:
    """`value`, which also moves as `change` does, but only in the innermost derivative.

    To an outer derivative it is plain `value`, whose own rule already includes the change.
    """
    return with_derivative(lambda _, arguments, moving: (arguments[0], [moving[1]]), value, (value, value + change))


def _solve(settings: Settings, face: Face, constant: Face, r: Levels) -> Levels:
    """The engine's solve, in a form that JAX can transpose and differentiate."""

    def apply(v: Array) -> Array:
        return deferred(lambda face, v: jnp.stack(product(face, Levels(*v))), v, face, v)

    def solve(transpose: bool, _: Any, b: Array) -> Array:
        return dispatch.solve_on_face(constant, b, settings, transpose=transpose)

    forward, backward = functools.partial(solve, False), functools.partial(solve, True)
    return Levels(*lax.custom_linear_solve(apply, varying(jnp.stack(r), face), forward, backward))


def unless(wanted: Array, value: Array, guide: Array) -> Array:
    """`value`, with the derivatives of `guide` if they are wanted and otherwise none."""
    return follow(value, jnp.where(wanted, guide, 0))
