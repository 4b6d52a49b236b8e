"""The primitives for maps that JAX is to treat as linear, with a transpose of our choice."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxqp._sharding import varying

Map = Callable[..., Sequence[Array]]

_linear = Primitive("jaxqp_linear")
_linear.multiple_results = True


def as_linear(forward: Map, backward: Map, *arrays: Array) -> Sequence[Array]:
    """`forward(*arrays)`, whose transpose is `backward`. Both keep the shapes and dtypes of their arguments.

    Neither is traced until the program is lowered, so one that the program does not need costs no time.
    """
    return _linear.bind(*varying(arrays, arrays), forward=forward, backward=backward)


def _apply(*arrays: Array, forward: Map, backward: Map) -> Sequence[Array]:
    return forward(*arrays)


def _linear_jvp(primals: Sequence[Array], tangents: Sequence[Any], **maps: Map) -> tuple[Any, Any]:
    return _linear.bind(*primals, **maps), _linear.bind(*map(ad.instantiate_zeros, tangents), **maps)


def _transposed(cotangents: Sequence[Any], *arrays: Any, forward: Map, backward: Map) -> list[Array | None]:
    found = as_linear(backward, forward, *map(ad.instantiate_zeros, cotangents))
    return [part if ad.is_undefined_primal(array) else None for part, array in zip(found, arrays, strict=True)]


def _batched(axis: Any, arrays: Sequence[Array], axes: Sequence[Any], *, forward: Map, backward: Map) -> Any:
    if all(a is None for a in axes):
        return as_linear(forward, backward, *arrays), list(axes)
    moved = [
        jnp.broadcast_to(array, (axis.size, *array.shape)) if a is None else jnp.moveaxis(array, a, 0)
        for array, a in zip(arrays, axes, strict=True)
    ]
    return as_linear(jax.vmap(forward), jax.vmap(backward), *moved), [0] * len(arrays)


_linear.def_impl(_apply)
_linear.def_abstract_eval(lambda *types, **_: types)
ad.primitive_jvps[_linear] = _linear_jvp
ad.primitive_transposes[_linear] = _transposed
batching.fancy_primitive_batchers[_linear] = _batched
mlir.register_lowering(_linear, mlir.lower_fun(_apply, multiple_results=True))

_fork = Primitive("jaxqp_fork")
_fork.multiple_results = True


def forked(limit: Map, array: Array) -> Sequence[Array]:
    """`limit(array)`, twice. In reverse it limits the sum of the two cotangents, but trusts the first if that is alone.

    `limit` works entry by entry, and is its own transpose.
    """
    return _fork.bind(array, limit=limit)


def _twice(array: Array, *, limit: Map) -> list[Array]:
    return list(limit(array)) * 2


def _joined(cotangents: Sequence[Any], _: Any, *, limit: Map) -> Sequence[Array]:
    trusted, other = cotangents
    if type(other) is ad.Zero:
        return [trusted]
    return as_linear(limit, limit, other if type(trusted) is ad.Zero else trusted + other)


_fork.def_impl(_twice)
_fork.def_abstract_eval(lambda kind, **_: [kind] * 2)
ad.primitive_jvps[_fork] = lambda primals, tangents, limit: (forked(limit, *primals), forked(limit, *tangents))
ad.primitive_transposes[_fork] = _joined
batching.fancy_primitive_batchers[_fork] = lambda _, arrays, axes, limit: (forked(limit, *arrays), list(axes) * 2)
mlir.register_lowering(_fork, mlir.lower_fun(_twice, multiple_results=True))
