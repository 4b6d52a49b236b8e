"""The faces of a strictly convex, dense problem, solved in the space of their active limits. Only the kernel has this.

The equalities join Q as a stiff penalty, in K = Q + w AᵀA. With E = [I; G], the values Ex are then a symmetric matrix
E K⁻¹ Eᵀ, the tableau, times the forces on them. So a face needs only the block of its own limits. That is accurate
enough to look for the right face.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxqp._compiler import dense, lapack
from jaxqp._inputs.matrices import Dense, Matrix, Rows, matmul
from jaxqp._method.linear import backends
from jaxqp._method.problem import Problem
from jaxqp._method.scaling import Equilibrated
from jaxqp._target import target
from jaxqp._vectors import geometric_mean, join

_SAVED_FACTORS = 4
"""An opening takes about six guesses, of which a tableau saves most of the work."""

FaceSolver = Callable[[Array], tuple[Array, Array, Array]]
"""From a face to the values of x and of the rows, their multipliers, and whether there are such."""


def pays(Q: Matrix, C: Rows, equalities: int) -> bool:
    """Whether it takes less work to form than a few factors of the whole system do."""
    if not target().kernel or not backends.has_entries(Q, C) or backends.eliminates_x(Q, C):
        return False
    m, n = C.shape
    of_factor = n * n * (n / 6 + m / 2) + 4 * n * (n + 2 * m)
    return n < lapack.LARGE and (n / 3 + 3) * (n + m - equalities) ** 2 <= _SAVED_FACTORS * of_factor


def solver(p: Problem, scaled: Equilibrated) -> FaceSolver:
    """Only `scaled` enters the tableau, so a batch that shares its matrices shares that too."""
    n, k, Q = p.n, p.equalities, scaled.Q
    A, G = jnp.split(scaled.C.A.entries, [k])  # type: ignore[attr-defined]
    matrix, extra = (Q.entries, jnp.zeros_like(p.c)) if isinstance(Q, Dense) else (None, Q.diagonal())
    weight = geometric_mean(scaled.diagonal, 1) / p.eps**0.5
    factor, definite = dense.factor(matrix, jnp.ones_like(weight), extra, A, jnp.full(k, weight), jnp.ones(n, bool))
    tableau, b = dense.inverse_between(factor, G), p.lower[:k]
    x = dense.solve(factor, matmul(weight * b, A) - p.c * (1 / p.curvature))
    unconstrained, compliance = join(x, matmul(G, x)), join(jnp.zeros_like(x), jnp.full(len(G), 1 / weight))

    def solve(side: Array) -> tuple[Array, Array, Array]:
        held, limit = (join(v[:n], v[n + k :]) for v in (side != 0, p.limit(side)))
        forces, change, sound = dense.principal_solve(tableau, compliance, held, unconstrained - limit)
        values = jnp.where(held, limit + compliance * forces, unconstrained - change)
        Ax = matmul(A, values[:n])
        forces = p.curvature * join(forces[:n], weight * (Ax - b), forces[n:])
        return join(values[:n], Ax, values[n:]), forces, sound & definite

    return solve
