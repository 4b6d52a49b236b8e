"""Emit a kernel's two functions: the prologue for what the batch shares, and the work on one group of problems."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

from jaxqp._compiler.abi import Job, Record, Worker
from jaxqp._compiler.code import Code, Module, Value
from jaxqp._compiler.fuse import Step
from jaxqp._compiler.graph import Node
from jaxqp._compiler.loops import Loop
from jaxqp._compiler.memory import Array, Layout
from jaxqp._compiler.place import Places, changed_in_place, moves, needed_by
from jaxqp._compiler.primitives import Routine
from jaxqp._compiler.transfer import transfer

Axes = tuple[bool, ...]
"""For each axis of the batch, whether a buffer has it."""


def emit(module: Module, prologue: list[Step], body: list[Step], buffers: Sequence[Axes]) -> tuple[int, int]:
    """Returns the bytes of the two workspaces."""

    @functools.cache
    def layout(node: Node) -> Layout:
        outside = node.op in ("input", "output") and not node.varying
        return Layout.of(module.machine, node.shape, node.kind, node.varying, exact=outside)

    shared = Places(prologue, needed_by(body), lambda node: layout(node).size)
    own = Places(body, (), lambda node: layout(node).size)
    for name, steps, places in (("prologue", prologue, shared), ("group", body, own)):
        with module.function(name, ["ptr"] * 5, public=True) as code:
            _Function(code, places, shared, layout, buffers).run(steps)
    return shared.size, own.size


class _Function:
    """Its parameters are the `Worker`, the `Job`, the workspace, the problems' numbers and the postponed lanes."""

    def __init__(
        self, code: Code, places: Places, shared: Places, layout: Callable[[Node], Layout], buffers: Sequence[Axes]
    ) -> None:
        self._code, self._places, self._shared, self._layout, self._buffers = code, places, shared, layout, buffers
        self._worker, job, self._workspace, samples, _ = code.parameters
        self._job = Record(code, job, Job)
        self._common = self._job["shared"]
        self._samples = {axes: self._numbers(samples, axes) for axes in dict.fromkeys(buffers) if any(axes)}

    def _numbers(self, samples: Value, axes: Axes) -> Value:
        """Where the group's problems are in a buffer that has only some axes of the batch."""
        if all(axes) or self._places is self._shared:
            return samples
        code, lengths = self._code, Array.vector(self._code, self._job["lengths"], "i64", len(axes))
        rest, number, stride = code.load(samples, "i64", code.machine.width), code.index(0), code.index(1)
        for axis in reversed(range(len(axes))):
            if axes[axis]:
                number, stride = number + rest % lengths[axis] * stride, stride * lengths[axis]
            rest //= lengths[axis]
        code.store(place := code.stack(number.type), number)
        return place

    def _buffer(self, node: Node) -> Value:
        return self._code.load(self._code.offset(self._job.address("buffers"), node.data, 8), "ptr")

    def _array(self, node: Node) -> Array:
        code, layout = self._code, self._layout(node)
        if node in self._places.offsets:
            return Array(code, self._workspace, self._places.offsets[node], layout)
        if node in self._shared.offsets:
            return Array(code, self._common, self._shared.offsets[node], layout)
        if node.op == "const":
            name = code.module.constant(node.data.tobytes())
            return Array(
                code, Value(code, name, "ptr"), 0, Layout.of(code.machine, node.shape, node.kind, False, exact=True)
            )
        samples = self._samples.get(self._buffers[node.data])
        start = 0 if samples is None else code.load(samples, "i64")
        return Array(code, code.offset(self._buffer(node), start, layout.size), 0, layout)

    def run(self, steps: list[Step]) -> None:
        for step in steps:
            node = step.nodes[0]
            if step.shape is None:
                getattr(self, f"_{node.op}")(node, *step.blocks)
            elif 0 not in step.shape:
                self._move(changed_in_place(step))
                arrays = functools.cache(self._array)
                for outside in (*step.nodes, *needed_by([step])):  # Their addresses are found before the loop.
                    if outside.op in ("input", "output"):
                        arrays(outside)
                Loop(self._code, step, arrays, self._places.offsets).emit()

    def _move(self, pairs: list[tuple[Node, Node]]) -> None:
        """All at once, since one's source may be another's target. Only arrays of one layout can share a place."""
        offsets, alike = self._places.offsets, dict[Layout, list[tuple[Array, Array]]]()
        for target, source in pairs:
            if offsets[target] != offsets[source]:
                alike.setdefault(self._layout(target), []).append((self._array(target), self._array(source)))
        code = self._code
        for layout, arrays in alike.items():
            chunk = next(size for size in (8 * code.machine.width, 8, 4, 2, 1) if not layout.size % size)
            with code.range(0, layout.size, chunk) as at:
                values = [code.load(code.offset(source.pointer, at), "i8", chunk) for _, source in arrays]
                for (array, _), value in zip(arrays, values, strict=True):
                    code.store(code.offset(array.pointer, at), value)

    def _input(self, node: Node) -> None:
        if node.varying:
            transfer(
                self._code, self._array(node), self._buffer(node), self._samples[self._buffers[node.data]], inward=True
            )

    def _output(self, node: Node) -> None:
        samples = self._samples[self._buffers[node.data]]
        transfer(self._code, self._array(node.args[0]), self._buffer(node), samples, inward=False)

    def _scalar(self, node: Node) -> Value:
        return self._array(node).read([])

    def _cond(self, node: Node, *branches: list[Step]) -> None:
        code = self._code
        *labels, end = code.labels(len(branches) + 1)
        cases = " ".join(f"i32 {k}, label %{label}" for k, label in enumerate(labels[1:], 1))
        code.line(f"switch {self._scalar(node.args[0])}, label %{labels[0]} [{cases}]")
        for k, (label, steps) in enumerate(zip(labels, branches, strict=True)):
            code.label(label)
            self.run(steps)
            self._move(moves(node, k))
            code.jump(end)
        code.label(end)

    def _while(self, node: Node, body: list[Step]) -> None:
        self._move(moves(node, 0))
        with self._code.loop() as go_on_if:
            go_on_if(self._scalar(node.args[0]))
            self.run(body)
            self._move(moves(node, 1))

    def _routine(self, node: Node) -> None:
        """Each routine is emitted once for its operands' layouts, however often it is called."""
        routine: Routine = node.data
        code, arrays = self._code, [self._array(each) for each in (*node.args, *node.outs)]
        layouts = tuple(array.layout for array in arrays)

        def write(inner: Code, _: Value, *pointers: Value) -> None:
            given: Any = iter(
                Array(inner, pointer, 0, layout) for pointer, layout in zip(pointers, layouts, strict=True)
            )
            operands = [next(given) if present else None for present in routine.present]
            routine.write(inner, *itertools.chain(operands, given, routine.static))

        key = (routine.write.__name__, routine, layouts)
        code.call(
            code.module.once(key, ["ptr"] * (1 + len(arrays)), write), [self._worker, *(a.pointer for a in arrays)]
        )
        if routine.may_fail:
            with code.when(Record(code, self._worker, Worker)["error"].ne(0)):
                code.leave()
