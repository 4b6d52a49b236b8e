"""The dense back end: eliminate dy and factor the n×n matrix that is left."""

import jax.numpy as jnp
from jax import Array, lax

from jaxqp._lanes import where
from jaxqp._linear import cholesky
from jaxqp._linear.matrices import Dense, diagonal_mask
from jaxqp._linear.system import Solve, Step, System
from jaxqp._sharding import varying


def factor(system: System) -> Solve:
    Q, C, free = system.Q, system.C, system.free
    on_diagonal = varying(diagonal_mask(len(free), free.ndim + 1), system)
    entries = Q.entries if isinstance(Q, Dense) else where(on_diagonal, Q.diagonal()[None], 0)
    # A variable that is held gets a pivot so large that it drops out of the others' equations.
    extra = where(free, system.diagonal, jnp.finfo(entries.dtype).max ** 0.75)

    def matrix(gram: Array | None) -> Array:
        K = system.curvature * entries
        for block, weights, known in zip((C.A, C.G), C.split(system.weights), (gram, None), strict=True):
            if len(weights):
                assert isinstance(block, Dense)
                K = K + (block.gram(weights) if known is None else weights[0] * known)
        return where(on_diagonal, K * (1 + system.ulps) + extra[None], K)

    if system.gram is None or system.gram_fits is True:
        K = matrix(system.gram)
    else:
        K = lax.cond(jnp.all(system.gram_fits), lambda: matrix(system.gram), lambda: matrix(None))
    inverse = cholesky.factor(K)

    def solve(f: Array, g: Array) -> Step:
        dx = where(free, inverse(where(free, f + C.rmv(system.weights * g), 0)), 0)
        return Step(dx, system.weights * (C.mv(dx) - g))

    return solve
