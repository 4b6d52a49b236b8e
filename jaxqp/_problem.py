"""The problem as the user wrote it, and as the methods see it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqp._lanes import join, where
from jaxqp._linear.matrices import Matrix, Rows


class Data(NamedTuple):
    """The differentiable inputs, in the user's units. d = [b; h] goes with C = [A; G]."""

    Q: Matrix
    c: Array
    C: Rows
    d: Array
    lb: Array
    ub: Array
    softness: Array | None
    smoothing: Array | None


class Units(NamedTuple):
    """The powers of two by which the cost and the rows were divided. x keeps its units."""

    cost: Array
    rows: Array


class Sizes(NamedTuple):
    """Typical sizes, which stand in for equilibration: the data itself is never rescaled by them."""

    x: Array
    rows: Array
    top: Array
    """That of the largest row."""
    cost: Array
    row_weights: Array
    """Proportional to 1 / rows², and a function of the matrices alone."""
    even: Array
    """Whether all rows have the same weight, as they do in the least-squares problem."""


class Problem(NamedTuple):
    """Data divided by its `Units`. The Hessian is curvature·Q, so a shared Q stays shared."""

    Q: Matrix
    curvature: Array
    c: Array
    C: Rows
    d: Array
    lb: Array
    ub: Array
    omega: Array | None
    tau: Array | None
    units: Units
    sizes: Sizes

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.c.dtype).eps)

    def hessian(self, x: Array) -> Array:
        return self.curvature * self.Q.mv(x)

    def excess(self, x: Array) -> Array:
        """Cx − d, which is −inf in a row with h = inf."""
        return self.C.mv(x) - self.d


def violation(C: Rows, excess: Array) -> Array:
    """(Ax − b, (Gx − h)₊) from Cx − d."""
    equalities, inequalities = C.split(excess)
    return join(equalities, where(inequalities > 0, inequalities, 0))


def split_pairs(v: Array, n: int) -> tuple[Array, Array, Array]:
    """Split a vector over the inequalities: lower bounds, upper bounds, rows of G."""
    return v[:n], v[n : 2 * n], v[2 * n :]
