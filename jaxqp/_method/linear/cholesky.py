"""Cholesky's factorisation K = LLᵀ. The kernel has a routine for it. XLA keeps L⁻¹, so that a solve is two products."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap

from jaxqp._compiler import dense, primitives
from jaxqp._inputs.matrices import matmul
from jaxqp._method.linear.small import at
from jaxqp._target import target

_SMALL = 16
"""Up to this size, a CPU's library call for each sample costs more than the arithmetic."""


def factor(
    matrix: Array | None, scale: Array, diagonal: Array, rows: Array, weights: Array, free: Array, shift: Any
) -> tuple[Callable[[Array], Array], Array]:
    """The inverse of K = scale·matrix + diag(diagonal) + rowsᵀ diag(weights) rows on the entries that are `free`.

    K's diagonal is raised by the share `shift` first. The second result is whether K is positive definite.
    """
    if target().kernel:
        own = diagonal + matmul(weights, rows * rows) + (0 if matrix is None else scale * primitives.diagonal(matrix))
        found, sound = dense.factor(matrix, scale, diagonal + shift * jnp.abs(own), rows, weights, free)
        return functools.partial(dense.solve, found), sound
    K = jnp.zeros((len(free),) * 2, diagonal.dtype) if matrix is None else scale * matrix
    K = K + matmul(rows.T * weights[None], rows) if len(weights) else K
    K = jnp.where(free[:, None] & free[None], K, 0) + jnp.diag(jnp.where(free, diagonal, 1))
    root = inverse_root(jnp.where(jnp.eye(len(K), dtype=bool), K + shift * jnp.abs(K), K))
    return lambda b: matmul(matmul(root, jnp.where(free, b, 0)), root), root[-1, -1] > 0


def of_sum(matrix: Array, diagonal: Array, shift: Any) -> tuple[Callable[[Array], Array], Array]:
    """`factor`, for the whole of matrix + diag(diagonal)."""
    return factor(
        matrix, jnp.ones((), matrix.dtype), diagonal, matrix[:0], diagonal[:0], jnp.ones(len(matrix), bool), shift
    )


def inverse_root(K: Array) -> Array:
    """L⁻¹. Its last entry is positive only if K is positive definite."""
    return _by_platform(K, _eliminate, _from_library)


def is_definite(matrix: Array, diagonal: Array) -> Array:
    if target().kernel:
        return of_sum(matrix, diagonal, 0.0)[1]
    return _by_platform(matrix + jnp.diag(diagonal), lambda K: _eliminate(K)[-1, -1], lambda K: _root(K)[-1, -1]) > 0


def _by_platform(K: Array, small: Callable[[Array], Array], library: Callable[[Array], Array]) -> Array:
    # Two batched LAPACK calls at once can deadlock jaxlib 0.10.2, so a CPU takes the samples in turn.
    return lax.platform_dependent(K, cpu=small if len(K) <= _SMALL else sequential_vmap(library), default=library)


def _root(K: Array) -> Array:
    return lax.linalg.cholesky(K, symmetrize_input=False)


def _from_library(K: Array) -> Array:
    return lax.linalg.triangular_solve(_root(K), jnp.eye(len(K), dtype=K.dtype), left_side=True, lower=True)


@custom_vmap
def _eliminate(K: Array) -> Array:
    """Gaussian elimination on [K | I] in one array: each column of K that goes makes room for one of L⁻¹.

    Further axes of K are a batch. They come last, since a row is too short to fill a CPU's vector registers.
    """
    n = len(K)
    if n % 2:
        return _eliminate(
            lax.pad(K, np.zeros((), K.dtype), [(0, 1, 0)] * 2 + [(0, 0, 0)] * (K.ndim - 2)).at[n, n].set(1)
        )[:n, :n]
    index = lax.broadcasted_iota(jnp.int32, (n, *[1] * (K.ndim - 2)), 0)

    def unit(j: Array) -> Array:
        return (index == j).astype(K.dtype)

    def step(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Eliminate with the rows of the last two pivots, and prepare those of the next. That halves the passes."""
        (rows, *pair), j = carry, 2 * k
        gone, pivots = (index == j - 2) | (index == j - 1), (index == j) | (index == j + 1)
        rows = jnp.where(gone[None] | gone[:, None], 0, rows)
        for pivot, row in zip((j - 2, j - 1), pair, strict=True):
            rows -= jnp.where(index >= j, row, -unit(pivot))[:, None] * row[None]
        first, second = at(rows, j), at(rows, j + 1)
        scale = lax.rsqrt(at(first, j))[None]
        between = at(first, j + 1)[None] * scale
        first, rest = jnp.where(pivots, unit(j), first) * scale, at(second, j + 1)[None] - between * between
        return rows, first, (jnp.where(pivots, unit(j + 1), second) - between * first) * lax.rsqrt(rest)

    zero = jnp.zeros_like(K[0])
    rows = lax.fori_loop(np.int32(0), np.int32(n // 2 + 1), step, (K, zero, zero))[0]
    return jnp.where(index[:, None] >= index[None], rows, 0)


@_eliminate.def_vmap
def _with_batch_last(_size: int, batched: list[bool], K: Array) -> tuple[Array, bool]:
    return (jnp.moveaxis(_eliminate(jnp.moveaxis(K, 0, -1)), -1, 0), True) if batched[0] else (_eliminate(K), False)
