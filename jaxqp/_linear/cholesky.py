"""Cholesky's factorisation K = LLᵀ: LAPACK's for one matrix, and a vectorised one across lanes."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqp._lanes import contract, join, together, where
from jaxqp._linear.matrices import Dense

_BLOCK = 16
"""In lanes, a larger matrix is split in two, which halves the work and keeps it in cache."""


class _Factor(NamedTuple):
    forward: Callable[[Array], Array]
    """b ↦ L⁻¹b."""
    backward: Callable[[Array], Array]
    """b ↦ L⁻ᵀb."""
    last: Array
    """Positive if the factorisation succeeded, and NaN if not."""


def panels(K: Array) -> list[Array]:
    """The parts of a symmetric K that `factor` reads: all of it, or two block rows from the diagonal on."""
    half = len(K) // 2
    return [K] if K.ndim == 2 or len(K) <= _BLOCK else [K[:half], K[half:, half:]]


def factor(K: list[Array]) -> Callable[[Array], Array]:
    """The map b ↦ K⁻¹b, from the `panels` of K. It gives NaN if K is not positive definite."""
    forward, backward, _ = _factor(*K)
    return lambda b: backward(forward(b))


def is_positive(K: Array) -> Array:
    """Whether a symmetric K is positive definite."""
    return _factor(*panels(K)).last > 0


def _factor(K: Array, rest: Array | None = None) -> _Factor:
    if K.ndim == 2:
        # LAPACK stores by columns, so the transpose spares a copy.
        L = lax.linalg.cholesky(K.T, symmetrize_input=False)

        def solve(b: Array, transpose: bool) -> Array:
            return lax.linalg.triangular_solve(L, b[:, None], left_side=True, lower=True, transpose_a=transpose)[:, 0]

        return _Factor(lambda b: solve(b, False), lambda b: solve(b, True), L[-1, -1])
    half = len(K)
    top, side = jnp.split(_eliminate(K), [half], axis=1)
    if rest is None:
        return _Factor(Dense(top).mv, Dense(top).rmv, top[-1, -1])
    bottom = _factor(rest - contract(side[:, None], side[:, :, None], 0))

    def forward(b: Array) -> Array:
        first = Dense(top).mv(b[:half])
        return join(first, bottom.forward(b[half:] - Dense(side).rmv(first)))

    def backward(b: Array) -> Array:
        second = bottom.backward(b[half:])
        return join(Dense(top).rmv(b[:half] - Dense(side).mv(second)), second)

    return _Factor(forward, backward, bottom.last)


@jax.jit
def _eliminate(rows: Array) -> Array:
    """[L⁻¹ | L⁻¹B] from [K | B], so that a solve is a product and no recurrence.

    This is Gaussian elimination on [K | B | I] in one array: each column of K that is eliminated
    makes room for one of L⁻¹.
    """
    count, index = len(rows), np.arange(rows.shape[1], dtype=np.int32)[:, None]

    def eliminate(j: Array, rows: Array) -> Array:
        j = lax.convert_element_type(j, jnp.int32)
        row = lax.dynamic_index_in_dim(rows, j, keepdims=False, allow_negative_indices=False)
        pivot, here = lax.dynamic_index_in_dim(row, j, allow_negative_indices=False), j == index
        row = where(here, 1, row) * (jnp.sqrt(pivot) / pivot)
        row, column = together((row, where(j < index, row, -here.astype(rows.dtype))))
        return where(here[:count, None] | here[None], 0, rows) - column[:count, None] * row[None]

    return lax.fori_loop(0, count, eliminate, rows)
