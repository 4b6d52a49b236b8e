"""A problem with a finite box, as the paper's boxQP."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqp._inputs.data import Data
from jaxqp._inputs.matrices import Matrix, Rows
from jaxqp._inputs.options import Settings
from jaxqp._method.constants import ULPS
from jaxqp._method.linear import backends
from jaxqp._method.linear.system import Step, System
from jaxqp._vectors import clamp, geometric_mean, largest, power_of_two


class Box(NamedTuple):
    """Its x in [−1, 1] stands for `middle + half·x`. The cost is in `cost_unit`s, and the rows in `row_unit`s."""

    Q: Matrix
    curvature: Array
    """The Hessian is curvature·Q, and the rows are row_size·C, so that matrices which a batch shares stay shared."""
    c: Array
    C: Rows
    row_size: Array
    b: Array
    middle: Array
    half: Array
    cost_unit: Array
    row_unit: Array
    settings: Settings
    omega: Array | float = 0.0
    ridge: Array | float = 0.0
    """The ω of ω‖x‖²/2, which has no floor."""

    def outside(self, x: Array) -> Array:
        return self.middle + self.half * x

    def gradient(self, x: Array) -> Array:
        """Qx + ωx + c."""
        return self.half * (self.curvature * self.Q.mv(self.outside(x)) + self.c) + self.ridge * x

    def residual(self, x: Array) -> Array:
        """Ax − b."""
        return self.row_size * self.C.mv(self.outside(x)) - self.b

    def pull(self, lam: Array) -> Array:
        """Aᵀλ."""
        return self.half * self.C.rmv(self.row_size * lam)

    def solve(self, diagonal: Array, f: Array, g: Array, shift: Array) -> tuple[Step, Array]:
        """Solve (Q + ωI + diag(diagonal)) dx + Aᵀdy = f and A dx − ω dy = g, and say whether the factor was sound.

        A variable with equal bounds has f = 0 in the middle of its box, and stays there.
        """
        free, size = self.half > 0, self.row_size
        per_half, weights = jnp.where(free, 1 / self.half, 1), jnp.full_like(g, size * size / self.omega)
        system = System(self.Q, self.curvature, (diagonal + self.ridge) * per_half * per_half, self.C, weights, free)
        solve, sound = backends.factor(system._replace(failed=True), shift * ULPS * jnp.finfo(f.dtype).eps)
        dx, dy, converged = solve(f * per_half, g / size, 0.0)
        return Step(dx * per_half, dy / size, converged), sound


def as_box(data: Data, settings: Settings) -> Box:
    """A plan knows the size of the cost and of the rows in advance. Without one, the data show them."""
    (Q, C), (m, n), plan = backends.working_forms(data.Q, data.C), data.C.shape, settings.plan
    half, middle, one = clamp(data.ub / 2 - data.lb / 2), clamp(data.ub / 2 + data.lb / 2), jnp.ones_like(data.c)
    sizes = (Q.size(), C.A.size()) if plan is None else (max(plan.Q_norm, plan.c_norm), max(plan.A_norm, plan.b_norm))
    Q_size, C_size = (power_of_two(jnp.asarray(size, one.dtype)) for size in sizes)
    Q, C = Q.scaled(jnp.full(n, 1 / Q_size), one), C.scaled(jnp.full(m, 1 / C_size), one)
    cost_unit, size = _units(data, Q, Q_size, C, C_size, half) if plan is None else (Q_size, jnp.ones_like(C_size))
    row_unit = C_size * size
    c, b = data.c / cost_unit, data.upper / row_unit
    return Box(Q, Q_size / cost_unit, c, C, 1 / size, b, middle, half, cost_unit, row_unit, settings)


def _units(data: Data, Q: Matrix, Q_size: Array, C: Rows, C_size: Array, half: Array) -> tuple[Array, Array]:
    """A typical change in the cost and in Cx, over the distance that x is likely to go."""
    origin = jnp.clip(0, data.lb, data.ub)
    slope, curved = jnp.abs(Q_size * Q.mv(origin) + data.c), Q_size * jnp.abs(Q.diagonal())
    columns = jnp.sqrt(C.squared().rmv(jnp.ones_like(data.upper)))
    missed = largest(jnp.abs(C.mv(origin) - data.upper / C_size))
    moves = jnp.maximum(jnp.where(curved > 0, slope / curved, 0), jnp.where(columns > 0, missed / columns, 0))
    moves = jnp.where(moves > 0, jnp.minimum(moves, half), half)
    cost, rows = (geometric_mean(slopes * moves, 1) for slopes in (slope + curved * moves, columns))
    return power_of_two(cost), power_of_two(rows)
