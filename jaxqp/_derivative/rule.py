"""Implicit differentiation. One rule gives forward mode, reverse mode and every higher order, on either engine."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqp._binding import Work, call, with_derivative
from jaxqp._control import choose
from jaxqp._derivative.conditions import barriers, conditions, face_of, held, of_hard_rows, product
from jaxqp._inputs.arrays import Arguments
from jaxqp._inputs.engine import Engine
from jaxqp._inputs.problem import problem_of
from jaxqp._inputs.validity import clean, finite
from jaxqp._method.result import Result, Root
from jaxqp._method.sensitivity import Face, Levels, solve_on_face
from jaxqp._status import Status
from jaxqp._target import targeting
from jaxqp._vectors import is_float, join

Moving = dict[int, Array]
"""The tangents of some leaves of the `Arguments`, by their place."""


def differentiable(arguments: Arguments, result: Result, engine: Engine) -> Root:
    """The root as a function of the arguments. A failed solve has no derivative."""

    def rule(root: Root, given: tuple[Arguments, Result], moving: Moving) -> tuple[Root, Root]:
        return root, call(_tangent, root, (*given, root, moving), engine.work(converts=False), engine)

    return with_derivative(rule, result.root, (arguments, result))


def has_answer(result: Result) -> Array:
    return result.status <= Status.INACCURATE.value


def harmless(result: Result, root: Root) -> Root:
    """The root without the NaN of invalid input, which would pass any mask in a derivative."""
    return choose(result.status == Status.INVALID_INPUT.value, jax.tree.map(jnp.zeros_like, root), root)


def _tangent(arguments: Arguments, result: Result, root: Root, moving: Moving, engine: Engine) -> Root:
    leaves, structure = jax.tree.flatten(arguments)
    raw = problem_of(arguments, engine.settings)
    root = harmless(result, root)
    data, n, wanted = clean(raw), len(raw.c), has_answer(result)
    face, before = face_of(data, result, root, wanted), held(data, result)

    def on_face(changed: Moving) -> tuple[Levels, list[Array]]:
        """The conditions, in which only the unknowns that the data sets directly have moved, and those moves."""
        moved = jax.tree.unflatten(structure, [changed.get(k, leaf) for k, leaf in enumerate(leaves)])
        data = clean(problem_of(moved, engine.settings))
        direct = [jnp.where(wanted, now - then, 0) for now, then in zip(held(data, result), before, strict=True)]
        return conditions(data, result, Root(root.x + direct[0], root.y + direct[1], root.u), face), direct

    r, (dx, dy) = jax.jvp(on_face, ({k: leaves[k] for k in moving},), (moving,))[1]
    if data.smoothing is not None:
        slope = barriers(data, result, root).slopes[1]
        r = r._replace(best=r.best / join(jnp.ones_like(root.x), jnp.where(slope > 0, slope, 1)))
    least, best = _solve(face, lax.stop_gradient(face._replace(Q=raw.Q, C=raw.C)), r, engine)
    return choose(wanted, Root(dx - best[:n], dy - best[n:], -least[n:]), jax.tree.map(jnp.zeros_like, root))


def _solve(face: Face, raw: Face, r: Levels, engine: Engine) -> Levels:
    """The linear solve, in a form that JAX can transpose and differentiate. It cleans the `raw` matrices itself.

    The levels are stacked, since JAX cannot transpose a right side of which one array is a constant zero.
    """

    def solve(transpose: bool, _: Any, b: Array) -> Array:
        return call(_solved, b, (raw, b), engine.work(), engine, transpose)

    def apply(v: Array) -> Array:
        return call(_product, v, (face, v), Work())

    return Levels(*lax.custom_linear_solve(apply, jnp.stack(r), *(functools.partial(solve, t) for t in (False, True))))


def _product(face: Face, v: Array) -> Array:
    return jnp.stack(product(face, Levels(*v)))


def _solved(face: Face, b: Array, engine: Engine, transpose: bool) -> Array:
    dtype, input_eps = engine.precision(b.dtype)
    face, rhs = jax.tree.map(lambda a: a.astype(dtype) if is_float(a) else a, (face, Levels(*b)))
    face = face._replace(Q=finite(face.Q), C=finite(face.C))
    rhs = rhs if transpose else rhs._replace(best=rhs.best + of_hard_rows(face, rhs.least))
    with targeting(static=engine.settings.fixed):
        least, best = solve_on_face(face, rhs, transpose=transpose, input_eps=input_eps)
    return jnp.stack([least + of_hard_rows(face, best) if transpose else least, best]).astype(b.dtype)
