"""Solves of a KKT system that may be singular, from the factor of a regularised copy.

A plain solve with the factor settles most of a right side. What it leaves lies along eigenvalues that the
regularisation hides. Generalised conjugate residuals resolve those one by one, until the right side is met, or until
the next direction is one that the matrix maps to zero. Then the rest is out of its range.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqp._control import batch_first, choose, loop
from jaxqp._engine.constants import (
    COLUMN_POWER,
    DIRECTIONS,
    FAR,
    FLOATING_POWER,
    MEMORY,
    NULL,
    SHIFT_DECAY,
    SHIFT_GROWTH,
    ULPS,
    USUAL_ROW,
    WEAK_ROW,
)
from jaxqp._engine.jax.linear import backends
from jaxqp._engine.jax.linear.small import contract, put
from jaxqp._engine.jax.linear.system import Factor, System
from jaxqp._inputs.matrices import Matrix, Rows, matmul
from jaxqp._vectors import denoise, geometric_mean, in_one_pass, join, largest, maxima, power_of_two, ratio, sums


class Kkt(NamedTuple):
    """[[curvature·Q + diag(D), Cᵀ], [C, −diag(E)]]. An infinite D holds a variable, an infinite E drops a row."""

    Q: Matrix
    curvature: Array
    diagonal: Array
    """That of curvature·Q."""
    C: Rows
    D: Array
    E: Array
    input_eps: float

    def masked(self, on_x: Array, on_rows: Array) -> Array:
        return join(jnp.where(jnp.inf > self.D, on_x, 0), jnp.where(jnp.inf > self.E, on_rows, 0))

    def parts(self, v: Array) -> tuple[Array, Array]:
        return v[: len(self.D)], v[len(self.D) :]

    def blocks(self, dx: Array, dy: Array) -> tuple[Array, Array]:
        """The products of (dx, dy) with the diagonal blocks, and with the others."""
        own = self.masked(self.curvature * self.Q.mv(dx) + self.D * dx, -self.E * dy)
        return own, self.masked(self.C.rmv(dy), self.C.mv(dx))

    def with_terms(self, dx: Array, dy: Array) -> tuple[Array, Array]:
        """The product with (dx, dy), and the size of each equation's terms."""
        (Qx, curved), (Cx, across) = self.Q.with_terms(dx), self.C.with_terms(dx)
        (Cy, along), Dx, Ey = self.C.with_terms(dy, transpose=True), self.D * dx, self.E * dy
        terms = self.masked(self.curvature * curved + jnp.abs(Dx) + along, across + jnp.abs(Ey))
        return self.masked(self.curvature * Qx + Dx + Cy, Cx - Ey), terms

    def typical_curvature(self, *others: Array, default: Array | float) -> Array:
        return geometric_mean(self.diagonal + self.D, *others, default=default)


class Factored(NamedTuple):
    kkt: Kkt
    factor: Factor
    units: Array
    """Times these, the entries of (dx, dy) are alike in size; divided by them, those of a residual are."""
    per_unit: Array
    weights: Array
    """Those of the rows, in those units."""
    noise: Array
    """The share of its size by which a null direction may miss."""


class Answer(NamedTuple):
    v: Array
    left: Array
    """What is left of the right side, unless it is met. If the system is singular, that is out of its range."""
    null: Array
    """The null direction that ended the solve, or zero."""
    singular: Array
    met: Array
    converged: Array


class _Search(NamedTuple):
    """In the system's units."""

    v: Array
    residual: Array
    null: Array
    singular: Array
    met: Array
    going: Array
    converged: Array
    basis: tuple[Array, ...]
    """The earlier directions, their orthonormal images, and the parts of those that the diagonal blocks make."""


def factor(kkt: Kkt, stiffness: Array, floating: Array, shift: Array, share: Array | float = 1.0) -> Factored:
    """`stiffness` is a typical curvature, which sizes the regularisation wherever a variable has less of its own.

    `share` scales that of the rows.
    """
    Q, curvature, diagonal, C, D, E, input_eps = kkt
    eps, free, live = float(jnp.finfo(D.dtype).eps), jnp.inf > D, jnp.inf > E
    columns = jnp.maximum(diagonal + jnp.where(free, D, 0), stiffness)
    rows, usual = C.squared().mv(jnp.where(free, 1 / columns, 0)), 1 / stiffness
    rows = jnp.where((rows > 0) & (rows < USUAL_ROW * usual), jnp.maximum(rows, WEAK_ROW * usual), usual)
    delta = share * backends.least_compliance(Q, C, eps)
    weights = 1 / jnp.maximum(E, delta * rows)
    rho = jnp.where(floating, input_eps**FLOATING_POWER, jnp.maximum(shift, eps**COLUMN_POWER)) * stiffness
    system = System(Q, curvature, jnp.where(free, D, 0) + rho, C, weights, free)
    rows = jnp.maximum(rows, jnp.where(live, E, 0))
    noise = jnp.full_like(shift, input_eps)
    if backends.eliminates_x(Q, C):
        flattest = largest(jnp.where(free, columns / (diagonal + system.diagonal), 0))
        noise = jnp.maximum(noise, eps * jnp.minimum(flattest, delta / shift))
    units = jnp.sqrt(join(columns, rows))
    return Factored(kkt, backends.factor(system, shift), units, 1 / units, weights * rows, NULL * noise)


def next_shift(shift: Array, sound: Array) -> Array:
    return jnp.where(sound, jnp.maximum(shift / SHIFT_DECAY, ULPS * jnp.finfo(shift.dtype).eps), SHIFT_GROWTH * shift)


def solve(system: Factored, b: Array, allowed: Array, most: Array | int, *, fixed: bool) -> Answer:
    """Solve Kv = b in at most `most` directions. Each equation may miss by `allowed`, or by the rounding of b."""
    kkt, units, per_unit = system.kkt, system.units, system.per_unit
    b, allowed, eps = kkt.masked(*kkt.parts(b)) * per_unit, allowed * per_unit, jnp.finfo(b.dtype).eps
    size, excess, heaviest = maxima(jnp.abs(b), jnp.abs(b) - allowed, system.weights)
    size = power_of_two(size)
    b, allowed, met = b / size, allowed / size + eps, excess <= eps * size

    def extend(k: Array, s: _Search) -> _Search:
        # An equation that holds is left alone, since its rounding would drown the smaller ones.
        wanted = denoise(s.residual, allowed / 4)
        slack = jnp.where(s.going, kkt.parts(allowed * units)[0] / 2, jnp.inf)
        dx, dy, converged = system.factor.solve(*kkt.parts(wanted * units), slack)
        own, across = (part * per_unit for part in kkt.blocks(dx, dy))
        # The plain solve is taken whole, and then gives up its place in the basis.
        overlaps, place = (
            jnp.where(k > 1, matmul(s.basis[1], own + across), 0),
            lax.rem(jnp.maximum(k - 1, 0), np.int32(MEMORY)),
        )
        plain = (join(dx, dy) * units, own + across, own)
        new = [part - contract(rows, overlaps, 0) for part, rows in zip(plain, s.basis, strict=True)]
        size, squares, null = _measure(system, heaviest, *new)
        null &= s.going & (k > 0)
        # An image that is only rounding would call for a step of any size.
        usable = s.going & ~null & (squares < jnp.inf) & ((k == 0) | (squares > (eps * size) ** 2))
        scale = jnp.where(k == 0, 1, lax.rsqrt(squares))
        basis = tuple(put(rows, place, part * scale) for rows, part in zip(s.basis, new, strict=True))
        lengths = jnp.where(k == 0, 1, matmul(basis[1], wanted))
        move, image = (contract(rows, lengths, 0) for rows in basis[:2])
        v, residual = choose(usable, (s.v + move, s.residual - image), (s.v, s.residual))
        met = jnp.all(jnp.abs(residual) <= allowed)
        return _Search(
            v,
            residual,
            jnp.where(null, new[0] / size, s.null),
            s.singular | null,
            met,
            usable & ~met & (k + 1 < most),
            s.converged & (converged | ~s.going),
            basis,
        )

    zero, basis = jnp.zeros_like(b), (jnp.zeros((MEMORY, len(b)), b.dtype),) * 3
    going = ~met & (most > 0) & system.factor.sound
    first = _Search(zero, b, zero, jnp.array(False), met, going, jnp.array(True), basis)
    last = loop(lambda s: s.going, extend, batch_first(first), DIRECTIONS, fixed=fixed)
    left = jnp.where(last.met, 0, last.residual) * units * size
    return Answer(last.v * per_unit * size, left, last.null * per_unit, last.singular, last.met, last.converged)


def without(system: Factored, v: Array, null: Array) -> Array:
    """v without its part along a null direction."""
    along = null * system.units
    return v - null * ratio(*sums(along * (v * system.units), along * along))


def _measure(system: Factored, heaviest: Array, v: Array, image: Array, own: Array) -> tuple[Array, Array, Array]:
    """A direction's largest entry, the square of its image's length, and whether it is null.

    It is if each block maps it to rounding: the rows to the input's, and Q to the working one. The blocks are tested
    apart, since their sum would square a small singular value of the rows.
    """
    noise, eps, across = system.noise, float(jnp.finfo(v.dtype).eps), jnp.abs(image - own)
    is_x = np.arange(len(v)) < len(system.kkt.D)
    dx = jnp.where(is_x, v, 0)
    squares, curved, spread, size, moved, slopes, rows = in_one_pass(
        sums=(image * image, dx * own, jnp.abs(dx)),
        maxima=(jnp.abs(v), jnp.abs(dx), jnp.where(is_x, across, 0), jnp.where(is_x, 0, across + jnp.abs(own))),
    )
    flat = curved <= (ULPS * eps * spread + noise**2 * size) * size
    # The rows' weights put the rounding of a large dx into dy, and some of that comes back in the rows.
    leak = NULL * eps * moved
    missed = jnp.maximum(slopes - heaviest * leak, rows - FAR * leak)
    return size, squares, flat & (missed <= noise * size)
