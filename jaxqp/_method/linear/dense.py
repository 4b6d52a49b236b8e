"""The dense back end: eliminate dy and factor the n×n matrix that is left."""

import jax.numpy as jnp
from jax import Array

from jaxqp._inputs.matrices import Dense
from jaxqp._method.linear import cholesky
from jaxqp._method.linear.system import Factor, Step, System


def factor(system: System, shift: Array | float) -> Factor:
    Q, curvature, diagonal, C, weights, free, _ = system
    matrix, diagonal = (Q.entries, diagonal) if isinstance(Q, Dense) else (None, diagonal + curvature * Q.diagonal())
    inverse, sound = cholesky.factor(matrix, curvature, diagonal, C.canonical().A.entries, weights, free, shift)  # type: ignore[attr-defined]

    def solve(f: Array, g: Array, _: Array | float) -> Step:
        dx = inverse(jnp.where(free, f + C.rmv(weights * g), 0))
        return Step(dx, weights * (C.mv(dx) - g))

    return Factor(solve, sound)
