"""Inequalities on a single variable, as bounds."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqp.cvxpy._affine import Affine, Matrix, Values

_ROUNDING = 4
"""Bounds that cross by no more than this many eps of their size are equal, as 0.1 + 0.2 and 0.3 are."""


def conflicting(lb: Any, ub: Any) -> Any:
    return lb > ub + _ROUNDING * float(np.finfo(ub.dtype).eps) * abs(ub).clip(max=np.finfo(ub.dtype).max)


class Side(NamedTuple):
    """The rows that say sign·x[column] ≤ limit, once divided by `size`. A variable may have several."""

    sign: float
    row: np.ndarray
    column: np.ndarray
    size: np.ndarray
    limit: Affine
    n: int

    def tightest(self, values: Values) -> Any:
        """lb or ub, or None if there are no rows. It stays in NumPy if it is constant."""
        if not len(self.row):
            return None
        varies = self.limit.varies
        least = self.constant_limit().astype(values.dtype)
        if not varies.any():
            return self.sign * least + 0  # never −0, which a held variable would inherit
        column, limit = self.column[varies], self.limit[varies]
        if len(np.unique(column)) < len(column):
            return self.sign * jnp.asarray(least).at[column].min(limit(values))
        spread = limit.summed(column, self.n)
        traced = Affine(np.where(spread.varies, spread.constant, np.inf), spread.linear)(values)
        return self.sign * jnp.where(least < traced, least, traced)

    def constant_limit(self) -> np.ndarray:
        least, fixed = np.full(self.n, np.inf), ~self.limit.varies
        np.minimum.at(least, self.column[fixed], self.limit.constant[fixed])
        return least

    def marks(self, chosen: Any = slice(None)) -> np.ndarray:
        """Which variables these rows bound."""
        return np.bincount(self.column[chosen], minlength=self.n) > 0

    def multipliers(self, values: Values, z_box: Array) -> Array:
        """Those of the rows. The tightest rows on a variable share its multiplier equally."""
        limit = jnp.asarray(self.limit(values))
        least = jnp.full(self.n, np.inf, values.dtype).at[self.column].min(limit)
        tight = (limit == least[self.column]).astype(values.dtype)
        sharers = jnp.zeros(self.n, values.dtype).at[self.column].add(tight)[self.column]
        pressure = self.sign * z_box[self.column]
        return jnp.where(pressure > 0, pressure, 0) * tight / (sharers * self.size.astype(values.dtype))


class Bounds:
    """The bounds among the eligible rows of Cx ≤ d: those with one entry, which is constant."""

    def __init__(self, C: Matrix, d: Affine, eligible: np.ndarray) -> None:
        single = (eligible & (C.row_lengths == 1))[C.row] & ~C.entries.varies

        def side(sign: float) -> Side:
            own = single & (sign * C.entries.constant > 0)
            size = abs(C.entries.constant[own])
            return Side(sign, C.row[own], C.column[own], size, d[C.row[own]].scaled(1 / size), C.shape[1])

        self.lower, self.upper = lower, upper = side(-1.0), side(1.0)
        self.rows = np.r_[lower.row, upper.row]
        # Where bounds cross, one with parameters gives way to a constant one, and two of a kind meet half way.
        crossed = -lower.constant_limit() > upper.constant_limit()
        self._lower_yields = crossed | (lower.marks(lower.limit.varies) & upper.marks())
        self._upper_yields = crossed | (upper.marks(upper.limit.varies) & lower.marks())

    def __call__(self, values: Values) -> tuple[Any, Any, Array | None]:
        """lb ≤ ub, and by how much they conflicted, or None if they never can."""
        lb, ub = self.lower.tightest(values), self.upper.tightest(values)
        lower_yields, upper_yields = self._lower_yields, self._upper_yields
        if not (lower_yields | upper_yields).any():
            return lb, ub, None
        crossed = (lb > ub) & jnp.isfinite(lb - ub)  # No value is below −inf, and the solve reports that.
        high, low = jnp.where(crossed, lb, 0), jnp.where(crossed, ub, 0)
        meeting = jnp.where(lower_yields & upper_yields, (high + low) / 2, jnp.where(lower_yields, low, high))
        gaps = jnp.where(conflicting(lb, ub), jnp.stack([high - meeting, meeting - low]), 0)
        lb = jnp.where(crossed, meeting, lb) if lower_yields.any() else lb
        ub = jnp.where(crossed, meeting, ub) if upper_yields.any() else ub
        return lb, ub, gaps.ravel()
