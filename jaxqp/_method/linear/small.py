"""Operations on the small arrays that the inner loops work with."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxqp._control import with_batch_axes
from jaxqp._inputs.matrices import matmul
from jaxqp._target import target

SHORT_SUM = 32
"""A sum of up to this many products of rows is written out. XLA's library call would first copy them."""


def contract(matrix: Array, vector: Array, axis: int) -> Array:
    """The product of a vector with that axis of a matrix. A short one is written out, and reads the matrix in place."""
    if target().kernel or len(matrix) > SHORT_SUM:
        return matmul(matrix, vector) if axis else matmul(vector, matrix)
    return functools.reduce(lax.add, jnp.unstack(matrix * jnp.expand_dims(vector, 1 - axis), axis=axis))


def at(array: Array, k: Array) -> Array:
    """array[k], for a loop's counter. A `scan` over the array itself would transpose a batch of them each time."""
    return lax.dynamic_index_in_dim(array, k, keepdims=False, allow_negative_indices=False)


def rows_at(matrices: Array, k: Array, start: int, stop: int) -> Array:
    """matrices[k, start:stop], with no copy of the other rows."""
    corner, sizes = (k, np.int32(start), np.int32(0)), (1, stop - start, matrices.shape[2])
    return lax.dynamic_slice(matrices, corner, sizes, allow_negative_indices=False)[0]


def put(rows: Array, k: Array, row: Array) -> Array:
    """`rows` with `row` in place k, for a loop's counter. `vmap` would make a scatter of it, with a test of k."""
    if target().kernel:
        return lax.dynamic_update_index_in_dim(rows, row, k, 0, allow_negative_indices=False)
    return _put_along(0)(rows, k, row)


@functools.cache
def _put_along(axis: int) -> Callable[[Array, Array, Array], Array]:
    @custom_vmap
    def update(rows: Array, k: Array, row: Array) -> Array:
        return lax.dynamic_update_index_in_dim(rows, row, k, axis, allow_negative_indices=False)

    @update.def_vmap
    def _(size: int, batched: list[bool], rows: Array, k: Array, row: Array) -> tuple[Array, bool]:
        rows, row = with_batch_axes(size, batched[::2], (rows, row))
        return _put_along(axis + 1)(rows, k, row), True

    return update
