"""Lower a call: to the kernel where that can run, and otherwise to XLA. This is the only place that decides."""

import functools
import math
from collections.abc import Sequence
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any

import jax
from jax import Array, lax
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import mlir
from jaxlib import lapack

from jaxqp._binding import partition, pieces
from jaxqp._binding.call import Call, primitive
from jaxqp._compiler import machine, read, run
from jaxqp._compiler.build import build
from jaxqp._compiler.cache import cached
from jaxqp._compiler.graph import KINDS
from jaxqp._sharding import is_traced
from jaxqp._target import targeting

_TARGET = "jaxqp"


def may_run_by_xla(engine: str | None) -> bool:
    """Whether a call might reach the JAX engine. A program that is being staged may yet be lowered for any platform."""
    if engine is not None:
        return engine == "jax"
    return is_traced(lax.iota("int32", 1)) or jax.default_backend() != "cpu"


def _lower_by_xla(ctx: Any, *operands: Any, call: Call, platform: str, why: str = "it runs only on a CPU") -> Any:
    """This is where float64 enters a float32 program, with no change to the caller's flags."""
    if call.work.engine == "kernel":
        raise ValueError(f"engine='kernel' cannot serve: {why}. Pass engine=None, which takes the JAX engine.")
    dtype = call.work.working_dtype
    x64 = call.x64 or dtype == "float64" or (dtype == "default" and platform != "tpu")
    ctx = _with_dimensions(ctx, 64 if x64 else 32) if x64 != jax.enable_x64.value and ctx.dim_var_values else ctx
    parts = pieces.count(ctx) if platform == "cpu" and call.batch_axes and dtype else 1

    def function(*operands: Array) -> Sequence[Array]:
        # Without a barrier, XLA would work on constant data while it compiles, and far more slowly.
        return pieces.in_turn(call.mapped, [lax.optimization_barrier(a) for a in operands], parts)

    with jax.enable_x64(x64), targeting(kernel=False, tpu=platform == "tpu", static=False):
        return mlir.lower_fun(function)(ctx.replace(avals_in=list(map(_plain, ctx.avals_in))), *operands)


def _plain(kind: Any) -> Any:
    """Under `shard_map`, a type says which mesh axes an array varies over. One problem need not know."""
    return jax.core.ShapedArray(kind.shape, kind.dtype, sharding=kind.sharding.update(spec=jax.P()))


def _with_dimensions(ctx: Any, bits: int) -> Any:
    """An export passes its symbolic sizes and its platform's index to every function, as int64 if x64 is on.

    So they have to be converted too, and no function that was lowered under the other flag can be used again.
    """
    kind = ir.RankedTensorType.get([], ir.IntegerType.get_signless(bits))
    return ctx.replace(
        dim_var_values=[stablehlo.convert(kind, value) for value in ctx.dim_var_values],
        module_context=ctx.module_context.replace(lowering_cache={}, cached_primitive_lowerings={}),
    )


def _lower_on_cpu(ctx: Any, *operands: Any, call: Call) -> Any:
    if call.work.engine == "jax" or ctx.module_context.lowering_parameters.for_export:
        return _lower_by_xla(ctx, *operands, call=call, platform="cpu", why="an exported program must not depend on it")
    batch = call.batch(ctx.avals_in)
    lanes = call.work.lanes and 2 * math.prod(batch) >= max(machine.host().width, 4)
    types, axes = call.types(ctx.avals_in), [partition.own_axes(kind.shape, batch) for kind in ctx.avals_in]
    folder = jax.config.jax_enable_compilation_cache and jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    name = jax.tree.map(lambda part: vars(part) if is_dataclass(part) else part, call.name)  # A Plan's repr rounds.
    text = cached(
        repr((name, types, axes, lanes)),
        lambda: build(_traced(call, types), axes, call.batch_axes, lanes=lanes, machine=machine.host()),
        Path(folder, "jaxqp") if folder and "://" not in folder else None,
    )
    return partition.lower(ctx, operands, partition.Kernel(_TARGET, text, call.batch_axes))


def _traced(call: Call, types: Sequence[Any]) -> Any:
    with jax.enable_x64(True), targeting(kernel=True, tpu=False, static=False), jax.disable_jit(False):
        return jax.make_jaxpr(call.function)(*(jax.ShapeDtypeStruct(*kind) for kind in types))


@read.rule(primitive.name)
def _inlined(builder: Any, equation: Any, *operands: Any) -> list[Any]:
    """A call within a kernel's function becomes part of that kernel."""
    call, dtypes = equation.params["call"], {kind: name for name, kind in KINDS.items()}
    return read.read(builder, _traced(call, [(node.shape, dtypes[node.kind]) for node in operands]), operands)


mlir.register_lowering(primitive, functools.partial(_lower_by_xla, platform="tpu"))
mlir.register_lowering(primitive, functools.partial(_lower_by_xla, platform="gpu"), platform="gpu")
mlir.register_lowering(primitive, _lower_on_cpu, platform="cpu")

# A serialised executable needs the handler and LAPACK, which JAX itself prepares only while it lowers a program.
jax.ffi.register_ffi_target(_TARGET, jax.ffi.pycapsule(run.handler()))
lapack.prepare_lapack_call("potrf_ffi", jax.numpy.dtype(float))
