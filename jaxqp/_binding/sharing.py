"""The data or the indices that a batch of sparse arrays shares.

A BCOO stores those once, with a batch axis of length one. `vmap` maps that axis as if it had the batch's length, and
only JAX's own sparse operations then survive. This identity tells `vmap` that such an array is the same in each sample.
"""

from collections.abc import Sequence
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_shared = Primitive("jaxqp_shared")


def shared_if_single(array: Any) -> Any:
    return _shared.bind(array) if isinstance(array, jax.core.Tracer) else array


def _batched(_: Any, operands: Sequence[Array], axes: Sequence[int | None]) -> tuple[Array, int | None]:
    (array,), (axis,) = operands, axes
    if axis is not None and array.shape[axis] == 1:
        array, axis = lax.squeeze(array, [axis]), None
    return shared_if_single(array), axis


_shared.def_impl(lambda array: array)
_shared.def_abstract_eval(lambda array: array)
ad.deflinear(_shared, lambda cotangent: [cotangent])
batching.fancy_primitive_batchers[_shared] = _batched
mlir.register_lowering(_shared, lambda _, array: [array])
