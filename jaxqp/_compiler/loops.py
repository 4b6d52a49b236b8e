"""Emit one fused loop."""

import contextlib
import itertools
from collections.abc import Callable, Container
from typing import Any

from jaxqp._compiler.code import Code, Value, Variable
from jaxqp._compiler.fuse import Step
from jaxqp._compiler.graph import Affine, Node
from jaxqp._compiler.memory import LANE, Array, affine, row_axis
from jaxqp._compiler.operations import OPERATIONS, across, apply, convert
from jaxqp._compiler.simplify import neutral

Index = tuple[Affine, ...]
_TILE = 4
"""A reduction keeps this many sums along an axis in registers, so that they share their loads and overlap in time."""


class Loop:
    """In the uniform layout the loop takes a vector of entries at a time, along the shape's last axis."""

    def __init__(self, code: Code, step: Step, array: Callable[[Node], Array], stored: Container[Node]) -> None:
        assert step.shape is not None
        self._code, self._nodes, self._array, self._stored = code, step.nodes, array, stored
        self._shape, self._axes, self._own = step.shape, step.axes or (), set(step.nodes)
        indirect = any(node.op in ("scatter", "take") for node in step.nodes)
        self._along = None if step.varying or indirect else row_axis(step.shape)
        self._width = code.machine.width if step.varying or self._along is not None else 0
        self._values: dict[tuple[Node, Index], Value] = {}
        self._mask: Value | None = None

    def emit(self) -> None:
        shape = self._shape
        kept = [axis for axis in range(len(shape)) if axis not in self._axes]
        sums = [node for node in self._nodes if node.op == "reduce"]
        tiled = [axis for axis in kept if shape[axis] > 1][-2:] if sums else []
        with contextlib.ExitStack() as outer:
            most = _TILE if len(self._nodes) * len(tiled) ** 3 <= 16 else 2
            tiles = list(itertools.product(*[self._open(outer, axis, most if axis in tiled else 1) for axis in kept]))
            totals = {(node, tile): Variable(self._neutral(node)) for node in sums for tile in tiles}
            with contextlib.ExitStack() as inner:
                reduced = [self._open(inner, axis, 1)[0] for axis in self._axes]
                writes = []
                for tile in tiles:
                    forms = dict(zip([*kept, *self._axes], [*tile, *reduced], strict=True))
                    writes += self._visit(tuple(forms[axis] for axis in range(len(shape))), totals, tile)
                for array, *args in writes:  # They come last, since they may take the place of an operand.
                    array.write(*args)
            for (node, tile), total in totals.items():
                value = across(node.data[0], total.get()) if self._along in self._axes else total.get()
                self._array(node).write(tile, value)

    def _open(self, stack: contextlib.ExitStack, axis: int, most: int) -> list[Affine]:
        """Begin the loop over an axis. A tile that would run past the end moves back, and overlaps the one before."""
        code, unit = self._code, self._width if axis == self._along else 1
        count = -(-self._shape[axis] // unit)
        tile = -(-count // -(-count // most))
        start = stack.enter_context(code.range(0, count * unit, tile * unit))
        start = code.least(start, (count - tile) * unit) if count % tile else start
        forms = [affine(start, k * unit) for k in range(tile)]
        return [Affine(form.offset, (*form.terms, (LANE, 1))) for form in forms] if axis == self._along else forms

    def _neutral(self, node: Node) -> Value:
        return self._code.const(neutral(node.data[0], node.kind), node.kind, self._width)

    def _visit(self, index: Index, totals: dict[Any, Variable], tile: Index) -> list[tuple[Any, ...]]:
        """Compute all nodes at one index, and return what is to be written."""
        writes: list[tuple[Any, ...]] = []
        ragged = self._along is not None and self._shape[self._along] % self._width
        self._mask = self._position(index[self._along]) < self._shape[self._along] if ragged else None  # type: ignore[index]
        for node in self._nodes:
            if node.op == "reduce":
                self._accumulate(node, index, totals[node, tile])
            elif node.op == "scatter":
                array, place = self._array(node), self._place(node.args[2], index, node)
                array[place] = OPERATIONS[node.data](self._value(node.args[0], index), array[place])
            elif node.op == "update":
                starts = [affine(convert(self._value(start, ()), "i64")) for start in node.args[2:]]
                to = [form.of([*index, *starts]) for form in node.data]
                whole_rows = self._along is None or node.shape[self._along :] == self._shape[self._along :]
                writes.append(
                    (self._array(node), to, self._value(node.args[0], index), None if whole_rows else self._mask)
                )
            elif node.op == "output":
                writes.append((self._array(node), index, self._value(node.args[0], index), self._mask))
            elif node in self._stored:
                writes.append((self._array(node), index, self._value(node, index)))
            elif node.op != "mul":  # A product may yet become part of a sum.
                self._value(node, index)
        return writes

    def _accumulate(self, node: Node, index: Index, total: Variable) -> None:
        operation, term, before = node.data[0], node.args[0], total.get()
        if operation == "add" and term.op == "mul" and before.is_float and (term.lazy or term in self._own):
            after = self._code.fma(*(self._value(factor, index) for factor in term.args), before)  # type: ignore[call-arg]
        else:
            after = OPERATIONS[operation](self._value(term, index), before)
        total.set(self._code.select(self._mask, after, before) if self._mask and self._along in self._axes else after)

    def _value(self, node: Node, index: Index) -> Value:
        if node.op == "view":
            return self._value(node.args[0], tuple(form.of(index) for form in node.data))
        if (node, index) not in self._values:
            self._values[node, index] = self._compute(node, index)
        return self._values[node, index]

    def _compute(self, node: Node, index: Index) -> Value:
        if not node.lazy and node not in self._own:
            return self._array(node).read(index, self._mask)
        if node.op in ("const", "undefined"):
            return self._code.const(0 if node.data is None else node.data, node.kind)
        if node.op == "iota":
            return self._position(index[node.data])
        if node.op == "take":
            vector = node.args[1]
            return self._value(vector, (affine(self._place(node.args[0], index, vector)),))
        operands = [self._value(arg, index) for arg in node.args]
        if node.op == "lanes_postpone":
            return _postpone(self._code, operands[0])
        if node.op.startswith("lanes_"):
            return across(node.op.removeprefix("lanes_"), operands[0])
        return apply(node.op, operands, node.kind)

    def _place(self, indices: Node, index: Index, vector: Node) -> Value:
        """An index that was read, within the vector."""
        place = convert(self._value(indices, index), "i64")
        return self._code.least(self._code.intrinsic("smax", place, 0), vector.size - 1)

    def _position(self, form: Affine) -> Value:
        code = self._code
        total = code.const(form.offset, "i64")
        for variable, factor in form.terms:
            total += code.counting(self._width, step=factor) if variable is LANE else variable * factor
        return total


def _postpone(code: Code, slow: Value) -> Value:
    """The function's last parameter points to the lanes that are postponed, or to −1 if none may be."""
    place, width = code.parameters[-1], code.machine.width
    slow, before = code.like(slow, "i1", width), code.load(place, "i64")
    bits = code.bits(slow) | before
    allowed = code.intrinsic("ctpop", bits) <= width // 2
    code.store(place, code.select(allowed, bits, before))
    return slow & allowed
