"""Whether Q is positive semi-definite, up to a margin for the rounding that made it."""

import jax.numpy as jnp
from jax import Array

from jaxqp._control import times, when
from jaxqp._inputs.matrices import Dense, Diagonal, Matrix, Rows
from jaxqp._method.constants import CONVEX_FLOOR, CONVEX_MARGIN, DEFINITE, LANCZOS_STEPS
from jaxqp._method.linear import backends, banded, cholesky, direct
from jaxqp._method.linear.system import System
from jaxqp._method.linear.tiled import Tiled
from jaxqp._method.scaling import Equilibrated
from jaxqp._vectors import irregular, total


def is_convex(scaled: Equilibrated, *, unless: Array | bool = False) -> Array:
    """There is no need for a test `unless` Q is known to be definite."""

    def test() -> Array:
        diagonal, info = scaled.diagonal, jnp.finfo(scaled.diagonal.dtype)
        margin = CONVEX_MARGIN * diagonal + CONVEX_FLOOR * scaled.unscaled * scaled.columns**2 + info.tiny / info.eps**2
        factored, definite = _is_definite(scaled.Q, margin)
        return when(factored ^ True, lambda: _curves_upward(scaled.Q, margin), definite)

    return when(unless ^ True, test, jnp.array(True))


def is_strictly_convex(scaled: Equilibrated) -> Array:
    """Whether Q is clearly definite, which only a factorisation can show."""
    return _is_definite(scaled.Q, -DEFINITE * scaled.diagonal)[1]


def _is_definite(Q: Matrix, margin: Array) -> tuple[Array | bool, Array]:
    """Whether Q + diag(margin) can be factored, and whether that shows it to be definite."""
    if isinstance(Q, Diagonal):
        return True, jnp.all(Q.entries > -margin)
    if isinstance(Q, Dense):
        return True, cholesky.is_definite(Q.entries, margin)
    none = Dense(jnp.zeros((0, len(margin)), margin.dtype))
    Q, C = (Q, Rows(none, none)) if isinstance(Q, Tiled) else backends.hessian_alone(Q, Rows(none, none))
    if C.analysis is not None:
        system, chosen = (
            System(Q, jnp.ones_like(margin[0]), margin, C, margin[:0], margin == margin),
            direct.is_chosen(C, False),
        )
        return chosen, when(chosen, lambda: direct.ldl(system, 0.0)[1], jnp.array(False))
    return (True, banded.is_definite(Q, margin)) if isinstance(Q, Tiled) else (False, jnp.array(False))


def _curves_upward(Q: Matrix, margin: Array) -> Array:
    """Conjugate directions from a random start meet negative curvature early, if it is not slight.

    They overflow only if an entry is far larger than the diagonal, which no convex Q allows.
    """
    unit = 1 / jnp.sqrt(jnp.abs(Q.diagonal()) + margin)
    floor = jnp.finfo(margin.dtype).eps ** 2

    def step(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        r, p, convex = carry
        Qp = unit * (Q.mv(unit * p) + margin * unit * p)
        curved, size = total(p * Qp), total(r * r)
        alive = convex & (size > floor)
        after = r - size / curved * Qp
        return (
            jnp.where(alive, after, r),
            jnp.where(alive, after + total(after * after) / size * p, p),
            convex & (~alive | ((curved >= 0) & (curved < jnp.inf))),
        )

    start = irregular(len(unit), unit.dtype)
    return times(LANCZOS_STEPS, step, (start, start, jnp.array(True)))[2]
