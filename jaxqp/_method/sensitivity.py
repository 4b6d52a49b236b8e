"""The linear solve of a derivative, on the face that the solution lies on.

As ω → 0, F_τ = 0 falls apart into two levels. Over the free variables and the live rows, their matrices are

    [ 0   Cᵀ ]   for (dx, du), the least violation of the hard rows, and
    [ C  −I  ]

    [ Q + diag(diagonal)   Cᵀ                ]   for (dx, dy), the least cost among those,
    [ C                   −diag(compliance)  ]

where du joins the right side of the second. Independent rows cannot conflict, and need no first level.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqp._control import choose, loop, repeat, when
from jaxqp._inputs.matrices import Matrix, Rows
from jaxqp._method.constants import DEPENDENT, DIRECTIONS, ULPS
from jaxqp._method.linear import refinement
from jaxqp._method.linear.refinement import Diagonals, Factored, Tuning
from jaxqp._method.scaling import Equilibrated, equilibrate
from jaxqp._vectors import count, geometric_mean, is_finite, join, largest

_LEAST, _BEST, _DONE = np.arange(3, dtype=np.int32)
"""The turns of a solve. The transpose takes the first two in the other order."""
_PASSES = 3
"""A solve starts from its true residual this often. Close rows that are also repeated need the third."""
_RETRIES = 6
"""A factorisation may fail this often, which raises the shift beyond the margin of convexity."""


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
    tuning: Tuning

    def with_zeros(self) -> "Face":
        diagonal, compliance = (0 if part is None else part for part in (self.diagonal, self.compliance))
        return self._replace(diagonal=diagonal, compliance=compliance)


class Levels(NamedTuple):
    """A vector (dx, dy) for each level."""

    least: Array
    best: Array


class _State(NamedTuple):
    stage: Array
    tuning: Tuning
    found: Levels


class _Matrices(NamedTuple):
    Q: Matrix
    curvature: Array
    diagonal: Array
    C: Rows
    input_eps: float


def solve_on_face(face: Face, rhs: Levels, *, transpose: bool, input_eps: float) -> Levels:
    """The pseudo-inverse of the two levels, or of their transpose. The matrices must be finite.

    A right side that is not finite comes from the user's own function, and must show. So it fills the face with NaN.
    """
    scaled, n, dtype = equilibrate(face.Q, face.C), len(face.free), rhs.best.dtype
    kept, rows = join(face.free, face.live), jnp.arange(len(rhs.best)) >= n
    # A hard row that no free variable enters is an equation of its own, −du = rhs, and its size concerns no other row.
    alone = face.hard & (scaled.C.absolute().mv(face.free.astype(dtype)) == 0)
    live, hard = face.live & ~alone, face.hard & ~alone
    face = face.with_zeros()._replace(live=live, hard=hard, dependent=face.dependent & hard)
    both = _lightest(scaled, face) < jnp.inf

    def turn(_: Array, s: _State) -> _State:
        found, least = s.found, s.stage == _LEAST
        system, inward, outward = _level(scaled, face, least, s.tuning, input_eps)
        coupled = jnp.where(rows & (least == transpose), jnp.where(least, found.best, found.least), 0)
        b = (jnp.where(least, rhs.least, rhs.best) + coupled) * inward
        v, converged = _solve_level(system, b, s.stage != _DONE)
        stage = jnp.where(both & ~least, _LEAST, _DONE) if transpose else s.stage + 1
        found = choose(least, found._replace(least=v * outward), found._replace(best=v * outward))
        failing = jnp.array(False) if scaled.C.analysis is None else ~converged & ~s.tuning.failed
        again = s.tuning.after_factor(system.factor.sound)._replace(failed=s.tuning.failed | failing)
        return choose(system.factor.sound & ~failing, _State(stage, s.tuning, found), s._replace(tuning=again))

    zero, stage = jnp.zeros_like(rhs.best), jnp.where(both & (not transpose), _LEAST, _BEST)
    first = _State(stage, face.tuning._replace(shift=face.tuning.least_shift), Levels(zero, zero))
    found = repeat(lambda s: s.stage != _DONE, turn, first, _DONE + _RETRIES).found
    least = jnp.where(join(jnp.zeros_like(face.free), alone), -rhs.least, found.least)
    best = jnp.where(~rows & _stays(face, scaled.diagonal, rhs, transpose=transpose), 0, found.best)
    spoilt = jnp.any(kept & ~(is_finite(rhs.least) & is_finite(rhs.best)))
    return Levels(*(jnp.where(kept, jnp.where(spoilt, jnp.nan, level), 0) for level in (least, best)))


def _stays(face: Face, diagonal: Array, rhs: Levels, *, transpose: bool) -> Array:
    """A vertex moves only with its rows. The solve would leave it their rounding, divided by however small a ridge."""
    dependent, curved = jnp.any(face.dependent), jnp.any(face.free & (diagonal + face.diagonal != 0))
    vertex = ~dependent & (count(face.hard, diagonal) == count(face.free, diagonal))
    linear, moving = ~curved & jnp.all(face.hard == face.live), jnp.any(face.hard & (rhs.best[len(face.free) :] != 0))
    return (vertex | (linear & (~dependent | transpose))) & ~moving


def _lightest(scaled: Equilibrated, face: Face) -> Array:
    """The least unit of a dependent row, but not so far below the greatest that the heavy rows' weights are lost."""
    least = jnp.min(jnp.where(face.dependent, scaled.rows, jnp.inf), initial=jnp.inf)
    return jnp.maximum(least, DEPENDENT * largest(jnp.where(face.dependent, scaled.rows, 0)))


def _level(
    scaled: Equilibrated, face: Face, least: Array, tuning: Tuning, input_eps: float
) -> tuple[Factored, Array, Array]:
    """A level's matrix in scaled units, and the factors that take a right side there and the answer back."""
    lightest = _lightest(scaled, face)
    Q_unit, rows, columns = scaled.Q_unit, scaled.rows, scaled.columns
    # The weight of an independent row does not matter, but the rounding of a light one would drown the dependent ones.
    of_least = jnp.where(face.hard, jnp.minimum(lightest / rows, jnp.where(face.dependent, jnp.inf, 1)) ** 2, jnp.inf)
    E = jnp.where(least, of_least, jnp.where(face.live, face.compliance / rows * Q_unit / rows, jnp.inf))
    D = jnp.where(face.free, jnp.where(least, 0, face.diagonal * columns / Q_unit * columns), jnp.inf)
    curvature, diagonal = jnp.where(least, 0, jnp.ones_like(Q_unit)), jnp.where(least, 0, scaled.diagonal)
    # The first level is sized by its lightest dependent row, since a heavy one would hide a pair of close rows.
    stiffness = jnp.where(least, 1, geometric_mean(diagonal + D, 0))
    stiffness = when(stiffness == 0, lambda: geometric_mean(1 / E, 1), stiffness)
    tuning = tuning._replace(balance=jnp.where(least, 1, tuning.balance), coarse=tuning.coarse & ~least)
    matrices = _Matrices(scaled.Q, curvature, diagonal, scaled.C, input_eps)
    system = refinement.factor(matrices, Diagonals(D, E, stiffness, jnp.zeros_like(face.free)), tuning)
    both_ways = join(columns / lightest, lightest / rows)
    inward, outward = join(columns / Q_unit, 1 / rows), join(columns, Q_unit / rows)
    return system, *choose(least, (both_ways, both_ways), (inward, outward))


def _solve_level(system: Factored, b: Array, wanted: Array) -> tuple[Array, Array]:
    """Solve, and then refine against the true residual. What is out of range is left out."""
    kkt, units = system.kkt, system.units
    # In the first level a small row can make dx huge, and the rounding of repeated rows still cancels.
    share = jnp.where(kkt.curvature == 0, 0, jnp.full_like(kkt.curvature, jnp.finfo(b.dtype).eps))
    # An equation whose solution is zero has only rounding for terms, and each pass would shrink that in vain.
    floor = share * largest(jnp.abs(kkt.masked(*kkt.parts(b))) * system.per_unit) * units

    def one(k: Array, last: Any) -> Any:
        going, v, b, converged = last
        image, terms = when(k > 0, lambda: kkt.with_terms(*kkt.parts(v)), (jnp.zeros_like(b),) * 2)
        residual, allowed = b - image, ULPS * share * (terms + jnp.abs(b) + floor)
        answer = refinement.solve(system, residual, allowed, jnp.where(going, DIRECTIONS, 0))
        change = refinement.without(system, answer.v, answer.null, answer.singular)
        left, before = (largest(jnp.abs(kkt.masked(*kkt.parts(r))) * system.per_unit) for r in (answer.left, residual))
        going &= (jnp.any(answer.v != 0) & (left < before / 2)) | answer.singular
        return going, v + change, b - jnp.where(answer.singular, answer.left, 0), converged & answer.converged

    first = wanted, jnp.zeros_like(b), b, jnp.array(True)
    _, v, _, converged = loop(lambda last: last[0], one, first, _PASSES, True)
    return jnp.where(jnp.all(is_finite(kkt.masked(*kkt.parts(b)) * system.per_unit)), v, jnp.nan), converged
