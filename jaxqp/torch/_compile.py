"""How `torch.compile` takes a call, since it cannot read JAX's Python."""

from collections.abc import Callable
from typing import Any

import torch._dynamo
from torch.utils._pytree import tree_map

_CURE = "jaxqp.torch needs strict=False in torch.export, and in older versions of PyTorch fullgraph=False."


def in_graph(function: Callable[..., Any]) -> Callable[..., Any]:
    """`torch.compile` runs `function` on fake tensors, and keeps the operators that it calls.

    If an argument cannot enter a graph, the graph breaks and `function` runs as it does without compilation.
    """
    hidden = torch.compiler.disable(function, reason=_CURE)

    @torch._dynamo.nonstrict_trace
    def traced(args: Any) -> Any:
        return _packed(hidden(*_unpacked(args)))

    def call(*args: Any) -> Any:
        if torch.compiler.is_dynamo_compiling() and not torch.compiler.is_exporting():
            return _unpacked(traced(_packed(args)))
        return hidden(*args)

    return call


def _packed(tree: Any) -> Any:
    """None and named tuples cannot pass in and out of a graph. Each becomes a dict from its class to its fields."""

    def is_barred(value: Any) -> bool:
        return value is None or (isinstance(value, tuple) and hasattr(value, "_fields"))

    return tree_map(lambda v: {type(v): _packed(list(v or ()))} if is_barred(v) else v, tree, is_leaf=is_barred)


def _unpacked(tree: Any) -> Any:
    def is_packed(value: Any) -> bool:
        return isinstance(value, dict) and any(isinstance(key, type) for key in value)

    def restored(value: Any) -> Any:
        if is_packed(value):
            [(kind, fields)] = value.items()
            return kind(*_unpacked(fields)) if fields else None
        if isinstance(value, torch.SymInt | torch.SymFloat):  # A number becomes symbolic once it has changed.
            return int(value) if isinstance(value, torch.SymInt) else float(value)
        return value

    return tree_map(restored, tree, is_leaf=is_packed)
