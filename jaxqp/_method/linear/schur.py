"""The back end for a diagonal Q and few rows: eliminate dx and factor the m×m matrix that is left."""

import jax.numpy as jnp
from jax import Array, lax

from jaxqp._inputs.matrices import Dense, Rows
from jaxqp._method.linear import cholesky
from jaxqp._method.linear.system import Factor, Step, System


def factor(system: System, shift: Array | float) -> Factor:
    return with_diagonal(system, system.curvature * jnp.abs(system.Q.diagonal()) + system.diagonal, shift)


def with_diagonal(system: System, h: Array, shift: Array | float) -> Factor:
    """Solve the system with diag(h) in place of its upper left block."""
    C, weights, root = system.C, system.weights, jnp.sqrt(system.weights)
    if not len(weights):
        return Factor(lambda f, g, _: Step(jnp.where(system.free, f / h, 0), g), jnp.array(True))
    inverse_h = jnp.where(system.free, 1 / (h + shift * C.squared().rmv(weights)), 0)
    inverse, sound = cholesky.of_sum(root[:, None] * _outer_gram(C, inverse_h) * root[None], jnp.ones_like(root), shift)

    def solve(f: Array, g: Array, _: Array | float) -> Step:
        dy = root * inverse(root * (C.mv(inverse_h * f) - g))
        return Step(inverse_h * (f - C.rmv(dy)), dy)

    return Factor(solve, sound)


def _outer_gram(C: Rows, weights: Array) -> Array:
    """C diag(weights) Cᵀ. Blocks without entries are applied to one unit vector at a time."""
    entries = [block.entries for block in C.blocks() if isinstance(block, Dense)]
    if len(entries) == len(C.blocks()):
        rows = jnp.concatenate(entries)
        return jnp.einsum("ik,jk->ij", rows * weights[None], rows, precision=lax.Precision.HIGHEST)
    return lax.map(lambda unit: C.mv(weights * C.rmv(unit)), jnp.eye(C.shape[0], dtype=weights.dtype))
