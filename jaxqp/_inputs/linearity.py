"""Test that an operator's function is linear."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqp._inputs.operator import Operator
from jaxqp._sharding import compiled, varying
from jaxqp._vectors import irregular

_FAR = 2.0**30
"""A power of two, by which a linear function scales without rounding, whatever precision it works in."""
_ROUNDING = 64
_ADDITIVITY = 0.03
"""This admits bfloat16 inside the function. One that scales exactly but does not add, like a median, misses by more."""


@compiled
def is_nonlinear(operator: Operator, *, dtype: str) -> Array:
    """Whether f(0) = 0, f(±su) = ±s·f(u) or f(u + v) = f(u) + f(v) fails. A result that is not finite shows nothing."""

    def apply(x: Array) -> Array:
        with jax.default_matmul_precision("highest"):
            return operator.function(operator.params, x).astype(dtype)

    info, (u, v) = jnp.finfo(dtype), (irregular(operator.shape[1], dtype, k) for k in range(2))
    points = jnp.stack([0 * u, u, v, u + v, _FAR * u, -_FAR * u])
    zero, at_u, at_v, at_sum, ahead, behind = lax.map(apply, varying(points, operator))
    size = jnp.abs(at_u) + jnp.abs(at_v) + info.tiny / info.eps
    largest = jnp.max(size, initial=0)
    scaling = jnp.maximum(jnp.abs(ahead / _FAR - at_u), jnp.abs(behind / _FAR + at_u))
    unscaled = (scaling > jnp.sqrt(info.eps) * size + _ROUNDING * info.eps * largest) & (scaling < jnp.inf)
    return jnp.any((jnp.abs(zero) > 0) | unscaled | (jnp.abs(at_sum - at_u - at_v) > _ADDITIVITY * largest))
