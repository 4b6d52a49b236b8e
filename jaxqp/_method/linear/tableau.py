"""The faces of a strictly convex, dense problem, solved in the space of their active limits. Only the kernel has this.

With E = [I; C], the values Ex are a symmetric matrix E Q⁻¹ Eᵀ, the tableau, times the forces on them. So a face needs
only the block of its own limits, and no product with Q or C. That is accurate enough to look for the right face.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxqp._compiler import dense, lapack
from jaxqp._control import blank, when
from jaxqp._inputs.matrices import Dense, Matrix, Rows, matmul
from jaxqp._method.constants import DEFINITE
from jaxqp._method.linear import backends
from jaxqp._method.problem import Problem
from jaxqp._target import target
from jaxqp._vectors import join

_SAVED_FACTORS = 4
"""An opening takes about six guesses, of which a tableau saves most of the work."""

FaceSolver = Callable[[Array], tuple[Array, Array, Array]]
"""From a face to the values of x and of the rows, their multipliers, and whether there are such."""


def pays(Q: Matrix, C: Rows, equalities: int) -> bool:
    """Whether it takes less work to form than a few factors of the whole system do."""
    if not target().kernel or not backends.has_entries(Q, C) or backends.eliminates_x(Q, C):
        return False
    m, n = C.shape
    return n < lapack.LARGE and (n / 3 + 3) * (n + m) ** 2 <= _SAVED_FACTORS * (
        n * n * (n / 6 + m / 2) + 4 * n * (n + 2 * m)
    )


def formed(Q: Matrix, C: Rows, diagonal: Array) -> tuple[Array, Array]:
    """The tableau, and whether Q is clearly definite. If it is not, there is none."""
    matrix, extra = (Q.entries, jnp.zeros_like(diagonal)) if isinstance(Q, Dense) else (None, Q.diagonal())
    rows = C.A.entries  # type: ignore[attr-defined]
    factor, sound = dense.factor(
        matrix, jnp.ones((), rows.dtype), extra, rows[:0], extra[:0], jnp.ones(len(extra), bool)
    )
    definite = sound & jnp.all(DEFINITE * diagonal * factor.inverse_pivots[: len(diagonal)] < 1)
    none = blank(jax.eval_shape(dense.inverse_between, factor, rows))
    return when(definite, lambda: dense.inverse_between(factor, rows), none), definite


def solver(p: Problem, tableau: Array) -> FaceSolver:
    size, per_curvature = len(p.low), 1 / p.curvature
    unconstrained = -matmul(p.c * per_curvature, tableau[: p.n, :size])
    compliance = join(jnp.zeros_like(p.c), jnp.full_like(p.softness, p.eps**0.5 * p.curvature / p.stiffness))

    def solve(side: Array) -> tuple[Array, Array, Array]:
        forces, change, sound = dense.principal_solve(tableau, compliance, side != 0, unconstrained - p.limit(side))
        return (
            jnp.where(side == 0, unconstrained - change, p.limit(side) + compliance * forces),
            p.curvature * forces,
            sound,
        )

    return solve
