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
from jax.extend.mlir.dialects import sdy, stablehlo
from jax.interpreters import mlir

_DIVISIBLE = "jaxqp_batch"


class Batch(NamedTuple):
    """A call of the kernel that XLA has yet to divide. It travels in the program, as JSON."""

    target: str
    layout: list[int]
    axes: int


def applies(ctx: Any) -> bool:
    """Whether the compiler may divide the batch of the call that is being lowered."""
    return ctx.avals_out[0].size > 0 and left_to_the_compiler(ctx) > 1 and _has_partitioner()


def left_to_the_compiler(ctx: Any) -> int:
    """The number of devices, without those that a `shard_map` has already divided the work among."""
    context = ctx.module_context.axis_context
    if not hasattr(context, "manual_axes"):
        return getattr(context, "num_devices", 1)
    manual = {*context.manual_axes, *ctx.avals_out[0].sharding.mesh.manual_axes}
    return int(np.prod([size for name, size in context.mesh.shape.items() if name not in manual]))


def _own_axes(shape: Sequence[int], batch: Sequence[int]) -> list[int]:
    """The axes of the batch along which an array is not shared."""
    return [axis for axis, length in enumerate(batch) if shape[axis] == length]


def lower(ctx: Any, operands: list[Any], call: Batch) -> Any:
    """The rule tells Shardy that the axes of the batch are the only ones that the arrays have in common."""
    batch = ctx.avals_out[0].shape[: call.axes]
    sizes = list(batch)

    def mapping(aval: Any) -> Any:
        own, factors = _own_axes(aval.shape, batch), []
        for axis, length in enumerate(aval.shape):
            factors.append(sdy.DimMappingAttr.get(factor_indices=[axis if axis in own else len(sizes)]))
            sizes.extend([] if axis in own else [length])
        return sdy.TensorMappingAttr.get(dim_mappings=factors)

    inward, outward = [mapping(aval) for aval in ctx.avals_in], [mapping(aval) for aval in ctx.avals_out]
    operation = stablehlo.CustomCallOp(
        [ir.RankedTensorType.get(aval.shape, mlir.dtype_to_ir_type(aval.dtype)) for aval in ctx.avals_out],
        operands,
        call_target_name=ir.StringAttr.get(_DIVISIBLE),
        backend_config=ir.StringAttr.get(json.dumps(call)),
    )
    operation.attributes["sdy.sharding_rule"] = sdy.OpShardingRuleAttr.get(
        factor_sizes=sizes, operand_mappings=inward, result_mappings=outward, is_custom=True
    )
    return operation.results


@functools.cache
def _has_partitioner() -> bool:
    """If a later jaxlib takes none, every device solves the whole batch."""
    try:
        xla.register_custom_call_partitioner(_DIVISIBLE, lambda sharding, *_: sharding, _partition, _infer_sharding)
    except (AttributeError, TypeError):
        return False
    return True


def _like(sharding: Any, shape: Any, batch: Sequence[int]) -> Any:
    """The sharding of an array that is split along its own axes of the batch as `sharding` is, and along no other."""
    if sharding is None or not sharding.is_tiled():
        return xla.HloSharding.replicate()
    own = _own_axes(shape.dimensions(), batch)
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
    batch = results[0].dimensions()[: Batch(*json.loads(config)).axes]
    offered = [_like(sharding, shape, batch) for sharding, shape in zip(shardings, shapes, strict=True)]
    finest = max(offered, key=lambda s: np.prod(s.tile_assignment_dimensions()[: len(batch)]) if s.is_tiled() else 0)
    return _whole(result, [_like(finest, shape, batch) for shape in results])


def _partition(shapes: list[Any], _: Any, result: Any, sharding: Any, config: bytes) -> tuple[bytes, list[Any], Any]:
    """One device's program, and the shardings of its operands and results."""
    call, results = Batch(*json.loads(config)), _parts(result)
    batch, first = results[0].dimensions()[: call.axes], sharding.tuple_elements()[0] if result.is_tuple() else sharding
    inward, outward = ([_like(first, shape, batch) for shape in side] for side in (shapes, results))
    local = ([s.tile(shape) for s, shape in zip(*side, strict=True)] for side in ((inward, shapes), (outward, results)))
    return _program(call, *local).encode(), inward, _whole(result, outward)


def _program(call: Batch, operands: list[Any], results: list[Any]) -> str:
    """As text, since tracing it would depend on the mesh and the options of whoever is compiling."""

    def tensor(shape: Any) -> str:
        element = {"float32": "f32", "float64": "f64", "int32": "i32", "bool": "i1"}[shape.numpy_dtype().name]
        return f"tensor<{'x'.join([*map(str, shape.dimensions()), element])}>"

    def row_major(shape: Any) -> str:
        rank = len(shape.dimensions())
        return f"dense<{list(reversed(range(rank)))}> : tensor<{rank}xindex>"

    names, types = [f"%a{k}" for k in range(len(operands))], ", ".join(map(tensor, results))
    parameters = ", ".join(f"{name}: {tensor(shape)}" for name, shape in zip(names, operands, strict=True))
    return f"""
    func.func @main({parameters}) -> ({types}) {{
      %r:{len(results)} = stablehlo.custom_call @{call.target}({", ".join(names)}) {{
        api_version = 4 : i32, backend_config = {{layout = dense<{call.layout}> : tensor<{len(call.layout)}xi64>}},
        operand_layouts = [{", ".join(map(row_major, operands))}],
        result_layouts = [{", ".join(map(row_major, results))}]
      }} : ({", ".join(map(tensor, operands))}) -> ({types})
      return {", ".join(f"%r#{k}" for k in range(len(results)))} : {types}
    }}"""
