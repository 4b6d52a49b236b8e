"""Cholesky's factorisation K = LLᵀ: LAPACK's for one matrix, and a vectorised one across lanes."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqp._lanes import contract, join, together, where

_BLOCK = 16
"""In lanes, a larger matrix is split in two, which halves the work and keeps it in cache."""


class _Factor(NamedTuple):
    forward: Callable[[Array], Array]
    """b ↦ L⁻¹b, for a vector, or for each row of a matrix."""
    backward: Callable[[Array], Array]
    """b ↦ L⁻ᵀb."""
    last: Array
    """Positive if the factorisation succeeded, and NaN if not."""


def factor(K: Array) -> Callable[[Array], Array]:
    """The map b ↦ K⁻¹b of a symmetric K. It gives NaN if K is not positive definite."""
    forward, backward, _ = _factor(K)
    return lambda b: backward(forward(b))


def is_positive(K: Array) -> Array:
    """Whether a symmetric K is positive definite."""
    return _factor(K).last > 0


def _factor(K: Array) -> _Factor:
    if K.ndim == 2:
        # LAPACK stores by columns, so the transpose spares a copy.
        L = lax.linalg.cholesky(K.T, symmetrize_input=False)

        def solve(b: Array, transpose: bool) -> Array:
            return lax.linalg.triangular_solve(L, b[:, None], left_side=True, lower=True, transpose_a=transpose)[:, 0]

        return _Factor(lambda b: solve(b, False), lambda b: solve(b, True), L[-1, -1])
    if len(K) <= _BLOCK:
        W = _inverse_factor(K)
        return _Factor(lambda b: _times(W, b), lambda b: contract(W, b[:, None], 0), W[-1, -1])

    half = len(K) // 2
    top = _factor(K[:half, :half])
    side = top.forward(K[half:, :half])
    bottom = _factor(K[half:, half:] - _times(side, side))

    def forward(b: Array) -> Array:
        first, second = jnp.split(b, [half], axis=-2)
        first = top.forward(first)
        return jnp.concatenate([first, bottom.forward(second - _times(side, first))], axis=-2)

    def backward(b: Array) -> Array:
        second = bottom.backward(b[half:])
        return join(top.backward(b[:half] - contract(side, second[:, None], 0)), second)

    return _Factor(forward, backward, bottom.last)


def _times(M: Array, b: Array) -> Array:
    return contract(M, b[None], 1) if b.ndim == 2 else contract(M[None], b[:, None], 2)


@jax.jit
def _inverse_factor(K: Array) -> Array:
    """L⁻¹, so that a solve is a product and no recurrence.

    This is Gaussian elimination on [K | I] in one array: each column of K that is eliminated makes
    room for one of L⁻¹.
    """
    index = jnp.arange(len(K), dtype=jnp.int32)[:, None]

    def eliminate(j: Array, K: Array) -> Array:
        row = lax.dynamic_index_in_dim(K, j, keepdims=False, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, j, allow_negative_indices=False)
        here = index == j
        row = where(here, 1, row) * (jnp.sqrt(pivot) / pivot)
        row, column = together((row, where(index > j, row, -here.astype(K.dtype))))
        return where(here[:, None] | here[None], 0, K) - column[:, None] * row[None]

    return lax.fori_loop(0, len(K), lambda j, K: eliminate(lax.convert_element_type(j, jnp.int32), K), K)
