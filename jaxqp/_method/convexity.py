"""Whether Q is positive semi-definite, up to the rounding that made it.

A Q that was formed in float32 and then widened is only nearly convex. It is solved, and the answer stands unless it is
a saddle.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqp._control import repeat, when
from jaxqp._inputs.matrices import Dense, Diagonal, Matrix
from jaxqp._method.constants import COMPUTED, CONVEX_MARGIN, DEFINITE, NEGLIGIBLE
from jaxqp._method.linear import backends, banded, cholesky, direct, krylov
from jaxqp._method.linear.system import System
from jaxqp._method.linear.tiled import Tiled
from jaxqp._method.problem import Problem
from jaxqp._method.scaling import Equilibrated
from jaxqp._method.state import State
from jaxqp._vectors import irregular, total


def is_convex(scaled: Equilibrated, input_eps: float, *, unless: Array | bool = False) -> tuple[Array, Array]:
    """Whether Q is at least nearly convex, and whether it is no more. It is tested `unless` it is known to be."""
    info, strict = jnp.finfo(scaled.diagonal.dtype), min(COMPUTED * input_eps, CONVEX_MARGIN)
    factored, is_definite = _definiteness(scaled.Q)

    def margin(share: Any) -> Array:
        return share * scaled.diagonal + info.tiny / info.eps**2

    def attempt(k: Array, _: Any) -> tuple[Array, Array]:
        return is_definite(margin(jnp.where(k == 0, strict, jnp.full((), CONVEX_MARGIN, info.dtype)))), k > 0

    known = jnp.asarray(unless | (factored ^ True)), jnp.array(False)
    convex, nearly = repeat(lambda found: ~found[0], attempt, known, 1 + (strict < CONVEX_MARGIN), static=True)
    return when(factored ^ True, lambda: _curves_upward(scaled.Q, margin(CONVEX_MARGIN)), convex), nearly


def is_saddle(p: Problem, s: State) -> Array:
    """Whether a nearly convex Q curves down on the face that was probed, and x has room to gain by that."""
    at, free = s.best.at, (s.best.side[: p.n] == 0) & (p.diagonal > 0)
    room = jnp.where(free, jnp.minimum(at.x - p.lb, p.ub - at.x), 0)
    gain, cost = CONVEX_MARGIN / 2 * total(p.diagonal * room * room), total(jnp.abs(at.x) * at.slope_terms)
    return p.nearly_convex & (s.tuning.shift > s.tuning.least_shift) & (gain > NEGLIGIBLE * cost)


def is_strictly_convex(scaled: Equilibrated) -> Array:
    """Whether Q is clearly definite, which only a factorisation can show."""
    return _definiteness(scaled.Q)[1](-DEFINITE * scaled.diagonal)


def _definiteness(Q: Matrix) -> tuple[Any, Callable[[Array], Array]]:
    """Whether Q can be factored, and then a test of Q + diag(margin)."""
    if isinstance(Q, Diagonal):
        return True, lambda margin: jnp.all(Q.entries > -margin)
    if isinstance(Q, Dense):
        return True, lambda margin: cholesky.is_definite(Q.entries, margin)
    alone, C = backends.hessian_alone(Q)
    chosen = isinstance(alone, Tiled) or (C.analysis is not None and direct.is_chosen(C, False))

    def is_definite(margin: Array) -> Array:
        system = System(alone, jnp.ones_like(margin[0]), margin, C, margin[:0], margin == margin)
        factor = banded.factor if isinstance(alone, Tiled) else direct.ldl
        return when(chosen, lambda: factor(system, 0.0)[1], jnp.array(False))

    return chosen, is_definite


def _curves_upward(Q: Matrix, margin: Array) -> Array:
    """Conjugate gradients cannot shrink a random right side along a negative eigenvalue without meeting it.

    They overflow only if an entry is far larger than the diagonal, which no convex Q allows.
    """
    unit = 1 / jnp.sqrt(jnp.abs(Q.diagonal()) + margin)

    def product(v: Array) -> Array:
        return unit * (Q.mv(unit * v) + margin * unit * v)

    b = irregular(len(unit), unit.dtype)
    return krylov.conjugate_gradients(product, lambda r: r, b, NEGLIGIBLE / len(b) ** 0.5)[1]
