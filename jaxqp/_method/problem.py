"""The problem as the methods see it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqp._inputs.matrices import Matrix, Rows


class Units(NamedTuple):
    """The powers of two by which each variable, each row and the cost were divided."""

    x: Array
    rows: Array
    cost: Array


class Problem(NamedTuple):
    """`Data` in its `Units`. The Hessian is curvature·Q, so that a Q which a batch shares stays shared."""

    Q: Matrix
    curvature: Array
    diagonal: Array
    """That of the Hessian."""
    stiffness: Array
    """A typical entry of it."""
    c: Array
    C: Rows
    low: Array
    """The lower limits of the variables, and then of the rows."""
    high: Array
    softness: Array
    penalty: Array | None
    smoothing: Array | None
    units: Units
    input_eps: float
    equalities: int
    """The number of leading rows that are known to have equal limits."""
    empty: Array
    """The rows without entries."""
    shift_terms: Array | float = 0.0
    """The size of the terms that went into limits that were moved."""
    nearly_convex: Array | bool = False
    """Whether Q is indefinite by more than the input's rounding."""

    @property
    def n(self) -> int:
        return len(self.c)

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.c.dtype).eps)

    @property
    def lb(self) -> Array:
        return self.low[: self.n]

    @property
    def ub(self) -> Array:
        return self.high[: self.n]

    @property
    def lower(self) -> Array:
        return self.low[self.n :]

    @property
    def upper(self) -> Array:
        return self.high[self.n :]

    @property
    def equal(self) -> Array:
        """The fixed variables, and then the equality rows."""
        return self.low == self.high

    @property
    def cap(self) -> Array:
        """The most that each row's multiplier can be."""
        return jnp.full_like(self.softness, jnp.inf) if self.penalty is None else self.penalty

    @property
    def hard(self) -> Array:
        return (self.softness == 0) & (self.cap == jnp.inf)

    @property
    def smooth(self) -> Array:
        return jnp.array(False) if self.smoothing is None else self.smoothing > 0

    @property
    def origin(self) -> Array:
        return jnp.clip(0, self.lb, self.ub)

    def limit(self, side: Array) -> Array:
        """The limit of each variable and row on its side."""
        return jnp.where(side > 0, self.high, self.low)

    def hessian(self, x: Array) -> Array:
        return self.curvature * self.Q.mv(x)

    def downhill(self, x: Array, slope: Array) -> Array:
        """How far each variable can go against its slope."""
        return jnp.where(slope > 0, x - self.lb, self.ub - x)
