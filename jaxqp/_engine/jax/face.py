"""The JAX engine's *solve on a face*: the linear solve of a derivative.

As ω → 0, F_τ = 0 falls apart into two levels. Over the free variables and the live rows, their matrices are

    [ 0   Cᵀ ]   for (dx, du), the least violation of the hard rows, and
    [ C  −I  ]

    [ Q + diag(diagonal)   Cᵀ                ]   for (dx, dy), the least cost among those,
    [ C                   −diag(compliance)  ]

where du joins the right side of the second. Independent rows cannot conflict, and need no first level.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqp._control import choose, repeat, times
from jaxqp._engine.constants import DIRECTIONS, FACE_PASSES, RETRIES, ULPS
from jaxqp._engine.jax.linear import refinement
from jaxqp._engine.jax.linear.refinement import Factored, Kkt
from jaxqp._engine.jax.scaling import Equilibrated, equilibrate, opaque
from jaxqp._inputs.matrices import Matrix, Rows
from jaxqp._inputs.validity import finite
from jaxqp._sharding import varying
from jaxqp._vectors import clamp, in_one_pass, join, maxima

_LEAST, _BEST, _DONE = range(3)
"""The turns of a solve. The transpose takes the first two in the other order."""


class Face(NamedTuple):
    """The two levels' matrices, in the user's units."""

    Q: Matrix
    C: Rows
    diagonal: Any
    """None stands for zeros, here and in the next."""
    compliance: Any
    free: Array
    live: Array
    hard: Array
    """The live rows that have no compliance."""
    dependent: Array
    """It counts only in the hard rows."""

    def with_zeros(self) -> "Face":
        diagonal, compliance = (0 if part is None else part for part in (self.diagonal, self.compliance))
        return self._replace(diagonal=diagonal, compliance=compliance)


class Levels(NamedTuple):
    """A vector (dx, dy) for each level."""

    least: Array
    best: Array


class _State(NamedTuple):
    stage: Array
    shift: Array
    found: Levels


@functools.partial(jax.jit, static_argnames=("transpose", "fixed", "input_eps"))
def solve_on_face(face: Face, stacked: Array, *, transpose: bool, fixed: bool, input_eps: float) -> Array:
    """The pseudo-inverse of the two levels, or of their transpose, applied to `Levels`.

    A NaN in the right side comes from the user's own function, and must show. So it fills the face, and always the
    first entry, which no derivative of the solution reads.
    """
    scaled, n = equilibrate(*finite(opaque(face.Q, face.C))), len(face.free)
    scaled, face, stacked = varying((scaled, face, stacked), (face, stacked))
    rhs, kept = Levels(*stacked), join(face.free, face.live)[None]
    rows = np.arange(len(rhs.best)) >= n
    # A hard row that no free variable enters is an equation of its own, −du = rhs, and its size concerns no other row.
    alone = face.hard & (scaled.C.absolute().mv(face.free.astype(stacked.dtype)) == 0)
    live, hard = face.live & ~alone, face.hard & ~alone
    face = face.with_zeros()._replace(live=live, hard=hard, dependent=face.dependent & hard)
    both = _lightest(scaled, face) < jnp.inf

    def turn(_: Array, s: _State) -> _State:
        found, least = s.found, s.stage == _LEAST
        system, inward, outward = _level(scaled, face, least, s.shift, input_eps)
        coupled = jnp.where(rows & (least == transpose), jnp.where(least, found.best, found.least), 0)
        b = (jnp.where(least, rhs.least, rhs.best) + coupled) * inward
        v = clamp(_solve_level(system, b, s.stage != _DONE, fixed=fixed) * outward)
        stage = jnp.where(both & ~least, _LEAST, jnp.int32(_DONE)) if transpose else s.stage + 1
        after = _State(stage, s.shift, choose(least, found._replace(least=v), found._replace(best=v)))
        return choose(system.factor.sound, after, s._replace(shift=refinement.next_shift(s.shift, system.factor.sound)))

    zero, shift = jnp.zeros_like(rhs.best), jnp.asarray(ULPS * jnp.finfo(stacked.dtype).eps)
    first = _State(jnp.where(both & (not transpose), _LEAST, jnp.int32(_BEST)), shift, Levels(zero, zero))
    found = repeat(lambda s: s.stage != _DONE, turn, varying(first, rhs), _DONE + RETRIES, fixed=fixed).found
    least = jnp.where(join(jnp.zeros_like(face.free), alone), clamp(-rhs.least), found.least)
    best = jnp.where(~rows & _stays(face, scaled.diagonal, rhs, transpose=transpose), 0, found.best)
    shown = kept | (np.arange(stacked.size).reshape(stacked.shape) == 0)
    return jnp.where(shown & jnp.any(kept & jnp.isnan(stacked)), jnp.nan, jnp.stack([least, best]))


def _stays(face: Face, diagonal: Array, rhs: Levels, *, transpose: bool) -> Array:
    """A vertex moves only with its rows. The solve would leave it their rounding, divided by however small a ridge."""
    rows, variables, dependent, curved, soft, moving = in_one_pass(
        sums=(face.hard.astype(jnp.int32), face.free.astype(jnp.int32)),
        maxima=(
            face.dependent,
            face.free & (diagonal + face.diagonal != 0),
            face.hard != face.live,
            face.hard & (rhs.best[len(face.free) :] != 0),
        ),
    )
    vertex, linear = ~dependent & (rows == variables), ~curved & ~soft
    return (vertex | (linear & (~dependent | transpose))) & ~moving


def _lightest(scaled: Equilibrated, face: Face) -> Array:
    """The least unit of a dependent row."""
    return jnp.min(scaled.rows, where=face.dependent, initial=jnp.inf)


def _level(
    scaled: Equilibrated, face: Face, least: Array, shift: Array, input_eps: float
) -> tuple[Factored, Array, Array]:
    """A level's matrix in scaled units, and the factors that take a right side there and the answer back."""
    lightest = _lightest(scaled, face)
    Q_unit, rows, columns = scaled.Q_unit, scaled.rows, scaled.columns
    # The weight of an independent row does not matter, but the rounding of a light one would drown the dependent ones.
    of_least = jnp.where(face.hard, jnp.minimum(lightest / rows, 1) ** 2, jnp.inf)
    E = jnp.where(least, of_least, jnp.where(face.live, face.compliance / rows * Q_unit / rows, jnp.inf))
    D = jnp.where(face.free, jnp.where(least, 0, face.diagonal * columns / Q_unit * columns), jnp.inf)
    curvature, diagonal = jnp.where(least, 0, jnp.ones_like(Q_unit)), jnp.where(least, 0, scaled.diagonal)
    kkt = Kkt(scaled.Q, curvature, diagonal, scaled.C, D, E, input_eps)
    # The first level is sized by its lightest dependent row, since a heavy one would hide a pair of close rows.
    stiffness = jnp.where(least, 1, kkt.typical_curvature(1 / E, default=1))
    system = refinement.factor(kkt, stiffness, jnp.zeros_like(face.free), shift)
    both_ways = join(columns / lightest, lightest / rows)
    inward, outward = join(columns / Q_unit, 1 / rows), join(columns, Q_unit / rows)
    return system, *choose(least, (both_ways, both_ways), (inward, outward))


def _solve_level(system: Factored, b: Array, wanted: Array, *, fixed: bool) -> Array:
    """Solve, and then refine against the true residual. What is out of range is left out."""
    kkt, units = system.kkt, system.units
    # In the first level a small row can make dx huge, and the rounding of repeated rows still cancels.
    share = jnp.where(kkt.curvature == 0, 0, jnp.full_like(kkt.curvature, jnp.finfo(b.dtype).eps))
    # An equation whose solution is zero has only rounding for terms, and each pass would shrink that in vain.
    floor = share * maxima(jnp.abs(kkt.masked(*kkt.parts(b))) * system.per_unit)[0] * units

    def one(_: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
        v, b = last
        image, terms = kkt.with_terms(*kkt.parts(v))
        residual, allowed = b - image, ULPS * share * (terms + jnp.abs(b) + floor)
        answer = refinement.solve(system, residual, allowed, jnp.where(wanted, DIRECTIONS, 0), fixed=fixed)
        return v + refinement.without(system, answer.v, answer.null), b - jnp.where(answer.singular, answer.left, 0)

    return times(FACE_PASSES, one, varying((jnp.zeros_like(b), b), (b, units)))[0]
