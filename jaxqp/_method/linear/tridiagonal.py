"""Cholesky's factorisation of a block-tridiagonal matrix.

A short chain of blocks is eliminated from one end to the other. A long one is cut by separators into about √count
pieces, which are eliminated side by side and leave a chain of the separators. So the work is linear in the number of
blocks, the number of steps that wait for each other is its square root, and the size of the program is constant.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqp._control import per_problem
from jaxqp._inputs.matrices import matmul
from jaxqp._method.linear import cholesky
from jaxqp._method.linear.small import at, contract, put, rows_at
from jaxqp._method.linear.tiled import times, transpose_times, window
from jaxqp._vectors import join

_LONGEST_CHAIN = 128
"""More blocks than this are cut into pieces, which a GPU can take side by side. That more than doubles the work."""

Inverse = Callable[[Array], Array]


def factor(diagonal: Array, above: Array | None) -> tuple[Inverse, Array]:
    """The inverse, for a vector in blocks, and whether the matrix is positive definite.

    `above[k]` is the block to the right of `diagonal[k]`, and the last one is zero. None stands for all zeros.
    """
    if above is None:
        roots = jax.vmap(cholesky.inverse_root)(diagonal)
        return lambda f: transpose_times(roots, times(roots, f)), _is_definite(roots)
    return (_in_one_piece if len(diagonal) <= _LONGEST_CHAIN else _in_pieces)(diagonal, above)


def _in_one_piece(diagonal: Array, above: Array) -> tuple[Inverse, Array]:
    chain = _eliminate(diagonal, above, above[0, :, :0])[1]
    return lambda f: _backward(chain, _forward(chain, f)[1], jnp.zeros_like(f[0])), _is_definite(chain)


def _in_pieces(diagonal: Array, above: Array) -> tuple[Inverse, Array]:
    """Each piece ends in a separator, and has the separator of the piece before it as its border."""
    count, width, _ = diagonal.shape
    pieces = max(int(count**0.5), 1)
    length = -(-count // pieces)

    def cut(blocks: Array) -> Array:
        return window(blocks, 0, pieces * length).reshape(pieces, length, *blocks.shape[1:])

    padding = cut(jnp.ones((count, 1, 1), diagonal.dtype)) == 0
    diagonal, above = jnp.where(padding, jnp.eye(width, dtype=diagonal.dtype)[None, None], cut(diagonal)), cut(above)
    left, chains = jax.vmap(_eliminate)(diagonal[:, :-1], above[:, :-1], window(above[:, -1].mT, -1, pieces))
    following = window(left[:, width:], 1, pieces)
    separators, definite = _in_one_piece(
        diagonal[:, -1] + left[:, :width, :width] + following[..., width:], following[..., :width]
    )

    def solve(f: Array) -> Array:
        f = cut(f)
        left, z = jax.vmap(_forward)(chains, f[:, :-1])
        ends = separators(f[:, -1] + left[:, :width] + window(left[:, width:], 1, pieces))
        inner = jax.vmap(_backward)(chains, z, join(ends, window(ends, -1, pieces)))
        x = lax.dynamic_update_slice_in_dim(jnp.broadcast_to(ends[:, None], f.shape), inner, 0, axis=1)
        return x.reshape(-1, width)[:count]

    return solve, definite & _is_definite(chains)


def _eliminate(diagonal: Array, above: Array, border: Array) -> tuple[Array, Array]:
    """Factor a chain of blocks, the first of which is also coupled to a `border` of further unknowns.

    The result is what that adds to the matrix of the block after the chain and of the border, and a matrix for each
    block. That takes the block's right side to its part of L⁻¹f, and to its changes to the later right sides.
    """
    width, extra = border.shape

    def step(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        added, chain = carry
        root = cholesky.inverse_root(at(diagonal, k) + added[:width, :width])
        beside = matmul(root, join(at(above, k), added[:width, width:]))
        # On a CPU, this one product is faster than a smaller one that has a transposed operand.
        both = matmul(jnp.concatenate([jnp.eye(width, dtype=root.dtype), -beside.T]), join(root, beside))
        return jnp.pad(added[width:, width:], (width, 0)) + both[width:, width:], put(chain, k, both[:, :width])

    # The stacked results of a `scan` would have a batch as their second axis, and the solves need it first.
    first = jnp.pad(border, ((0, extra), (width, 0))), jnp.zeros((len(above), 2 * width + extra, width), above.dtype)
    first = per_problem((first, diagonal))[0]
    return lax.fori_loop(np.int32(0), np.int32(len(diagonal)), step, first)


def _forward(chain: Array, f: Array) -> tuple[Array, Array]:
    """What forward substitution adds to the right sides of the block after the chain and of the border, and L⁻¹f."""
    width = f.shape[1]

    def step(added: Array, k: Array) -> tuple[Array, Array]:
        image = contract(at(chain, k), at(f, k) + added[:width], 1)
        return jnp.pad(added[width:], (width, 0)) + image[width:], image[:width]

    return lax.scan(step, jnp.zeros(chain.shape[1] - width, f.dtype), lax.iota(jnp.int32, len(f)))


def _backward(chain: Array, z: Array, known: Array) -> Array:
    """Back substitution, from the solution on the block after the chain and on the border."""
    width = z.shape[1]

    def step(known: Array, k: Array) -> tuple[Array, Array]:
        own, onward = (rows_at(chain, k, *ends) for ends in ((0, width), (width, chain.shape[1])))
        return join(contract(own, at(z, k), 0) + contract(onward, known, 0), known[width:]), known[:width]

    first, later = lax.scan(step, known, lax.iota(jnp.int32, len(z)), reverse=True)
    return jnp.concatenate([first[None, :width], later[:-1]])


def _is_definite(factors: Array) -> Array:
    return jnp.all(factors[..., factors.shape[-1] - 1, -1] > 0)
