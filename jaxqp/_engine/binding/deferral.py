"""The primitive for a function that is traced only when a program that needs its results is lowered.

Its batched form, its derivative and the transpose of that are deferred in turn. So a result that the caller ignores
costs no time to trace, under any transformation. And a transpose can be left to the kernel once the platform is known.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxqp._engine.kernel import library
from jaxqp._sharding import varying
from jaxqp._vectors import is_float


class _Pullback(NamedTuple):
    """The kernel's transpose of a function that is linear in all but its first operands."""

    function: Callable[..., Sequence[Array]]
    """From those operands and the cotangents of the results, to the cotangents of the others."""
    constants: int


class _Work(NamedTuple):
    function: Callable[..., Sequence[Array]]
    results: tuple[jax.ShapeDtypeStruct, ...]
    x64: bool
    """The flag at the call, which may be gone by the time of lowering."""
    on_kernel: Callable[..., Sequence[Array]] | None = None
    """It takes the place of `function` where the kernel runs, and is never differentiated."""
    pullback: _Pullback | None = None


_deferred = Primitive("jaxqp_deferred")
_deferred.multiple_results = True


def deferred(function: Callable[..., Any], like: Any, *args: Any, pullback: Callable[..., Any] | None = None) -> Any:
    """`function(*args)`, which has the shapes and dtypes of the pytree `like`. It must not close over a tracer.

    If it is linear in its last argument, then `pullback(*args[:-1], cotangent)` serves as its transpose where the
    kernel runs, unless a batch shares some of that argument.
    """
    (results, kind), transpose = jax.tree.flatten(like), None
    if pullback is not None:
        transpose = _Pullback(_on_leaves(pullback, (*args[:-1], like)), len(jax.tree.leaves(args[:-1])))
    work = _Work(_on_leaves(function, args), _shapes(results), jax.enable_x64.value, pullback=transpose)
    return jax.tree.unflatten(kind, _bind(work, jax.tree.leaves(args)))


def _on_leaves(function: Callable[..., Any], args: tuple[Any, ...]) -> Callable[..., list[Array]]:
    structure = jax.tree.structure(args)
    return lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))


def _shapes(arrays: Sequence[Any], batch: tuple[int, ...] = ()) -> tuple[jax.ShapeDtypeStruct, ...]:
    return tuple(jax.ShapeDtypeStruct(batch + array.shape, array.dtype) for array in arrays)


def _bind(work: _Work, operands: Sequence[Any]) -> Any:
    def varied(*operands: Array) -> list[Array]:
        return varying(list(work.function(*operands)), operands)

    return _deferred.bind(*varying(operands, operands), work=work._replace(function=varied))


def _apply(*operands: Array, work: _Work) -> Sequence[Array]:
    with jax.enable_x64(work.x64):
        return work.function(*operands)


def _lower_on_cpu(ctx: Any, *operands: Any, work: _Work) -> Any:
    exported = ctx.module_context.lowering_parameters.for_export
    if work.on_kernel is not None and not exported and library.unavailable() is None:
        work = work._replace(function=work.on_kernel)
    return _lower(ctx, *operands, work=work)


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

    operands, like = [*primals, *(tangents[k] for k in moving)], _shapes([values[k] for k in outputs])
    changes = dict(zip(outputs, _bind(_Work(derivative, like, work.x64), operands) if outputs else (), strict=True))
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

    def on_kernel(pullback: _Pullback, *both: Array) -> Sequence[Array]:
        given = dict(zip(outputs, both[len(known) :], strict=True))
        whole = [given[k] if k in given else jnp.zeros(r.shape, r.dtype) for k, r in enumerate(work.results)]
        found = pullback.function(*both[: pullback.constants], *varying(whole, both))
        return [part for k, part in enumerate(found, pullback.constants) if k not in known]

    shortcut = None if work.pullback is None else functools.partial(on_kernel, work.pullback)
    both = [*(operands[k] for k in known), *(cotangents[k] for k in outputs)]
    found = iter(_bind(_Work(transpose, _shapes(like), work.x64, shortcut), both))
    return [None if k in known else next(found) for k in range(len(operands))]


def _batched(axis: Any, operands: Sequence[Array], axes: Sequence[Any], *, work: _Work) -> tuple[Any, Any]:
    if all(a is None for a in axes):
        return _deferred.bind(*operands, work=work), [None] * len(work.results)
    function = jax.vmap(work.function, tuple(axes))
    on_kernel = None if work.on_kernel is None else jax.vmap(work.on_kernel, tuple(axes))
    mapped = _Work(function, _shapes(work.results, (axis.size,)), work.x64, on_kernel, _mapped_pullback(work, axes))
    return _bind(mapped, operands), [0] * len(work.results)


def _mapped_pullback(work: _Work, axes: Sequence[Any]) -> _Pullback | None:
    """The cotangent of a shared operand is a sum over the batch, which XLA forms without storing its terms."""
    if work.pullback is None or None in axes[work.pullback.constants :]:
        return None
    function, constants = work.pullback
    inward = (*axes[:constants], *[0] * len(work.results))
    return _Pullback(jax.vmap(function, inward, list(axes[constants:])), constants)


_lower = mlir.lower_fun(_apply, multiple_results=True)
_deferred.def_impl(_apply)
_deferred.def_abstract_eval(lambda *operands, work: result_types(operands[0], work.results))
ad.primitive_jvps[_deferred] = _jvp
ad.primitive_transposes[_deferred] = _transposed
batching.fancy_primitive_batchers[_deferred] = _batched
mlir.register_lowering(_deferred, _lower)
mlir.register_lowering(_deferred, _lower_on_cpu, platform="cpu")
