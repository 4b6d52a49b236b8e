"""Implicit differentiation. One rule gives forward mode, reverse mode and every higher order, on either engine."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqp._derivative.conditions import barriers, conditions, face_of, follow, held, product
from jaxqp._derivative.overflow import saturating, saturating_twice, screened
from jaxqp._engine import dispatch
from jaxqp._engine.binding import deferred, with_derivative
from jaxqp._engine.jax.face import Face, Levels
from jaxqp._engine.result import Result, Root
from jaxqp._inputs.data import Data
from jaxqp._inputs.matrices import Dense, Matrix, Rows
from jaxqp._inputs.options import Settings
from jaxqp._inputs.validity import clean
from jaxqp._sharding import varying
from jaxqp._status import Status
from jaxqp._vectors import is_float, join


class _At(NamedTuple):
    """What the conditions are linearised at."""

    data: Data
    result: Result
    root: Root
    face: Face
    constant: Face
    """With the raw matrices. An engine cleans them as it reads them, so the program needs no clean copy."""


Moving = dict[int, Array]
"""Tangents or cotangents of some leaves of `Data`, by their place."""


def differentiable(settings: Settings, raw: Data, result: Result) -> tuple[Data, Root]:
    """Data that is safe to compute with, and the root as a function of it. A failed solve has no derivative."""
    (Q, C), again = saturating_twice((raw.Q, raw.C))
    data = _harmless(saturating(raw)._replace(Q=again[0], C=again[1]))
    arguments = (data._replace(Q=Q, C=C), result, (data.Q, data.C))
    return data, with_derivative(functools.partial(_rule, settings), result.root, arguments)


def _harmless(data: Data) -> Data:
    """Data without NaN, which would pass any mask in a derivative. Derivatives go through unchanged."""
    cleaned = clean(lax.stop_gradient(data))
    return jax.tree.map(lambda value, raw: follow(value, raw) if is_float(raw) else value, cleaned, data)


def _rule(
    settings: Settings, root: Root, arguments: tuple[Data, Result, Any], moving: Moving
) -> tuple[Root, list[Array | None]]:
    """The matrices come twice: raw, to bring their tangents, and clean, to be computed with."""
    raw, result, (Q, C) = arguments
    data, n, leaves = raw._replace(Q=Q, C=C), len(raw.c), len(jax.tree.leaves(raw))
    moving, face = {i: moving[i] for i in moving if i < leaves}, face_of(data, result, root, _is_wanted(result))
    at = _At(data, result, root, face, lax.stop_gradient(face._replace(Q=raw.Q, C=raw.C)))
    dx, dy = _jvp(lambda data: _set_directly(data, result), data, moving)
    respond = functools.partial(_response, settings)
    if data.smoothing is None and _dense_places(data).keys() & moving and dispatch.expects_kernel(settings, Q, C):
        pullback = functools.partial(_pullback, settings, tuple(moving))
        least, best = deferred(respond, Levels(*[result.side.astype(dx.dtype)] * 2), at, moving, pullback=pullback)
    else:
        least, best = respond(at, moving)
    return root, [dx - best[:n], dy - best[n:], -least[n:]]


def _is_wanted(result: Result) -> Array:
    return result.status <= Status.INACCURATE.value


def _set_directly(data: Data, result: Result) -> list[Array]:
    return [jnp.where(_is_wanted(result), part, 0) for part in held(data, result)]


def _jvp(function: Callable[[Data], Any], data: Data, moving: Moving) -> Any:
    leaves, structure = jax.tree.flatten(data)

    def of_some(changed: Moving) -> Any:
        return function(jax.tree.unflatten(structure, [changed.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(of_some, ({i: leaves[i] for i in moving},), (moving,))[1]


def _response(settings: Settings, at: _At, moving: Moving) -> Levels:
    """Minus the change of the unknowns that the data does not set directly."""
    return _solve(settings, at.face, at.constant, _imbalance(at, moving))


def _imbalance(at: _At, moving: Moving) -> Levels:
    """The change of the conditions, while the unknowns that the data does not set directly stand still."""
    data, result, root, face, _ = at

    def on_face(moved: Data) -> Levels:
        x, y = map(_plus_change, root[:2], _set_directly(moved, result))
        return conditions(moved, result, Root(x, y, root.u), face)

    tangents, alarms = zip(*map(screened, moving.values()), strict=True)
    r = _jvp(on_face, data, dict(zip(moving, tangents, strict=True)))
    # In reverse, the solve's first entry is NaN only if it was given one. This takes that to the alarms.
    r = r._replace(least=r.least + jnp.pad(jnp.atleast_1d(0 * sum(alarms)), (0, len(r.least) - 1)))
    if data.smoothing is not None:
        slope = barriers(data, result, root).slopes[1]
        r = r._replace(best=r.best / join(jnp.ones_like(root.x), jnp.where(slope > 0, slope, 1)))
    return r


def _dense_places(data: Data) -> dict[int, str]:
    """The names of the dense matrices, by their places among the leaves."""
    matrices = {"Q": data.Q, "A": data.C.A, "G": data.C.G}
    Q, A, G = (cast(Matrix, name) if isinstance(M, Dense) else M for name, M in matrices.items())
    leaves = jax.tree.leaves(data._replace(Q=Q, C=Rows(A, G)))
    return {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, str)}


def _pullback(settings: Settings, places: tuple[int, ...], at: _At, cotangent: Levels) -> Moving:
    """The transpose of `_response`, in which the kernel writes the dense matrices' cotangents as it solves."""
    dense, leaves = {i: name for i, name in _dense_places(at.data).items() if i in places}, jax.tree.leaves(at.data)
    levels, found = dispatch.pull_back(at.constant, jnp.stack(cotangent), at.root, tuple(dense.values()), settings)
    rest = varying({i: leaves[i] for i in places if i not in dense}, levels)
    if rest:
        (rest,) = jax.linear_transpose(functools.partial(_imbalance, at), rest)(Levels(*levels))
    return rest | {i: found[name] for i, name in dense.items()}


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
