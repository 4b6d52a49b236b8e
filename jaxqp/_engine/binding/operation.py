"""The primitive for all of an engine's operations. It becomes the kernel on a CPU, and the JAX engine elsewhere.

The choice is made when a program is lowered, so only the engine that runs is ever traced.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import batching, mlir

from jaxqp._engine.binding import partition, pieces
from jaxqp._engine.binding.deferral import result_types
from jaxqp._engine.kernel import library
from jaxqp._sharding import varying
from jaxqp._vectors import converted
from jaxqp._warning import warn


class Task(NamedTuple):
    """An operation, for both engines. Each function also takes the `static` value, last."""

    in_jax: Callable[..., Any] | None
    """The JAX engine's, for one problem. After `static`, it takes the eps of the input. None if it has none."""
    shapes: Callable[..., Any]
    """Its results, as a pytree of `jax.ShapeDtypeStruct`."""
    arrange: Callable[..., tuple[list[Any], Any]] | None = None
    """The kernel's operands and layout, from the number of batch axes and the arguments. None if it has none."""

    def compute(self, args: tuple[Any, ...], static: Any, dtype: Any) -> Any:
        """`in_jax` in the working `dtype`, from and to that of the arguments."""
        assert self.in_jax is not None
        results = self.shapes(*args, static)
        input_eps = max(float(jnp.finfo(kind).eps) for kind in (jax.tree.leaves(results)[0].dtype, dtype))
        found = self.in_jax(*jax.tree.map(lambda a: converted(a, dtype), args), static, input_eps)
        return jax.tree.map(lambda a, like: converted(a, like.dtype), found, results)


class _Params(NamedTuple):
    task: Task
    static: Any
    structure: Any
    results: tuple[jax.ShapeDtypeStruct, ...]
    engine: str | None
    working_dtype: str | None
    batch_axes: int = 0
    """Every operand has this many leading axes, of length 1 where it is shared."""


_primitive = Primitive("jaxqp")
_primitive.multiple_results = True


def call(task: Task, args: tuple[Any, ...], static: Any, *, engine: str | None, working_dtype: str | None) -> Any:
    leaves, structure = jax.tree.flatten(varying(args, args))
    results, result_structure = jax.tree.flatten(task.shapes(*args, static))
    params = _Params(task, static, structure, tuple(results), engine, working_dtype)
    return jax.tree.unflatten(result_structure, _primitive.bind(*leaves, params=params))


def _batch_shape(operands: Sequence[Any], params: _Params) -> tuple[Any, ...]:
    return jnp.broadcast_shapes(*(operand.shape[: params.batch_axes] for operand in operands))


@_primitive.def_impl
def _run(*operands: Array, params: _Params) -> Sequence[Array]:
    with jax.disable_jit(False):
        return _compiled(operands, params)


@functools.partial(jax.jit, static_argnums=1)
def _compiled(operands: tuple[Array, ...], params: _Params) -> Sequence[Array]:
    return _primitive.bind(*operands, params=params)


@_primitive.def_abstract_eval
def _result_types(*operands: Any, params: _Params) -> list[Any]:
    return result_types(operands[0], params.results, _batch_shape(operands, params))


def _batched(_: Any, operands: Sequence[Array], axes: Sequence[Any], *, params: _Params) -> tuple[Any, Any]:
    if all(axis is None for axis in axes):
        return _primitive.bind(*operands, params=params), [None] * len(params.results)
    moved = [
        jnp.expand_dims(a, 0) if axis is None else jnp.moveaxis(a, axis, 0)
        for a, axis in zip(operands, axes, strict=True)
    ]
    results = _primitive.bind(*varying(moved, moved), params=params._replace(batch_axes=params.batch_axes + 1))
    return results, [0] * len(results)


batching.fancy_primitive_batchers[_primitive] = _batched


def _in_jax(*operands: Array, params: _Params, parts: int = 1) -> list[Array]:
    if not params.batch_axes:
        args = jax.tree.unflatten(params.structure, operands)
        return jax.tree.leaves(params.task.compute(args, params.static, params.working_dtype))
    length = _batch_shape(operands, params)[0]
    if parts > 1:
        return pieces.in_turn(functools.partial(_in_jax, params=params), operands, length, parts)
    axes = [0 if operand.shape[0] == length else None for operand in operands]
    inner = functools.partial(_in_jax, params=params._replace(batch_axes=params.batch_axes - 1))
    return jax.vmap(inner, axes)(*(a if axis == 0 else a[0] for a, axis in zip(operands, axes, strict=True)))


def _lower_in_jax(
    ctx: Any,
    *operands: Any,
    params: _Params,
    why: str = "it runs only on a CPU.",
    has_doubles: bool = True,
    parts: int = 1,
) -> Any:
    """This is where float64 enters a float32 program, with no change to the caller's flags."""
    if params.engine == "kernel":
        raise ValueError(f"engine='kernel' cannot serve: {why} Pass engine=None, which falls back to the JAX engine.")
    own = params.results[0].dtype.name
    params = params._replace(working_dtype=params.working_dtype or ("float64" if has_doubles else own))
    widens = "float64" in (own, params.working_dtype) and not jax.enable_x64.value
    ctx = _with_wide_dimensions(ctx) if widens and ctx.dim_var_values else ctx
    with jax.enable_x64(widens or jax.enable_x64.value):
        return mlir.lower_fun(_in_jax, multiple_results=True)(ctx, *operands, params=params, parts=parts)


def _with_wide_dimensions(ctx: Any) -> Any:
    """An export passes its symbolic sizes and its platform's index to every function, as int64 if x64 is on.

    So they have to be widened too, and no function that was lowered under the other flag can be used again.
    """
    wide = ir.RankedTensorType.get([], ir.IntegerType.get_signless(64))
    return ctx.replace(
        dim_var_values=[stablehlo.convert(wide, value) for value in ctx.dim_var_values],
        module_context=ctx.module_context.replace(lowering_cache={}, cached_primitive_lowerings={}),
    )


@functools.cache
def _warn_once(why: str) -> None:
    warn(f"jaxqp uses its JAX engine, which is far slower on a CPU than its kernel: {why} engine='jax' hides this.")


def _lower_on_cpu(ctx: Any, *operands: Any, params: _Params) -> Any:
    parts = pieces.count(ctx) if params.batch_axes else 1
    in_jax = functools.partial(_lower_in_jax, ctx, *operands, params=params, parts=parts)
    if params.engine == "jax" or params.task.arrange is None:
        return in_jax()
    if ctx.module_context.lowering_parameters.for_export:
        return in_jax(why="an exported program must not depend on it.")
    why = library.unavailable()
    if why is not None:
        if params.engine is None:
            _warn_once(why)
        return in_jax(why=why)

    indices = jax.tree.unflatten(
        params.structure, [_Operand(*pair) for pair in zip(operands, ctx.avals_in, strict=True)]
    )
    chosen, layout = params.task.arrange(params.batch_axes, *indices, params.static)
    ctx, values = ctx.replace(avals_in=[o.aval for o in chosen]), [o.value for o in chosen]
    if params.batch_axes and partition.applies(ctx):
        return partition.lower(ctx, values, partition.Batch(library.target(), layout.tolist(), params.batch_axes))
    return jax.ffi.ffi_lowering(library.target())(ctx, *values, layout=layout)


class _Operand:
    """A lowered value and its type, as one leaf."""

    def __init__(self, value: Any, aval: Any) -> None:
        self.value, self.aval, self.shape = value, aval, aval.shape


mlir.register_lowering(_primitive, functools.partial(_lower_in_jax, has_doubles=False))
mlir.register_lowering(_primitive, _lower_in_jax, platform="gpu")
mlir.register_lowering(_primitive, _lower_on_cpu, platform="cpu")
