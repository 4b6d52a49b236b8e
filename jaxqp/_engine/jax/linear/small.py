"""Operations on the small arrays that the inner loops work with."""

import functools

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxqp._engine.constants import SHORT_SUM
from jaxqp._inputs.matrices import matmul


def contract(matrix: Array, vector: Array, axis: int) -> Array:
    """The product of a vector with that axis of a matrix. A short one is written out, and reads the matrix in place."""
    if len(matrix) > SHORT_SUM:
        return matmul(matrix, vector) if axis else matmul(vector, matrix)
    return functools.reduce(lax.add, jnp.unstack(matrix * jnp.expand_dims(vector, 1 - axis), axis=axis))


def at(array: Array, k: Array) -> Array:
    """array[k], for a loop's counter. A `scan` over the array itself would transpose a batch of them each time."""
    return lax.dynamic_index_in_dim(array, k, keepdims=False, allow_negative_indices=False)


@custom_vmap
def put(rows: Array, k: Array, row: Array) -> Array:
    """`rows` with `row` in place k, for a loop's counter. `vmap` would make a scatter of it, with a test of k."""
    return lax.dynamic_update_index_in_dim(rows, row, k, rows.ndim - 2, allow_negative_indices=False)


@put.def_vmap
def _put_in_each(size: int, batched: list[bool], rows: Array, k: Array, row: Array) -> tuple[Array, bool]:
    rows, row = (a if has else lax.broadcast(a, (size,)) for a, has in zip((rows, row), batched[::2], strict=True))
    return put(rows, k, row), True
