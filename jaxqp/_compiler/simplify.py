"""Build the graph, with constants folded, common subexpressions merged, and slices and broadcasts as views."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxqp._compiler.graph import KINDS, Affine, Node, Region, Shape, along, identity, sources

_DTYPES = {kind: np.dtype(name) for name, kind in KINDS.items()}
_FOLDS: dict[str, Any] = {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "abs": np.abs, "sqrt": np.sqrt},
    **{"max": np.maximum, "min": np.minimum, "and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert},
    **{"eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal, "gt": np.greater},
    **{"ge": np.greater_equal, "convert": np.asarray},
}
_CHEAP = {*_FOLDS, "select"} - {"sqrt"}
"""On one matrix, these cost less to compute again than their result costs to store."""


def neutral(operation: str, kind: str) -> Any:
    """What a reduction begins with."""
    dtype = _DTYPES[kind]
    if operation in ("max", "min"):
        least, most = (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        return least if operation == "max" else most
    return operation == "and"


def known(node: Node) -> Any:
    """The value of all of its entries, or None."""
    node = _scalar(node) or node
    return node.data if node.op == "const" and not node.shape else None


def _scalar(node: Node) -> Node | None:
    """The scalar that it repeats."""
    if node.op == "view" and not node.args[0].shape:
        return node.args[0]
    return None if node.shape else node


class Builder:
    """Adds nodes to the region that is open."""

    def __init__(self, *, lanes: bool) -> None:
        self.lanes, self.region = lanes, Region()
        self._seen: dict[Any, Node] = {}
        self._true: set[Node] = set()
        self._parts: dict[Node, tuple[int, Sequence[Node]]] = {}

    @contextlib.contextmanager
    def inside(self, region: Region) -> Iterator[None]:
        outer = self.region, self._seen, self._true
        self.region, self._seen, self._true = region, dict(self._seen), set(self._true)
        yield
        self.region, self._seen, self._true = outer

    def assume(self, flag: Node) -> None:
        """`flag` holds in the region that is open."""
        self._true.add(flag)
        for part in flag.args if flag.op == "and" else ():
            self.assume(part)

    def append(self, node: Node) -> Node:
        if not node.lazy:
            self.region.nodes.append(node)
        return node

    def add(self, op: str, args: Sequence[Node], shape: Shape, kind: str, data: Any = None, lazy: bool = False) -> Node:
        if 0 in shape:
            return self.full(shape, 0, kind)
        key = (op, *args, shape, kind, data)
        if key not in self._seen:
            self._seen[key] = self.append(Node(op, args, shape, kind, data, lazy=lazy))
        return self._seen[key]

    def const(self, value: Any, kind: str) -> Node:
        value = np.asarray(value).astype(_DTYPES[kind])
        if value.ndim and (value.ravel() == value.ravel()[:1]).all():
            return self.full(value.shape, value.flat[0] if value.size else 0, kind)
        key = (kind, value.shape, value.tobytes())
        return self._seen.setdefault(key, Node("const", [], value.shape, kind, value, lazy=not value.ndim))

    def full(self, shape: Shape, value: Any, kind: str) -> Node:
        scalar = self.const(value, kind)
        return Node("view", [scalar], shape, kind, (), lazy=True) if 0 in shape else self.view(scalar, shape, ())

    def view(self, array: Node, shape: Shape, index: Sequence[Affine]) -> Node:
        """The array of that shape whose entry i is `array[index(i)]`."""
        if 0 in shape:
            return self.full(shape, 0, array.kind)
        if array.op == "view":
            array, index = array.args[0], [form.of(index) for form in array.data]
        if shape == array.shape and tuple(index) == identity(shape):
            return array
        axis, parts = self._parts.get(array, (0, ()))
        if parts:  # A slice that lies within one part of a concatenation reads that part.
            first, terms = index[axis]
            reach = sum(factor * (shape[k] - 1) for k, factor in terms)
            for part in parts:
                if 0 <= first < part.shape[axis] - reach:
                    return self.view(part, shape, [*index[:axis], Affine(first, terms), *index[axis + 1 :]])
                first -= part.shape[axis]
        return self.add("view", [array], shape, array.kind, tuple(index), lazy=True)

    def broadcast(self, array: Node, shape: Shape, axes: Sequence[int] | None = None) -> Node:
        """`axes` are the places of the array's own in the result."""
        if axes is None and array.shape == shape:
            return array
        pairs = zip(range(len(array.shape)) if axes is None else axes, array.shape, strict=True)
        return self.view(array, shape, [along(shape, axis) if length > 1 else Affine() for axis, length in pairs])

    def map(self, op: str, args: Sequence[Node], kind: str) -> Node:
        """An operation on entries."""
        shapes = {arg.shape for arg in args} - {()}
        shape = np.broadcast_shapes(*shapes) if len(shapes) > 1 else max(shapes, default=())
        if (simpler := self._folded(op, args, kind)) is not None:
            return self.broadcast(simpler, shape)
        scalars = [scalar for arg in args if (scalar := _scalar(arg))]
        if shape and len(scalars) == len(args):
            return self.broadcast(self.map(op, scalars, kind), shape)
        args = [self.broadcast(arg, shape) for arg in args]
        lazy = len(shape) > 1 and op in _CHEAP and _is_cheap_to_read(args)
        return self.add(op, args, shape, kind, lazy=lazy)

    def _folded(self, op: str, args: Sequence[Node], kind: str) -> Node | None:
        values = [np.True_ if _scalar(arg) in self._true else known(arg) for arg in args]
        if op in _FOLDS and all(value is not None for value in values):
            with np.errstate(all="ignore"):
                return self.const(_FOLDS[op](*values), kind)
        if op == "select":
            if args[1] is args[2] or args[2].op == "undefined":
                return args[1]
            return None if values[0] is None else args[1 if values[0] else 2]
        if op == "convert" and args[0].kind == kind:
            return args[0]
        if op == "eq" and args[0] is args[1] and args[0].kind[0] == "i":
            return self.const(True, kind)
        for k, value in enumerate(values if op in ("add", "mul") or (op in ("and", "or") and kind == "i1") else ()):
            if value is not None and value == (op in ("mul", "and")):
                return args[1 - k]
            if value is not None and op in ("and", "or"):
                return args[k]
        return None

    def reduce(self, operation: str, array: Node, axes: Sequence[int]) -> Node:
        kept = [axis for axis in range(len(array.shape)) if axis not in axes]
        shape = tuple(array.shape[axis] for axis in kept)
        if not array.size:
            return self.full(shape, neutral(operation, array.kind), array.kind)
        if all(array.shape[axis] == 1 for axis in axes):
            return self.reshape(array, shape)
        if array in self._parts and not shape:
            totals = [self.reduce(operation, part, axes) for part in self._parts[array][1]]
            return functools.reduce(lambda *pair: self.map(operation, pair, array.kind), totals)
        return self.add("reduce", [array], shape, array.kind, (operation, tuple(axes)))

    def reshape(self, array: Node, shape: Shape) -> Node:
        long = [axis for axis, length in enumerate(shape) if length != 1]
        if [shape[axis] for axis in long] == [length for length in array.shape if length != 1] or not array.size:
            axes = iter(long)
            return self.broadcast(array, shape, [next(axes, 0) if length != 1 else 0 for length in array.shape])
        if len(array.shape) > 1:
            blank = self.undefined((array.size,), array.kind)
            array = self.add("update", [array, blank], blank.shape, array.kind, (_flat(array.shape),))
        return self.view(array, shape, [_flat(shape)])

    def undefined(self, shape: Shape, kind: str) -> Node:
        return self.add("undefined", [], shape, kind, lazy=True)

    def concatenate(self, parts: Sequence[Node], axis: int, shape: Shape) -> Node:
        """A chain of updates, so that the loop which computes a part writes it in its place."""
        kind, parts = parts[0].kind, [part for part in parts if part.size]
        if len(parts) < 2:
            return parts[0] if parts else self.full(shape, 0, kind)
        key = ("concatenate", *parts, axis)
        if key not in self._seen:
            whole, start = self.undefined(shape, kind), 0
            for part in parts:
                index = tuple(along(part.shape, k, start * (k == axis)) for k in range(len(shape)))
                whole, start = self.append(Node("update", [part, whole], shape, kind, index)), start + part.shape[axis]
            self._seen[key], self._parts[whole] = whole, (axis, parts)
        return self._seen[key]


def _flat(shape: Shape) -> Affine:
    """The row-major position."""
    return Affine(0, tuple((k, int(np.prod(shape[k + 1 :]))) for k, length in enumerate(shape) if length > 1))


def _is_cheap_to_read(args: Sequence[Node]) -> bool:
    """Whether it reads one array in place, or only arrays with fewer axes, as an outer product does."""
    arrays = {(node, direct) for arg in args for node, direct in sources(arg) if node.shape}
    is_outer = all(len(node.shape) < len(args[0].shape) for node, _ in arrays)
    return is_outer or (len(arrays) == 1 and all(direct for _, direct in arrays))


def prune(body: Region) -> None:
    """Drop all that no output needs, down to single results of a branch or a loop."""
    pending, needed = [node for node in body.nodes if node.op == "output"], set()
    while pending:
        node = pending.pop()
        if node not in needed:
            needed.add(node)
            pending += [*node.args, node.data] if node.op == "result" else node.args
    for region in body.walk():
        region.nodes = [node for node in region.nodes if node in needed]
        for node in region.nodes:
            node.outs = [out for out in node.outs if out in needed or node.op == "routine"]
