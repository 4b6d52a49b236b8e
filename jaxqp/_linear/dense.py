"""The dense back end: eliminate dy and factor the n×n matrix that is left."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxqp._lanes import anywhere, where
from jaxqp._linear import cholesky
from jaxqp._linear.matrices import Dense, Matrix, diagonal_mask
from jaxqp._linear.system import Solve, Step, System
from jaxqp._sharding import varying


def base(system: System) -> list[Array]:
    """curvature·Q + Aᵀ diag(weights) A, in the panels that `cholesky` reads."""
    Q, A, gram, weights = system.Q, system.C.A, system.gram, system.C.split(system.weights)[0]
    entries = Q.entries if isinstance(Q, Dense) else where(_mask(system), Q.diagonal()[None], 0)

    def plus(term: Array | float) -> list[Array]:
        return cholesky.panels(system.curvature * entries + term)

    # A gram for each lane takes longer to read than to form again.
    if gram is None or math.prod(gram.shape[2:]) > 1:
        return plus(_gram(A, weights) if len(weights) else 0.0)
    return _either(system.gram_fits, lambda: plus(weights[0] * gram), lambda: plus(_gram(A, weights)))


def factor(system: System) -> Solve:
    C, free, known = system.C, system.free, system.base
    # A variable that is held gets a pivot so large that it drops out of the others' equations.
    extra, mask = where(free, system.diagonal, jnp.finfo(system.diagonal.dtype).max ** 0.75), _mask(system)

    def finish(K: list[Array]) -> list[Array]:
        if C.G.shape[0]:
            K = [a + b for a, b in zip(K, cholesky.panels(_gram(C.G, C.split(system.weights)[1])), strict=True)]
        return [
            where(diagonal, panel * (1 + system.ulps) + extra[None, -panel.shape[1] :], panel)
            for panel, diagonal in zip(K, cholesky.panels(mask), strict=True)
        ]

    def anew() -> list[Array]:
        return finish(base(system))

    inverse = cholesky.factor(anew() if known is None else _either(system.base_fits, lambda: finish(known), anew))

    def solve(f: Array, g: Array) -> Step:
        dx = where(free, inverse(where(free, f + C.rmv(system.weights * g), 0)), 0)
        return Step(dx, system.weights * (C.mv(dx) - g))

    return solve


def _mask(system: System) -> Array:
    return varying(diagonal_mask(len(system.free), system.free.ndim + 1), system)


def _gram(block: Matrix, weights: Array) -> Array:
    assert isinstance(block, Dense)
    return block.gram(weights)


def _either(fits: Array | bool, cheap: Callable[[], list[Array]], general: Callable[[], list[Array]]) -> list[Array]:
    return cheap() if fits is True else lax.cond(anywhere(~jnp.asarray(fits)), general, cheap)
