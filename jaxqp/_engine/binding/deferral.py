"""The primitive for a function that is traced only when a program that needs its results is lowered.

Its batched form, its derivative and the transpose of that are deferred in turn. So a result that the caller ignores
costs no time to trace, under any transformation.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxqp._sharding import varying
from jaxqp._vectors import is_float


class _Work(NamedTuple):
    function: Callable[..., list[Array]]
    results: tuple[jax.ShapeDtypeStruct, ...]
    x64: bool
    """The flag at the call, which may be gone by the time of lowering."""


_deferred = Primitive("jaxqp_deferred")
_deferred.multiple_results = True


def deferred(function: Callable[..., Any], like: Any, *args: Any) -> Any:
    """`function(*args)`, which has the shapes and dtypes of the pytree `like`. It must not close over a tracer."""
    (leaves, structure), (results, kind) = jax.tree.flatten(args), jax.tree.flatten(like)

    def on_leaves(*leaves: Array) -> list[Array]:
        return jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))

    return jax.tree.unflatten(kind, _bind(on_leaves, results, leaves, jax.enable_x64.value))


def _bind(function: Callable[..., Sequence[Array]], like: Sequence[Any], operands: Sequence[Any], x64: bool) -> Any:
    def varied(*operands: Array) -> list[Array]:
        return varying(list(function(*operands)), operands)

    work = _Work(varied, tuple(jax.ShapeDtypeStruct(result.shape, result.dtype) for result in like), x64)
    return _deferred.bind(*varying(operands, operands), work=work)


def _apply(*operands: Array, work: _Work) -> list[Array]:
    with jax.enable_x64(work.x64):
        return work.function(*operands)


def result_types(operand: Any, results: Sequence[Any], batch: tuple[Any, ...] = ()) -> list[Any]:
    """The types of results with leading `batch` axes. They vary over the same mesh axes as the type `operand`."""
    sharding = operand.sharding.update(spec=jax.P())
    return [operand.update(shape=batch + r.shape, dtype=r.dtype, weak_type=False, sharding=sharding) for r in results]


def _restricted(work: _Work, fixed: dict[int, Array], outputs: Sequence[int]) -> Callable[..., list[Array]]:
    """Some of the results, as a function of the operands that are not `fixed`."""

    def function(*others: Array) -> list[Array]:
        rest = iter(others)
        found = work.function(*(fixed[k] if k in fixed else next(rest) for k in range(len(fixed) + len(others))))
        return [found[k] for k in outputs]

    return function


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, work: _Work) -> tuple[Any, Any]:
    values, count = _deferred.bind(*primals, work=work), len(primals)
    moving = [k for k, t in enumerate(tangents) if type(t) is not ad.Zero and t.dtype != jax.float0]
    outputs = [k for k, value in enumerate(values) if moving and is_float(value)]

    def derivative(*both: Array) -> list[Array]:
        function = _restricted(work, {k: both[k] for k in range(count) if k not in moving}, outputs)
        return jax.jvp(function, [both[k] for k in moving], list(both[count:]))[1]

    operands, like = [*primals, *(tangents[k] for k in moving)], [values[k] for k in outputs]
    changes = dict(zip(outputs, _bind(derivative, like, operands, work.x64) if outputs else (), strict=True))
    return values, [changes.get(k, ad.Zero(jax.typeof(value).to_tangent_aval())) for k, value in enumerate(values)]


def _transposed(cotangents: Sequence[Any], *operands: Any, work: _Work) -> list[Array | None]:
    outputs = [k for k, cotangent in enumerate(cotangents) if type(cotangent) is not ad.Zero]
    if not outputs:
        return [None] * len(operands)
    known = [k for k, operand in enumerate(operands) if not ad.is_undefined_primal(operand)]
    like = [operand.aval for operand in operands if ad.is_undefined_primal(operand)]

    def transpose(*both: Array) -> Sequence[Array]:
        function = _restricted(work, dict(zip(known, both, strict=False)), outputs)
        examples = varying([jnp.zeros(kind.shape, kind.dtype) for kind in like], both)
        return jax.linear_transpose(function, *examples)(list(both[len(known) :]))

    found = iter(_bind(transpose, like, [*(operands[k] for k in known), *(cotangents[k] for k in outputs)], work.x64))
    return [None if k in known else next(found) for k in range(len(operands))]


def _batched(axis: Any, operands: Sequence[Array], axes: Sequence[Any], *, work: _Work) -> tuple[Any, Any]:
    if all(a is None for a in axes):
        return _deferred.bind(*operands, work=work), [None] * len(work.results)
    like = [jax.ShapeDtypeStruct((axis.size, *result.shape), result.dtype) for result in work.results]
    return _bind(jax.vmap(work.function, tuple(axes)), like, operands, work.x64), [0] * len(like)


_deferred.def_impl(_apply)
_deferred.def_abstract_eval(lambda *operands, work: result_types(operands[0], work.results))
ad.primitive_jvps[_deferred] = _jvp
ad.primitive_transposes[_deferred] = _transposed
batching.fancy_primitive_batchers[_deferred] = _batched
mlir.register_lowering(_deferred, mlir.lower_fun(_apply, multiple_results=True))
