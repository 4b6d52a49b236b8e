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

from jaxqp._control import blank, choose, loop, per_problem, shortcut, switch, when
from jaxqp._inputs.matrices import Matrix, Rows, matmul
from jaxqp._method.constants import COMPUTED, DIRECTIONS, MEMORY, NEGLIGIBLE, NOISE, PRIMAL_POWER, RESCALE, ULPS
from jaxqp._method.linear import backends
from jaxqp._method.linear.small import contract, put
from jaxqp._method.linear.system import Factor, System
from jaxqp._vectors import denoise, join, largest, power_of_two, ratio, total

_NULL = 2 * NOISE
"""A direction is null if the rows map it to this many eps. The image is a difference of two that each may miss."""


class Diagonals(NamedTuple):
    """What sets one `Kkt` of a problem apart from another."""

    D: Array
    E: Array
    stiffness: Array
    """A typical curvature, which sizes the regularisation wherever a variable has less of its own."""
    floating: Array
    """The variables that only the rows hold. They get more regularisation, so as not to drift on the rows' rounding."""


class Tuning(NamedTuple):
    """What earlier factorisations and solves of a problem have shown about its regularisation."""

    shift: Array
    """The share by which a factorisation raises its diagonal, so that no rank is needed."""
    balance: Array
    """Above 1 it moves regularisation from the rows to the variables, and below 1 the other way."""
    coarse: Array
    """Whether curvature that the rounding of Q could have made counts as none."""
    failed: Array
    """Whether conjugate gradients have."""

    @staticmethod
    def first(dtype: Any) -> "Tuning":
        no = jnp.array(False)
        return Tuning(jnp.asarray(ULPS * jnp.finfo(dtype).eps, dtype), jnp.ones((), dtype), no, no)

    @property
    def least_shift(self) -> Array:
        return Tuning.first(self.shift.dtype).shift

    def after_factor(self, sound: Array) -> "Tuning":
        """The shift falls slowly enough that few more factorisations fail."""
        lower = jnp.maximum(self.shift / RESCALE**0.25, self.least_shift)
        return self._replace(shift=jnp.where(sound, lower, RESCALE * self.shift))

    def after_solve(self, slopes: Array, rows: Array) -> "Tuning":
        """From the backward errors that a solve left. The side with the larger one has too much regularisation.

        The product of the two sides' cannot go below eps. A long chain of dynamics needs nearly all of it on the rows.
        """
        eps = float(jnp.finfo(slopes.dtype).eps)
        change = jnp.sqrt(jnp.maximum(rows, NOISE * eps) / jnp.maximum(slopes, NOISE * eps))
        change = jnp.where(change > 0, jnp.clip(change, 1 / RESCALE, RESCALE), 1)
        return self._replace(balance=jnp.clip(self.balance * change, eps**0.5, eps**-0.5))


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
    """The share of its size by which a null direction may miss, if the data are exact."""
    input_eps: float
    coarse: Array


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


def factor(p: Any, diagonals: Diagonals, tuning: Tuning) -> Factored:
    """`p` has the matrices, as a `Problem` does."""
    (D, E, stiffness, floating), (shift, balance, coarse, failed) = diagonals, tuning
    Q, curvature, diagonal, C, stiffness = p.Q, p.curvature, p.diagonal, p.C, balance * stiffness
    eps, free, live = float(jnp.finfo(D.dtype).eps), jnp.inf > D, jnp.inf > E
    columns = jnp.maximum(diagonal + jnp.where(free, D, 0), stiffness)
    rows = C.squared().mv(jnp.where(free, 1 / columns, 0))
    rows, delta = jnp.maximum(rows, NEGLIGIBLE / stiffness), backends.least_compliance(Q, C, eps, failed)
    weights = 1 / jnp.maximum(E, delta * rows)
    rho = jnp.where(floating | coarse, p.input_eps**0.5, jnp.maximum(shift, eps**PRIMAL_POWER)) * stiffness
    system = System(Q, curvature, jnp.where(free, D, 0) + rho, C, weights, free, failed)
    rows, noise = jnp.maximum(rows, jnp.where(live, E, 0)), jnp.full_like(shift, _NULL * eps)
    if backends.eliminates_x(Q, C):
        flattest = largest(jnp.where(free, columns / (diagonal + system.diagonal), 0))
        noise *= jnp.clip(flattest, 1, jnp.maximum(delta / shift, 1))
    kkt, units = Kkt(Q, curvature, diagonal, C, D, E), jnp.sqrt(join(columns, rows))
    return Factored(kkt, backends.factor(system, shift), units, 1 / units, weights * rows, noise, p.input_eps, coarse)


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

    def zeroed() -> tuple[Array, ...]:
        """XLA's blank rows are zero. The kernel clears them this late, since most solves never need them."""
        return tuple(lax.dynamic_update_slice_in_dim(rows, jnp.zeros_like(rows[1:]), 1, 0) for rows in s.basis)

    def orthogonal() -> tuple[Any, Any]:
        basis = shortcut(k == 1, zeroed, lambda: s.basis)
        overlaps = matmul(basis[1], plain[1])
        return basis, tuple(part - contract(rows, overlaps, 0) for part, rows in zip(plain, basis, strict=True))

    basis, new = shortcut(k == 0, lambda: (s.basis, plain), orthogonal)
    size, squares, null = _measure(system, *new)
    null &= s.going
    # An image that is only rounding would call for a step of any size.
    usable = s.going & ~null & (squares < jnp.inf) & (squares > (jnp.finfo(size.dtype).eps * size) ** 2)
    place = lax.rem(jnp.maximum(k, 0), np.int32(MEMORY))
    basis = tuple(put(rows, place, part * lax.rsqrt(squares)) for rows, part in zip(basis, new, strict=True))
    move, image = shortcut(
        k == 0,
        lambda: [part * (total(new[1] * wanted) / squares) for part in new[:2]],
        lambda: [contract(rows, matmul(basis[1], wanted), 0) for rows in basis[:2]],
    )
    s = _moved(s, usable, move, image)
    return s._replace(null=jnp.where(null, new[0] / size, s.null), singular=s.singular | null, basis=basis)


def without(system: Factored, v: Array, null: Array, wanted: Array) -> Array:
    """v without its part along a null direction, if that is `wanted`."""

    def projected() -> Array:
        along = null * system.units
        return v - null * ratio(total(along * (v * system.units)), total(along * along))

    return when(wanted, projected, v)


def _measure(system: Factored, v: Array, image: Array, own: Array) -> tuple[Array, Array, Array]:
    """A direction's largest entry, the square of its image's length, and whether it is null.

    It is if each block maps it to the working precision. The blocks are tested apart, since their sum would square a
    small singular value of the rows. It also is if rounding the entries of C could have made its Rayleigh quotient.
    """
    noise, eps, across = system.noise, float(jnp.finfo(v.dtype).eps), jnp.abs(image - own)
    is_x = jnp.arange(len(v)) < len(system.kkt.D)
    dx, size = jnp.where(is_x, v, 0), largest(jnp.abs(v))
    rounding = (ULPS * eps * total(jnp.abs(dx)) + noise**2 * size) * size
    flat = total(dx * own) <= rounding + jnp.where(system.coarse, ULPS * system.input_eps * total(dx * dx), 0)
    # The rows' weights put the rounding of a large dx into dy, and some of that comes back in the rows.
    leak = _NULL * eps * largest(jnp.abs(dx))
    slopes, rows = largest(jnp.where(is_x, across, 0)), largest(jnp.where(is_x, 0, across + jnp.abs(own)))
    null = flat & (jnp.maximum(slopes - largest(system.weights) * leak, rows - COMPUTED * leak) <= noise * size)

    def by_entries() -> Array:
        dx, dy = system.kkt.parts(jnp.abs(v) * system.per_unit)
        quotient = jnp.abs(total(v * image)) + total(jnp.abs(v * own))
        return quotient < jnp.maximum(noise, _NULL * system.input_eps) * total(dy * system.kkt.C.absolute().mv(dx))

    if system.input_eps > eps or len(v) > COMPUTED:  # The rounding of a long sum grows with its length.
        small = largest(jnp.abs(image)) <= (noise + _NULL * system.input_eps + eps * len(v)) * size
        null = when(small & ~null, by_entries, null)
    return size, total(image * image), null
