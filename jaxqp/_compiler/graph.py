"""The program that the passes work on: a graph of arrays for one problem, in nested regions."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

Shape = tuple[int, ...]
KINDS = {"float64": "double", "float32": "float", "int64": "i64", "int32": "i32", "int8": "i8", "bool": "i1"}
"""LLVM's name for each dtype."""
CONTROL = ("cond", "while")


class Affine(NamedTuple):
    """offset + Σ factor·variable. In a view the variables are its axes, and in emitted code they are counters."""

    offset: int = 0
    terms: tuple[tuple[Any, int], ...] = ()

    def of(self, values: Any) -> Affine:
        """The same with each variable k replaced by the form `values[k]`."""
        offset, terms = self.offset, dict[Any, int]()
        for k, factor in self.terms:
            offset += factor * values[k].offset
            for variable, inner in values[k].terms:
                terms[variable] = terms.get(variable, 0) + factor * inner
        return Affine(offset, tuple(terms.items()))


def along(shape: Shape, axis: int, offset: int = 0, step: int = 1) -> Affine:
    """The index that runs along an axis. One of length 1 has no variable, so that equal views compare equal."""
    return Affine(offset, ((axis, step),) if shape[axis] > 1 else ())


def identity(shape: Shape) -> tuple[Affine, ...]:
    return tuple(along(shape, axis) for axis in range(len(shape)))


class Node:
    """An array, or an operation with several results.

    | `op` | `args` | `data` |
    | --- | --- | --- |
    | const, iota, undefined | | the value; the axis |
    | input, output | ; the value | the number of the buffer |
    | view | the array | the array's index, as an `Affine` for each of its axes |
    | an operation on entries | the operands, all of the node's shape | |
    | take | the indices, and the vector | |
    | reduce | the array | the operation, and the axes |
    | update | the part, the array that it goes into, and any dynamic starts | where each entry of the part goes |
    | scatter | the terms, the vector that they go into, and their indices | the operation |
    | routine | the operands | a `Routine` |
    | cond, while | the number of the branch; the `outs` that says whether to go on | |
    | result | for a cond, each branch's value; for a while, the first and the next | the node that has it in `outs` |

    The result of a while is also its carry. A `lazy` node is in no region, and is computed wherever it is read.
    """

    __slots__ = ("args", "data", "kind", "lazy", "op", "outs", "regions", "shape", "shared", "varying")

    def __init__(self, op: str, args: Any, shape: Shape, kind: str, data: Any = None, *, lazy: bool = False) -> None:
        self.op, self.shape, self.kind, self.data, self.lazy = op, shape, kind, data, lazy
        self.args: list[Node] = list(args)
        self.outs: list[Node] = []
        self.regions: list[Region] = []
        self.varying = False
        """Whether each lane has its own value."""
        self.shared = False
        """Whether it is the same for the whole batch."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __repr__(self) -> str:
        return f"{self.op}{list(self.shape)}"


class Region:
    """Nodes in the order in which they run."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []

    def walk(self) -> Iterator[Region]:
        """This region and all those within it."""
        yield self
        for node in self.nodes:
            for region in node.regions:
                yield from region.walk()


def sources(node: Node, *, direct: bool = True) -> Iterator[tuple[Node, bool]]:
    """The computed nodes that reading `node` reads, and whether entry i reads only their entry i."""
    if not node.lazy:
        yield node, direct
        return
    for arg in node.args:
        yield from sources(arg, direct=direct and node.op != "view")


def reads(node: Node) -> Iterator[tuple[Node, bool]]:
    """The `sources` of a node's operands. The array that an update or a scatter changes in place is left out."""
    for k, arg in enumerate(node.args):
        if k != 1 or node.op not in ("update", "scatter"):
            yield from sources(arg, direct=arg.shape == node.args[0].shape and not (node.op == "take" and k))


def domain(node: Node) -> Shape:
    """The shape that a node's loop runs over."""
    return node.args[0].shape if node.op in ("reduce", "update", "scatter") else node.shape
