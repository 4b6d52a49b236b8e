"""How XLA divides a batched call of the kernel among devices.

XLA's own partitioner for batches splits every operand, so an operand that the batch shares would have to be copied for
each device first. This one leaves it whole. `jax.experimental.custom_partitioning` cannot serve, because it is applied
while tracing, and the engine is chosen only while lowering.
"""

import functools
import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import jaxlib.xla_client as xla
import numpy as np
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import func, sdy, stablehlo
from jax.interpreters import mlir

_DIVISIBLE = "jaxqp_batch"


class Kernel(NamedTuple):
    """A call of a kernel. Until XLA has divided it, it travels in the program as JSON."""

    target: str
    text: str
    batch_axes: int


def left_to_the_compiler(ctx: Any) -> int:
    """The number of devices, without those that a `shard_map` has already divided the work among."""
    context = ctx.module_context.axis_context
    if not hasattr(context, "manual_axes"):
        return getattr(context, "num_devices", 1)
    manual = {*context.manual_axes, *ctx.avals_out[0].sharding.mesh.manual_axes}
    return int(np.prod([size for name, size in context.mesh.shape.items() if name not in manual]))


def own_axes(shape: Sequence[int], batch: Sequence[int]) -> tuple[bool, ...]:
    """For each axis of the batch, whether an array has it."""
    return tuple(own == length for own, length in zip(shape, batch, strict=False))


def _tensor(shape: Sequence[int], dtype: Any) -> Any:
    return ir.RankedTensorType.get(shape, mlir.dtype_to_ir_type(dtype))


def _custom_call(kernel: Kernel, operands: Sequence[Any], results: Sequence[Any]) -> Any:
    def row_major(types: Sequence[Any]) -> Any:
        orders: list[Any] = [np.arange(ir.RankedTensorType(kind).rank, dtype=np.int64)[::-1].copy() for kind in types]
        return ir.ArrayAttr.get([ir.DenseIntElementsAttr.get(order, type=ir.IndexType.get()) for order in orders])

    return stablehlo.CustomCallOp(
        results,
        operands,
        call_target_name=kernel.target,
        api_version=ir.IntegerAttr.get(ir.IntegerType.get_signless(32), 4),
        backend_config=ir.DictAttr.get({"kernel": ir.StringAttr.get(kernel.text)}),
        operand_layouts=row_major([operand.type for operand in operands]),
        result_layouts=row_major(results),
    ).results


def lower(ctx: Any, operands: Sequence[Any], kernel: Kernel) -> Any:
    """The rule tells Shardy that the axes of the batch are the only ones that the arrays have in common."""
    batch, results = ctx.avals_out[0].shape[: kernel.batch_axes], [_tensor(a.shape, a.dtype) for a in ctx.avals_out]
    if not batch or 0 in batch or left_to_the_compiler(ctx) == 1:
        return _custom_call(kernel, operands, results)
    _register()
    sizes = list(batch)

    def mapping(aval: Any) -> Any:
        own, factors = np.flatnonzero(own_axes(aval.shape, batch)), []
        for axis, length in enumerate(aval.shape):
            factors.append(sdy.DimMappingAttr.get(factor_indices=[axis if axis in own else len(sizes)]))
            sizes.extend([] if axis in own else [length])
        return sdy.TensorMappingAttr.get(dim_mappings=factors)

    inward, outward = [mapping(aval) for aval in ctx.avals_in], [mapping(aval) for aval in ctx.avals_out]
    config = ir.StringAttr.get(json.dumps(kernel))
    operation = stablehlo.CustomCallOp(results, operands, call_target_name=_DIVISIBLE, backend_config=config)
    operation.attributes["sdy.sharding_rule"] = sdy.OpShardingRuleAttr.get(
        factor_sizes=sizes, operand_mappings=inward, result_mappings=outward, is_custom=True
    )
    return operation.results


@functools.cache
def _register() -> None:
    xla.register_custom_call_partitioner(_DIVISIBLE, lambda sharding, *_: sharding, _partition, _infer_sharding)


def _like(sharding: Any, shape: Any, batch: Sequence[int]) -> Any:
    """The sharding of an array that is split along its own axes of the batch as `sharding` is, and along no other."""
    if sharding is None or not sharding.is_tiled():
        return xla.HloSharding.replicate()
    own = np.flatnonzero(own_axes(shape.dimensions(), batch)).tolist()
    devices = np.reshape(sharding.tile_assignment_devices(), sharding.tile_assignment_dimensions())
    tiles = [devices.shape[axis] if axis in own else 1 for axis in range(len(shape.dimensions()))]
    devices = np.moveaxis(devices, own, range(len(own))).reshape(*tiles, -1)
    return xla.HloSharding.subgroup_with_device_ordering(
        np.ascontiguousarray(devices), [xla.OpSharding.Type.REPLICATED]
    )


def _parts(result: Any) -> list[Any]:
    """The shapes of a call's results. XLA makes no tuple of a single one."""
    return result.tuple_shapes() if result.is_tuple() else [result]


def _whole(result: Any, shardings: list[Any]) -> Any:
    return xla.HloSharding.tuple_sharding(result, shardings) if result.is_tuple() else shardings[0]


def _infer_sharding(shapes: list[Any], shardings: list[Any], result: Any, config: bytes) -> Any:
    """For GSPMD, which reads no rule: the results are split like the operand that is split the most."""
    results = _parts(result)
    batch = results[0].dimensions()[: Kernel(*json.loads(config)).batch_axes]
    offered = [_like(sharding, shape, batch) for sharding, shape in zip(shardings, shapes, strict=True)]
    finest = max(offered, key=lambda s: np.prod(s.tile_assignment_dimensions()[: len(batch)]) if s.is_tiled() else 0)
    return _whole(result, [_like(finest, shape, batch) for shape in results])


def _partition(shapes: list[Any], _: Any, result: Any, sharding: Any, config: bytes) -> tuple[bytes, list[Any], Any]:
    """One device's program, and the shardings of its operands and results."""
    kernel, results = Kernel(*json.loads(config)), _parts(result)
    batch = results[0].dimensions()[: kernel.batch_axes]
    first = sharding.tuple_elements()[0] if result.is_tuple() else sharding
    inward, outward = ([_like(first, shape, batch) for shape in side] for side in (shapes, results))
    with mlir.make_ir_context(), ir.Location.unknown():
        module = ir.Module.create()
        local = [s.tile(shape) for s, shape in zip(inward + outward, shapes + results, strict=True)]
        types = [_tensor(shape.dimensions(), shape.numpy_dtype()) for shape in local]
        with ir.InsertionPoint(module.body):
            main: Any = func.FuncOp("main", (types[: len(shapes)], types[len(shapes) :]))
        with ir.InsertionPoint(main.add_entry_block()):
            func.ReturnOp(_custom_call(kernel, list(main.arguments), types[len(shapes) :]))
        return str(module).encode(), inward, _whole(result, outward)
