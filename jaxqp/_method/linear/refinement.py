"""Solves of a KKT system that may be singular, from the factor of a regularised copy.

A plain solve with the factor settles most of a right side. What it leaves lies along eigenvalues that the
regularisation hides. Generalised conjugate residuals resolve those one by one, until the right side is met, or until
the next direction is one that the matrix maps to zero. Then the rest is out of its range.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqp._control import blank, choose, loop, per_problem, switch, when
from jaxqp._inputs.matrices import Matrix, Rows, matmul
from jaxqp._method.constants import (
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
from jaxqp._method.linear import backends
from jaxqp._method.linear.small import contract, put
from jaxqp._method.linear.system import Factor, System
from jaxqp._vectors import denoise, join, largest, power_of_two, ratio, total


class Diagonals(NamedTuple):
    """What sets one `Kkt` of a problem apart from another, and how to regularise it."""

    D: Array
    E: Array
    stiffness: Array
    """A typical curvature, which sizes the regularisation wherever a variable has less of its own."""
    floating: Array
    share: Array
    """It scales that of the rows."""
    failed: Array
    """Whether conjugate gradients have failed on this problem."""
    side: Array
    suits_probe: Array
    """Whether the probe of the face `side` would have this very matrix."""

    @staticmethod
    def plain(D: Array, E: Array, stiffness: Array, floating: Array, s: Any) -> "Diagonals":
        return Diagonals(
            D, E, stiffness, floating, jnp.ones_like(s.shift), ~s.converged, blank(s.best.side), jnp.array(False)
        )


class Kkt(NamedTuple):
    """[[curvature·Q + diag(D), Cᵀ], [C, −diag(E)]]. An infinite D holds a variable, an infinite E drops a row."""

    Q: Matrix
    curvature: Array
    diagonal: Array
    """That of curvature·Q."""
    C: Rows
    D: Array
    E: Array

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


def factor(p: Any, diagonals: Diagonals, shift: Array) -> Factored:
    """`p` has the matrices, as a `Problem` does."""
    D, E, stiffness, floating, share, failed, *_ = diagonals
    Q, curvature, diagonal, C, input_eps = p.Q, p.curvature, p.diagonal, p.C, p.input_eps
    eps, free, live = float(jnp.finfo(D.dtype).eps), jnp.inf > D, jnp.inf > E
    columns = jnp.maximum(diagonal + jnp.where(free, D, 0), stiffness)
    rows, usual = C.squared().mv(jnp.where(free, 1 / columns, 0)), 1 / stiffness
    rows = jnp.where((rows > 0) & (rows < USUAL_ROW * usual), jnp.maximum(rows, WEAK_ROW * usual), usual)
    delta = share * backends.least_compliance(Q, C, eps, failed)
    weights = 1 / jnp.maximum(E, delta * rows)
    rho = jnp.where(floating, input_eps**FLOATING_POWER, jnp.maximum(shift, eps**COLUMN_POWER)) * stiffness
    system = System(Q, curvature, jnp.where(free, D, 0) + rho, C, weights, free, failed)
    rows = jnp.maximum(rows, jnp.where(live, E, 0))
    noise = jnp.full_like(shift, input_eps)
    if backends.eliminates_x(Q, C):
        flattest = largest(jnp.where(free, columns / (diagonal + system.diagonal), 0))
        noise = jnp.maximum(noise, eps * jnp.minimum(flattest, delta / shift))
    units = jnp.sqrt(join(columns, rows))
    return Factored(
        Kkt(Q, curvature, diagonal, C, D, E),
        backends.factor(system, shift),
        units,
        1 / units,
        weights * rows,
        NULL * noise,
    )


def least_shift(like: Array) -> Array:
    return jnp.asarray(ULPS * jnp.finfo(like.dtype).eps, like.dtype)


def next_shift(shift: Array, sound: Array) -> Array:
    return jnp.where(sound, jnp.maximum(shift / SHIFT_DECAY, least_shift(shift)), SHIFT_GROWTH * shift)


def solve(system: Factored, b: Array, allowed: Array, most: Array) -> Answer:
    """Solve Kv = b in at most `most` directions. Each equation may miss by `allowed`, or by the rounding of b."""
    kkt, units, per_unit = system.kkt, system.units, system.per_unit
    b, allowed, eps = kkt.masked(*kkt.parts(b)) * per_unit, allowed * per_unit, jnp.finfo(b.dtype).eps
    size = power_of_two(largest(jnp.abs(b)))
    met = largest(jnp.abs(b) - allowed) <= eps * size
    b, allowed = b * (1 / size), allowed * (1 / size) + eps

    def extend(k: Array, s: _Search) -> _Search:
        # An equation that holds is left alone, since its rounding would drown the smaller ones.
        wanted = denoise(s.residual, allowed / 4)
        slack = jnp.where(s.going, kkt.parts(allowed * units)[0] / 2, jnp.inf)
        dx, dy, converged = system.factor.solve(*kkt.parts(wanted * units), slack)
        own, across = (part * per_unit for part in kkt.blocks(dx, dy))
        plain = (join(dx, dy) * units, own + across, own)

        def whole() -> _Search:
            return _moved(s, s.going & (total(plain[1] ** 2) < jnp.inf), *plain[:2])

        s = s._replace(converged=s.converged & (converged | ~s.going))
        s = switch(jnp.minimum(k, 1), {0: whole, 1: lambda: _conjugate(system, k - 1, s, plain, wanted)})
        met = jnp.all(jnp.abs(s.residual) <= allowed)
        return s._replace(met=met, going=s.going & ~met & (k + 1 < most))

    zero, going = jnp.zeros_like(b), ~met & (most > 0) & system.factor.sound
    basis = blank((jax.ShapeDtypeStruct((MEMORY, len(b)), b.dtype),) * 3)
    first = _Search(zero, b, zero, jnp.array(False), met, going, jnp.array(True), basis)
    last = loop(lambda s: s.going, extend, per_problem(first), DIRECTIONS)
    left = jnp.where(last.met, 0, last.residual) * units * size
    return Answer(last.v * per_unit * size, left, last.null * per_unit, last.singular, last.met, last.converged)


def _moved(s: _Search, usable: Array, move: Array, image: Array) -> _Search:
    v, residual = choose(usable, (s.v + move, s.residual - image), (s.v, s.residual))
    return s._replace(v=v, residual=residual, going=usable)


def _conjugate(system: Factored, k: Array, s: _Search, plain: tuple[Array, ...], wanted: Array) -> _Search:
    """The k-th direction after the plain solve, whose image is made orthogonal to those before it."""
    basis = switch(jnp.clip(k, 0, 1), {0: lambda: tuple(map(jnp.zeros_like, s.basis)), 1: lambda: s.basis})
    overlaps = matmul(basis[1], plain[1])
    new = [part - contract(rows, overlaps, 0) for part, rows in zip(plain, basis, strict=True)]
    size, squares, null = _measure(system, *new)
    null &= s.going
    # An image that is only rounding would call for a step of any size.
    usable = s.going & ~null & (squares < jnp.inf) & (squares > (jnp.finfo(size.dtype).eps * size) ** 2)
    place = lax.rem(jnp.maximum(k, 0), np.int32(MEMORY))
    basis = tuple(put(rows, place, part * lax.rsqrt(squares)) for rows, part in zip(basis, new, strict=True))
    lengths = matmul(basis[1], wanted)
    s = _moved(s, usable, *(contract(rows, lengths, 0) for rows in basis[:2]))
    return s._replace(null=jnp.where(null, new[0] / size, s.null), singular=s.singular | null, basis=basis)


def without(system: Factored, v: Array, null: Array, wanted: Array) -> Array:
    """v without its part along a null direction, if that is `wanted`."""

    def projected() -> Array:
        along = null * system.units
        return v - null * ratio(total(along * (v * system.units)), total(along * along))

    return when(wanted, projected, v)


def _measure(system: Factored, v: Array, image: Array, own: Array) -> tuple[Array, Array, Array]:
    """A direction's largest entry, the square of its image's length, and whether it is null.

    It is if each block maps it to rounding: the rows to the input's, and Q to the working one. The blocks are tested
    apart, since their sum would square a small singular value of the rows.
    """
    noise, eps, across = system.noise, float(jnp.finfo(v.dtype).eps), jnp.abs(image - own)
    is_x = jnp.arange(len(v)) < len(system.kkt.D)
    dx, size = jnp.where(is_x, v, 0), largest(jnp.abs(v))
    flat = total(dx * own) <= (ULPS * eps * total(jnp.abs(dx)) + noise**2 * size) * size
    # The rows' weights put the rounding of a large dx into dy, and some of that comes back in the rows.
    leak = NULL * eps * largest(jnp.abs(dx))
    slopes, rows = largest(jnp.where(is_x, across, 0)), largest(jnp.where(is_x, 0, across + jnp.abs(own)))
    missed = jnp.maximum(slopes - largest(system.weights) * leak, rows - FAR * leak)
    return size, total(image * image), flat & (missed <= noise * size)
