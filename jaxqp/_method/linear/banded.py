"""The banded back end: the dense back end's matrix, in an order of the variables that makes it block tridiagonal.

The few rows that would fill the band stay out of it, and join by Woodbury's identity. The few variables that would
fill it form a border, and join by their Schur complement.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqp._inputs.matrices import Dense, Diagonal, Matrix, Rows, matmul
from jaxqp._method.linear import cholesky, tridiagonal
from jaxqp._method.linear.small import SHORT_SUM
from jaxqp._method.linear.system import Factor, Step, System
from jaxqp._method.linear.tiled import Blocks, Tiled
from jaxqp._vectors import join, take

Band = tuple[Array, Array | None]
"""The blocks on the diagonal, and those to their right if the blocks are chained."""


def factor(system: System, shift: Array | float) -> Factor:
    Q, curvature, diagonal, C, weights, free, _ = system
    blocks = next(M.layout.blocks for M in (Q, C.A, C.G) if isinstance(M, Tiled))
    if not len(border := blocks.border):
        return _without_border(system, blocks, shift)
    inner, sound = _without_border(system._replace(free=free.at[border].set(False)), blocks, shift)

    def on_border(dx: Array, dy: Array) -> Array:
        return take(curvature * Q.mv(dx) + diagonal * dx + C.rmv(dy), border)

    def response(unit: Array) -> tuple[Array, Array]:
        """The move of all unknowns that goes with that of one variable of the border."""
        dx, dy, _ = inner(-curvature * Q.mv(unit), -C.mv(unit), 0.0)
        return unit + dx, dy

    moves = jax.vmap(response)(jax.nn.one_hot(border, len(free), dtype=weights.dtype))
    raised = shift * take(curvature * Q.diagonal() + diagonal + C.squared().rmv(weights), border)
    complement, none = jax.vmap(on_border)(*moves), (moves[0][:0, : len(border)], weights[:0])
    inverse, definite = cholesky.factor(complement, jnp.ones_like(curvature), raised, *none, take(free, border), 0.0)

    def solve(f: Array, g: Array, allowed: Array | float) -> Step:
        dx, dy, _ = inner(f, g, allowed)
        lengths = inverse(take(f, border) - on_border(dx, dy))
        return Step(dx + matmul(lengths, moves[0]), dy + matmul(lengths, moves[1]))

    return Factor(solve, sound & definite)


def _without_border(system: System, blocks: Blocks, shift: Array | float) -> Factor:
    Q, curvature, diagonal, C, weights, free, _ = system
    kept = free.astype(weights.dtype)
    parts = [] if isinstance(Q, Diagonal) else [_hessian(Q.scaled(curvature * kept, kept), blocks)]
    diagonal = diagonal + curvature * Q.entries if isinstance(Q, Diagonal) else diagonal
    for M, own in zip((C.A, C.G), C.split(weights), strict=True):
        if len(own) and (isinstance(M, Tiled) or len(blocks.variables) == 1):
            parts.append(_gram(M.scaled(jnp.sqrt(own), kept), blocks))
    band = jax.tree.map(lambda *terms: functools.reduce(jnp.add, terms), *parts)
    long, index = _long_rows(C, blocks, weights)
    root = jnp.sqrt(take(weights, index)) if len(index) else weights[:0]
    long = jnp.where(free[None], root[:, None] * long, 0)
    inverse, sound = _invert(band, diagonal + shift * jnp.sum(long * long, 0), free, blocks, shift)
    if len(index):
        spread = jax.vmap(inverse)(long)
        capacitance, definite = cholesky.of_sum(matmul(spread, long.T), jnp.ones_like(root), shift)
        sound, inside = sound & definite, weights.at[index].set(0)

    def solve(f: Array, g: Array, _: Array | float) -> Step:
        if not len(index):
            dx = inverse(f + C.rmv(weights * g))
            return Step(dx, weights * (C.mv(dx) - g))
        dx = inverse(f + C.rmv(inside * g))
        pull = capacitance(matmul(long, dx) - root * take(g, index))
        dx -= matmul(pull, spread)
        return Step(dx, (inside * (C.mv(dx) - g)).at[index].set(root * pull))

    return Factor(solve, sound)


def _hessian(Q: Matrix, blocks: Blocks) -> Band:
    width = blocks.variables.shape[1]
    if isinstance(Q, Tiled):
        return (Q.entries[..., width : 2 * width], Q.entries[..., 2 * width :]) if blocks.chained else (Q.entries, None)
    assert isinstance(Q, Dense)  # It makes one block, in the user's order.
    return Q.entries[None], None


def _gram(M: Matrix, blocks: Blocks) -> Band:
    """MᵀM, without the long rows."""
    if isinstance(M, Dense):
        return matmul(M.entries.T, M.entries)[None], None
    assert isinstance(M, Tiled)
    sides = jnp.split(M.entries, 1 + blocks.chained, axis=2)

    def part(i: int, j: int) -> Array:
        """From the products of each tile's i-th block of columns with its j-th."""
        return M.layout.summed(_outer_sums(sides[i], sides[j]), i)

    return (part(0, 0) + part(1, 1), part(0, 1)) if blocks.chained else (part(0, 0), None)


def _outer_sums(left: Array, right: Array) -> Array:
    """leftᵀ right, for each tile."""
    if left.shape[1] > SHORT_SUM:
        return matmul(left.mT, right)
    return functools.reduce(jnp.add, (left[:, k, :, None] * right[:, k, None] for k in range(left.shape[1])))


def _long_rows(C: Rows, blocks: Blocks, like: Array) -> tuple[Array, Array]:
    """The rows that stay out of the band, and their indices. A dense block has no others, unless the band is full."""
    rows, index = [jnp.zeros((0, C.shape[1]), like.dtype)], [jnp.zeros(0, jnp.int32)]
    for M, start in ((C.A, 0), (C.G, C.A.shape[0])):
        if isinstance(M, Tiled):
            rows.append(M.long)
            index.append(start + M.layout.long_rows)
        elif isinstance(M, Dense) and len(blocks.variables) > 1:
            rows.append(M.entries)
            index.append(start + jnp.arange(M.shape[0], dtype=jnp.int32))
    return jnp.concatenate(rows), join(*index)


def _invert(
    band: Band, diagonal: Array, free: Array, blocks: Blocks, shift: Array | float
) -> tuple[Callable[[Array], Array], Array]:
    """The inverse of band + diag(diagonal), with its diagonal raised by the share `shift`, on the free variables.

    The band must be zero for the others.
    """
    (own, above), live = band, blocks.gather(free)
    eye = np.eye(own.shape[1], dtype=own.dtype)[None]
    own = (own + eye * jnp.where(live, take(diagonal, blocks.variables), 1)[:, None]) * (1 + shift * eye)
    inverse, sound = tridiagonal.factor(own, above)
    return lambda f: blocks.scatter(inverse(jnp.where(live, take(f, blocks.variables), 0))), sound
