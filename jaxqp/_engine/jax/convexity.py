"""Whether Q is positive semi-definite, up to a margin for the rounding that made it."""

import jax.numpy as jnp
from jax import Array, lax

from jaxqp._engine.constants import CONVEX_FLOOR, CONVEX_MARGIN, DEFINITE
from jaxqp._engine.jax.linear import banded, cholesky, layouts
from jaxqp._engine.jax.scaling import Equilibrated
from jaxqp._inputs.matrices import Dense, Diagonal, Matrix
from jaxqp._inputs.operator import probe
from jaxqp._inputs.tiled import Tiled
from jaxqp._sharding import varying

_LANCZOS_STEPS = 60


def is_convex(scaled: Equilibrated, *, strictly: bool = False) -> Array:
    """`strictly` asks whether Q is clearly definite, which only a factorisation can show."""
    Q, diagonal, info = layouts.working_hessian(scaled.Q), scaled.diagonal, jnp.finfo(scaled.diagonal.dtype)
    margin = CONVEX_MARGIN * diagonal + CONVEX_FLOOR * scaled.unscaled * scaled.columns**2 + info.tiny / info.eps**2
    margin = -DEFINITE * diagonal if strictly else margin
    if isinstance(Q, Diagonal):
        return jnp.all(Q.entries > -margin)
    if isinstance(Q, Dense):
        return cholesky.is_definite(Q.entries + jnp.diag(margin))
    if isinstance(Q, Tiled):
        return banded.is_definite(Q, margin)
    return jnp.array(False) if strictly else _curves_upward(Q, margin)


def _curves_upward(Q: Matrix, margin: Array) -> Array:
    """Conjugate directions from a random start meet negative curvature early, if it is not slight.

    They overflow only if an entry is far larger than the diagonal, which no convex Q allows.
    """
    unit = 1 / jnp.sqrt(jnp.abs(Q.diagonal()) + margin)
    floor = jnp.finfo(margin.dtype).eps ** 2

    def step(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        r, p, convex = carry
        Qp = unit * (Q.mv(unit * p) + margin * unit * p)
        curved, size = jnp.sum(p * Qp), jnp.sum(r * r)
        alive = convex & (size > floor)
        after = r - size / curved * Qp
        return (
            jnp.where(alive, after, r),
            jnp.where(alive, after + jnp.sum(after * after) / size * p, p),
            convex & (~alive | ((curved >= 0) & (curved < jnp.inf))),
        )

    start = probe(0, len(unit), unit.dtype)
    return lax.fori_loop(0, _LANCZOS_STEPS, step, varying((start, start, jnp.array(True)), unit))[2]
