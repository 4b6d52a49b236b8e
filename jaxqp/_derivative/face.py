"""The JAX engine's *solve on a face*: the linear solve of a derivative.

As ω → 0, F_τ = 0 falls apart into two levels. Over the free variables and the live rows, their matrices are

    [ 0   Cᵀ ]   for (dx, du), the least violation of the hard rows, and
    [ C  −I  ]

    [ Q + diag(diagonal)   Cᵀ                ]   for (dx, dy), the least cost among those,
    [ C                   −diag(compliance)  ]

where du joins the right side of the second. Independent rows cannot conflict, and need no first level.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqp._control import choose, repeat, when
from jaxqp._inputs.validity import finite
from jaxqp._linear import refinement
from jaxqp._linear.matrices import Matrix, Rows
from jaxqp._linear.refinement import Factored, Kkt
from jaxqp._problem.scaling import Equilibrated, equilibrate
from jaxqp._sharding import varying
from jaxqp._vectors import clamp, join, smallest_positive

_PROBE_SWEEPS = 3


class Face(NamedTuple):
    """The two levels' matrices, in the user's units."""

    Q: Matrix
    C: Rows
    diagonal: Array
    compliance: Array
    free: Array
    live: Array
    hard: Array
    """The live rows that have no compliance."""


class Levels(NamedTuple):
    """A vector (dx, dy) for each level."""

    least: Array
    best: Array


def irregular(length: int, dtype: np.dtype) -> Array:
    """A fixed vector of entries near ±1, with no pattern that a problem would share."""
    index = jnp.arange(length, dtype=dtype)
    return jnp.cos(index * (0.7548776662 + 1e-3 * index) * np.pi + 0.3) + 0.1


@functools.partial(jax.jit, static_argnames=("transpose", "fixed"))
def solve_on_face(face: Face, rhs: Levels, *, transpose: bool, fixed: bool) -> tuple[Levels, Array]:
    """The pseudo-inverse of the two levels, or of their transpose, applied to `rhs`; and whether that is exact."""
    face, rhs = lax.optimization_barrier(varying((face, rhs), (face, rhs)))
    scaled, n = equilibrate(*finite((face.Q, face.C))), len(face.free)

    # The second level goes first, since its factor tells whether the first is needed at all.
    def turn(k: Array, carry: tuple[Levels, Array, Array]) -> tuple[Levels, Array, Array]:
        found, exact, dependent = carry
        least = k == 1
        coupled = jnp.where(least == transpose, jnp.where(least, found.best, found.least), 0).at[:n].set(0)
        system, inward, outward = _level(scaled, face, least, dependent, fixed=fixed)
        answer = refinement.solve(system, (jnp.where(least, rhs.least, rhs.best) + coupled) * inward)
        v = clamp(answer.v * outward)
        dependent = when(k == 0, lambda _: _dependent_rows(system) & face.hard, dependent)
        return choose(least, found._replace(least=v), found._replace(best=v)), exact & answer.exact, dependent

    start = varying(
        (Levels(jnp.zeros_like(rhs.best), jnp.zeros_like(rhs.best)), jnp.array(True), jnp.ones_like(face.hard)), rhs
    )
    if not len(face.hard):
        return turn(jnp.int32(0), start)[:2]
    return repeat(lambda carry: jnp.any(carry[2]), turn, start, 2 if transpose else 3, fixed=fixed)[:2]


def _level(
    scaled: Equilibrated, face: Face, least: Array, dependent: Array, *, fixed: bool
) -> tuple[Factored, Array, Array]:
    """A level's matrix in scaled units, the factors that take a right side there, and those that take the answer back."""
    Q, Q_unit, C, rows, columns = scaled
    # The rounding of an independent row that is far smaller would drown the dependent ones, so its weight has a floor.
    lightest, eps = smallest_positive(jnp.where(dependent, rows, 0)), jnp.finfo(rows.dtype).eps
    cost, least_compliance = jnp.where(least, lightest**2, Q_unit), jnp.minimum((lightest / rows) ** 2, eps**-0.25)
    kkt = Kkt(
        Q=Q,
        curvature=jnp.where(least, 0, jnp.ones_like(cost)),
        diagonal=jnp.where(least, 0, face.diagonal * columns / cost * columns),
        C=C,
        compliance=jnp.where(least, least_compliance, face.compliance / rows * cost / rows),
        free=face.free,
        live=jnp.where(least, face.hard, face.live),
    )
    return refinement.factor(kkt, fixed=fixed), join(columns / cost, 1 / rows), join(columns, cost / rows)


def _dependent_rows(system: Factored) -> Array:
    """Those in which refinement leaves a part of an irregular right side for the rows."""
    kkt, limit = system.kkt, max(1e-4, 10 * system.eps**0.5)
    rows = jnp.arange(len(system.units)) >= len(kkt.free)

    def remains(r: Array) -> Array:
        return kkt.parts(~(jnp.abs(r) / system.units <= limit))[1]

    r = kkt.masked(jnp.where(rows, irregular(len(rows), system.units.dtype) * system.units, 0))
    return remains(
        repeat(
            lambda r: jnp.any(remains(r)),
            lambda _, r: r - kkt.product(system.inverse(r)),
            r,
            _PROBE_SWEEPS,
            fixed=system.fixed,
        )
    )
