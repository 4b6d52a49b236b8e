"""Divide the variables, the rows and the cost by powers of two, which is exact.

The variables and the rows get like sizes. The method does not depend on the unit of the cost, or on a unit that all
variables share, so those only keep the numbers in range.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqp._control import loop
from jaxqp._inputs.data import Data
from jaxqp._inputs.matrices import Matrix, Rows
from jaxqp._method.constants import SWEEPS
from jaxqp._method.linear import backends
from jaxqp._method.problem import Problem, Units
from jaxqp._vectors import clamp, geometric_mean, join, largest, least_positive, power_of_two, ratio, total

_SETTLED = 1.5
"""The sweeps end once no scale changes by more than this factor, since only powers of two are kept."""
_RANGE_POWER = 0.25
"""Scales stay within this power of the largest float, so that their products do not overflow."""


class Equilibrated(NamedTuple):
    """The user's matrices are Q_unit·diag(1/columns) Q diag(1/columns) and diag(rows) C diag(1/columns)."""

    Q: Matrix
    Q_unit: Array
    diagonal: Array
    C: Rows
    rows: Array
    columns: Array
    empty: Array
    steepest: Array
    """The largest entry of `diagonal`."""


def equilibrate(Q: Matrix, C: Rows) -> Equilibrated:
    """Give the rows a norm near 1, and the columns entries of like size. It reads no vector, so a batch shares it."""
    Q, C = backends.working_forms(Q, C)
    diagonal = jnp.abs(Q.diagonal())
    columns = _column_scales(diagonal, C)
    steepest = largest(diagonal * columns * columns)
    Q_unit = power_of_two(steepest)
    rough = power_of_two(C.absolute().mv(columns))
    norms = rough * jnp.sqrt(C.scaled(1 / rough, columns).squared().mv(jnp.ones_like(columns)))
    rows = power_of_two(2**0.5 * jnp.where(norms > 0, norms, largest(norms)))
    Q, diagonal = Q.scaled(columns / Q_unit, columns), diagonal * (columns / Q_unit) * columns
    C = C.scaled(1 / rows, columns)
    return Equilibrated(Q, Q_unit, diagonal, C, rows, columns, norms == 0, steepest / Q_unit)


def _column_scales(diagonal: Array, C: Rows) -> Array:
    """Make the mean non-zero entry of each row and column 1, in turn. √diagonal weighs as much as a column."""
    limit, ones = float(jnp.finfo(diagonal.dtype).max) ** _RANGE_POWER, jnp.ones_like(diagonal)
    root = jnp.sqrt(diagonal)
    root = root / geometric_mean(root, default=1)
    known = C.with_entries_known(diagonal.dtype)
    sizes, pattern = known.absolute(), known.pattern()
    # A lone entry in a row says nothing of its column.
    lengths = jnp.where(pattern.mv(ones) > 1, pattern.mv(ones), 0)
    entries = pattern.rmv(jnp.sign(lengths))
    sources = jnp.sign(entries) + jnp.sign(root)

    def sweep(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        going, before = carry
        of_rows = sizes.rmv(ratio(lengths, sizes.mv(before))) / jnp.maximum(entries, 1)
        # The cost's unit is free, so it follows the rows. Otherwise it would hold its variables apart from the rest.
        shared = jnp.where(sources == 2, before, 0)
        by_rows, by_cost = total(of_rows * shared), total(root * shared)
        size = of_rows + root * jnp.where(by_cost > 0, by_rows / by_cost, 1)
        scales = jnp.where(going, jnp.where(size > 0, jnp.clip(sources / size, 1 / limit, limit), 1), before)
        return jnp.any((scales > _SETTLED * before) | (before > _SETTLED * scales)), scales

    return power_of_two(2**0.5 * loop(lambda carry: carry[0], sweep, (jnp.array(True), ones), SWEEPS, static=True)[1])


def normalise(data: Data, scaled: Equilibrated, input_eps: float) -> Problem:
    Q_unit, diagonal, rows, columns = scaled.Q_unit, scaled.diagonal, scaled.rows, scaled.columns
    info, c, sizes = jnp.finfo(data.c.dtype), clamp(data.c * columns), join(columns, rows)
    steepest = Q_unit * scaled.steepest
    most = jnp.maximum(largest(jnp.abs(c)), steepest)
    least = jnp.minimum(least_positive(jnp.abs(c)), least_positive(steepest))
    lowest = jnp.minimum(jnp.min(jnp.where(data.lb == data.ub, jnp.inf, jnp.abs(c))), most)
    in_range = jnp.maximum(most / (info.eps * info.max), lowest / (info.eps * float(info.max) ** _RANGE_POWER))
    cost = power_of_two(jnp.maximum(jnp.clip(1, jnp.minimum(least, most), most), in_range))
    lower, upper = data.lower, data.upper
    if data.smoothing is not None:  # A row of zeros that is at its limit leaves no room for a barrier.
        idle = scaled.empty & (lower < upper)
        lower, upper = jnp.where(idle & (lower == 0), -jnp.inf, lower), jnp.where(idle & (upper == 0), jnp.inf, upper)
    return Problem(
        Q=scaled.Q,
        curvature=Q_unit / cost,
        diagonal=diagonal * (Q_unit / cost),
        stiffness=geometric_mean(diagonal, 0) * (Q_unit / cost),
        c=c / cost,
        C=scaled.C,
        low=join(data.lb, lower) / sizes,
        high=join(data.ub, upper) / sizes,
        softness=jnp.zeros_like(rows) if data.softness is None else data.softness / rows * cost / rows,
        # A row that costs nothing still needs an interior for its multiplier.
        penalty=None if data.penalty is None else jnp.maximum(data.penalty / cost * rows, info.eps**2),
        smoothing=None if data.smoothing is None else data.smoothing / cost,
        units=Units(columns, rows, cost),
        input_eps=input_eps,
        equalities=data.C.A.shape[0],
        empty=scaled.empty,
    )
