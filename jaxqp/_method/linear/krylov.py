"""The matrix-free back end: preconditioned conjugate gradients on the dense back end's matrix.

The preconditioner is the same system with its upper left block cut down to a diagonal. A block of
few rows stays in it exactly, through the Schur back end; a block of many joins the diagonal.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqp._control import loop
from jaxqp._inputs.matrices import Dense, Matrix, Rows
from jaxqp._method.constants import FEW_ROWS
from jaxqp._method.linear import schur
from jaxqp._method.linear.system import Factor, Step, System
from jaxqp._target import target
from jaxqp._vectors import join, largest, norm, power_of_two

COMPLIANCE = 1e-4
"""The least regularisation of many rows, since the steps grow as its inverse root."""
_POWER = 0.6
"""A residual is reduced to this power of eps at most, beyond which its recurrence is no longer true. A run has failed
if the true one is neither within what was allowed nor reduced to eps^¼."""
_STEPS, _STEPS_EACH = 2000, 20
"""The most steps in a run, which is enough for a condition number near 1e5, and the most for each variable."""

Product = Callable[[Array], Array]


class _Search(NamedTuple):
    v: Array
    residual: Array
    direction: Array
    size: Array
    """The last residual's product with its preconditioned self."""
    going: Array
    definite: Array


def factor(system: System, shift: Array | float) -> Factor:
    C, free, dtype = system.C, system.free, system.weights.dtype
    eps, n = float(jnp.finfo(dtype).eps), len(free)
    is_few = [block.shape[0] <= FEW_ROWS and not target().kernel for block in (C.A, C.G)]

    def rows(few: bool) -> Rows:
        none: Matrix = Dense(jnp.zeros((0, n), dtype))
        return Rows(*(block if kind == few else none for block, kind in zip((C.A, C.G), is_few, strict=True)))

    def part(v: Array, few: bool) -> Array:
        return join(*(block if kind == few else block[:0] for block, kind in zip(C.split(v), is_few, strict=True)))

    few, many = rows(True), rows(False)
    w_few, w_many = part(system.weights, True), part(system.weights, False)
    rest = system.curvature * jnp.abs(system.Q.diagonal()) + many.squared().rmv(w_many)
    diagonal = system.diagonal + shift * rest
    h = rest + diagonal
    approximate, sound = schur.with_diagonal(system._replace(C=few, weights=w_few), h, shift)
    # In these units the residual that conjugate gradients measures weighs all variables alike.
    unit, inverse_unit = jnp.where(free, 1 / jnp.sqrt(h), 0), jnp.sqrt(h)

    def upper_left(dx: Array) -> Array:
        return system.curvature * system.Q.mv(dx) + diagonal * dx + many.rmv(w_many * many.mv(dx))

    def product(v: Array) -> Array:
        return unit * (upper_left(unit * v) + few.rmv(w_few * few.mv(unit * v)))

    def precondition(r: Array) -> Array:
        return inverse_unit * approximate(inverse_unit * r, jnp.zeros_like(w_few), 0.0).dx if len(w_few) else r

    def solve(f: Array, g: Array, allowed: Array | float) -> Step:
        g_many = part(g, False)
        first, dy_few, _ = approximate(f + many.rmv(w_many * g_many), part(g, True), 0.0)
        r = unit * (h * first - upper_left(first))
        size = power_of_two(largest(jnp.abs(r) + jnp.abs(inverse_unit * first)))
        r, allowed = r / size, jnp.where(free, unit * allowed / size, jnp.inf)
        v, _ = conjugate_gradients(product, precondition, r, jnp.maximum(allowed, eps**_POWER))
        left, slack = r - product(v), eps**0.25
        close = norm(precondition(left)) <= slack * (norm(r) + norm(inverse_unit * first) / size + slack * norm(v))
        correction = unit * v * size
        dx = first + correction
        blocks = zip(
            few.split(dy_few + w_few * few.mv(correction)), many.split(w_many * (many.mv(dx) - g_many)), strict=True
        )
        return Step(dx, join(*(join(*pair) for pair in blocks)), close | jnp.all(jnp.abs(left) <= 2 * allowed))

    return Factor(solve, sound)


def conjugate_gradients(product: Product, precondition: Product, b: Array, allowed: Any) -> tuple[Array, Array]:
    """Solve until no equation misses by more than it is `allowed` to. The second result is false if the matrix
    has shown itself not to be positive definite."""

    def is_open(residual: Array) -> Array:
        return largest(jnp.abs(residual) - allowed) > 0

    def step(_: Array, s: _Search) -> _Search:
        z = precondition(s.residual)
        size = jnp.sum(s.residual * z)
        direction = jnp.where(s.going, z + size / s.size * s.direction, 0)
        image = product(direction)
        length = size / jnp.sum(direction * image)
        going = s.going & (length > 0) & (length < jnp.inf)
        length = jnp.where(going, length, 0)
        residual = s.residual - length * image
        return _Search(
            s.v + length * direction,
            residual,
            direction,
            size,
            going & is_open(residual),
            s.definite & (going | ~s.going),
        )

    first = _Search(jnp.zeros_like(b), b, jnp.zeros_like(b), jnp.ones((), b.dtype), is_open(b), jnp.array(True))
    most = min(_STEPS_EACH * (len(b) + 5), _STEPS)
    last = loop(lambda s: s.going, step, first, most, static=False)
    return last.v, last.definite
